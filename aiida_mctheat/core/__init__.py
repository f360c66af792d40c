"""The numerics. Imports no AiiDA, so it runs alone on a compute node.

In shapes, nq counts the irreducible q-points, which `iq` indexes, and n the branches. A linewidth is a half width, Γ/2π
in THz. "Castellano et al." is A. Castellano, J. P. A. Batista, O. Hellman and M. J. Verstraete, arXiv:2411.14949.
"""

from .arrays import *
from .errors import *
