"""Any sampler as one job, here the dynamics. The rest of the workflow does not know which ran."""

import pytest
from aiida import orm
from ase.build import bulk
from fabricated import finished

from aiida_mctheat import api
from aiida_mctheat.data import PotentialData

ARGON = "lj/smooth/linear 7", "* * 0.0104 3.4"
RUN = {"supercell": [4, 4, 4], "equilibration": 4, "timestep": 15, "thermostat_time": 0.3}
NPT, NVT = {"interval": 1, "frames": 3}, {"interval": 0.6, "frames": 20}
REST = {"fit": {"cutoffs": [6.0, 4.5]}, "kappa": {"mesh": [4, 4, 4], "sigma": 0.15}}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:(npt|sample). the cell's volume has grown")
@pytest.mark.filterwarnings("ignore:fit. order 3 leaves .* unexplained")
@pytest.mark.filterwarnings("ignore:kappa. bands that meet on the zone boundary")
def test_dynamics_in_one_job_gives_what_its_two_jobs_give(code):
    atoms, sampler = bulk("Ar", a=5.3), {"sampler": "md", **RUN, **NVT, "npt": NPT}
    two, one = (
        api.run(atoms, api.Forces.from_lammps(*ARGON), 30, "fast", steps | REST, threads=1, progress=False)
        for steps in ({"md": RUN, "npt": NPT, "nvt": NVT}, {"sample": sampler})
    )
    # The mean cell is rounded between two jobs, so the two trajectories part a little.
    assert one.results[0].kappa_mean == pytest.approx(two.results[0].kappa_mean, rel=0.02)
    assert one.summaries[0]["atom_types"] == ["Ar"]
    inputs = {"structure": orm.StructureData(ase=atoms), "forces": PotentialData.from_lammps(*ARGON)}
    job = finished("sample", code=code("mctheat"), temperature=30, parameters=sampler, **inputs)
    assert job.outputs.structure.get_cell_volume() == pytest.approx(two.results[0].crystal.volume, rel=1e-3)
    assert (job.outputs.samples.summary["frames"], job.outputs.results["atom_types"]) == (20, ["Ar"])
