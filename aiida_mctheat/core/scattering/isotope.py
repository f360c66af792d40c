"""Isotope scattering: Γ = πΩ₁²/(4N) Σ₂ δ(Ω₁ − Ω₂) Σ_i g_i |ε₁(i)* · ε₂(i)|².

With ρ = ε(i) ε(i)†, the overlap is tr ρ₁ρ₂, which is linear in ρ₂. So the sum over each star comes first, and no matrix
is stored. Time reversal conjugates ρ: the width sees only its real part, and a field that is odd in q only the rest.
"""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.errors import warn
from aiida_mctheat.core.harmonic.phonons import Phonons
from aiida_mctheat.core.harmonic.smearing import Smearing
from aiida_mctheat.core.scattering.kernels.smearing import sum_on_shell
from aiida_mctheat.core.team import Team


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


class Isotopes:
    """Exact widths and off-diagonal part for mass variances g of shape (atoms,).

    Attributes:
        widths: (rows, n) THz.
    """

    def __init__(self, phonons: Phonons, variances: Array, smearing: Smearing, team: Team) -> None:
        mesh, frequencies = phonons.mesh, phonons.frequencies
        self._team = team
        self._shape = frequencies.shape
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
            scale = weights[mesh.row[points]]
            cross = np.sqrt(2) * scale * vectors * np.roll(vectors, 1, axis=-1).conj()
            real = np.concatenate([scale * np.abs(vectors) ** 2, cross.real], axis=-1)
            return real.reshape(*real.shape[:2], -1), cross.imag.reshape(*real.shape[:2], -1)

        real, self._imaginary = densities(mesh.irreducible)
        star_real = np.zeros(real.shape)
        self._star = np.zeros((*self._imaginary.shape, 3, 3))
        for operation in np.unique(mesh.operation):
            points = np.flatnonzero(mesh.operation == operation)
            even, odd = densities(points)
            star_real[mesh.row[points]] += even
            self._star[mesh.row[points]] += odd[..., None, None] * mesh.rotations[operation]
        self._real, self._star_real, self._points = real, star_real, len(mesh)
        self.widths = self._prefactor * (real * self._on_shell(star_real)).sum(axis=-1)

    def _on_shell(self, values: Array) -> Array:
        """Σ₂ δ(ν₁ − ν₂) values₂ × √(2π), for values (rows, n, ...)."""
        count = len(self._order)
        columns = np.zeros((values.size // count, len(self._frequencies)))
        columns[:, :count] = values.reshape(count, -1)[self._order].T
        result = np.zeros((count, len(columns)))

        def work(modes: Array) -> None:
            part = np.empty((len(modes), len(columns)))
            sum_on_shell(self._frequencies, self._variances, columns, modes, part)
            result[self._order[modes]] = part

        self._team.map(work, self._team.share(np.array_split(np.arange(count), 1 + count // 256)))
        return self._team.total(result).reshape(values.shape)

    def strengths(self, row: int) -> Array:
        """(n, terms) whose product with the density of `histogram`, times ω², is a row's Γ(ω) in THz."""
        return np.pi / (4 * self._points) * self._real[row]

    def histogram(self, spacing: float, nodes: int, edges: Array) -> Array:
        """(classes, terms, nodes) all partners, as `Vertex.histogram` gathers them."""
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

    def couple(self, field: Array) -> Array:
        """Σ₂ Γ₁₂ field(−q₂) for a field (rows, n, 3) that turns like a velocity."""
        sums = self._on_shell(np.einsum("rskab,rsb->rska", self._star, field))
        return -self._prefactor[..., None] * np.einsum("rsk,rska->rsa", self._imaginary, sums)
