"""The manual's tutorial runs as it is written, and its reference pages miss nothing."""

import csv
import re
import sys

import numpy as np
import pytest
import yaml
from conftest import EXAMPLES, TESTS, Session

from aiida_mctheat import __version__
from aiida_mctheat.calculations.common import EXIT_STATUS
from aiida_mctheat.cli.main import main
from aiida_mctheat.core.settings import FitSettings, KappaSettings
from aiida_mctheat.md_transport.settings import HeatSettings, SeriesSettings
from aiida_mctheat.mlip.settings import CorrectionSettings, LoopSettings, PotentialSettings
from aiida_mctheat.protocols.convergence import ConvergenceSettings
from aiida_mctheat.report.citations import WORKS
from aiida_mctheat.sampling.displacements import Displacements
from aiida_mctheat.sampling.dynamics.settings import MdSettings
from aiida_mctheat.sampling.stochastic import Stochastic
from aiida_mctheat.workflows.espresso import EspressoSettings

DOCS = TESTS.parent / "docs"


@pytest.mark.long
def test_the_tutorial(tmp_path):
    blocks = re.findall(r"<!-- tested -->\n```(\w+)\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)
    (tmp_path / "examples").symlink_to(EXAMPLES)
    session = Session(tmp_path)
    session.run("bash", "-euo", "pipefail", "-c", "".join(text for kind, text in blocks if kind == "sh"))
    output = session.run(sys.executable, "-c", "".join(text for kind, text in blocks if kind == "python")).stdout
    markovian, beyond = map(float, output.split())
    assert beyond == pytest.approx(markovian, rel=0.2)
    made = "argon.html", "argon.aiida", "modes.html", "tables/relaxons.csv", "for-phono3py/fc3.hdf5", "accumulation.png"
    assert all((tmp_path / name).stat().st_size for name in made)


def test_every_setting_command_and_exit_code_is_in_the_reference():
    kinds = (
        MdSettings,
        FitSettings,
        KappaSettings,
        ConvergenceSettings,
        SeriesSettings,
        HeatSettings,
        LoopSettings,
        PotentialSettings,
        CorrectionSettings,
        Stochastic,
        Displacements,
        EspressoSettings,
    )
    wanted = {
        "settings.md": [name for kind in kinds for name in kind.model_fields],
        "commands.md": [name for name, command in main.commands.items() if not command.hidden],
        "aiida.md": list(EXIT_STATUS),
    }
    assert not [name for page, names in wanted.items() for name in names if f"`{name}" not in (DOCS / page).read_text()]


@pytest.mark.long
def test_the_gallery(tmp_path):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    blocks = re.findall(r"<!-- tested -->\n```sh\n(.*?)```", (DOCS / "gallery.md").read_text(), re.DOTALL)
    Session(tmp_path).run("bash", "-euo", "pipefail", "-c", "".join(blocks))
    with (tmp_path / "tables" / "kappa.csv").open() as stream:
        natural, pure, alloy = (float(row["kappa_mean"]) for row in csv.DictReader(stream))
    assert pure > natural > 5 * alloy
    assert np.loadtxt(tmp_path / "modes" / "accumulated.dat")[-1, 1] == pytest.approx(natural, rel=0.01)
    assert "measurements (made up)" in (tmp_path / "pressures.html").read_text()


def test_the_bibliography_has_every_work_that_a_report_cites():
    text = (DOCS / "bibliography.md").read_text()
    assert [name for name, work in WORKS.items() if work not in text] == ["mctheat"]
    assert yaml.safe_load((TESTS.parent / "CITATION.cff").read_text(encoding="utf-8"))["version"] == __version__
