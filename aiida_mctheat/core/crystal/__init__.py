"""Cells, symmetry, supercells and q-meshes."""

from .cell import Crystal, reduced_basis, shortest_vector
from .mesh import Mesh, cell_covariance, choose_shape, first_zone, keeps_mesh, mesh_steps, shortest_images, superbase
from .sheets import roomy_height, sheet_across, upright
from .supercell import Supercell
from .symmetry import Symmetry, conventional_matrix, find_symmetry, primitive, space_group, stretch_to, symmetrise
