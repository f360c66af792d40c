"""Isotope scattering: Γ = πΩ₁²/(4N) Σ₂ δ(Ω₁ − Ω₂) Σ_i g_i |ε₁(i)* · ε₂(i)|².

That is Tamura's model (Castellano et al., section II A, which lacks the prefactor).
With ρ = ε(i) ε(i)†, the overlap is tr ρ₁ρ₂, which is linear in ρ₂. So the sum over each star comes first, and no matrix
is stored. Time reversal conjugates ρ: the width sees only its real part, and a field that is odd in q only the rest.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import warn
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.runtime.tasks import Tasks
from aiida_mctheat.core.scattering.kernels.smearing import sum_on_shell
from aiida_mctheat.core.scattering.process import Field, Process, System


def mass_variances(crystal: Crystal) -> Array:
    """(atoms,) g = Σ fraction × (ΔM/M)² at the crystal's own abundances, or else the natural ones."""
    if crystal.mass_variances is not None:
        return crystal.mass_variances
    import periodictable

    variances = {}
    for symbol in crystal.elements:
        isotopes = [(i.mass, i.abundance) for i in periodictable.elements.symbol(symbol) if i.abundance > 0]
        if not isotopes:
            warn(f"no natural abundances are known for {symbol}, so it counts as pure: set 'mass_variances'")
        masses, shares = np.array(isotopes or [(1.0, 1.0)]).T
        variances[symbol] = np.average((masses / np.average(masses, weights=shares) - 1) ** 2, weights=shares)
    return np.array([variances[symbol] for symbol in crystal.symbols])


class Isotopes(Process):
    """The exact sum, for the mass variances of the crystal."""

    @classmethod
    def acts_in(cls, system: System) -> bool:
        return bool(mass_variances(system.constants.crystal).any())

    def compute(self, statistics: Statistics, tasks: Tasks, stream: int) -> None:
        phonons, smearing = self.system.phonons, self.system.gaussians
        mesh, frequencies, variances = phonons.mesh, phonons.frequencies, mass_variances(phonons.crystal)
        self._order = np.argsort(frequencies, axis=None)
        padding = (0, -frequencies.size % 16)
        self._frequencies = np.pad(frequencies.ravel()[self._order], padding, mode="edge")
        self._variances = np.pad(smearing.variances(phonons, 2).ravel()[self._order], padding, mode="edge")
        self._prefactor = np.sqrt(np.pi / 2) * frequencies**2 / (4 * len(mesh))

        mixed = np.flatnonzero(variances)
        weights = np.sqrt(variances[mixed])[:, None] * (frequencies > 0)[..., None, None]

        def densities(points: Array) -> tuple[Array, Array]:
            """Coordinates of Re ρ (points, n, 6 × atoms) and Im ρ (points, n, 3 × atoms), orthonormal for tr ρ₁ρ₂."""
            vectors = phonons.vectors[points].reshape(len(points), -1, 3, phonons.branches)[:, mixed]
            vectors = vectors.transpose(0, 3, 1, 2)
            scale = weights[mesh.star[points]]
            cross = np.sqrt(2) * scale * vectors * np.roll(vectors, 1, axis=-1).conj()
            real = np.concatenate([scale * np.abs(vectors) ** 2, cross.real], axis=-1)
            return real.reshape(*real.shape[:2], -1), cross.imag.reshape(*real.shape[:2], -1)

        real, self._imaginary = densities(mesh.irreducible)
        star_real = np.zeros(real.shape)
        self._star = np.zeros((*self._imaginary.shape, 3, 3))
        for operation in np.unique(mesh.operation):
            points = np.flatnonzero(mesh.operation == operation)
            even, odd = densities(points)
            star_real[mesh.star[points]] += even
            self._star[mesh.star[points]] += odd[..., None, None] * mesh.rotations[operation]
        self._real, self._star_real = real, star_real
        linewidths = self._prefactor * (real * self._on_shell(star_real)).sum(axis=-1)
        self.linewidths = np.einsum("rst,rt->rs", phonons.averaging, linewidths)

    def _on_shell(self, values: Array) -> Array:
        """Σ₂ δ(ν₁ − ν₂) values₂ × √(2π), for values (nq, n, ...)."""
        count, workers = len(self._order), self.system.workers
        columns = np.zeros((values.size // count, len(self._frequencies)))
        columns[:, :count] = values.reshape(count, -1)[self._order].T
        result = np.zeros((count, len(columns)))

        def work(modes: Array) -> None:
            part = np.empty((len(modes), len(columns)))
            sum_on_shell(self._frequencies, self._variances, columns, modes, part)
            result[self._order[modes]] = part

        workers.map(work, workers.share(np.array_split(np.arange(count), 1 + count // 256)))
        return workers.total(result).reshape(values.shape)

    def spectrum(self, grid: Any) -> Callable[[int], Array]:
        (edges, means), own = grid.classes(2), self.system.gaussians.variances(self.system.phonons, 2)
        partners = grid.transform(self._histogram(grid.spacing, grid.nodes, edges), means)
        strengths = np.pi / (4 * len(self.system.mesh)) * self._real
        return lambda iq: grid.frequencies**2 * grid.density(strengths[iq] @ partners, own[iq])

    def _histogram(self, spacing: float, nodes: int, edges: Array) -> Array:
        """(classes, terms, nodes) all partners, as `Rates.histogram` gathers them."""
        count = len(self._order)
        values = self._star_real.reshape(count, -1)[self._order]
        below, upper = np.divmod(self._frequencies[:count] / spacing, 1)
        counts = np.zeros((len(edges) + 1, nodes, values.shape[1]))
        for step, shares in enumerate((1 - upper, upper)):
            np.add.at(
                counts,
                (np.searchsorted(edges, self._variances[:count]), below.astype(int) + step),
                shares[:, None] * values,
            )
        return counts.swapaxes(1, 2)

    def couple(self, field: Field) -> Array:
        sums = self._on_shell(np.einsum("rskab,rsb->rska", self._star, field.values))
        return -self._prefactor[..., None] * np.einsum("rsk,rska->rsa", self._imaginary, sums)
