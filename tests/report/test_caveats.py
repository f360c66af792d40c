"""What a result must not lose on its way to a reader, and what it must not claim."""

import csv
import json
import re
from dataclasses import replace
from html import unescape
from pathlib import Path

import ase.io
import h5py
import models
import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from ase.calculators.singlepoint import SinglePointCalculator
from click.testing import CliRunner

from aiida_mctheat import api
from aiida_mctheat.cli.main import main
from aiida_mctheat.core.errors import collected, unheard, warn
from aiida_mctheat.core.uncertainty.diagnostics import diagnose_theory, remedy_for_free_modes
from aiida_mctheat.data import ConductivityData, ForceConstantsData, PotentialData, SamplesData
from aiida_mctheat.report import methods, plots, tables
from aiida_mctheat.report.contents import Contents
from aiida_mctheat.report.export import csv_tables, kappa_row
from aiida_mctheat.workflows.origin import INPUT_WARNINGS, earlier_results, with_input_warnings
from aiida_mctheat.workflows.report import gather, to_study
from aiida_mctheat.workflows.summaries import summarise

OF_FRAMES = "the frames were too few & too cold"
FIT = api.FitSettings(cutoffs=[3.5, 2.5, 2.5], method="orthogonal")
CLASSICAL = api.KappaSettings(temperature=300, mesh=(3, 3, 3), sigma=1, classical=True, scattering=["3ph", "4ph"])
pytestmark = pytest.mark.filterwarnings(f"ignore:{OF_FRAMES}", "ignore:GaP has no Born charges")


def run(words):
    done = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.fixture(scope="module")
def samples():
    frames = models.zincblende().samples(np.diag([3, 3, 3]), 12)
    return replace(frames, temperature=300, warnings=(OF_FRAMES,), origin={"sampler": "md"})


@pytest.fixture(scope="module")
def constants(samples):
    return api.fit_force_constants(samples, FIT).force_constants


@pytest.fixture(scope="module")
def result(constants):
    """It is of the kind that was compared with dynamics. Each step has warned."""
    with pytest.warns(api.MctheatWarning, match="'mesh_tolerance' has no effect|too few & too cold|no Born charges"):
        return api.compute_conductivity(constants, CLASSICAL.updated(mesh_tolerance=0.1))


def test_a_conductivity_has_the_warnings_of_every_step(result, tmp_path):
    assert result.warnings[0] == OF_FRAMES
    assert sum("no Born charges" in text for text in result.warnings) == 1
    assert "'mesh_tolerance' has no effect with a given 'mesh'" in result.warnings
    api.write_conductivity(tmp_path / "kappa.h5", result, ["one more"])
    stored = api.read_conductivity(tmp_path / "kappa.h5")
    assert (stored.warnings, stored.origin) == (("one more", *result.warnings), result.origin)


@pytest.mark.filterwarnings("ignore:the lowest frequency on the mesh")
@pytest.mark.filterwarnings("ignore:one q-point and its star")
def test_each_temperature_has_only_its_own(constants):
    options = api.KappaOptions(mesh=(3, 3, 3), sigma=1, scattering=["3ph"])
    cold, warm = api.compute_conductivities(constants, options, [20, 300])
    assert ["above kT/h" in " ".join(each.warnings) for each in (cold, warm)] == [True, False]
    told = Contents.of([cold, warm]).warnings()
    assert OF_FRAMES in told
    assert any(text.startswith("20 K: the lowest frequency") for text in told)


def test_the_commands_hand_a_warning_on_from_the_frames_to_the_paper(samples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    api.write_samples("frames.h5", samples)
    steps = [
        "fit frames.h5 --cutoffs 3.5,2.5 --output fit.h5",
        "convert fit.h5 --format hdf5 --output ifc.h5",
        "convert ifc.h5 --format tdep --output tdep",
        "kappa tdep --temperature 300 --mesh 3 3 3 --sigma 1 --output kappa.h5 --json kappa.json",
        "size kappa.h5 --film 10 --csv size.csv --json size.json",
        "export kappa.h5 --output tables",
        "export kappa.h5 --format phono3py --output modes",
        "report kappa.h5",
    ]
    for words in steps:
        assert run(words).stderr.count(f"Warning: {OF_FRAMES}\n") == 1, words
    for name in "kappa.json", "size.json":
        assert OF_FRAMES in json.loads(Path(name).read_text())["warnings"]
    for name in "size.csv", "tables/kappa.csv":
        assert OF_FRAMES in rows_of(Path(name).read_text())[0]["warnings"].split(" | ")
    assert OF_FRAMES in Path("modes/mctheat-warnings.txt").read_text().splitlines()
    assert OF_FRAMES in unescape(re.findall("<p class=methods>(.*?)</p>", Path("report.html").read_text())[0])


def test_the_warnings_of_a_trial_are_not_kept():
    with collected() as said, pytest.warns(api.MctheatWarning, match="of the crystal"):
        with unheard():
            warn("of a stand-in")
        warn("of the crystal")
    assert said == ["of the crystal"]


@pytest.mark.usefixtures("aiida_profile")
def test_nodes_keep_them_and_a_lone_conductivity_has_those_of_its_workflow(samples, constants, result, tmp_path):
    frames, fit = SamplesData.from_samples(samples), ForceConstantsData.from_force_constants(constants)
    assert frames.get_samples().warnings == samples.warnings
    assert fit.get_force_constants().warnings == constants.warnings
    api.write_conductivity(tmp_path / "kappa.h5", result)
    kappa = ConductivityData.from_file(tmp_path / "kappa.h5").store()
    assert to_study(**gather([kappa])).results[0].warnings == result.warnings
    summary = summarise(fit, kappa, npt=orm.Dict({"warnings": ["the cell has doubled"]}))
    assert (summary["formula"], summary["chemical_formula"], kappa.summary["chemical_formula"]) == ("GaP",) * 3
    assert {"npt: the cell has doubled", f"fit: {OF_FRAMES}"} < set(to_study(**gather([kappa])).warnings())
    chain = orm.WorkChainNode().store()
    chain.base.extras.set(INPUT_WARNINGS, ["the CIF names no origin", OF_FRAMES])
    made_by("kappa", {}, {"results": (own := orm.Dict())}, chain)
    said = with_input_warnings([f"fit: {OF_FRAMES}"], own.creator)
    assert said == ["input: the CIF names no origin", f"fit: {OF_FRAMES}"]


def made_by(job, inputs, outputs, caller=None):
    """Store some nodes as if one of our jobs had made them."""
    node = orm.CalcJobNode(process_type=f"aiida.calculations:mctheat.{job}")
    for label, source in inputs.items():
        node.base.links.add_incoming(source.store(), LinkType.INPUT_CALC, label)
    if caller:
        node.base.links.add_incoming(caller, LinkType.CALL_CALC, "call")
    node.store()
    for label, output in outputs.items():
        output.base.links.add_incoming(node, LinkType.CREATE, label)
        output.store()


@pytest.mark.usefixtures("aiida_profile")
def test_reused_constants_bring_the_warnings_of_their_cell_and_their_potential(constants, result, tmp_path):
    training, cell, frames = orm.WorkChainNode(), orm.Data(), orm.Data()
    potential = PotentialData.from_lammps("sw", "* * Si.sw Si")
    training.set_process_label("TrainWorkChain")
    made_by("fit_potential", {}, {"potential": potential}, training.store())
    orm.Dict({"warnings": ["the budget was spent"]}).store().base.links.add_incoming(
        training, LinkType.RETURN, "results"
    )
    npt, nvt = (
        {"potential": potential, "parameters": orm.Dict({"ensemble": name, "supercell": [3, 3, 3]})}
        for name in ("npt", "nvt")
    )
    made_by("md", npt, {"structure": cell, "results": orm.Dict({"warnings": ["it has grown"]})})
    made_by("md", {**nvt, "structure": cell}, {"samples": frames})
    made_by(
        "fit", {"samples": frames}, {"force_constants": (fit := ForceConstantsData.from_force_constants(constants))}
    )
    api.write_conductivity(tmp_path / "kappa.h5", result)
    said = summarise(fit, ConductivityData.from_file(tmp_path / "kappa.h5"), **earlier_results(fit))["warnings"]
    assert said[:2] == ["training: the budget was spent", "npt: it has grown"]


def test_the_deviation_is_quoted_for_what_was_compared_with_dynamics(result, constants):
    assert result.expected_deviation["unmeasured"] == []
    assert result.expected_deviation["low"] < result.expected_deviation["high"]
    assert "has differed from molecular dynamics" in tables.kappa_table(result.summary())
    hot = replace(constants, origin=constants.origin | {"temperature": 2000})
    usual = api.compute_conductivity(hot, api.KappaSettings(temperature=2000, mesh=(3, 3, 3), sigma=1))
    assert usual.expected_deviation["unmeasured"] == [], "quantum statistics and isotopes change little there"


@pytest.mark.parametrize(
    ("settings", "origin", "reason"),
    [
        ({"scattering": ["3ph"]}, {}, "without four-phonon"),
        ({"classical": False}, {}, "quantum statistics"),
        ({"boundary_length": 5}, {}, "boundaries"),
        ({"temperature": 600}, {}, "another temperature"),
        ({}, {"sampler": "stochastic"}, "Gaussian frames"),
        ({}, {"sampler": None}, "not known to come from dynamics"),
        ({}, {"path_integrals": True}, "path integrals"),
        ({}, {"thermal": False, "method": "joint"}, "small displacements"),
        ({}, {"method": "successive"}, "successive fit"),
        ({}, {"method": None}, "unknown origin"),
    ],
)
def test_and_for_nothing_else(result, constants, settings, origin, reason):
    other = api.compute_conductivity(constants, CLASSICAL.updated(**settings)) if settings else result
    other = replace(other, origin=other.origin | origin)
    known, older = other.expected_deviation, {"expected_deviation": result.expected_deviation}
    assert set(known) == set(result.expected_deviation)
    assert (known["low"], known["high"], known["covered"]) == (None, None, False)
    assert [reason in text for text in known["unmeasured"]] == [True]
    (summary,) = Contents.of([other], [older]).summaries
    assert re.search(f"is unmeasured for .*{reason}", tables.kappa_table(summary))
    assert kappa_row(summary)["expected_deviation_low"] is None


@pytest.mark.parametrize(
    ("summary", "origin"),
    [
        ({"frame_correlation": 0.1}, {"sampler": "md"}),
        ({"frame_correlation": 0.1, "ring_radius": 0.05}, {"sampler": "md", "path_integrals": True}),
        ({"sampler": "stochastic"}, {"sampler": "stochastic"}),
    ],
)
def test_frames_know_their_sampler_from_the_summary_of_its_job(samples, tmp_path, summary, origin):
    api.write_samples(tmp_path / "frames.h5", replace(samples, origin={}), summary)
    assert api.read_samples(tmp_path / "frames.h5").origin == origin


@pytest.mark.parametrize("budget", [{"sampling": 0.0}, {"sampling": 0.004, "mesh": None}])
def test_an_unknown_error_is_never_a_zero(result, budget):
    study = Contents.of([replace(result, error_budget=budget)])
    (summary,) = study.summaries
    assert re.search("^±( +unknown){6}$", tables.kappa_table(summary), re.MULTILINE)
    assert " unknown " in tables.temperatures_table([summary]).splitlines()[4]
    crystals = [{"name": "GaP", "results": [summary], "failures": []}]
    assert " unknown " in tables.campaign_table(crystals).splitlines()[2]
    assert rows_of(csv_tables(study)["kappa.csv"])[0]["total_error"] == ""
    assert "No error is stated" in methods.paragraph(study, methods.Citations())
    run = {"method": "aemd", "temperature": 300, "kappa": 1.0, "kappa_error": None}
    assert [each.has_yerr for each in plots.plot_kappa([summary], [run]).containers] == [False, False]


def test_among_known_errors_an_unknown_one_has_no_bar(result):
    budgets = {"sampling": 0.03, "mesh": 0.04}, {"sampling": 0.03, "mesh": None}
    rows = [
        replace(result, error_budget=budget).summary() | {"temperature": temperature}
        for temperature, budget in zip((300, 400), budgets, strict=True)
    ]
    axes = plots.plot_errors(rows)
    assert [bar.get_height() for bar in axes.patches] == pytest.approx([3, 4, 3])
    assert [text.get_text() for text in axes.texts] == ["unknown"]
    known, unknown = plots.plot_kappa(rows).containers[0][2][0].get_segments()
    assert np.ptp(known[:, 1]) == pytest.approx(2 * 0.05 * result.kappa[0, 0])
    assert not len(unknown)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "in its one-shot form.* 'anharmonic_current' comes nearer"),
        ({"scattering": ["3ph"]}, "'anharmonic_current' with four phonons"),
        ({"self_consistent": True}, "with self-consistent lines alone"),
    ],
)
def test_strong_anharmonicity_is_told_of_the_theory_in_use(result, settings, words):
    with pytest.warns(api.MctheatWarning, match=words):
        diagnose_theory(replace(result, sigma_anh=0.6, settings=result.settings.updated(**settings)))


def test_with_the_whole_current_nothing_is_said_of_the_one_shot_theory(result, constants, tmp_path, recwarn):
    diagnose_theory(replace(result, sigma_anh=0.6, settings=result.settings.updated(anharmonic_current=True)))
    assert not recwarn
    api.write_force_constants(tmp_path / "ifc.h5", constants)
    with h5py.File(tmp_path / "ifc.h5", "r+") as file:  # as an older release wrote it
        older = "σ_anh is 0.60, where the theory fails in its one-shot form: it has missed κ from dynamics"
        file.attrs["summary"] = json.dumps({"formula": "GaP", "warnings": [older, OF_FRAMES]})
    assert api.read_force_constants(tmp_path / "ifc.h5").warnings == (OF_FRAMES,)


def test_no_remedy_is_named_that_is_in_use_or_has_no_effect():
    few = remedy_for_free_modes(api.KappaOptions(scattering=["3ph", "isotope"], integration="gaussian"))
    assert few.startswith("add '4ph' scattering, or widen the smearing")
    whole = remedy_for_free_modes(api.KappaOptions(scattering=["3ph", "4ph", "isotope"], integration="tetrahedron"))
    assert whole == "give the sample's size as 'boundary_length'"


@pytest.mark.filterwarnings("ignore:no structure is given")
def test_what_is_guessed_or_left_in_reading_a_trajectory_stays_with_it(samples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = [samples.supercell.crystal.to_atoms() for _ in range(samples.frames)]
    for atoms, moves, forces in zip(frames, *next(samples.chunks()), strict=True):
        atoms.positions += moves
        atoms.calc = SinglePointCalculator(atoms, forces=forces)
    ase.io.write("frames.extxyz", frames)
    assert "no structure is given" in " ".join(api.read_samples("frames.extxyz").warnings)
    samples.supercell.unit.to_atoms().write("POSCAR")
    Path("BORN").write_text("14.4\n" + "".join(f"{z} 0 0 0 {z} 0 0 0 {z}\n" for z in (9, 2, -2)))
    words = "fit frames.extxyz --structure POSCAR --cutoffs 3.5 --output ifc.h5"
    for more, told in ("", True), ("--no-born", False), ("--born BORN", False):
        run(f"{words} {more}")
        assert ("BORN are not read" in " ".join(api.read_force_constants("ifc.h5").warnings)) == told


def test_the_default_fit_names_the_better_one(samples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    api.write_samples("frames.h5", samples)
    words = "fit frames.h5 --output ifc.h5 --cutoffs 3.5,2.5"
    advice = re.findall("'successive'.*(--method .*)", run(f"{words},2.5").stderr)[0]
    assert "successive" not in run(f"{words},2.5 {advice}").stderr
    assert "successive" not in run(words).stderr
