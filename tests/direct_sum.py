"""The equations of docs/theory.md, summed as they are written: SI units, no symmetry, a dense Ξ. Slow."""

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
        """Fourier transform with phases from the atoms' positions; `wavevectors` has one for each site."""
        crystal, term = self.constants.crystal, self.constants.terms[order]
        positions = (crystal.positions[term.clusters.atoms] + term.clusters.cells) @ crystal.cell * angstrom
        phases = np.exp(1j * np.einsum("cka,ka->c", positions, wavevectors))
        if factor is not None:
            phases = phases * 1j * (positions[:, 1] - positions[:, 0])[:, factor]
        blocks = np.zeros((len(crystal),) * order + (3,) * order, dtype=complex)
        np.add.at(blocks, tuple(term.clusters.atoms.T), term.values * phases.reshape(-1, *[1] * order))
        blocks = blocks.transpose([axis for leg in range(order) for axis in (leg, leg + order)])
        return blocks.reshape((self.n,) * order) * electron_volt / angstrom**order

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
        psi = self.transform(len(points), self.q[list(points)])
        for point in points:
            legs = self.vectors[point] * self.alive[point] / np.sqrt(self.masses[:, None] * self.safe[point])
            psi = np.tensordot(psi, legs, axes=(0, 0))
        return np.abs(psi) ** 2

    def rates(self, points, variances):
        """Γ of each combination of branches of a triplet or a quartet."""
        omega, occupations = np.ix_(*self.omega[list(points)]), np.ix_(*self.occupation[list(points)])
        variance = sum(np.ix_(*variances[list(points)]))
        one = 0 if self.classical else 1

        def deltas(x):
            return (np.exp(-((omega[0] - x) ** 2) / 2 / variance) - np.exp(-((omega[0] + x) ** 2) / 2 / variance)) / (
                np.sqrt(2 * pi * variance)
            )

        if len(points) == 3:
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
        for free in itertools.product(range(count), repeat=order - 1):
            points = (*free, self.index(-self.grid[list(free)].sum(axis=0)))
            if points[-2] > points[-1]:  # the equations do not tell the last two partners apart
                continue
            rates = self.rates(points, variances) * (1 if points[-2] == points[-1] else 2)
            widths[points[0]] += rates.reshape(self.n, -1).sum(axis=1)
            for leg in range(1, order):
                coupling[points[0], :, points[leg]] += rates.sum(axis=tuple(set(range(1, order)) - {leg}))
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
