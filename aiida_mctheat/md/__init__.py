"""LAMMPS scripts and the analysis of their output. Imports no AiiDA."""
