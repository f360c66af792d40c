"""Molecular dynamics and path integrals in LAMMPS."""
