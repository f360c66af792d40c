"""Sheets that are strained or have no vacuum, a second order that is cut short, and settings that cannot be meant."""

import json
from importlib.util import find_spec
from pathlib import Path

import ase.io
import ase.units
import numpy as np
import pytest
from ase.calculators.tersoff import Tersoff
from field_cases import FIELD, MARKS, SHARED, exact

pytestmark = MARKS
SILICON = SHARED / "reference" / "si-sw", "--temperature", 300, "--scattering", "3ph,isotope"


@pytest.fixture
def run_sheet(mctheat):
    def run(name, *words, status=0):
        forces = "--pair-style", "tersoff", "--pair-coeff", "* * BNC.tersoff C"
        held = "--sampler", "displacements", "--cell", "fixed", "--protocol", "fast", "--temperatures", 300
        return mctheat("run", FIELD / "strained-sheets" / name, *forces, *held, *words, status=status)

    return run


def test_a_compressed_sheet_buckles(run_sheet):
    said = run_sheet("graphene-compressed.vasp", status=1).stderr
    assert "buckles" in said
    assert "2.0i THz" in said


def test_a_stretched_sheet_keeps_its_tension(run_sheet):
    done = run_sheet("graphene-stretched.vasp", "--set", "kappa.mesh=9,9,1")
    sheet = ase.io.read(FIELD / "strained-sheets" / "graphene-stretched.vasp").repeat((3, 3, 1))
    sheet.calc = Tersoff.from_lammps(next(Path(find_spec("lammps").origin).parent.rglob("BNC.tersoff")))
    tension = sheet.get_stress()[0] * sheet.cell[2, 2] * ase.units.m**2 / ase.units.J
    assert f"tension of {tension:.3g} N/m" in done.stdout
    assert "flexural branch is linear" in done.stderr
    assert "quadratic" not in done.stderr


def test_a_sheet_whose_cell_is_its_thickness(field_kappa):
    result = field_kappa("sheet-thin-cell", "--temperature", 300)
    assert result["settings"]["thickness"] == 3.35
    np.testing.assert_allclose(result["kappa"], np.diag([2760, 2760, 0]), rtol=0.02, atol=1e-6)


@pytest.mark.parametrize(("words", "wanted"), [((), 109.5), (("--fixed-cutoffs",), 89.8)])
def test_small_displacements_with_a_short_second_order(field_fit, mctheat, words, wanted):
    said = " ".join(field_fit("fit-finite-displacements/frames.extxyz", "--cutoffs", "5.39,3.9", *words)["warnings"])
    assert ("--whole-supercell 2" if words else "fitted over the whole supercell") in said
    assert "order 4" not in said
    result = json.loads(mctheat("kappa", "ifc.h5", *exact(10, 10, 10), "--json", "-").stdout)
    assert result["kappa_sma"][0][0] == pytest.approx(wanted, abs=0.1)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (("--composition", "28Si0.92229Si0.04730Si0.031"), "Write 0.922+29Si"),
        (("--anharmonic-current", "--line-mesh", 1, 1, 1), "'line_mesh'"),
        (("--anharmonic-current", "--line-mesh", 300, 300, 300), "'line_mesh'"),
    ],
)
def test_refusals(mctheat, words, said):
    done = mctheat("kappa", *SILICON, *words, status=1)
    assert said in done.stderr
    assert "lattice κ" not in done.stderr
