"""The draws behind self-consistent lines and the anharmonic heat current, against sums over triplets and quartets."""

import itertools
import math

import models
import numpy as np
import pytest
from direct_sum import THZ, DirectSum
from scipy import constants as si

from aiida_mctheat import api
from aiida_mctheat.core.calibration import FEWEST_BINS
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.integration.frequency_grid import kramers_kronig
from aiida_mctheat.core.integration.lineshapes import Lineshapes
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.self_consistent.bath import Bath
from aiida_mctheat.core.self_consistent.current import LongRange, ShortRange
from aiida_mctheat.core.self_consistent.forces import Ensemble, Forces
from aiida_mctheat.core.self_consistent.iteration import Settled
from aiida_mctheat.core.self_consistent.lines import broad_lines, sharp_lines
from aiida_mctheat.core.self_consistent.memory import Projector
from aiida_mctheat.core.transport.bte import star_shares
from aiida_mctheat.core.transport.setup import Setup

pytestmark = pytest.mark.filterwarnings("ignore:.*has no Born charges")
KELVIN = 250.0


def bath_of(constants, mesh):
    setup = Setup.of(constants, api.KappaOptions(mesh=mesh, anharmonic_current=True))
    bath = Bath(setup.on(setup.options, Workers(1, 1e10)), Statistics(KELVIN, False))
    vars(bath)["_spread"] = 0.25  # THz; these tiny meshes would blur everything
    return bath


class Terms(DirectSum):
    """Each term of an order, with the phases exp(i q·R + iωt) on every leg and both signs of each frequency."""

    def __init__(self, bath):
        super().__init__(bath.system.constants, tuple(bath.phonons.mesh.shape), KELVIN)
        self.variance = (bath.resolution**2 + bath.spacing**2 / 6) * THZ**2
        self.signed = np.concatenate([self.omega, -self.omega], axis=1)
        self.legs = np.tile(self.vectors * self.alive[:, None] / np.sqrt(self.masses)[:, None], 2)
        self.power = np.tile(si.hbar / (2 * self.safe) * np.sqrt(self.occupation * (self.occupation + 1)), 2)

    def each(self, order):
        """The points, their frequencies, and the product of their powers with δ(Σ ω)."""
        for free in itertools.product(range(len(self.q)), repeat=order - 1):
            points = [*free, self.index(-self.grid[list(free)].sum(axis=0))]
            omega, variance = np.ix_(*self.signed[points]), order * self.variance
            delta = np.exp(-(sum(omega) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
            yield points, omega, delta * math.prod(np.ix_(*self.power[points])) / len(self.q) ** (order - 2)

    def vertex(self, points, lever=None):
        """Ψ on the modes, with each cluster weighted by a function of its positions (clusters, order, 3) in m."""
        crystal, term = self.constants.crystal, self.constants.terms[len(points)]
        positions = (crystal.positions[term.clusters.atoms] + term.clusters.cells) @ crystal.cell * si.angstrom
        phases = np.exp(1j * np.einsum("cka,ka->c", positions, self.q[points])) * (lever(positions) if lever else 1)
        psi = np.zeros((len(crystal),) * len(points) + (3,) * len(points), dtype=complex)
        np.add.at(psi, tuple(term.clusters.atoms.T), term.values * phases.reshape(-1, *[1] * len(points)))
        psi = psi.transpose([axis for leg in range(len(points)) for axis in (leg, leg + len(points))])
        return self.on_modes(psi.reshape((self.n,) * len(points)), points) * si.eV / si.angstrom ** len(points)

    def on_modes(self, psi, points):
        for point in points:
            psi = np.tensordot(psi, self.legs[point], axes=(0, 0))
        return psi

    def current(self, points, omega, shares, axis):
        """The vertex of J = Σ (R − R_k) v_k·∂V/∂u_k, if the atoms of a cluster have these `shares` of its energy."""
        levers = [lambda x, k=k: (shares @ x - x[:, k])[:, axis] for k in range(len(points))]
        return sum(1j * omega[k] * self.vertex(points, lever) for k, lever in enumerate(levers))


@pytest.mark.parametrize(("order", "mesh"), [(3, (3, 3, 2)), pytest.param(4, (3, 2, 1), marks=pytest.mark.long)])
@pytest.mark.filterwarnings("ignore:without '4ph' scattering nothing interferes")
def test_the_current_is_that_of_the_direct_sum_however_the_energy_is_shared(order, mesh):
    """Green–Kubo of the current in quantum statistics, and its product with the force on each mode."""
    bath = bath_of(models.triclinic(orders=(2, order)).force_constants(), mesh)
    terms, phonons, ensemble = Terms(bath), bath.phonons, Ensemble(bath, sharp_lines(bath))
    own, crossed = np.zeros((2, 2)), np.zeros((len(terms.q), terms.n))
    for points, omega, weights in terms.each(order):
        for row, shares in enumerate([np.full(order, 1 / order), np.eye(order)[0]]):
            x, z = (terms.current(points, omega, shares, axis) for axis in (0, 2))
            own[row] += [(weights * np.abs(x) ** 2).sum(), (weights * (x.conj() * z).real).sum()]
        products = weights * (terms.vertex(points).conj() * x).real
        crossed[points[0]] += products[: terms.n].reshape(terms.n, -1).sum(axis=1) / terms.power[points[0], : terms.n]
    own *= np.pi / math.factorial(order) / (si.k * KELVIN**2 * len(terms.q) * phonons.crystal.volume * si.angstrom**3)
    # Γ is π/2ħ × 2 sinh(ħΩ/2kT) × the spectrum, on legs with ħ/2Ω; the current's vertex has a further Ω.
    crossed *= np.pi / math.factorial(order - 1) * np.sinh(si.hbar * terms.safe / (2 * si.k * KELVIN)) / si.hbar
    crossed /= -(terms.safe**2) * THZ * si.angstrom  # exp(i q·R + iωt) runs against q

    short, projector = (
        ShortRange(Settled(ensemble, np.ones(ensemble.lines.functions.shape), None)),
        Projector(bath, phonons),
    )
    sums, spectra, draws = 0, 0, 150
    for number in range(draws):
        forces = Forces(ensemble, number)
        moments = [{order: forces.moment(order, axis)} for axis in bath.directions]
        sums += short.sums(forces, moments)[0].sum(axis=0) * star_shares(bath.system).sum() / draws
        spectra += projector.spectra(forces, None, [[each[order] for each in moments]]) / draws
    assert own[1] == pytest.approx(own[0], abs=0.02 * own[0, 0])
    assert sums[0, [0, 2]] == pytest.approx(own[0], abs=0.05 * own[0, 0])
    found, wanted = bath.at(spectra[:, :, 3], phonons.frequencies), crossed[phonons.mesh.irreducible]
    assert (found * wanted).sum() / (wanted**2).sum() == pytest.approx(1, abs=0.1)
    assert np.linalg.norm(found - wanted) < 0.2 * np.linalg.norm(wanted)


def test_a_draw_of_the_current_does_not_depend_on_where_the_energy_of_a_cell_counts():
    bath = bath_of(models.wurtzite().force_constants(), (3, 3, 2))
    forces, axis = Forces(Ensemble(bath, sharp_lines(bath)), 0), np.array([0.6, 0, 0.8])
    for order in 3, 4:
        usual, moved = (forces.moment(order, axis, centre) for centre in (0.0, 2.5))
        assert np.linalg.norm(moved - usual) < 0.04 * np.linalg.norm(usual)  # that of the finite difference


@pytest.mark.filterwarnings("ignore:without '4ph' scattering nothing interferes")
def test_one_direction_of_a_cubic_crystal_stands_for_three():
    found = []
    for count in 1, 3:
        bath = bath_of(models.zincblende(orders=(2, 3)).force_constants(), (4, 4, 4))
        assert len(bath.directions) == 1
        vars(bath)["directions"] = np.eye(3)[:count]
        ensemble, projector, own, crossed = Ensemble(bath, damped(bath, 0.8)), Projector(bath, bath.phonons), 0, 0
        short = ShortRange(Settled(ensemble, np.ones(ensemble.lines.functions.shape), None))
        for number in range(8):
            forces = Forces(ensemble, number)
            moments = [{3: forces.moment(3, axis)} for axis in bath.directions]
            own += short.sums(forces, moments)[0].sum(axis=0)
            spectra = projector.spectra(forces, None, [[each[3] for each in moments]])
            crossed += np.einsum("rsaw,rsa->", spectra[:, :, 3:], bath.phonons.velocities)
        found.append([*own.diagonal(), crossed])
    assert found[0] == pytest.approx(found[1], rel=0.05)


def damped(bath, linewidth):
    """Lines whose kernel has a plain form."""
    x = bath.frequencies / bath.phonons.frequencies.max()
    kernels = linewidth * 3 * x * np.exp(-2 * x**2) * (bath.phonons.frequencies > 0)[..., None]
    return broad_lines(bath, kernels, np.zeros((*kernels.shape[:2], 3, bath.bins)))


@pytest.mark.filterwarnings("ignore:without '4ph' scattering nothing interferes")
def test_the_kernel_is_the_convolution_of_the_partners_spectral_functions():
    bath = bath_of(models.zincblende(orders=(2, 3)).force_constants(), (3, 3, 3))
    terms, phonons, lines = Terms(bath), bath.phonons, damped(bath, 0.8)
    ensemble, grid = Ensemble(bath, lines), bath.spacing * THZ * np.arange(1 - bath.bins, bath.bins)
    functions = np.concatenate([-lines.functions[..., :0:-1], lines.functions], axis=2) / THZ
    occupations = 1 / np.expm1(si.hbar * np.where(grid, grid, THZ) / (si.k * KELVIN))
    less, more = (functions[phonons.mesh.star] * (occupations + one) for one in (0, 1))
    for each in less, more:  # at ω = 0 the product has a limit
        each[..., bath.bins - 1] = each[..., [bath.bins - 2, bath.bins]].mean(axis=2)
    wanted = np.zeros(lines.functions.shape)
    for iq, first in enumerate(phonons.mesh.irreducible):
        for second in range(len(terms.q)):
            points = first, second, terms.index(-terms.grid[first] - terms.grid[second])
            for sign, each in (1, more), (-1, less):
                pairs = [[np.convolve(a, b, "same")[bath.bins - 1 :] for b in each[points[2]]] for a in each[second]]
                wanted[iq] += sign * np.tensordot(terms.squares(points), pairs, axes=2)
    wanted *= np.pi * si.hbar / 16 / len(terms.q) * bath.spacing
    wanted = np.einsum("rst,rtw->rsw", phonons.averaging, wanted)
    found = np.mean(
        [Projector(bath, phonons).spectra(Forces(ensemble, k), None, [])[:, :, 0] for k in range(40)], axis=0
    )
    assert found.sum() / wanted.sum() == pytest.approx(1, abs=0.03)
    assert np.linalg.norm(found - wanted) < 0.1 * np.linalg.norm(wanted)


def test_the_interference_is_that_of_the_quartet_with_two_triplets():
    bath = bath_of(models.triclinic().force_constants(), (3, 2, 1))
    terms, phonons, lines = Terms(bath), bath.phonons, sharp_lines(bath)
    ensemble = Ensemble(bath, lines._replace(functions=damped(bath, 1.5).functions))
    sums = np.zeros((2, len(terms.q), terms.n))
    for points, omega, weights in terms.each(4):
        (first, second, third, fourth), quartet = terms.q[points], terms.vertex(points)
        middle = terms.solve(third + fourth)[1] / np.sqrt(terms.masses)[:, None]
        outer = terms.on_modes(terms.transform(3, [first, second, third + fourth]), points[:2])
        inner = terms.on_modes(terms.transform(3, [third, fourth, -third - fourth]), points[2:])
        greens = ensemble.greens[phonons.mesh.star[terms.index(terms.grid[points[2:]].sum(axis=0))]].real / THZ**2
        greens = [np.interp(np.abs(omega[2] + omega[3])[0, 0] / THZ, bath.frequencies, each) for each in greens]
        steps = -np.einsum(
            "mab,mcd->abcd", np.tensordot(middle.T, outer, 1), greens * np.tensordot(middle.conj().T, inner, 1)
        )
        products = weights * (quartet.conj() * np.array([quartet, 2 * 3 * steps])).real  # any partner may be the second
        sums[:, points[0]] += products[:, : terms.n].reshape(2, terms.n, -1).sum(axis=2)
    found = 0
    for number in range(60):
        forces = Forces(ensemble, number)
        found += bath.at(Projector(bath, phonons).spectra(forces, forces.second_step(), []), phonons.frequencies)
    squares, mixed = sums[:, phonons.mesh.irreducible]
    wanted = found[..., 1] * mixed / squares.clip(min=1e-300)
    assert wanted.sum() < -0.3 * found[..., 1].sum()
    assert found[..., 2].sum() / wanted.sum() == pytest.approx(1, abs=0.12)


def test_a_chain_with_a_bath_on_each_bond_has_the_kappa_of_its_phase_shifts():
    """With Σ = Ω² s(ω), the heat between the baths is exactly 2 ∫ (∂ arg G/∂q)² dν, as in Landauer's formula."""
    frequency, velocity, grid = 2.0, 7.0, 0.01 * np.arange(1500)
    loss = 0.35 * grid * np.exp(-((grid / 4) ** 2))
    memory = kramers_kronig(loss) + 1j * loss

    def phase(shift):
        square = (frequency + shift * velocity / (2 * np.pi)) ** 2
        return np.angle(1 / (square * (1 - memory) - grid**2))

    exact = 2 * np.trapezoid(((phase(1e-5) - phase(-1e-5)) / 2e-5) ** 2, grid)
    shapes = Lineshapes.of(np.array([frequency]), 0.01, frequency / 2 * memory[None], np.zeros(1), grid[:-1])
    ones, slope = np.ones(len(shapes.points)), velocity / (2 * np.pi)
    added = LongRange.of(shapes, ones, shapes.at_points(slope / 2 * memory * np.eye(3)[None, :, :1], 0.01))
    own = 4 * slope**2 * np.trapezoid(loss * (1 / (frequency**2 * (1 - memory) - grid**2)).imag, grid)
    harmonic = velocity**2 * shapes.overlaps(ones)[0, 0]
    assert harmonic + velocity * added.cross[0, 0] + added.remainder[0, 0, 0] + own == pytest.approx(exact, rel=2e-3)
    assert abs(exact / (harmonic + own) - 1) > 0.1


def test_flat_bands_get_more_bins_and_dense_ones_do_not():
    def bins(model):
        setup = Setup.of(model.force_constants(), api.KappaOptions(mesh=(7, 7, 7), self_consistent=True))
        bath = Bath(setup.on(setup.options, Workers(1, 1e10)), Statistics(KELVIN, False))
        return bath.phonons.frequencies.max() / bath.spacing

    assert bins(models.zincblende()) <= FEWEST_BINS < bins(models.hydride())
