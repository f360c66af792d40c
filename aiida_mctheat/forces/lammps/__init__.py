"""Any LAMMPS potential as a source of forces."""
