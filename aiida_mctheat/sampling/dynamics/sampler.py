"""NPT for the mean structure and then NVT for the frames, in one process. Under AiiDA each may be a job of its own."""

import contextlib
import shutil
from functools import partial
from pathlib import Path
from typing import Any, Literal

from ase import Atoms
from ase.data import atomic_numbers
from pydantic import Field

from aiida_mctheat.core.arrays import stage
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import MctheatError, SettingsError
from aiida_mctheat.core.ifc import Samples
from aiida_mctheat.forces.labelling import Labeller, LabellingError
from aiida_mctheat.forces.lammps.driver import NO_PAIRS, run_with
from aiida_mctheat.forces.lammps.library import run_apart
from aiida_mctheat.forces.lammps.potential import RESERVED, Potential
from aiida_mctheat.forces.lammps.source import LammpsSource
from aiida_mctheat.forces.source import ForceSource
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

    def check(self, source: ForceSource) -> None:
        if not source.MOVES_ATOMS:
            raise SettingsError(
                "dynamics takes its forces from a LAMMPS potential, a model or an ASE calculator: choose the "
                "stochastic sampler, or train a potential"
            )
        if self.beads > 1:
            raise SettingsError("dynamics in one process takes no 'beads': the stochastic sampler has quantum nuclei")

    def _runs(self) -> tuple[MdSettings, MdSettings]:
        shared = self.model_dump(exclude={"sampler", "npt"})
        return MdSettings(**{**shared, **self.npt, "ensemble": "npt"}), MdSettings(**shared)

    def expected_calls(self) -> int:
        return sum(run.steps[-1] for run in self._runs())

    def sample(self, crystal: Crystal, temperature: float, forces: Labeller) -> tuple[Samples, dict[str, Any]]:
        self.check(forces.source)
        npt, nvt = self._runs()
        mean, first = _run(crystal, npt, temperature, forces, partial(analysis.mean_crystal, source=forces.source))
        samples, second = _run(mean, nvt, temperature, forces, analysis.nvt_samples)
        return samples, {**first, **second, "warnings": first["warnings"] + second["warnings"]}


def _run(crystal: Crystal, settings: MdSettings, temperature: float, forces: Any, analyse: Any) -> Any:
    own = isinstance(forces.source, LammpsSource)
    potential = Potential(**forces.source.potential) if own else Potential(NO_PAIRS, ["* *"], elements=crystal.elements)
    potential = potential.in_folder(forces.folder)
    folder = forces.folder / f"mctheat-{settings.ensemble}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for path in forces.folder.iterdir():
        if path.is_file() and not RESERVED.fullmatch(path.name):
            (folder / path.name).symlink_to(path.resolve())
    for _ in range(1 + MOST_EXTENSIONS):
        script.write(folder, script.input_files(crystal, potential, settings, temperature))
        if own:
            with stage(forces.progress, settings.ensemble):
                run_apart(script.MAIN_SCRIPT, folder)
        else:
            _run_calculator(folder, crystal, settings, forces)
        found, summary = analyse(folder, crystal, settings, temperature)
        if "run_on" not in summary:
            return found, summary
        settings = settings.updated(**summary["run_on"])
    raise MctheatError(summary["unsettled"])


def _run_calculator(folder: Path, crystal: Crystal, settings: MdSettings, forces: Labeller) -> None:
    """LAMMPS moves the atoms in `folder`, and the source gives their forces in the present one."""
    evaluator, home, first = forces.evaluator, Path.cwd(), forces.calls
    moments = settings.build(crystal).crystal.magnetic_moments

    def engine(atoms: Atoms) -> dict[str, Any]:
        atoms.set_initial_magnetic_moments(moments)
        forces.progress(settings.ensemble, min(forces.calls - first, settings.steps[-1]), settings.steps[-1])
        forces.calls += 1
        try:
            with contextlib.chdir(home):
                label = evaluator.label(atoms)
        except Exception as error:  # any calculator's
            raise LabellingError(f"the forces of a step failed ({type(error).__name__}: {error})") from None
        if label.stress is None:
            raise SettingsError("dynamics needs the stress, which this calculator does not give")
        return label._asdict()

    (folder / "input.in").write_text(script.MAIN_SCRIPT)
    with contextlib.chdir(folder):
        run_with(engine, [atomic_numbers[element] for element in crystal.elements], Path("input.in"))
