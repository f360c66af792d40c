"""The anharmonic force along one draw of the bath's motion, and the changes of it that the theory needs.

Every field is (points, n, bins): Fourier coefficients by wavevector, coordinate and frequency. A force is scaled so
that its squared projection on a mode, times ν sinh x / x, is Γ(ν) in THz.
"""

import math
from functools import cached_property

import numpy as np

from aiida_mctheat.core import Array, reciprocal_or_zero, units
from aiida_mctheat.core.integration.frequency_grid import kramers_kronig
from aiida_mctheat.core.kernels.forces import make_space, replace_by_moments
from aiida_mctheat.core.scattering.time_domain.lines import Lines
from aiida_mctheat.core.scattering.time_domain.motion import Motion
from aiida_mctheat.core.self_consistent.bath import Bath
from aiida_mctheat.core.self_consistent.lines import PartnerLines

STEP = 0.01  # Of each finite difference, relative to the motion.


class Ensemble:
    """The Gaussian motions of a bath whose modes have some lines. Each draw is one of them."""

    def __init__(self, bath: Bath, lines: PartnerLines) -> None:
        self.bath, self.lines, phonons, statistics = bath, lines, bath.phonons, bath.statistics
        shares = lines.powers * reciprocal_or_zero(statistics.powers(phonons.frequencies))[..., None]
        windows, terms = Lines(np.zeros(phonons.frequencies.shape, int), shares), bath.terms
        self.motions = {k: Motion(phonons, windows, terms[k], each, bath.dtype) for k, each in bath.polynomials.items()}
        self.motion = next(iter(self.motions.values()))
        self.scales = {k: math.sqrt(statistics.coupling(k) * len(phonons.mesh) / bath.spacing) for k in self.motions}
        self.matrices = {}
        for order, motion in self.motions.items():
            starts, columns, numbers = motion.matrix(statistics)
            self.matrices[order] = starts, columns, numbers * self.scales[order]

    @cached_property
    def greens(self) -> Array:
        """(nq, n, bins) the retarded Green's function 1/(Ω² − ν² − Σ) in 1/THz², at the resolution of the bath."""
        periods = reciprocal_or_zero(self.bath.phonons.frequencies)[..., None]
        imaginary = np.pi / 2 * periods * self.lines.functions
        return periods**2 + kramers_kronig(imaginary) + 1j * imaginary

    def on_atoms(self, amplitudes: Array) -> Array:
        """The field of some amplitudes (points, n, bins or fewer) of the modes."""
        return self.motion.vectors.swapaxes(1, 2) @ amplitudes.astype(self.motion.complex_type, copy=False)

    def on_modes(self, force: Array) -> Array:
        """(points, n, bins) the projections of a force."""
        return self.motion.vectors.conj() @ force

    def in_time(self, field: Array) -> Array:
        """(points, n, instants or more) a field's values by cell and instant."""
        values = self.motion.blank(self.bath.bins, self.bath.instants)
        values.view(self.motion.complex_type)[..., : field.shape[2]] = field
        return self.motion.to_time(values, field.shape[2], self.bath.instants)

    def as_field(self, values: Array) -> Array:
        """The reverse, for a force, which loses its mean. It spoils the values."""
        field = self.motion.to_spectrum(values, self.bath.bins, self.bath.instants)[..., : self.bath.bins]
        field[0, :, 0] = 0
        return field

    def copied(self, values: Array) -> Array:
        """A copy that is aligned as the kernels need it."""
        copy = self.motion.blank(self.bath.bins, self.bath.instants)
        copy[:] = values
        return copy

    def gradient(self, order: int, values: Array) -> Array:
        """That of one order's energy by cell and instant, for displacements given alike."""
        return self.motions[order].to_force(self.matrices[order], self.copied(values), self.bath.instants)


class Forces:
    """The fields of one draw's forces `by_order`. Its noise depends on the seed and the number alone, not the lines."""

    def __init__(self, ensemble: Ensemble, number: int, core: Array | None = None, sign: int = 1) -> None:
        """What the lines have beyond the powers (nq, n, moving) of any `core` gets noise of its own, with a `sign`."""
        self._ensemble, self._bath, mesh = ensemble, ensemble.bath, ensemble.bath.phonons.mesh
        rng = np.random.default_rng([number, *mesh.shape, self._bath.system.options.seed])
        self._amplitudes = ensemble.motion.draw(self._bath.statistics, rng)
        if core is not None:
            shares = (core * reciprocal_or_zero(ensemble.lines.powers)).clip(max=1).astype(self._bath.dtype)[mesh.star]
            self._amplitudes *= np.sqrt(shares)
            self._amplitudes += sign * np.sqrt(1 - shares) * ensemble.motion.draw(self._bath.statistics, rng)
        self._field = ensemble.on_atoms(self._amplitudes)
        self._motion = ensemble.in_time(self._field)
        self.by_order = {order: ensemble.as_field(ensemble.gradient(order, self._motion)) for order in ensemble.motions}

    def _derivative(self, change: Array, orders: list[int]) -> Array:
        """That of the summed force of some orders, along a field."""
        ensemble = self._ensemble
        step = STEP * float(np.linalg.norm(self._field)) / (float(np.linalg.norm(change)) or 1.0)
        moved = self._motion + ensemble.in_time(step * change)
        total = ensemble.gradient(orders[0], moved)
        for order in orders[1:]:
            total += ensemble.gradient(order, moved)
        return (ensemble.as_field(total) - sum(self.by_order[order] for order in orders)) / step

    def second_step(self) -> Array | None:
        """Ψ³ u u′, for the motion u′ that the third order's force drives; None unless it interferes with Ψ⁴uuu."""
        if len(self.by_order) < 2 or not self._bath.system.options.interference:
            return None
        ensemble, phonons = self._ensemble, self._bath.phonons
        # The motion goes as exp(+iωt), and each vector has 1/√ν.
        response = (ensemble.greens.conj() * phonons.frequencies[..., None]).astype(ensemble.motion.complex_type)
        driven = ensemble.on_atoms(response[phonons.mesh.star] * ensemble.on_modes(self.by_order[3]))
        cubic = self._less_linear(self._derivative(driven, [3]))
        return cubic * (-units.EIGENVALUE_TO_THZ2 * ensemble.scales[4] / ensemble.scales[3] ** 2)

    def _less_linear(self, force: Array) -> Array:
        """A force without most of its part in proportion to each mode's own motion, which would only add noise."""
        ensemble, phonons, moving = self._ensemble, self._bath.phonons, self._bath.moving
        products = np.array([ensemble.on_modes(force[..., :moving]), self._amplitudes]) * self._amplitudes.conj()
        own, stars = products.sum(axis=3, dtype=complex), np.zeros((2, *phonons.frequencies.shape), complex)
        np.add.at(stars.swapaxes(0, 1), phonons.mesh.star, own.swapaxes(0, 1))
        # The factor is found on the other members of the mode's star, so that it brings no bias.
        along, norms = stars[:, phonons.mesh.star] - own
        factors = along * reciprocal_or_zero(norms.real) * phonons.frequencies[phonons.mesh.star]
        masses = phonons.crystal.masses.repeat(3)[:, None].astype(self._bath.dtype)
        force[..., :moving] -= masses * ensemble.on_atoms(factors[..., None] * self._amplitudes)
        return force

    def carried(self, direction: Array) -> Array:
        """The force, with each term weighted by Σ ν F·`direction` of its partners' mean free displacements F."""
        ensemble, mesh = self._ensemble, self._bath.phonons.mesh
        turned = (direction @ mesh.rotations[mesh.operation]).astype(self._bath.dtype)
        paths = (ensemble.lines.paths * self._bath.frequencies[: self._bath.moving]).astype(self._bath.dtype)
        angles = np.einsum("pa,psaw->psw", turned, paths[mesh.star])
        return -1j * self._derivative(ensemble.on_atoms(1j * angles * self._amplitudes), list(ensemble.motions))

    @cached_property
    def _rates(self) -> Array:
        return self._ensemble.in_time(self._field * (1j * self._bath.frequencies[: self._bath.moving]))

    def moment(self, order: int, direction: Array, centre: float = 0.0) -> Array:
        """The derivative of ∫ J dt by the displacements, for the heat current J of one order along a direction.

        It is the change of the force if each atom moves later than the others in proportion to its place. The energy
        of each cell counts at `centre` Å from the mean of its sites, which must not matter.
        """
        ensemble, bath, motion = self._ensemble, self._bath, self._ensemble.motions[order]
        crystal, sites = bath.phonons.crystal, motion.polynomial.sites
        places = (crystal.positions[sites[:, 0]] + sites[:, 1:]) @ crystal.cell @ direction
        places = places - places.mean() - centre
        step = STEP / float(np.abs(places).max() * bath.phonons.frequencies.max() or 1.0)
        fields = ensemble.copied(self._motion), ensemble.copied(self._rates)
        rows = tuple(each.reshape(-1, each.shape[2]) for each in fields)
        space, spare = (make_space(motion.polynomial, len(rows[0]), bath.dtype) for _ in range(2))
        tables = ensemble.matrices[order], motion.polynomial.factors, motion.sites, (step * places).astype(bath.dtype)
        replace_by_moments(*tables, rows, bath.instants, space, spare[-1])
        gradient, weighted = map(ensemble.as_field, fields)
        return (gradient - (1j * bath.frequencies).astype(gradient.dtype) * weighted - self.by_order[order]) / step
