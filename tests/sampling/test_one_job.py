"""Any sampler as one job, here the dynamics. The rest of the workflow does not know which ran."""

import json

import pytest
from signals import ARGON

RUN = {"supercell": [4, 4, 4], "equilibration": 4, "timestep": 15, "thermostat_time": 0.3}
NPT, NVT = {"interval": 1, "frames": 3}, {"interval": 0.6, "frames": 20}
REST = {"fit": {"cutoffs": [6.0, 4.5]}, "kappa": {"mesh": [4, 4, 4], "sigma": 0.15}}


@pytest.mark.long
def test_dynamics_in_one_job_gives_what_its_two_jobs_give(mctheat, tmp_path):
    found = []
    for steps in ({"md": RUN, "npt": NPT, "nvt": NVT}, {"sample": {"sampler": "md", **RUN, **NVT, "npt": NPT}}):
        (tmp_path / "settings.json").write_text(json.dumps(steps | REST))
        words = "--temperatures", 30, "--protocol", "fast", "--settings", "settings.json", "--json", "-"
        found += json.loads(mctheat("run", *ARGON, *words).stdout)["results"]
    # The structure passes through a file of eight decimals, so the two trajectories part a little.
    assert found[1]["kappa_mean"] == pytest.approx(found[0]["kappa_mean"], rel=0.02)
    assert found[1]["atom_types"] == ["Ar"]
