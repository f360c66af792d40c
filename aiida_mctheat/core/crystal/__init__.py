"""Cells, symmetry, supercells and q-meshes."""

from .cell import Crystal, reduced_basis, shortest_vector
from .supercell import Supercell
from .symmetry import Symmetry, conventional_matrix, find_symmetry, primitive, space_group, stretch_to, symmetrise
