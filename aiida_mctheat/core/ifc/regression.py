"""The forces in a supercell as a linear function of the free force constants, and its normal equations."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np
from scipy import linalg

from aiida_mctheat.core.arrays import Array, Progress, silent, stage
from aiida_mctheat.core.crystal import Supercell, find_symmetry
from aiida_mctheat.core.errors import TooFewFramesError
from aiida_mctheat.core.ifc.basis import Basis, build_basis, find_clusters
from aiida_mctheat.core.ifc.constants import Term
from aiida_mctheat.core.ifc.design import Design
from aiida_mctheat.core.ifc.periodic import supercell_clusters, supercell_symmetry
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.ifc.sum_rules import allowed_subspace


def basis_of(supercell: Supercell, order: int, cutoff: float | None) -> Basis:
    """That of the clusters within a cutoff in Å, or of the whole supercell for None."""
    if cutoff is None:
        return build_basis(supercell_clusters(supercell, order), supercell_symmetry(supercell))
    return build_basis(find_clusters(supercell.unit, order, cutoff), find_symmetry(supercell.unit))


class Regression:
    """Least squares for some orders, given as `FitSettings.ranges`.

    With `rotational`, a second order that has a cutoff obeys the rotational and Huang conditions.
    """

    def __init__(
        self,
        supercell: Supercell,
        ranges: Mapping[int, float | None],
        rotational: bool = False,
        progress: Progress = silent,
    ) -> None:
        self.supercell, self.bases, self._spaces = supercell, list[Basis](), list[Array]()
        for order, cutoff in ranges.items():
            with stage(progress, f"symmetry and sum rules of order {order}"):
                self.bases.append(basis_of(supercell, order, cutoff))
                self._spaces.append(allowed_subspace(self.bases[-1], supercell.unit, rotational and bool(cutoff)))
        self.unknowns = [space.shape[1] for space in self._spaces]
        self._orders = [slice(a, b) for a, b in itertools.pairwise(np.cumsum([0, *self.unknowns]))]
        self._designs = [Design(basis, supercell) for basis in self.bases]

    def grams(
        self,
        samples: Samples,
        edges: Array,
        known_forces: Callable[[Array], Array | float] = lambda _: 0.0,
        progress: Progress = silent,
    ) -> tuple[list[Array], float]:
        """For the frames between each two `edges`, the Gram matrix of the regressors and, last, of the unknown forces.

        Also returns the sum of the squares of the whole forces.
        """
        supercell, size = self.supercell, sum(design.size for design in self._designs) + 1
        grams, squares, done = np.zeros((len(edges) - 1, size, size)), 0.0, 0
        progress("fit", done, samples.frames)
        for displacements, forces in samples.checked_chunks():
            squares += float((forces**2).sum())
            forces = forces - known_forces(displacements)
            split = (edges[1:-1] - done).clip(min=0)
            for gram, u, f in zip(grams, np.split(displacements, split), np.split(forces, split), strict=True):
                for atom in range(len(supercell.unit) if len(u) else 0):
                    target = f[:, supercell.atoms == atom].transpose(2, 0, 1).reshape(1, -1)
                    rows = np.concatenate([*(design.regressors(atom, u) for design in self._designs), target])
                    gram += rows @ rows.T
            done += len(forces)
            progress("fit", done, samples.frames)
        to_free = linalg.block_diag(*self._spaces, 1.0)
        return [to_free.T @ gram @ to_free for gram in grams], squares

    def solve(self, gram: Array, method: str) -> list[Array]:
        """For each order, the vector c for which Σ c × regressor is the force that it and the lower orders explain.

        The part of c that belongs to the order holds its force constants. Projecting the lower orders out of an
        order's regressors is the same as fitting them along with it, and then discarding their share.
        """
        models = []
        model = np.zeros(len(gram) - 1)
        for order, part in enumerate(self._orders, start=2):
            active = part if method == "successive" else slice(0, part.stop)
            model = model.copy()
            model[active] += _least_squares(gram[active, active], gram[active, -1] - gram[active, :-1] @ model, order)
            models.append(model)
        if method == "joint":
            return [np.where(np.arange(len(model)) < part.stop, model, 0.0) for part in self._orders]
        return models

    def terms(self, gram: Array, method: str) -> dict[int, Term]:
        """The force constants by order, on the clusters of `bases`."""
        parts = zip(self.bases, self._spaces, self.solve(gram, method), self._orders, strict=True)
        return {basis.clusters.order: basis.expand(space @ model[part]) for basis, space, model, part in parts}


def _least_squares(matrix: Array, target: Array, order: int) -> Array:
    scale = np.sqrt(matrix.diagonal().clip(min=1e-200))
    try:
        factor = linalg.cho_factor(matrix / scale / scale[:, None])
        if factor[0].diagonal().min() > 1e-5:
            return linalg.cho_solve(factor, target / scale) / scale
    except linalg.LinAlgError:
        pass
    raise TooFewFramesError(
        f"too few independent frames: they do not determine the force constants of order {order}. "
        "Use more, and less alike, frames or shorten the cutoffs"
    )
