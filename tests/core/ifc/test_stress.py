"""Crystals under stress, against the stress that LAMMPS reports and the closed form of a taut membrane."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk, graphene
from ase.units import _amu, _e
from sources import lammps

from aiida_mctheat import api
from aiida_mctheat.core.errors import ImaginaryModesError
from aiida_mctheat.core.ifc.constants import difference
from aiida_mctheat.core.ifc.stress import LEAST_KNOWN, apparent_stress, effective, spectral_norm, tensions
from aiida_mctheat.core.transport.setup import Setup
from aiida_mctheat.formats import hdf5
from aiida_mctheat.sampling.displacements import Displacements
from aiida_mctheat.sampling.dynamics.analysis import SymmetryBrokenError
from aiida_mctheat.sampling.dynamics.sampler import Dynamics
from aiida_mctheat.sampling.stochastic import Stochastic

TERSOFF, AIREBO = ("tersoff", "* * BNC.tersoff C"), ("airebo 3 0 1", "* * CH.airebo C")
HELD = {"supercell": (5, 5, 1), "cell": "fixed"}
STATIC = Displacements(frames=8, **HELD)
BRIEF = {"frames": 20, "interval": 0.05, "equilibration": 0.5, "thermostat_time": 0.1, "npt": {"frames": 4}}


def frames(folder, a, sampler=STATIC, potential=TERSOFF, along_y=1.0):
    atoms = graphene(a=a, vacuum=10)
    atoms.set_cell(atoms.cell[:] * [1, along_y, 1], scale_atoms=True)
    return sampler.sample(crystal := api.Crystal.from_atoms(atoms), 300, lammps(folder, crystal, *potential))[0]


def fit(samples, cutoffs=(5.2, 2.7), **settings):
    return api.fit_force_constants(samples, api.FitSettings(cutoffs=cutoffs, **settings))


def imported(samples):
    """The constants of the whole supercell, which obey no condition and know of no stress."""
    return fit(replace(samples, stress=None), whole_supercell=[2], rotational_invariance=False).force_constants


def standard(constants, **settings):
    return Setup.of(constants, api.KappaOptions(thickness=3.35, **settings)).constants


def membrane_tension(sheet):
    """ρ v² of the longest flexural waves along x, in N/m."""
    crystal, wavenumber = sheet.crystal, 1e-3
    lowest = api.dispersion(sheet, crystal.cell[None, :, 0] * wavenumber / (2 * np.pi))[0, 0]
    density = crystal.masses.sum() * _amu / (crystal.filled_volume(1.0) * 1e-20)
    return density * np.sign(lowest) * (2 * np.pi * lowest * 1e12 / (wavenumber * 1e10)) ** 2


@pytest.mark.filterwarnings("ignore:order 2 is changed by .* to make the flexural branch quadratic")
@pytest.mark.filterwarnings("ignore:the sheet is under a tension.*its flexural branch is linear")
def test_a_stretched_sheet_keeps_its_tension_by_every_route(tmp_path):
    samples = frames(tmp_path, 2.57)
    wanted = samples.stress[0, 0] * _e / (2.57**2 * np.sqrt(3) / 4 * 1e-20)
    assert wanted > 9
    hdf5.write_samples(tmp_path / "frames.h5", samples)
    with pytest.warns(api.MctheatWarning, match=f"tension of {wanted:.3g} N/m, so its flexural branch is linear"):
        known = fit(hdf5.read_samples(tmp_path / "frames.h5"))
    assert known.summary()["tension"] == pytest.approx([wanted] * 2)
    assert membrane_tension(standard(known.force_constants)) == pytest.approx(wanted, rel=1e-4)
    for constants in fit(replace(samples, stress=None)).force_constants, imported(samples):
        with pytest.warns(api.MctheatWarning, match="flexural branch is linear"):
            assert membrane_tension(standard(constants)) == pytest.approx(wanted, rel=0.02)
    for relaxed in standard(imported(samples), stress_free=True), fit(samples, stress_free=True).force_constants:
        assert membrane_tension(relaxed) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("a", "potential", "words"), [(2.42, TERSOFF, "2.0i THz"), (2.35, AIREBO, "buckles")])
@pytest.mark.filterwarnings("ignore:the sheet is under a tension.*it is compressed")
def test_a_compressed_sheet_buckles_by_every_route(tmp_path, a, potential, words):
    samples = frames(tmp_path, a, potential=potential)
    fits = (fit(each).force_constants for each in (samples, replace(samples, stress=None)))
    for constants in (*fits, imported(samples)):
        with pytest.raises(ImaginaryModesError, match=words):
            standard(constants, mesh=(2, 2, 1))  # whose own modes are all stable


@pytest.mark.filterwarnings("ignore:the sheet is under a tension.*it is compressed")
def test_one_compressed_axis_is_enough(tmp_path):
    with pytest.raises(ImaginaryModesError, match=r"tension of -\S+ and \d\S+ N/m"):
        standard(fit(frames(tmp_path, 2.55, along_y=0.96), (5.2, 2.8)).force_constants)


@pytest.mark.filterwarnings("ignore:the sheet is under a tension.*its flexural branch is linear")
def test_a_slight_tension_that_is_known_survives_the_file(tmp_path):
    result = fit(frames(tmp_path, 2.495), whole_supercell=[2])
    hdf5.write_force_constants(tmp_path / "ifc.h5", result.force_constants)
    assert 0.3 < result.tension[0] < 0.6
    found = membrane_tension(standard(api.read_force_constants(tmp_path / "ifc.h5")))
    assert found == pytest.approx(result.tension[0], rel=1e-3)


@pytest.mark.parametrize("cutoff", [2.6, 3.2, 4.0, 5.2])
@pytest.mark.filterwarnings("ignore:order 2 is changed by .* to make the flexural branch quadratic")
@pytest.mark.filterwarnings("ignore:.* of the anharmonic force unexplained")
@pytest.mark.filterwarnings("ignore:order 2 shows a tension.*the sheet is taken as relaxed")
def test_neither_a_cutoff_nor_noise_is_taken_for_a_tension(tmp_path, cutoff):
    clean = frames(tmp_path, 2.42, Displacements(frames=8, supercell=(5, 5, 1)), AIREBO)
    moves, forces = map(np.concatenate, zip(*clean.chunks(), strict=True))
    forces = forces + np.random.default_rng(0).normal(0, 0.003, forces.shape)
    samples = replace(api.Samples.from_arrays(clean.supercell, moves, forces), thermal=False)
    for rotational in (True, False):
        constants = fit(samples, (cutoff, 2.6), fixed_cutoffs=True, rotational_invariance=rotational).force_constants
        assert membrane_tension(standard(constants)) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("sampler", [Stochastic(frames=20, classical=True, **HELD), Dynamics(**BRIEF, **HELD)])
@pytest.mark.filterwarnings("ignore:the sheet is under a tension.*its flexural branch is linear")
def test_thermal_samplers_give_the_tension_that_their_frames_show(tmp_path, sampler):
    samples = frames(tmp_path, 2.57, sampler)
    free = fit(samples, rotational_invariance=False).force_constants
    seen = tensions(apparent_stress(free.terms[2], free.crystal)[0], free.crystal)
    assert fit(samples).tension == pytest.approx(seen, rel=0.1)


def test_dynamics_says_that_a_compressed_sheet_buckles(tmp_path):
    with pytest.raises(SymmetryBrokenError, match="compresses the sheet at 300 K, so it buckles"):
        frames(tmp_path, 2.42, Dynamics(**BRIEF, **HELD))


@pytest.mark.filterwarnings("ignore:the principal stresses differ")
def test_a_bulk_crystal_under_uniaxial_stress_keeps_its_second_order(tmp_path):
    atoms = bulk("Si", a=5.431)
    atoms.set_cell(atoms.cell[:] * [1, 1, 0.94], scale_atoms=True)
    sampler = Displacements(supercell=[[-2, 2, 2], [2, -2, 2], [2, 2, -2]], frames=6, cell="fixed", distance=0.002)
    samples = sampler.sample(
        crystal := api.Crystal.from_atoms(atoms), 300, lammps(tmp_path, crystal, "sw", "* * Si.sw Si")
    )[0]

    def pairs(samples, **settings):
        return fit(samples, (4.2,), **settings).force_constants.terms[2]

    exact = pairs(samples, rotational_invariance=False)
    with pytest.warns(api.MctheatWarning, match="principal stresses differ"):
        assert difference(exact, pairs(samples)) < 1e-4
    assert difference(exact, pairs(replace(samples, stress=None))) < 1e-4
    assert difference(exact, pairs(samples, stress_free=True)) > 1e-3


@pytest.mark.filterwarnings("ignore:Cu is probably a metal")
def test_the_noise_in_the_stress_of_a_few_hot_frames_is_no_stress(tmp_path):
    crystal, sampler = (
        api.Crystal.from_atoms(bulk("Cu", a=3.6)),
        Stochastic(supercell=[3, 3, 3], frames=4, cell="fixed"),
    )
    samples = sampler.sample(crystal, 600, lammps(tmp_path, crystal, "eam", "* * Cu_u3.eam"))[0]
    assert spectral_norm(effective(samples.stress, crystal)) > LEAST_KNOWN
    found, relaxed = (fit(samples, (3.0, 3.0), stress_free=free) for free in (False, True))
    assert difference(found.force_constants.terms[2], relaxed.force_constants.terms[2]) < 1e-12
    assert not [text for text in found.force_constants.warnings if "stress" in text]
