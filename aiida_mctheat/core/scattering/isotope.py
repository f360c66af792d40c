"""Isotope scattering: Γ = πΩ₁²/(4N) Σ₂ δ(Ω₁ − Ω₂) Σ_i g_i |ε₁(i)* · ε₂(i)|².

That is Tamura's model (Castellano et al., section II A, which lacks the prefactor).
With ρ = ε(i) ε(i)†, the overlap is tr ρ₁ρ₂, which is linear in ρ₂. So the sum over each star comes first, and no matrix
is stored. Time reversal conjugates ρ: the width sees only its real part, and a field that is odd in q only the rest.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from aiida_mctheat.core import Array, warn
from aiida_mctheat.core.crystal import Crystal, Symmetry
from aiida_mctheat.core.harmonic import Bands
from aiida_mctheat.core.kernels.smearing import sum_on_shell
from aiida_mctheat.core.kernels.tetrahedra import sum_in_tetrahedra
from aiida_mctheat.core.scattering.process import Field, Rates, ScatteringProcess, Statistics, System
from aiida_mctheat.core.scattering.sums import Sum

if TYPE_CHECKING:
    from aiida_mctheat.core.integration.frequency_grid import FrequencyGrid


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


class Isotopes(ScatteringProcess):
    """The exact sum, for the mass variances of the crystal."""

    THERMAL: ClassVar[bool] = False

    def rates(self, system: System, statistics: Statistics) -> Rates:
        overlaps = _Overlaps(system)
        return Rates(overlaps.linewidths(), couple=overlaps.couple, spectrum=overlaps.spectrum)

    def sums(self, system: System, states: Sequence[Statistics]) -> dict[str, Sum]:
        return super().sums(system, states) if mass_variances(system.constants.crystal).any() else {}


class _Overlaps:
    """The ρ of a system's modes, and the sums over their partners."""

    def __init__(self, system: System) -> None:
        phonons, partners = system.phonons, system.phonons.partners
        even, self._odd = _group_means(phonons.crystal, phonons.mesh.symmetry)
        real, imaginary = _densities(partners)
        self.system = system
        self._variances = system.gaussians.variances(partners, 2)
        self._prefactor = np.pi * phonons.frequencies**2 / (4 * len(phonons.mesh))
        self._real, self._imaginary = real[phonons.mesh.rows], imaginary[phonons.mesh.rows]
        self._star_real = partners.mesh.multiplicities[:, None, None] * real @ even

    def linewidths(self) -> Array:
        return self._prefactor * (self._real * self._over_partners(self._star_real)).sum(axis=-1)

    def _over_partners(self, values: Array) -> Array:
        """(nq, n, columns) Σ₂ δ(ν₁ − ν₂) values₂, for values (irreducible partners, n, columns)."""
        partners, tetrahedra = self.system.phonons.partners, self.system.tetrahedra
        if not tetrahedra:
            return self._smeared(partners.frequencies, self._variances, values, self._variances[self.system.mesh.rows])
        tables = tetrahedra, partners.mesh.coordinates, partners.mesh.star, partners.mesh.irreducible
        add = partial(sum_in_tetrahedra, *tables, partners.frequencies, np.ascontiguousarray(values))
        return self._for_each_mode(add, self.system.phonons.frequencies.ravel(), values.shape[2], 4096)

    def _smeared(self, frequencies: Array, variances: Array, values: Array, own_variances: Array) -> Array:
        """The same by Gaussians, for any modes as the partners."""
        order, padding = np.argsort(frequencies, axis=None), (0, -frequencies.size % 16)
        sources = [np.pad(each.ravel()[order], padding, mode="edge") for each in (frequencies, variances)]
        columns = np.zeros((values.shape[2], len(sources[0])))
        columns[:, : len(order)] = values.reshape(len(order), -1)[order].T / np.sqrt(2 * np.pi)
        targets = np.column_stack([self.system.phonons.frequencies.ravel(), own_variances.ravel()])
        return self._for_each_mode(partial(sum_on_shell, *sources, columns), targets, len(columns), 256)

    def _for_each_mode(self, add: Callable[[Array, Array], None], targets: Array, columns: int, step: int) -> Array:
        """Share a kernel's targets, one for each mode, among the workers, in the order of their frequencies."""
        workers, result = self.system.workers, np.zeros((len(targets), columns))

        def work(modes: Array) -> None:
            part = np.zeros((len(modes), columns))
            add(targets[modes], part)
            result[modes] = part

        order = np.argsort(self.system.phonons.frequencies, axis=None)
        list(workers.each(work, workers.share(np.array_split(order, 1 + len(order) // step))))
        return workers.total(result).reshape(*self.system.shape, columns)

    def spectrum(self, grid: "FrequencyGrid") -> Callable[[int], Array]:
        """The partners are gathered as in `Integrand.histogram`."""
        (edges, means), own = grid.classes(2), self._variances[self.system.mesh.rows]
        below, upper = np.divmod(self.system.phonons.partners.frequencies / grid.spacing, 1)
        counts = np.zeros((len(means), grid.nodes, self._star_real.shape[2]))
        for step, shares in enumerate((1 - upper, upper)):
            places = np.searchsorted(edges, self._variances), below.astype(int) + step
            np.add.at(counts, places, shares[..., None] * self._star_real)
        partners = grid.transform(counts.swapaxes(1, 2), means)
        strengths = np.pi / (4 * len(self.system.mesh)) * self._real
        return lambda iq: grid.frequencies**2 * grid.density(strengths[iq] @ partners, own[iq])

    def couple(self, field: Field) -> Array:
        (nq, n), mesh = self.system.shape, self.system.mesh
        values = (self._imaginary[..., None] * field.values[:, :, None]).reshape(nq, n, -1)
        values *= mesh.weights[:, None, None]
        if mesh is mesh.uniform:
            sums = self._over_partners(values)
        else:  # this small term conserves no momentum, so the nodes will do, with Gaussians as wide as their cells
            power = 0 if self.system.options.sigma else 2 / (mesh.shape > 1).sum()
            areas = (mesh.weights / mesh.multiplicities) ** power
            variances = self._variances[mesh.rows] * np.maximum(areas, 1)[:, None]
            sums = self._smeared(self.system.phonons.frequencies, variances, values, variances)
        turned = (sums @ self._odd).reshape(nq, n, -1, 3)
        return -self._prefactor[..., None] * np.einsum("rsk,rska->rsa", self._imaginary, turned)


def _densities(bands: Bands) -> tuple[Array, Array]:
    """Coordinates of √g Re ρ (nq, n, 6 × atoms) and √g Im ρ (nq, n, 3 × atoms), orthonormal for tr ρ₁ρ₂."""
    variances, shape = mass_variances(bands.crystal), bands.frequencies.shape
    vectors = bands.vectors.reshape(shape[0], -1, 3, shape[1])[:, variances > 0].transpose(0, 3, 1, 2)
    scale = np.sqrt(variances[variances > 0])[:, None] * (bands.frequencies > 0)[..., None, None]
    cross = np.sqrt(2) * scale * vectors * np.roll(vectors, 1, axis=-1).conj()
    real = np.concatenate([scale * np.abs(vectors) ** 2, cross.real], axis=-1)
    return real.reshape(*shape, -1), cross.imag.reshape(*shape, -1)


def _group_means(crystal: Crystal, symmetry: Symmetry) -> tuple[Array, Array]:
    """The matrices that average over the operations, from the right: Re ρ, and Im ρ ⊗ a vector."""
    mixed, units = np.flatnonzero(mass_variances(crystal)), np.eye(3)
    pairs = units[:, :, None] * np.roll(units, 1, axis=0)[:, None] / np.sqrt(2)
    even = np.concatenate([units[:, :, None] * units[:, None], pairs + pairs.swapaxes(1, 2)])
    rotations, moves = symmetry.cartesian, symmetry.images[:, mixed, None] == mixed
    real, imaginary = (
        np.einsum("kab,gca,gdb,lcd->gkl", basis, rotations, rotations, basis, optimize=True)
        for basis in (even, pairs - pairs.swapaxes(1, 2))
    )
    with_vector = np.einsum("gkl,gab->gkbla", imaginary, rotations).reshape(-1, 9, 9)
    first, second = (
        np.tensordot(moves / len(moves), each, axes=(0, 0)).transpose(0, 2, 1, 3).reshape(len(mixed) * len(each[0]), -1)
        for each in (real, with_vector)
    )
    return first, second
