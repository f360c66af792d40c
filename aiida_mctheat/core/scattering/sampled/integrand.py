"""The terms |Ψ|² B δ of a linewidth: a vertex, the occupations at each temperature, and what stands for δ."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.kernels.lanes import aligned_zeros
from aiida_mctheat.core.kernels.rates import sum_branches
from aiida_mctheat.core.kernels.spectrum import Histogram, fill_histogram
from aiida_mctheat.core.kernels.squares import Modes, Scratch, make_scratch
from aiida_mctheat.core.scattering.sampled.planes import Planes
from aiida_mctheat.core.scattering.sampled.vertex import Leg, Pairs, Vertex, padded
from aiida_mctheat.core.scattering.system import System


class Integrand:
    """Its `prefactors` (temperatures,) turn a sum of rates over the mesh into a linewidth in THz."""

    def __init__(self, vertex: Vertex, system: System, states: Sequence[Statistics]) -> None:
        self._vertex, self._threads, phonons = vertex, threading.local(), system.phonons
        self._tetrahedra = system.tetrahedra if vertex.order == 3 else None
        variances = system.gaussians.variances(phonons.partners, vertex.order)
        mesh, frequencies = phonons.partners.mesh, phonons.partners.frequencies
        order, dtype = vertex.order, vertex.vectors.dtype
        traits = np.stack([frequencies, variances, *(each.occupations(frequencies) for each in states)], 1, dtype=dtype)
        quanta, reach = np.array([each.quantum for each in states], dtype), 8.0 if dtype == np.float64 else 5.0
        self._traits = traits[phonons.mesh.rows, :2, : vertex.branches]
        tables = mesh.star, traits, mesh.coordinates, vertex.phases
        self._modes = Modes(vertex.vectors, vertex.places, *tables, quanta, reach)
        self._planes = Planes(vertex, mesh.coordinates) if order == 3 else None
        terms = math.factorial(order - 1) * float(len(mesh)) ** (order - 2)
        self.prefactors = np.array([each.coupling(order) for each in states]) / (math.sqrt(2 * math.pi) * terms)

    def _project(self, iq: int) -> tuple[list[tuple[int, Array, Array]], Scratch]:
        """For each few branches of the first leg: the first of them, the constants and their traits."""
        vertex, parts = self._vertex, self._vertex.project(iq)
        if not hasattr(self._threads, "scratch"):
            sizes = len(vertex.pairs.cells), vertex.leading, parts[0].shape[3]
            self._threads.scratch = make_scratch(self._modes, *sizes, vertex.order == 4)
        traits = self._traits[iq]
        own = [(start, part, traits[:, start : start + vertex.leading].copy()) for start, part in parts.items()]
        return own, self._threads.scratch

    def _sites(self, points: Array) -> tuple[Leg, Pairs, Modes]:
        """What the kernels need to know of the sites and of the modes, for some partners."""
        modes = self._modes
        if not len(modes.vectors):
            vectors, places = self._vertex.unfolded(points)
            modes = modes._replace(vectors=vectors, places=places)
        return self._vertex.second, self._vertex.pairs, modes

    def at(self, iq: int) -> Callable[[Array], Array]:
        """Project the first leg on an irreducible q-point, and return the function that does the rest.

        That takes partners (samples, order − 1) and gives the rates (samples, order − 1, temperatures, m, n): by
        partner, by branch of the first leg and by branch of that partner, summed over the other partners' branches.
        """
        vertex, modes, planes = self._vertex, self._modes, self._planes
        parts, scratch = self._project(iq)

        def evaluate(points: Array) -> Array:
            shape = *points.shape, len(modes.quanta), vertex.branches, modes.vectors.shape[1]
            rates, (leg, pairs, known) = np.empty(shape, modes.vectors.dtype), self._sites(points)
            if planes and planes.pay_for(len(points)):
                sites = leg, planes.pairs, known
                for start, part, own in parts:
                    for summed, rows in planes.each(part, points):
                        some = np.empty((len(rows), *shape[1:3], own.shape[1], shape[4]), rates.dtype)
                        sum_branches(summed, *sites, self._tetrahedra, own, points[rows], scratch, 0, some)
                        rates[rows, :, :, start : start + own.shape[1]] = some
            else:
                for start, part, own in parts:
                    sum_branches(part, leg, pairs, known, self._tetrahedra, own, points, scratch, start, rates)
            return rates

        return evaluate

    def histogram(
        self, iq: int, samples: Iterable[tuple[Array, Array]], spacing: float, nodes: int, edges: Array
    ) -> Array:
        """(classes, n, nodes) the weights whose density is Γ(ω) in THz, for batches of partners and their weights.

        They are of the first temperature. The nodes are `spacing` THz apart, and `edges` part the classes of the
        partners' variance.
        """
        vertex, dtype = self._vertex, self._modes.vectors.dtype
        parts, scratch = self._project(iq)
        lanes, room = padded(1, dtype), padded(vertex.leading, dtype)
        space = aligned_zeros((8, lanes), dtype), aligned_zeros((lanes, room), dtype)
        counts = [aligned_zeros((len(edges) + 1, nodes, room), dtype) for _ in parts]
        for points, weights in samples:
            sites = self._sites(points)
            weights = (weights * (self.prefactors[0] * math.sqrt(2 * math.pi))).astype(dtype)
            for (_, part, own), target in zip(parts, counts, strict=True):
                histogram = Histogram(target, edges, 1 / spacing, *space)
                fill_histogram(part, *sites, own.shape[1], points, weights, scratch, histogram)
        used = [target[..., : own.shape[1]].swapaxes(1, 2) for (_, _, own), target in zip(parts, counts, strict=True)]
        return np.concatenate(used, axis=1)
