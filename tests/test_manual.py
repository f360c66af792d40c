"""The manual's tutorial runs as it is written, and its reference pages miss nothing."""

import csv
import re
import sys
from itertools import groupby

import numpy as np
import pytest
import yaml
from conftest import EXAMPLES, TESTS, Session

from aiida_mctheat import __version__, api
from aiida_mctheat.calculations.common import EXIT_STATUS
from aiida_mctheat.cli.main import main
from aiida_mctheat.md_transport.settings import HeatSettings, SeriesSettings
from aiida_mctheat.mlip.settings import CorrectionSettings, LoopSettings, PotentialSettings
from aiida_mctheat.protocols.convergence import ConvergenceSettings
from aiida_mctheat.protocols.growth import GrowthSettings
from aiida_mctheat.report.methods import WORKS
from aiida_mctheat.sampling.canonical.sampler import Canonical
from aiida_mctheat.sampling.displacements import Displacements
from aiida_mctheat.sampling.dynamics.settings import MdSettings
from aiida_mctheat.sampling.stochastic import Stochastic
from aiida_mctheat.workflows.espresso import EspressoSettings

DOCS = TESTS.parent / "docs"
REFERENCE = DOCS / "reference"


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The folder in which its blocks have run. Successive blocks of one language share a process."""
    folder = tmp_path_factory.mktemp("tutorial")
    (folder / "examples").symlink_to(EXAMPLES)
    blocks = re.findall(r"<!-- tested -->\n```(\w+)\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)
    programs = {"sh": ("bash", "-euo", "pipefail"), "python": (sys.executable,)}
    for language, group in groupby(blocks, key=lambda block: block[0]):
        Session(folder).run(*programs[language], "-c", "".join(text for _, text in group))
    return folder


@pytest.mark.long
def test_the_tutorials_argon(tutorial):
    text = " ".join((DOCS / "tutorial.md").read_text().split())
    quoted = [float(number) for number in re.findall(r"about ([\d.]+) W/m/K", text)]
    cold, hot = api.Study.load(tutorial / "study.h5").results[0], api.read_conductivity(tutorial / "kappa.h5")
    assert [cold.kappa[0, 0], hot.kappa[0, 0]] == pytest.approx(quoted, rel=0.15)
    assert hot.kappa[0, 0] == pytest.approx(hot.kappa_nonmarkovian[0, 0], rel=0.2)
    made = "argon.html", "argon.aiida", "modes.html", "tables/relaxons.csv", "for-phono3py/fc3.hdf5", "accumulation.png"
    assert all((tutorial / name).stat().st_size for name in made)


@pytest.mark.long
def test_the_tutorials_silicon(tutorial):
    with (tutorial / "isotopes" / "kappa.csv").open() as stream:
        natural, pure, alloy = (float(row["kappa_mean"]) for row in csv.DictReader(stream))
    assert pure > natural > 5 * alloy
    assert "boundary_length" in " ".join(api.read_conductivity(tutorial / "alloy.h5").warnings)
    assert np.loadtxt(tutorial / "modes" / "accumulated.dat")[-1, 1] == pytest.approx(natural, rel=0.01)
    assert "measurements (made up)" in (tutorial / "pressures.html").read_text()


def test_every_setting_command_and_exit_code_is_in_the_reference():
    kinds = (
        MdSettings,
        api.FitSettings,
        api.KappaSettings,
        ConvergenceSettings,
        GrowthSettings,
        SeriesSettings,
        HeatSettings,
        LoopSettings,
        PotentialSettings,
        CorrectionSettings,
        Canonical,
        Stochastic,
        Displacements,
        EspressoSettings,
    )
    wanted = {
        "settings.md": [name for kind in kinds for name in kind.model_fields],
        "commands.md": [name for name, command in main.commands.items() if not command.hidden],
        "aiida.md": list(EXIT_STATUS),
        "python.md": api.__all__,
    }
    pages = {page: (REFERENCE / page).read_text() for page in wanted}
    assert not [name for page, names in wanted.items() for name in names if not re.search(rf"`{name}\b", pages[page])]


def test_the_bibliography_has_every_work_that_a_report_cites():
    text = (REFERENCE / "bibliography.md").read_text()
    assert [name for name, work in WORKS.items() if work not in text] == ["mctheat"]
    assert yaml.safe_load((TESTS.parent / "CITATION.cff").read_text(encoding="utf-8"))["version"] == __version__
