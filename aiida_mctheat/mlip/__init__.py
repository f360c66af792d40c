"""Machine-learned potentials and the reference methods that label their data. Imports no AiiDA."""
