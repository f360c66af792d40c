"""How far a workflow may enlarge its supercell and lengthen its cutoffs by itself, and each such step."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field, NonNegativeInt

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.crystal.sublattices import holds, simple_fraction, widest_supercell
from aiida_mctheat.core.ifc.cost import whole_size
from aiida_mctheat.core.ifc.cutoffs import HELD, Shells
from aiida_mctheat.core.settings import FitSettings, Settings

Tolerance = Annotated[float, Field(gt=0, lt=1)] | None
GROWTH = 2.4  # The most atoms of the next supercell over those of the last, if the lattice has one so near.
WIDER = 1.1  # The least ratio of their widths.
FEWEST_EQUATIONS = 5  # For each parameter, with a longer cutoff.


class GrowthSettings(Settings):
    """The errors at which the supercell and the cutoffs grow, and the most to spend on that."""

    supercell_tolerance: Tolerance = 0.04
    """Relative error of κ. With None, only imaginary modes enlarge the supercell."""
    cutoff_tolerance: Tolerance = 0.04
    """Likewise for each of orders 3 and 4. With None, their cutoffs stay."""
    most_atoms: NonNegativeInt = 700
    most_parameters: NonNegativeInt = 9000
    """Of all orders together."""
    most_rounds: NonNegativeInt = 5
    """The times that the force constants are made anew."""

    def larger(self, supercell: Supercell, unstable: Sequence[float] | None = None) -> Array | None:
        """The (3, 3) matrix of the next supercell, if there is one. If it can, it holds an `unstable` wavevector."""
        crystal, sites = supercell.unit, min(self.most_atoms, GROWTH * len(supercell))
        simple = None if unstable is None else simple_fraction(unstable)
        if simple is not None and not holds(supercell.matrix, simple):
            matrix = widest_supercell(crystal, sites, simple)
            if matrix is not None and Supercell.build(crystal, matrix).reach > supercell.reach / WIDER:
                return matrix
        for most in dict.fromkeys(min(self.most_atoms, factor * sites) for factor in (1, 1.5, 2.2, 3.4)):
            matrix = widest_supercell(crystal, most)
            if matrix is not None and Supercell.build(crystal, matrix).reach >= WIDER * supercell.reach:
                return matrix
        return None

    def longer(self, fit: FitSettings, orders: Sequence[int], supercell: Supercell, frames: int) -> FitSettings | None:
        """The fit with the next cutoffs of some orders, if the supercell, the frames and the budget allow them."""
        shells, cutoffs = Shells.within(supercell), list(fit.cutoffs)
        for order in orders:
            if not (cutoff := fit.ranges.get(order)) or not (longer := shells.longer(cutoff)):
                return None
            cutoffs[order - 2] = longer
        fit = fit.updated(cutoffs=cutoffs)
        most = min(self.most_parameters, 3 * len(supercell) * frames / FEWEST_EQUATIONS)
        return fit if parameters_of(fit, supercell, shells) <= most else None

    def widened(self, fit: FitSettings, supercell: Supercell) -> FitSettings:
        """The fit in a larger supercell, whose order 2 reaches as far as that and the budget allow."""
        shells = Shells.within(supercell)
        higher = [each if each < HELD * supercell.reach else shells.holding(each) for each in fit.cutoffs[1:]]
        left = self.most_parameters - sum(shells.parameters(order, each) for order, each in enumerate(higher, start=3))
        pairs = max(shells.near(2, supercell.reach, round(left)), shells.holding(fit.cutoffs[0]))
        return fit.updated(cutoffs=[pairs, *higher], whole_supercell=[])

    def gains(self, fit: FitSettings, supercell: Supercell) -> bool:
        """Whether the budget lets order 2 of a fit reach notably farther in a larger supercell."""
        return self.widened(fit, supercell).cutoffs[0] >= WIDER * fit.cutoffs[0]


def parameters_of(fit: FitSettings, supercell: Supercell, shells: Shells) -> float:
    """About how many all its orders have together."""
    return sum(shells.parameters(k, far) if far else whole_size(supercell, k)[1] for k, far in fit.ranges.items())
