"""What one draw of the motion says of every linewidth: Γ = π/2ħ × 2 sinh(ħω/2kT) × the spectrum of the force.

If each partner's phase is turned by an angle that is odd in q, the motion stays as likely as it was, and each term of
the force turns by the sum of its partners' angles. The force of the turned motion, against that of the draw, so gives
the linewidth weighted by any such sum. With a field for the angles, that is the product of Ξ with the field. With q·r
for a quarter r of the lattice, the Umklapp terms cancel, and the normal processes are left.
"""

from typing import NamedTuple

import numpy as np

from aiida_mctheat.core import Array, SettingsError
from aiida_mctheat.core.crystal import shortest_images
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.kernels.windows import project_on_modes
from aiida_mctheat.core.scattering.system import Field
from aiida_mctheat.core.scattering.time_domain.lines import NARROWEST, Lines, own_lines, partner_lines, window_for
from aiida_mctheat.core.scattering.time_domain.motion import Matrix, Motion, count_instants, polynomial_of
from aiida_mctheat.core.scattering.time_domain.plan import Plan
from aiida_mctheat.core.scattering.time_domain.targets import Batch, Targets, add_to_owners

DIAGONALS = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
"""The directions along which the phases of successive draws are turned. Their mean square is the identity."""
COLDEST: dict[type[np.floating], float] = {np.float32: 36.0, np.float64: 110.0}
"""ħΩ/kT up to which a mode's motion stands well above the rounding of the others'."""


class Draw(NamedTuple):
    """(nq, n) the linewidths in THz; and `weighted` by any phases, their normal part or `couple` (nq, n, 3)."""

    linewidths: Array
    weighted: Array


def precision_for(top: float, statistics: Statistics) -> type[np.floating] | None:
    """The type that resolves frequencies up to `top` THz, or None."""
    return next((dtype for dtype, most in COLDEST.items() if top * statistics.quantum < most), None)


class Draws:
    """The draws of one order, on bins `spacing` THz apart. Each depends on the seed and on its number alone."""

    def __init__(self, plan: Plan, coldest: Statistics, like: "Draws | None" = None) -> None:
        """With `like`, it takes the lines of another that has the same grid, and so moves as that one does."""
        self._system, self._order = system, order = plan.system, plan.order
        own, bands = system.phonons, plan.bands
        top = float(bands.frequencies.max())
        dtype = precision_for(top, coldest)
        if not dtype:
            raise SettingsError(
                f"at {coldest.temperature:g} K the modes near {top:.3g} THz move too little for the time-domain "
                "engine to resolve them: set 'engine' to sampled"
            )
        self.spacing = plan.spacing
        wanted = system.gaussians.variances(bands, order) / self.spacing**2
        # A variance that all partners share does more in the first phonon's window, where it averages the noise.
        variances = np.full(wanted.shape, NARROWEST) if system.options.sigma else wanted.clip(min=NARROWEST)
        window = like.motion.lines.weights.shape[2] if like else window_for(variances.max())
        lines, term = partner_lines(bands.frequencies / self.spacing, variances, window), system.constants.terms[order]
        self.motion: Motion = Motion(bands, lines, term, like.motion.polynomial if like else polynomial_of(term), dtype)
        self._targets = Targets.of(own, bands.mesh, self.motion.complex_type)
        self._smeared = (order - 1) * np.average(variances.mean(axis=1), weights=bands.mesh.weights)
        whole = (order - 1) * np.average(wanted.mean(axis=1), weights=bands.mesh.weights)
        first = system.gaussians.variances(own.partners, order)[own.mesh.rows] / self.spacing**2
        self._variances = (first + whole - self._smeared).clip(min=NARROWEST)
        self._top = top / self.spacing + 3 * np.sqrt(NARROWEST)
        self._matrices: dict[Statistics, Matrix] = {}

    def prepare(self, statistics: Statistics) -> None:
        """Do once what all draws at a temperature share."""
        _ = self.motion.vectors, self.motion.sites
        self._matrices = {statistics: self._matrices.get(statistics) or self.motion.matrix(statistics)}

    def lines(self, statistics: Statistics, frequencies: Array, points: int | slice = slice(None)) -> Lines:
        """The weights that turn power into THz at `frequencies` (nq, n, ...), or at (n, ...) for one of the points."""
        variances, quantum = self._variances[points], statistics.quantum * self.spacing
        window = window_for(self._variances.max(), quantum / 2 * (self._variances.max() + self._smeared))
        variances = np.expand_dims(variances, tuple(range(variances.ndim, frequencies.ndim)))
        firsts, weights = own_lines(frequencies / self.spacing, variances, self._smeared, quantum, window)
        return Lines(firsts, weights * statistics.coupling(self._order) * len(self.motion.bands.mesh))

    def samples(self) -> Array:
        """(nq, n) about how many independent values of each linewidth a draw holds."""
        phonons = self._system.phonons
        stars = np.minimum(phonons.mesh.multiplicities, len(self.motion.bands.mesh))[:, None]
        return stars * 2 * np.sqrt(np.pi * self._variances)

    def _rng(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self._order, number, *self._system.mesh.shape, self._system.options.seed])

    def _force(self, statistics: Statistics, amplitudes: Array, bins: int) -> Array:
        instants = count_instants(self._top, bins, self._order)
        return self.motion.force(self._matrices[statistics], amplitudes, bins, instants)

    def _project(self, force: Array, lines: Lines, batch: Batch) -> Array:
        """(count, n, window) the amplitudes of a force on some targets, in the bins of their lines."""
        dtype, firsts = self.motion.dtype, lines.firsts[batch.owners]
        found = np.empty((*firsts.shape, lines.weights.shape[2]), self.motion.complex_type)
        project_on_modes(batch.vectors.view(dtype), firsts, batch.points, force.view(dtype), found.view(dtype))
        return found.astype(complex)

    def draw(self, statistics: Statistics, number: int, field: Field | None = None, normal: bool = False) -> Draw:
        """One draw, with turned phases for a `field` or for the `normal` processes. It takes four to be unbiased."""
        phonons, signs = self._system.phonons, DIAGONALS[number % len(DIAGONALS)]
        lines = self.lines(statistics, phonons.frequencies)
        amplitudes = self.motion.draw(statistics, self._rng(number))
        bins = int(lines.firsts.max()) + lines.weights.shape[2]
        forces = [self._force(statistics, amplitudes, bins)]
        if field or normal:
            forces[0] = forces[0][..., :bins].copy()
            angles, scale = self._angles(field, signs)
            amplitudes *= np.exp(1j * angles).astype(amplitudes.dtype)[..., None]
            forces.append(self._force(statistics, amplitudes, bins))
        linewidths = np.zeros(self._system.shape)
        weighted = np.zeros((*linewidths.shape, 3) if field else linewidths.shape if normal else 0)
        for batch in self._targets.batches():
            weights, found = lines.weights[batch.owners], [self._project(force, lines, batch) for force in forces]
            add_to_owners(linewidths, batch, (weights * (found[0].real ** 2 + found[0].imag ** 2)).sum(axis=2))
            if field or normal:
                crossed = (weights * found[0].conj() * found[1]).sum(axis=2)
            if field:  # the partners' wavevectors are those of the motion, reversed
                add_to_owners(weighted, batch, -crossed.imag[..., None] / scale * (signs @ batch.rotations)[:, None])
            elif normal:
                add_to_owners(weighted, batch, (crossed * np.exp(-1j * angles[batch.points])).real)
        return Draw(phonons.average(linewidths), phonons.average(weighted) if weighted.size else weighted)

    def _angles(self, field: Field | None, signs: Array) -> tuple[Array, float]:
        """(points, n or 1) those of the phases along a diagonal with some `signs`, and their ratio to the field."""
        supercell = self.motion.bands.mesh
        if not field:
            qpoints = shortest_images(self._system.constants.crystal, supercell.coordinates / supercell.shape)
            return np.pi / 2 * (qpoints @ signs)[:, None], 1.0
        values = field.values
        if supercell is not field.mesh:
            mesh, stencil = field.mesh, field.mesh.stencil
            nearest = mesh.index(np.rint(supercell.qpoints * mesh.shape).astype(int))
            spans = (slice(stencil.starts[point], stencil.starts[point + 1]) for point in nearest)
            there = [np.tensordot(stencil.shares[at], field.unfolded[stencil.carriers[at]], axes=1).T for at in spans]
            values = np.array(there) @ supercell.projectors
        along = supercell.unfold(values) @ signs
        scale = 0.1 / max(np.abs(along).max(), 1e-300)  # small angles, for a finite difference
        return along * scale, scale

    def powers(self, statistics: Statistics, number: int) -> Array:
        """(nq, n, bins) the whole spectrum of the force on each mode in a draw, for `lines` to weigh."""
        bins = int((self._order - 1) * self._top) + 1
        force = self._force(statistics, self.motion.draw(statistics, self._rng(number)), bins)
        powers = np.zeros((*self._system.shape, bins))
        for batch in self._targets.batches():
            found = batch.vectors.conj() @ force[batch.points, :, :bins]
            add_to_owners(powers, batch, found.real.astype(float) ** 2 + found.imag.astype(float) ** 2)
        return powers
