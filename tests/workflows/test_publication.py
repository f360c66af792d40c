"""One workflow from its run to its archive: the cache, cleaning, the report, queries, and the stored formats."""

import csv
import json
import re
import warnings
from html.parser import HTMLParser

import foreign_files
import h5py
import models
import numpy as np
import pytest
from aiida import orm
from aiida.cmdline.commands import cmd_verdi
from aiida.common import log
from ase.build import bulk
from click.testing import CliRunner
from conftest import EXAMPLES, TESTS, Session

from aiida_mctheat import api
from aiida_mctheat.formats.hdf5 import FORMAT_VERSION

pytestmark = pytest.mark.long
FIXTURES = TESTS / "fixtures"
TITLE = '<script>alert("x")</script> & $5 ^_'
SETTINGS = {
    "md": {"supercell": [3, 3, 3], "equilibration": 1.5, "timestep": 3, "thermostat_time": 0.3},
    "npt": {"interval": 0.2, "frames": 3},
    "nvt": {"frames": 20, "interval": 0.1},
    "fit": {"cutoffs": [4.2, 2.7, 2.7], "blocks": 3},
    "kappa": {"mesh": [5, 5, 5], "mc4": [2, 2, 2], "spectra": True, "insight": True, "spectral_points": 60},
}


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """All its paths have a space, quotes and a dollar sign."""
    session = Session(tmp_path_factory.mktemp("published") / """it's a "$run" here""")
    (session.folder / "small.json").write_text(json.dumps(SETTINGS))
    (session.folder / "my 'Si' #1.sw").write_text(
        "Si Si Si 2.1683 2.0951 1.8 21 1.2 -0.333333333333 7.049556277 0.6022245584 4 0 0\n"
    )
    return session


def run(session, temperatures, *words):
    potential = "--pair-style", "sw", "--pair-coeff", """* * "my 'Si' #1.sw" Si"""
    arguments = (
        EXAMPLES / "structures" / "Si.vasp",
        *potential,
        "--settings",
        "small.json",
        "--temperatures",
        temperatures,
    )
    return json.loads(session.mctheat("run", *arguments, *words, "--json", "-").stdout)


@pytest.fixture(scope="module")
def first(session):
    return run(session, "500,900", "--report", "first.html")


JOBS = """
jobs = [job for job in orm.load_node({!r}).called_descendants if isinstance(job, orm.CalcJobNode)]
answer = [[j.process_label, j.base.caching.is_created_from_cache, j.outputs.remote_folder.is_empty] for j in jobs]
"""


def test_the_cache_computes_only_a_new_temperature_and_cleaning_spares_the_rest(session, first):
    again = run(session, "500,700,900", "--cache", "--clean")
    assert [again["results"][0], again["results"][2]] == first["results"]
    found = session.evaluate(JOBS.format(again["uuid"]))
    assert sorted(name for name, cached, _ in found if not cached) == [
        f"{name}Calculation" for name in ("Fit", "Kappa", "Md", "Md")
    ]
    assert len(found) == 12
    assert all(empty != cached for _, cached, empty in found)
    assert again["power_law"]["C"] == pytest.approx(1.3, abs=0.6)


def test_constants_of_one_temperature_serve_all(session, first):
    held = run(
        session,
        "700,900",
        "--cache",
        "--constants-from",
        500,
        "--set",
        "kappa.classical=true",
        "--set",
        "kappa.scattering=3ph",
    )
    assert {(row["constants_temperature"], row["sigma_anh"]) for row in held["results"]} == {
        (500, first["results"][0]["sigma_anh"])
    }
    cool, hot = (row["kappa_sma"][0][0] for row in held["results"])
    assert 700 * cool == pytest.approx(900 * hot)
    assert [name for name, cached, _ in session.evaluate(JOBS.format(held["uuid"])) if not cached] == [
        "KappaCalculation"
    ] * 2


def test_the_report_is_one_page_in_which_labels_stay_text(session, first):
    session.mctheat("report", first["uuid"], "--title", TITLE, "--csv", "tables")
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, values: tags.append((tag, dict(values))), texts.append
    parser.feed((session.folder / "report.html").read_text())
    assert texts.count(TITLE) == 2
    assert not {"script", "link", "iframe"} & {tag for tag, _ in tags}
    sources = [values["src"] for _, values in tags if "src" in values]
    assert len(sources) == 26
    assert all(source.startswith("data:image/svg+xml") for source in sources)
    assert {first["uuid"], "LAMMPS", "* * my__Si___1.sw Si"} <= {part for text in texts for part in (text, text[2:-2])}
    with (session.folder / "tables" / "kappa.csv").open() as stream:
        assert [float(row["kappa_xx"]) for row in csv.DictReader(stream)] == pytest.approx(
            [row["kappa"][0][0] for row in first["results"]]
        )
    assert len(list((session.folder / "tables").iterdir())) == 9


RERUN = """
from aiida.engine import run
from aiida.plugins import DataFactory
from aiida_mctheat.tools import profiles

filters = {"attributes.formula": "Si", "attributes.temperature": {">": 600}, "attributes.kappa_mean": {">": 0}}
(stored,) = orm.QueryBuilder().append(DataFactory("mctheat.conductivity"), filters=filters).all(flat=True)
builder = stored.creator.get_builder_restart()
builder.code = profiles.local_code(profiles.find_executable("mctheat", ""), "fresh")
answer = [stored.kappa.tolist(), run(builder)["conductivity"].kappa.tolist()]
"""


def test_an_archive_gives_the_same_report_and_the_same_kappa_in_a_fresh_profile(session, first, tmp_path):
    session.run("verdi", "archive", "create", "--nodes", first["uuid"], "--", tmp_path / "kappa.aiida")
    fresh = Session(tmp_path)
    fresh.run("verdi", "presto", "--profile-name", "fresh", "--no-broker")
    fresh.run("verdi", "archive", "import", "kappa.aiida")
    fresh.mctheat("report", first["uuid"])
    assert (tmp_path / "report.html").read_bytes() == (session.folder / "first.html").read_bytes()
    stored, again = fresh.evaluate(RERUN)
    assert stored == again == first["results"][1]["kappa"]


def verdi(*words):
    """The last word that a command of verdi prints, run in this process on the profile of the tests."""
    done = CliRunner().invoke(cmd_verdi.verdi, list(map(str, words)), catch_exceptions=False)
    log.CLI_ACTIVE = log.CLI_LOG_LEVEL = None  # or later reports would go to standard output
    log.configure_logging(with_orm=True)
    assert done.exit_code == 0, done.output
    return done.stdout.split()[-1] if done.stdout else None


def test_verdi_data_imports_and_exports(aiida_profile, mctheat, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = models.zincblende(orders=(2, 3))
    constants = models.polar(model)
    api.export_force_constants("given", constants, "tdep")
    stored = verdi("data", "mctheat.force_constants", "import", "given")
    verdi("data", "mctheat.force_constants", "export", stored, "-F", "shengbte", "-o", "taken")
    mctheat("convert", "taken", "--format", "hdf5", "--output", "back.h5")
    points = np.array([[0.1, 0.2, 0.35]])
    frequencies = api.dispersion(api.read_force_constants("back.h5"), points)
    np.testing.assert_allclose(frequencies, api.dispersion(constants, points), rtol=1e-6)

    foreign_files.write_dump(tmp_path / "run.dump", foreign_files.images(model.samples(np.diag([2, 2, 2]), 3)))
    stored = verdi("data", "mctheat.samples", "import", "run.dump", "--structure", "given/infile.ucposcar")
    verdi("data", "mctheat.samples", "export", stored, "-o", "samples.h5")
    assert api.read_samples("samples.h5").frames == 3


def test_born_charges_reach_the_workflow_from_a_node(in_profile, tmp_path):
    bulk("GaN", "zincblende", a=4.5).write(tmp_path / "GaN.vasp")
    (tmp_path / "BORN").write_text("14.4\n" + "\n".join(f"{x} 0 0 0 {x} 0 0 0 {x}" for x in (5.3, 1.2, -1.2)))
    node = verdi("data", "mctheat.born", "import", tmp_path / "BORN", "--structure", tmp_path / "GaN.vasp")
    words = "GaN.vasp", "--pair-style", "sw", "--pair-coeff", "* * GaN.sw Ga N", "--born", node, "--protocol", "fast"
    small = "sample.sampler=displacements", "sample.supercell=3,3,3", "fit.cutoffs=4.2,2.5", "kappa.mesh=3,3,3"
    more = [word for each in (*small, "sample.frames=4", "kappa.sigma=1") for word in ("--set", each)]
    done = in_profile("run", *words, *more, "--temperatures", 600, "--json", "-")
    assert "no Born charges" not in done.stderr
    result = orm.load_node(json.loads(done.stdout)["uuid"]).outputs.conductivity.T_600.get_conductivity()
    assert result.harmonic.dipoles.charges[0, 0, 0] == pytest.approx(1.2)


READERS = {
    "SamplesData": "get_samples",
    "ForceConstantsData": "get_force_constants",
    "ConductivityData": "get_conductivity",
    "PotentialData": "get_potential",
    "BornData": "get_born",
    "FramesData": "get_atoms",
    "ReferenceData": "get_settings",
}


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item[()]} if isinstance(item, h5py.Dataset) else {}))
    return found


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_what_each_format_version_stored_still_opens(version, tmp_path, aiida_profile_clean, in_profile):
    folder = FIXTURES / f"version-{version}"
    kinds = {
        "samples": (api.read_samples, api.write_samples),
        "force_constants": (api.read_force_constants, api.write_force_constants),
        "conductivity": (api.read_conductivity, api.write_conductivity),
    }
    opened = {}
    for kind, (read, write) in kinds.items():
        opened[kind] = read(folder / f"{kind}.h5")
        write(tmp_path / "again.h5", opened[kind])
        stored, again = datasets(folder / f"{kind}.h5"), datasets(tmp_path / "again.h5")
        assert len(stored) > 10
        for name, values in stored.items():
            np.testing.assert_array_equal(again[name], values, err_msg=f"{kind}: {name}")
    with h5py.File(folder / "conductivity.h5") as file:
        summary = json.loads(file.attrs["summary"])
    result = opened["conductivity"]
    assert summary["settings"].items() <= result.settings.as_dict().items()
    assert result.error_budget == summary["error_budget"]
    # They still serve as inputs. What is computed from them may improve, so it is held only roughly.
    with warnings.catch_warnings(record=True, action="always"):  # the files' own, and those of so coarse a mesh
        assert api.fit_force_constants(opened["samples"], api.FitSettings(cutoffs=[3.5, 2.5, 2.5])).sigma_anh < 0.5
        again = api.compute_conductivity(opened["force_constants"], result.settings)
    assert again.kappa[0, 0] == pytest.approx(result.kappa[0, 0], rel=0.05)

    verdi("archive", "import", folder / "workflow.aiida")
    nodes = orm.QueryBuilder().append(orm.Data).all(flat=True)
    kinds = {
        type(node).__name__ for node in nodes if getattr(node, READERS.get(type(node).__name__, "get_description"))()
    }
    assert set(READERS) <= kinds
    processes = orm.QueryBuilder().append(orm.ProcessNode).all(flat=True)
    assert all(node.process_class for node in processes)
    (chain,) = (node for node in processes if node.process_label == "ConductivityWorkChain")
    in_profile("report", chain.uuid)
    headings = re.findall("<h2>(.*?)</h2>", (tmp_path / "report.html").read_text())
    assert headings[-3:] == ["Convergence", "Potential", "Methods"]
