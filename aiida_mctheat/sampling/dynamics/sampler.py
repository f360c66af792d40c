"""NPT for the mean structure and then NVT for the frames, in one process. Under AiiDA each may be a job of its own."""

import shutil
from typing import Any, Literal

from pydantic import Field

from aiida_mctheat.core.arrays import stage
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import MctheatError, SettingsError
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.lammps.library import run_apart
from aiida_mctheat.forces.lammps.potential import RESERVED, Potential
from aiida_mctheat.forces.lammps.source import LammpsSource
from aiida_mctheat.sampling.dynamics import analysis, script
from aiida_mctheat.sampling.dynamics.settings import MdSettings
from aiida_mctheat.sampling.sampler import Sampler

MOST_EXTENSIONS = 6
"""Of a run that has not settled."""


class Dynamics(MdSettings, Sampler):
    """The settings of NVT, and under `npt` those in which NPT differs."""

    sampler: Literal["md"] = "md"
    ensemble: Literal["nvt"] = "nvt"
    npt: dict[str, Any] = Field(default_factory=dict)

    def sample(self, crystal: Crystal, temperature: float, forces: Labeller) -> tuple[Samples, dict[str, Any]]:
        if not isinstance(forces.source, LammpsSource) or self.beads > 1:
            raise SettingsError("dynamics in one process takes a LAMMPS potential, and no 'beads'")
        shared = self.model_dump(exclude={"sampler", "npt"})
        npt = MdSettings(**{**shared, **self.npt, "ensemble": "npt"})
        mean, first = _run(crystal, npt, temperature, forces, analysis.mean_crystal)
        samples, second = _run(mean, MdSettings(**shared), temperature, forces, analysis.nvt_samples)
        return samples, {**second, "warnings": first["warnings"] + second["warnings"]}


def _run(crystal: Crystal, settings: MdSettings, temperature: float, forces: Any, analyse: Any) -> Any:
    potential = Potential(**forces.source.potential).in_folder(forces.folder)
    folder = forces.folder / f"mctheat-{settings.ensemble}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for path in forces.folder.iterdir():
        if path.is_file() and not RESERVED.fullmatch(path.name):
            (folder / path.name).symlink_to(path.resolve())
    for _ in range(1 + MOST_EXTENSIONS):
        script.write(folder, script.input_files(crystal, potential, settings, temperature))
        with stage(forces.progress, settings.ensemble):
            run_apart(script.MAIN_SCRIPT, folder)
        found, summary = analyse(folder, crystal, settings, temperature)
        if "run_on" not in summary:
            return found, summary
        settings = settings.updated(**summary["run_on"])
    raise MctheatError(summary["unsettled"])
