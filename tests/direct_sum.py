"""The equations of docs/topics/theory.md, summed as they are written: SI units, no symmetry, a dense Ξ. Slow."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy.constants import angstrom, atomic_mass, electron_volt, hbar, k, pi

THZ = 2e12 * pi


class DirectSum:
    def __init__(self, constants, shape, temperature, classical=False):
        self.constants, self.shape, self.temperature, self.classical = constants, shape, temperature, classical
        crystal = constants.crystal
        self.masses = crystal.masses.repeat(3) * atomic_mass
        self.grid = np.array(list(np.ndindex(*shape)))
        self.q = self.grid / shape @ crystal.reciprocal / angstrom
        self.n = len(self.masses)
        self.omega, self.vectors, self.matrix_v, self.same = map(np.array, zip(*map(self.solve, self.q), strict=True))
        self.average = self.same / self.same.sum(axis=2, keepdims=True)
        self.v = self.average @ np.einsum("qssa->qsa", self.matrix_v).real
        self.alive = self.omega > 0
        self.safe = np.where(self.alive, self.omega, THZ)
        x = hbar * self.safe / (k * temperature)
        self.occupation = 1 / x if classical else 1 / np.expm1(x)
        self.c = self.alive * k * (1 if classical else x**2 * self.occupation * (self.occupation + 1))

    def transform(self, order, wavevectors, factor=None):
        """Fourier transform with phases from the atoms' positions; `wavevectors` (..., order, 3) are the sites'."""
        crystal, term = self.constants.crystal, self.constants.terms[order]
        positions = (crystal.positions[term.clusters.atoms] + term.clusters.cells) @ crystal.cell * angstrom
        batch = np.shape(wavevectors)[:-2]
        phases = np.exp(1j * (np.reshape(wavevectors, (-1, 3 * order)) @ positions.reshape(-1, 3 * order).T))
        if factor is not None:
            phases = phases * 1j * (positions[:, 1] - positions[:, 0])[:, factor]
        blocks = np.zeros((len(phases), *(len(crystal), 3) * order), dtype=complex)
        for atoms in set(map(tuple, term.clusters.atoms.tolist())):
            own = (term.clusters.atoms == atoms).all(axis=1)
            place = [index for atom in atoms for index in (atom, slice(None))]
            blocks[:, *place] = np.tensordot(phases[:, own], term.values[own] * electron_volt / angstrom**order, 1)
        return blocks.reshape(*batch, *(self.n,) * order)

    def solve(self, q):
        roots = np.sqrt(np.outer(self.masses, self.masses))
        squares, vectors = np.linalg.eigh(self.transform(2, [-q, q]) / roots)
        omega = np.sqrt(np.abs(squares))
        if not q.any():
            omega[:3] = 0
        scaled = vectors / np.sqrt(np.where(omega > 0, omega, np.inf))
        v = [scaled.conj().T @ (self.transform(2, [-q, q], axis) / roots) @ scaled / 2 for axis in range(3)]
        return omega, vectors, np.stack(v, axis=-1), np.abs(omega[:, None] - omega) < 1e-5 * THZ

    def index(self, coordinates):
        return np.ravel_multi_index(coordinates, self.shape, mode="wrap")

    def squares(self, points):
        """|Ψ|² (..., n, n, ...) of the triplets or quartets of `points` (..., order)."""
        points = np.asarray(points)
        batch, order = points.shape[:-1], points.shape[-1]
        legs = self.vectors * self.alive[:, None] / np.sqrt(self.masses[:, None] * self.safe[:, None])
        psi = self.transform(order, self.q[points])
        for leg in range(order):
            psi = psi.reshape(*batch, self.n, -1).swapaxes(-1, -2) @ legs[points[..., leg]]
        return (psi.real**2 + psi.imag**2).reshape(*batch, *(self.n,) * order)

    def on_legs(self, values, points):
        """For each leg, the values (points, n) of its modes along its own axis of the `squares`."""
        order = points.shape[-1]
        shapes = np.where(np.eye(order), self.n, 1)
        return [values[points[..., leg]].reshape(*points.shape[:-1], *shapes[leg]) for leg in range(order)]

    def rates(self, points, variances):
        """Γ of each combination of branches, in the shape of the `squares`."""
        points = np.asarray(points)
        omega, occupations = self.on_legs(self.omega, points), self.on_legs(self.occupation, points)
        variance = sum(self.on_legs(variances, points))
        steepness, norm = -0.5 / variance, np.sqrt(2 * pi * variance)
        one = 0 if self.classical else 1

        def deltas(x):
            return (np.exp(steepness * (omega[0] - x) ** 2) - np.exp(steepness * (omega[0] + x) ** 2)) / norm

        if len(omega) == 3:
            (_, w2, w3), (_, n2, n3) = omega, occupations
            weight = (n2 + n3 + one) * deltas(w2 + w3) + (n2 - n3) * deltas(w3 - w2)
            return pi * hbar / 16 / len(self.q) * self.squares(points) * weight
        (_, w2, w3, w4), (_, n2, n3, n4) = omega, occupations
        if self.classical:
            decay, swap = n2 * n3 + n2 * n4 + n3 * n4, n2 * n3 + n2 * n4 - n3 * n4
        else:
            decay = (n2 + 1) * (n3 + 1) * (n4 + 1) - n2 * n3 * n4
            swap = n2 * (n3 + 1) * (n4 + 1) - (n2 + 1) * n3 * n4
        weight = decay * deltas(w2 + w3 + w4) + 3 * swap * deltas(w3 + w4 - w2)
        return pi * hbar**2 / 96 / len(self.q) ** 2 * self.squares(points) * weight

    def anharmonic(self, order, variances):
        """Widths (points, n) and the coupling (points, n, points, n) to ΩF."""
        count = len(self.q)
        widths, coupling = np.zeros((count, self.n)), np.zeros((count, self.n, count, self.n))
        free = np.array(list(itertools.product(range(count), repeat=order - 1)))
        every = np.column_stack([free, self.index(-self.grid[free].sum(axis=1).T)])
        every = every[every[:, -2] <= every[:, -1]]  # the equations do not tell the last two partners apart
        for points in np.array_split(every, 1 + len(every) * self.n**order // 2**16):
            rates, counts = self.rates(points, variances), np.where(points[:, -2] == points[:, -1], 1, 2)
            for leg in range(1, order):
                pairs = counts[:, None, None] * np.einsum(rates, range(order + 1), [0, 1, leg + 1])
                np.add.at(coupling, (points[:, 0], slice(None), points[:, leg]), pairs)
            np.add.at(widths, points[:, 0], pairs.sum(axis=2))
        return widths, coupling

    def isotopes(self, g, variances):
        vectors = self.vectors.reshape(len(self.q), -1, 3, self.n) * self.alive[:, None, None]
        overlap = np.einsum("i,qisrt->qsrt", g, np.abs(np.einsum("qias,riat->qisrt", vectors.conj(), vectors)) ** 2)
        variance = variances[:, :, None, None] + variances
        delta = np.exp(-((self.omega[:, :, None, None] - self.omega) ** 2) / 2 / variance) / np.sqrt(2 * pi * variance)
        rates = pi * self.omega[:, :, None, None] ** 2 / 4 / len(self.q) * delta * overlap
        return rates.sum(axis=(2, 3)), -rates

    def conductivity(self, scattering, variances, g=None, boundary=None):
        """`variances(legs)` gives (points, n) in THz²; `boundary` is in metres."""
        parts = {
            name: self.isotopes(g, variances(2) * THZ**2)
            if name == "isotope"
            else self.anharmonic(int(name[0]), variances(int(name[0])) * THZ**2)
            for name in scattering
        }
        widths = {name: np.einsum("qst,qt->qs", self.average, part[0]) for name, part in parts.items()}
        total = sum(widths.values()) + (np.linalg.norm(self.v, axis=-1) / boundary / 2 if boundary else 0)
        coupling = np.einsum("qsu,qurt->qsrt", self.average, sum(part[1] for part in parts.values()))
        coupling = (coupling * self.omega / self.safe[:, :, None, None]).reshape(total.size, -1)
        alive = self.alive.ravel()
        v, c, gamma = self.v.reshape(-1, 3)[alive], self.c.ravel()[alive], total.ravel()[alive]
        # Keep to fields that are odd in q, as v is: the even ones hold the null mode of the energy.
        mirror = np.eye(total.size)[np.arange(total.size).reshape(total.shape)[self.index(-self.grid.T)].ravel()]
        odd = (coupling - coupling @ mirror) / 2
        volume = len(self.q) * self.constants.crystal.volume * angstrom**3
        full = (c * v.T) @ np.linalg.solve(2 * (np.diag(gamma) + odd[alive][:, alive]), v) / volume
        sma = (c / 2 / gamma * v.T) @ v / volume

        sums = total[:, :, None] + total[:, None]
        lorentzian = ~self.same * sums / ((self.omega[:, :, None] - self.omega[:, None]) ** 2 + sums**2 + self.same)
        factor = lorentzian * (self.c[:, :, None] + self.c[:, None]) / 2
        coherent = np.einsum("qst,qsta,qstb->ab", factor, self.matrix_v, self.matrix_v.conj()).real / volume
        return SimpleNamespace(
            kappa_sma=sma,
            kappa_collective=(full + full.T) / 2 - sma,
            kappa_coherent=coherent,
            widths={name: values / THZ for name, values in widths.items()},
        )
