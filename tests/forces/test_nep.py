"""NEP models of every published layout, against a direct sum, finite differences, and each other's evaluators."""

import importlib.util
import math

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.neighborlist import neighbor_list
from numpy.polynomial import chebyshev, legendre
from sources import sample

from aiida_mctheat.core.errors import FormatError, MissingExecutableError
from aiida_mctheat.core.units import COULOMB
from aiida_mctheat.forces.labels import evaluate
from aiida_mctheat.forces.models import ModelSource
from aiida_mctheat.forces.nep.calculator import NepCalculator
from aiida_mctheat.forces.nep.file import read_nep

CUTOFF, NEURONS, DEGREES = 4.0, 3, 2


class Model:
    """Random weights for Mg and O, with so many `angular` functions. A qNEP has the root of its ε∞."""

    def __init__(self, angular=2, shared=False, root=None):
        rng, self.angular, size = np.random.default_rng(0), angular, 3 + DEGREES * angular
        shapes = (2, NEURONS, size), (2, NEURONS), (2, 1 if root is None else 2, NEURONS)
        self.network = [rng.normal(0, 0.5, shape)[[0, 0] if shared else [0, 1]] for shape in shapes]
        self.common = [0.7] if root is None else [root, 0.7]
        self.coefficients = [rng.normal(0, 0.5, (2, 2, count, 4)) for count in (3, angular)]
        self.scales = rng.uniform(0.5, 1, size)

    def numbers(self, networks, axes):
        parts = [each[index] for index in range(networks) for each in self.network]
        return np.concatenate([*parts, self.common, *(each.transpose(axes) for each in self.coefficients)], axis=None)

    def fields(self, neighbours="40 40"):
        sizes = f"n_max 2 {self.angular - 1}\nbasis_size 3 3\nl_max {DEGREES} 0 0\nANN {NEURONS} 0\n"
        return f"cutoff {CUTOFF} {CUTOFF} {neighbours}\n{sizes}"

    def text(self, tag="nep4", **more):
        numbers = *self.numbers(1 if tag.startswith("nep3") else 2, (2, 3, 0, 1)), *self.scales
        zbl = "zbl 0.5 1\n" if "zbl" in tag else ""
        return f"{tag} 2 Mg O\n{zbl}{self.fields(**more)}" + "".join(f"{value}\n" for value in numbers)

    def named_text(self, name="nep"):
        blocks = {"q_scaler": self.scales, "parameters": self.numbers(2, (0, 1, 2, 3))}
        text = "".join(f"@ {key} {len(each)}\n{' '.join(map(str, each))}\n\n" for key, each in blocks.items())
        return f"nep 2 Mg O\nformat_version 1\nmodel {name} # note\n{text}{self.fields()}energy_reference -1 -2\n"

    def energy(self, atoms):
        """By the addition theorem, with no spherical harmonics."""
        kinds, total = (atoms.numbers == 8).astype(int), 0
        first, second, lengths, vectors = neighbor_list("ijdD", atoms, CUTOFF)
        basis = (chebyshev.chebvander(2 * (lengths / CUTOFF - 1) ** 2 - 1, 3) + 1) / 2
        basis *= (1 + np.cos(np.pi * lengths[:, None] / CUTOFF)) / 2
        radial, angular = (np.einsum("pnk,pk->pn", c[kinds[first], kinds[second]], basis) for c in self.coefficients)
        for atom, kind in enumerate(kinds):
            own = first == atom
            directions, parts = vectors[own] / lengths[own, None], [radial[own].sum(axis=0)]
            for degree in range(1, DEGREES + 1):
                angles = (2 * degree + 1) / (4 * math.pi) * legendre.Legendre.basis(degree)(directions @ directions.T)
                parts.append(np.einsum("jn,jk,kn->n", angular[own], angles, angular[own]))
            weights, biases, outputs = (each[kind] for each in self.network)
            total += outputs[0] @ np.tanh(weights @ (self.scales * np.concatenate(parts)) - biases) - self.common[-1]
        return total


@pytest.fixture
def load(tmp_path):
    def calculator(text):
        (tmp_path / "nep.txt").write_text(text)
        return NepCalculator(read_nep(tmp_path / "nep.txt"))

    return calculator


@pytest.fixture
def crystal():
    atoms = bulk("MgO", "rocksalt", a=4.2) * (2, 1, 1)
    atoms.set_cell(atoms.cell + np.random.default_rng(1).normal(0, 0.1, (3, 3)), scale_atoms=True)
    atoms.rattle(0.15, seed=2)
    return atoms


@pytest.mark.parametrize(
    ("model", "text", "offset"),
    [
        (Model(), Model.text, 0),
        (Model(shared=True), lambda model: model.text("nep3"), 0),
        (Model(shared=True), lambda model: model.text("nep3_zbl", neighbours=""), 0),
        (Model(angular=11), Model.text, 0),
        (Model(angular=11, shared=True), lambda model: model.text("nep3"), 0),
        (Model(), Model.named_text, -6),
        (Model(), lambda model: "\ufeff" + model.text().replace("\n", " \r\n\n"), 0),
    ],
)
def test_every_layout_gives_the_energy_of_its_weights(load, crystal, model, text, offset):
    assert evaluate(crystal, load(text(model))).energy == pytest.approx(model.energy(crystal) + offset, abs=1e-9)


@pytest.mark.parametrize("angular", [2, 11])
@pytest.mark.parametrize("tag", ["nep4", "nep4_zbl_charge1", "nep4_charge2"])
def test_forces_and_stress_are_the_derivatives_of_the_energy(load, crystal, tag, angular):
    crystal.calc = load(Model(angular, root=2 if "charge" in tag else None).text(tag))
    for found, numerical in (
        (crystal.get_forces(), calculate_numerical_forces(crystal, 1e-4)),
        (crystal.get_stress(), calculate_numerical_stress(crystal, 1e-5, force_consistent=False)),
    ):
        assert abs(found).max() > 1e-3
        np.testing.assert_allclose(found, numerical, atol=1e-5 * abs(found).max())


def test_a_qnep_is_the_same_in_both_layouts(load, crystal):
    model = Model(root=2)
    older, newer = (evaluate(crystal, load(text)) for text in (model.text("nep4_charge2"), model.named_text("qnep2")))
    np.testing.assert_array_equal(older.forces, newer.forces)


@pytest.mark.parametrize(("tag", "root"), [("nep4_charge1", 2.0), ("nep4_charge2", 0.0)])
def test_the_born_charges_of_a_qnep_give_the_splitting_of_its_long_waves(load, tmp_path, monkeypatch, tag, root):
    monkeypatch.chdir(tmp_path)
    calculator = load(Model(root=root).text(tag))
    source = ModelSource.of("nep.txt")[0].updated(model="nep.txt")
    born = sample(bulk("MgO", "rocksalt", a=4.2), source).born
    np.testing.assert_allclose(born.dielectric, max(1, root**2) * np.eye(3))

    sites = [[0, 0, 0], [0.5, 0.5, 0.5], [0, 0, 0.5], [0.5, 0.5, 0]]
    column = Atoms("Mg2O2", scaled_positions=sites, cell=[4.2 / 2**0.5, 4.2 / 2**0.5, 4.2], pbc=True) * (1, 1, 60)
    wave = np.where(column.numbers == 12, 1, -1) * np.cos(2 * np.pi * column.get_scaled_positions()[:, 2])

    def stiffness(axis):
        moved = column.copy()
        moved.positions[:, axis] += 1e-4 * wave
        return -evaluate(moved, calculator).forces[:, axis] @ wave / (1e-4 * wave @ wave)

    wanted = 8 * np.pi * COULOMB * born.charges[0, 2, 2] ** 2 / (born.dielectric[2, 2] * born.crystal.volume)
    assert wanted > 0.1
    assert stiffness(2) - stiffness(0) == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (Model().text("nep4_dipole"), "predicts dipoles"),
        (Model().text("nep3_polarizability"), "predicts polarizabilities"),
        (Model().text("nep4_zbl_temperature"), "temperature of the electrons"),
        (Model().named_text("nep_spin"), "spins"),
        (Model().named_text("qnep3"), "qnep3 in format 1, which cannot be run"),
        (Model().text("nep"), "kind nep, which cannot be run"),
        (Model().text().replace("Mg", "Xx"), "does not start as a NEP"),
        (Model().text()[:-400], "numbers, where its header asks for 142"),
        (Model().text() + "1.0\n", "143 numbers"),
        (Model().text().replace("0.7\n", "nan\n"), "NaN"),
        (Model().text().replace("n_max", "#"), "'n_max' is missing"),
        (Model(angular=20).text(), "nep-adapters does not take.*nor does calorine"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_run_is_refused_by_its_cause(load, text, words):
    with pytest.raises(FormatError, match=words):
        load(text)


def test_a_wide_basis_names_the_package_that_it_needs(load, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(MissingExecutableError, match=r"pip install calorine$"):
        load(Model(angular=11).text())
