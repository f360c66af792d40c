"""NEP models as GPUMD and its tutorials publish them. One goes through a whole workflow, and the rest need no jobs."""

import json
import shutil

import numpy as np
import pytest
from field_cases import FIELD, MARKS

from aiida_mctheat import api
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.models import ModelSource
from aiida_mctheat.forces.nep.file import read_nep
from aiida_mctheat.formats.structure import read_structure
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.sampling.stochastic import Stochastic

pytestmark = MARKS


@pytest.fixture
def compute(tmp_path):
    def kappa(structure, model, cutoffs, **sampling):
        """The three-phonon conductivity at 300 K from 128 atoms, and the sampler's warnings."""
        crystal, (source, files) = standard_crystal(read_structure(FIELD / structure)), ModelSource.of(FIELD / model)
        shutil.copyfile(files[source.model], tmp_path / source.model)
        forces = Labeller(source, tmp_path, tmp_path / "store", crystal.elements)
        samples, summary = Stochastic(supercell=(4, 4, 4), frames=24, **sampling).sample(crystal, 300, forces)
        fit = api.fit_force_constants(samples, api.FitSettings(cutoffs=cutoffs, method="orthogonal"))
        settings = api.KappaSettings(temperature=300, mesh=(9, 9, 9), integration="tetrahedron")
        return api.compute_conductivity(fit.force_constants, settings), " ".join(summary["warnings"])

    return kappa


@pytest.mark.filterwarnings("ignore:.* has no Born charges")
@pytest.mark.filterwarnings("ignore:.* of the anharmonic force unexplained")
@pytest.mark.filterwarnings("ignore:σ_anh is 0")
def test_a_nep3_runs_and_the_advice_on_its_swollen_cell_works(compute):
    older, newer = (read_nep(FIELD / "nep3-model" / name) for name in ("nep.txt", "same-as-nep4.txt"))
    assert older.text() == newer.text()
    case = "nep3-model/POSCAR", "nep3-model/nep.txt", (8.5, 5.2)
    relaxed, warnings = compute(*case)
    assert "volume has grown by 7%" in warnings
    assert "--cell fixed" in warnings
    assert "atom types" not in warnings
    held, warnings = compute(*case, cell="fixed")
    assert "has grown" not in warnings
    assert held.kappa[0, 0] > 2 * relaxed.kappa[0, 0]


def test_a_wide_basis(compute):
    result, _ = compute("nep4-wide-basis/Si.vasp", "nep4-wide-basis/Si_2022_NEP4_3body.txt", (7.2, 4.2))
    assert np.cbrt(4 * result.crystal.volume) == pytest.approx(5.47, abs=0.02)  # that of its functional
    assert 70 < result.kappa[0, 0] < 150


def test_a_qnep_brings_its_born_charges(mctheat, tmp_path):
    case = FIELD / "qnep-model" / "POSCAR", "--model", FIELD / "qnep-model" / "nep.txt", "--temperatures", 300
    small = "--protocol", "fast", "--sampler", "displacements", "--set=md.supercell=3,3,3", "--set=kappa.mesh=3,3,3"
    done = mctheat("run", *case, *small, "--report", "report.html", "--json", "-")
    (result,) = json.loads(done.stdout)["results"]
    assert "Born" not in " ".join(result["warnings"])
    assert "with the long-range dipole forces" in (tmp_path / "report.html").read_text()
