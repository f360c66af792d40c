"""Cells, symmetry, supercells and q-meshes."""
