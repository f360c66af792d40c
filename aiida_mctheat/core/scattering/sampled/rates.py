"""The terms |Ψ|² B δ of a linewidth: a vertex, the occupations of a temperature, and the weights that stand for δ."""

import math
import threading
from collections.abc import Callable, Iterable

import numpy as np

from aiida_mctheat.core import units
from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.harmonic.phonons import Phonons
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.scattering.kernels.lanes import aligned_zeros
from aiida_mctheat.core.scattering.kernels.rates import Modes, Scratch, make_scratch, sum_branches
from aiida_mctheat.core.scattering.kernels.spectrum import Histogram, fill_histogram
from aiida_mctheat.core.scattering.sampled.vertex import Vertex, padded


class Rates:
    """For Gaussians to which each mode adds `variances` (nq, n) in THz².

    Attributes:
        prefactor: turns a sum of rates over the mesh into a linewidth in THz.
    """

    def __init__(self, vertex: Vertex, phonons: Phonons, statistics: Statistics, variances: Array) -> None:
        self._vertex, self._threads = vertex, threading.local()
        mesh, order, dtype = phonons.mesh, vertex.order, vertex.vectors.dtype
        self._traits = np.stack([phonons.frequencies, statistics.occupations(phonons.frequencies), variances], axis=1)
        self._traits, reach = self._traits.astype(dtype), 8.0 if dtype == np.float64 else 5.0
        traits = self._traits[mesh.star]
        self._modes = Modes(vertex.vectors, traits, mesh.coordinates, vertex.phases, statistics.quantum, reach)
        strength = (units.EV / units.ANGSTROM**order) ** 2 / (units.AMU * units.THZ) ** order / units.THZ**2
        populations = (units.HBAR * statistics.thermal / len(mesh)) ** (order - 2)
        self.prefactor = math.sqrt(math.pi / 2) * strength * populations / (2**order * math.factorial(order - 1))

    def _project(self, iq: int) -> tuple[list[tuple[int, Array, Array]], Scratch]:
        """For each few branches of the first leg: the first of them, the constants and their traits."""
        vertex, parts = self._vertex, self._vertex.project(iq)
        if not hasattr(self._threads, "scratch"):
            sizes = len(vertex.pairs.cells), vertex.leading, parts[0].shape[3]
            self._threads.scratch = make_scratch(self._modes, *sizes, vertex.order == 4)
        own = [
            (start, part, self._traits[iq, :, start : start + vertex.leading].copy()) for start, part in parts.items()
        ]
        return own, self._threads.scratch

    def at(self, iq: int) -> Callable[[Array], Array]:
        """Project the first leg on an irreducible q-point, and return the function that does the rest.

        That takes partners (samples, order − 1) and gives the rates (samples, order − 1, n, n): by partner, by branch
        of the first leg and by branch of that partner, summed over the other partners' branches.
        """
        vertex, modes, (parts, scratch) = self._vertex, self._modes, self._project(iq)

        def evaluate(points: Array) -> Array:
            rates = np.empty((*points.shape, *modes.vectors.shape[1:3]), modes.vectors.dtype)
            for start, part, own in parts:
                sum_branches(part, vertex.second, vertex.pairs, modes, own, points, scratch, start, rates)
            return rates

        return evaluate

    def histogram(
        self, iq: int, samples: Iterable[tuple[Array, Array]], spacing: float, nodes: int, edges: Array
    ) -> Array:
        """(classes, n, nodes) the weights whose density is Γ(ω) in THz, for batches of partners and their weights.

        The nodes are `spacing` THz apart, and `edges` part the classes of the partners' variance.
        """
        vertex, dtype, (parts, scratch) = self._vertex, self._modes.vectors.dtype, self._project(iq)
        lanes, room = padded(1, dtype), padded(vertex.leading, dtype)
        space = aligned_zeros((8, lanes), dtype), aligned_zeros((lanes, room), dtype)
        counts = [aligned_zeros((len(edges) + 1, nodes, room), dtype) for _ in parts]
        sites = vertex.second, vertex.pairs, self._modes
        for points, weights in samples:
            weights = (weights * (self.prefactor * math.sqrt(2 * math.pi))).astype(dtype)
            for (_, part, own), target in zip(parts, counts, strict=True):
                histogram = Histogram(target, edges, 1 / spacing, *space)
                fill_histogram(part, *sites, own.shape[1], points, weights, scratch, histogram)
        used = [target[..., : own.shape[1]].swapaxes(1, 2) for (_, _, own), target in zip(parts, counts, strict=True)]
        return np.concatenate(used, axis=1)
