"""The spread against experiment, which every result from a model quotes."""

import json
import re
from dataclasses import replace
from html import unescape

import models
import numpy as np
import pytest
from conftest import TESTS

from aiida_mctheat import api
from aiida_mctheat.core.transport.experiment import SPREADS, experiment_spread
from aiida_mctheat.forces.models import ModelSource
from aiida_mctheat.pipeline.assessment import Assessment, Lineage, forces_origin
from aiida_mctheat.report import tables
from aiida_mctheat.report.export import kappa_row

pytestmark = pytest.mark.filterwarnings("ignore::aiida_mctheat.api.MctheatWarning")
MODEL = {"method": "model", "model": "7net-0"}


@pytest.fixture(scope="module")
def samples():
    return replace(models.zincblende(orders=(2, 3)).samples(np.diag([3, 3, 3]), 6), temperature=300)


def test_the_spreads_are_those_of_the_validation_page():
    page = (TESTS.parent / "docs" / "topics" / "validation.md").read_text().replace("−", "-")
    pattern = r"\| (Relaxed|Measured) \| (yes|no)[^|]*\| (\d+) \| (\d+)% \| ([-+]\d+) to ([-+]\d+)% \|"
    listed = {
        (cell.lower(), d3 == "yes"): (int(count), *(int(each) / 100 for each in shares))
        for cell, d3, count, *shares in re.findall(pattern, page)
    }
    assert listed == SPREADS


@pytest.mark.parametrize(
    ("origin", "case"),
    [
        ({"forces": MODEL | {"dispersion": "pbe"}, "cell": "relaxed"}, ("relaxed", True)),
        ({"forces": MODEL, "cell": "fixed"}, ("measured", False)),
        ({"forces": {"method": "lammps"}, "trained_on": MODEL}, ("relaxed", False)),
    ],
)
def test_a_result_takes_that_of_its_cell_and_its_dispersion(origin, case):
    found = experiment_spread(origin)
    assert (found["cell"], found["dispersion"], found["low"]) == (*case, SPREADS[case].low)


@pytest.mark.parametrize("origin", [{}, {"forces": {"method": "abinit"}}, {"forces": {"method": "lammps"}}])
def test_other_forces_have_none(origin):
    assert experiment_spread(origin) is None


def test_it_follows_the_frames_through_files_into_every_output(mctheat, samples, tmp_path):
    job = {"sampler": "canonical", "model": "7net-0", "dispersion": "d3:pbe", "cell": "measured", "measured_at": 77}
    api.write_samples(tmp_path / "frames.h5", samples, job)
    mctheat("fit", "frames.h5", "--cutoffs", "3.5,2.5", "--output", "ifc.h5")
    words = "--temperature", 300, "--mesh", 3, 3, 3, "--output", "kappa.h5", "--json", "kappa.json"
    printed = mctheat("kappa", "ifc.h5", *words).stdout
    spread, summary = SPREADS["measured", True], json.loads((tmp_path / "kappa.json").read_text())
    assert summary["experiment_spread"]["score"] == spread.score
    mctheat("report", "kappa.h5", "--output", "report.html")
    page = unescape((tmp_path / "report.html").read_text())
    for text in printed, page:
        assert "with D3, at the measured cell" in text
        assert f"{spread.low:+.0%} to {spread.high:+.0%}" in text
    assert "given lattice at 77 K" in page


def test_a_workflow_quotes_it_once_for_all_temperatures(samples):
    fit = api.fit_force_constants(samples, api.FitSettings(cutoffs=[3.5, 2.5]))
    result = api.compute_conductivity(fit.force_constants, api.KappaSettings(temperature=300, mesh=(3, 3, 3)))
    assert result.summary()["experiment_spread"] is None
    source = ModelSource.of("nequix")[0].updated(dispersion="pbe")
    sampler = {"sampler": "canonical", "supercell": [3, 3, 3], "frames": 6}
    lineage = Lineage(forces_origin(source, None, "", None)).then("sample", sampler, {})
    summary = Assessment(result.crystal, fit.summary(), {**result.summary(), "formula": "GaP"}, lineage).summary()
    assert kappa_row(summary)["experiment_spread_high"] == SPREADS["relaxed", True].high
    results = [summary, {**summary, "temperature": 600}]
    for text in (
        tables.temperatures_table(results),
        tables.campaign_table([{"name": "GaP", "results": results, "failures": []}]),
    ):
        assert text.count("with D3, at its own cell") == 1
