"""The numerics. Imports no AiiDA, so it runs alone on a compute node."""
