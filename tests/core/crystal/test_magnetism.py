"""Magnetic moments: the cell that keeps their order, and the symmetry that the forces then have."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell
from ase.spacegroup import crystal as from_group

from aiida_mctheat.core.crystal import Crystal, Supercell, find_symmetry, space_group
from aiida_mctheat.core.crystal.magnetism import as_vectors
from aiida_mctheat.core.errors import MctheatError
from aiida_mctheat.forces.labels import configuration, to_text
from aiida_mctheat.formats.structure import read_structure
from aiida_mctheat.protocols.cells import standard_crystal

THIRDS = [[np.cos(angle), np.sin(angle), 0] for angle in 2 * np.pi / 3 * np.arange(3)]


def nickel_oxide():
    """Its moments alternate between the planes (111)."""
    atoms = bulk("NiO", "rocksalt", a=4.17, cubic=True) * 2
    planes = np.rint(atoms.positions.sum(axis=1) / 4.17)
    atoms.set_initial_magnetic_moments(1.7 * (-1) ** planes * (atoms.numbers == 28))
    return Crystal.from_atoms(atoms)


def rutile(*moments):
    atoms = from_group("MnF", [(0, 0, 0), (0.3, 0.3, 0)], spacegroup=136, cellpar=[4.87, 4.87, 3.31, 90, 90, 90])
    return Crystal.from_atoms(atoms).with_moments({"Mn": moments})


def triangular():
    one = Atoms("Cr", cell=[3, 3, 4, 90, 90, 120], pbc=True)
    return Crystal.from_atoms(make_supercell(one, [[2, 1, 0], [-1, 1, 0], [0, 0, 1]])).with_moments({"Cr": THIRDS})


def kagome():
    sites = [(0.5, 0, 0), (0, 0.5, 0), (0.5, 0.5, 0)]
    atoms = Atoms("Mn3", scaled_positions=sites, cell=[5, 5, 3, 90, 90, 120], pbc=True)
    return Crystal.from_atoms(atoms).with_moments({"Mn": THIRDS})


def iron(*moments):
    return Crystal.from_atoms(bulk("Fe", cubic=True)).with_moments({"Fe": moments})


def exchange_energy(crystal, displacements):
    """Heisenberg's, with a coupling that falls with the distance."""
    moved = Crystal.from_atoms(configuration(crystal, displacements))
    moments, near = as_vectors(moved.magnetic_moments), (moved.neighbours(atom, 5.0) for atom in range(len(moved)))
    return sum(
        moments[others] @ moment @ (5 - np.linalg.norm(vectors, axis=1)) ** 3
        for moment, (others, _, vectors) in zip(moments, near, strict=True)
    )


@pytest.mark.parametrize(
    ("crystal", "atoms", "group", "operations"),
    [
        (iron(2.2), 1, "Im-3m (229)", 48),
        (iron(0), 1, "Im-3m (229)", 48),
        (iron(2.2, -2.2), 2, "Pm-3m (221)", 48),
        (nickel_oxide(), 4, "R-3m (166)", 12),
        (rutile(5, -5), 6, "P4_2/mnm (136)", 16),
        (rutile(5, -3), 6, "Cmmm (65)", 8),
        (triangular(), 3, "P-6m2 (187)", 12),
        (kagome(), 3, "P6/mmm (191)", 24),
    ],
)
def test_the_primitive_cell_keeps_the_order_and_its_symmetry_is_that_of_the_exchange(crystal, atoms, group, operations):
    small = standard_crystal(crystal)
    symmetry = find_symmetry(small)
    assert (len(small), space_group(small), len(symmetry)) == (atoms, group, operations)
    large = Supercell.build(small, 2 * np.eye(3)).crystal
    per_atom = [exchange_energy(each, 0) / len(each) for each in (crystal, small, large)]
    np.testing.assert_allclose(per_atom, per_atom[0], atol=1e-9)

    moves = np.random.default_rng(0).normal(0, 0.1, (atoms, 3))
    for turn, images in zip(symmetry.cartesian, symmetry.images, strict=True):
        turned = (moves @ turn.T)[np.argsort(images)]
        assert exchange_energy(small, turned) == pytest.approx(exchange_energy(small, moves))


def test_computed_moments_that_differ_by_noise_are_one():
    crystal = nickel_oxide()
    noisy = crystal.magnetic_moments + np.random.default_rng(0).normal(0, 0.003, len(crystal))
    small = standard_crystal(replace(crystal, magnetic_moments=noisy))
    assert (len(small), space_group(small)) == (4, "R-3m (166)")


@pytest.mark.parametrize("crystal", [rutile(5, -5), kagome(), iron(0)])
def test_moments_pass_through_the_file_that_a_job_reads(crystal, tmp_path):
    (tmp_path / "structure.extxyz").write_text(to_text([crystal.to_atoms()]))
    found = read_structure(tmp_path / "structure.extxyz")
    np.testing.assert_allclose(found.magnetic_moments, crystal.magnetic_moments, atol=1e-7)


@pytest.mark.parametrize(
    ("moments", "words"),
    [
        ({"Co": 1}, "the crystal is Fe"),
        ({"Fe": [1, 2, 3]}, "its 2 atoms"),
        ({"Fe": "up"}, "not up"),
        ({"Fe": 99}, "20"),
    ],
)
def test_moments_that_do_not_fit_are_refused(moments, words):
    with pytest.raises(MctheatError, match=words):
        iron(0).with_moments(moments)
