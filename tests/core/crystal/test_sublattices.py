"""Supercells with the whole point group, and the distortions that they hold."""

import itertools

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal as from_group

from aiida_mctheat.core.crystal import Crystal, Supercell, find_symmetry, shortest_vector
from aiida_mctheat.core.crystal.distortion import held_wavevectors, lasting_distortion, with_structure
from aiida_mctheat.core.crystal.sublattices import holds, simple_fraction, smallest_supercell, widest_supercell
from aiida_mctheat.core.ifc.periodic import supercell_symmetry
from aiida_mctheat.protocols.cells import standard_crystal

CRYSTALS = {
    "long rhombohedral": from_group(
        "BiTeTe", [(0, 0, 0.4), (0, 0, 0), (0, 0, 0.21)], spacegroup=166, cellpar=[4.4, 4.4, 30, 90, 90, 120]
    ),
    "hexagonal": bulk("ZnO", "wurtzite", a=3.25, c=5.2),
    "body-centred tetragonal": from_group("In", [(0, 0, 0)], spacegroup=139, cellpar=[3.25, 3.25, 4.95, 90, 90, 90]),
    "base-centred": from_group("P", [(0, 0.1, 0.08)], spacegroup=64, cellpar=[3.3, 10.5, 4.4, 90, 90, 90]),
    "monoclinic": from_group("Te", [(0.1, 0, 0.3)], spacegroup=12, cellpar=[8.3, 5, 6.2, 90, 114, 90]),
    "face-centred": bulk("NaCl", "rocksalt", a=5.6),
}


def every_supercell(copies):
    """The Hermite normal forms."""
    for a, b in itertools.product(range(1, copies + 1), repeat=2):
        if copies % (a * b) == 0:
            c = copies // (a * b)
            yield from (np.array([[a, i, j], [0, b, k], [0, 0, c]]) for i, j, k in np.ndindex(b, c, c))


@pytest.mark.parametrize("name", CRYSTALS)
@pytest.mark.parametrize("spacings", [3.9, 5.5])
def test_a_supercell_has_the_whole_point_group(name, spacings):
    crystal = standard_crystal(Crystal.from_atoms(CRYSTALS[name]))
    least = Supercell.build(crystal, smallest_supercell(crystal, spacings * crystal.spacing))
    widest = Supercell.build(crystal, widest_supercell(crystal, len(least)))
    assert len(supercell_symmetry(least)) == len(supercell_symmetry(widest)) == len(find_symmetry(crystal))
    assert 2 * least.reach >= spacings * crystal.spacing
    assert len(widest) <= len(least) < 2.5 * spacings**3
    assert widest.reach > 0.95 * least.reach


@pytest.mark.parametrize("name", CRYSTALS)
def test_no_symmetric_supercell_at_all_is_much_wider(name):
    crystal = standard_crystal(Crystal.from_atoms(CRYSTALS[name]))
    symmetry = find_symmetry(crystal)
    every = (matrix for copies in range(1, 17) for matrix in every_supercell(copies))
    best = max(shortest_vector(each @ crystal.cell) for each in every if len(symmetry.keeping(each)) == len(symmetry))
    assert shortest_vector(widest_supercell(crystal, 16 * len(crystal)) @ crystal.cell) > 0.9 * best


def test_a_supercell_can_be_made_to_hold_a_wavevector():
    crystal = Crystal.from_atoms(bulk("NaCl", "rocksalt", a=5.6))
    corner = simple_fraction([0.47, 0.47, 0.02])
    assert corner.tolist() == [0.5, 0.5, 0]
    assert not holds(widest_supercell(crystal, 250), corner)
    matrix = widest_supercell(crystal, 250, corner)
    assert holds(matrix, corner)
    held = held_wavevectors(Supercell.build(crystal, matrix))
    assert len(np.unique((held % 1).round(6), axis=0)) == round(abs(np.linalg.det(matrix)))
    assert all(holds(matrix, each) for each in held)
    assert widest_supercell(crystal, 6, corner) is None
    assert simple_fraction([0.15, 0, 0]) is None


def test_the_columns_of_oxygen_in_zirconia_are_found_under_thermal_noise():
    cubic = Crystal.from_atoms(bulk("ZrO2", "fluorite", a=5.1))
    supercell = Supercell.build(cubic, 3 * np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]))
    ideal = supercell.crystal
    moves = np.random.default_rng(0).normal(0, 0.03, (len(ideal), 3))
    moves[:, 2] += 0.25 * (ideal.numbers == 8) * np.prod(np.sin(2 * np.pi * ideal.cartesian[:, :2] / 5.1), axis=1)
    diagnosis = with_structure(*lasting_distortion(supercell, moves), 0.03)
    assert np.abs(diagnosis["wavevector"] @ np.linalg.inv(cubic.cell).T * 5.1) == pytest.approx([0, 0, 1])
    assert diagnosis["pattern"] == "atoms of O (100%) move against each other along z"
    assert diagnosis["space_group"] == "P4_2/nmc (137)"
    assert Atoms(**diagnosis["structure"]).get_chemical_formula() == "O4Zr2"
