"""Dynamics from this process: one run of LAMMPS, and the sampler that makes one of NPT and then one of NVT."""

import contextlib
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

from ase import Atoms
from ase.data import atomic_numbers
from pydantic import Field

from aiida_mctheat.core import SettingsError, stage
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.forces.labelling import Labeller, LabellingError
from aiida_mctheat.forces.lammps.driver import NO_PAIRS, run_with
from aiida_mctheat.forces.lammps.library import output_apart
from aiida_mctheat.forces.lammps.log import UnstableDynamicsError, check_log
from aiida_mctheat.forces.lammps.potential import RESERVED, Potential
from aiida_mctheat.forces.lammps.source import LammpsSource
from aiida_mctheat.forces.source import ForceSource
from aiida_mctheat.sampling.dynamics import analysis, script
from aiida_mctheat.sampling.dynamics.settings import MOST_EXTENSIONS, MOST_HALVINGS, MdSettings
from aiida_mctheat.sampling.relaxation import NotSettledError
from aiida_mctheat.sampling.sampler import Sampled, Sampler

T = TypeVar("T")


class Dynamics(MdSettings, Sampler):
    """The settings of NVT, and under `npt` those in which NPT differs."""

    sampler: Literal["md"] = "md"
    ensemble: Literal["nvt"] = "nvt"
    npt: dict[str, Any] = Field(default_factory=dict)

    def check(self, source: ForceSource) -> None:
        if not source.MOVES_ATOMS:
            sources = "a LAMMPS potential, a model or an ASE calculator"
            advice = "choose the canonical sampler, or train a potential"
            raise SettingsError(f"dynamics takes its forces from {sources}: {advice}")
        if self.beads > 1:
            raise SettingsError("dynamics in one process takes no 'beads': the canonical sampler has quantum nuclei")

    def _runs(self) -> tuple[MdSettings, MdSettings]:
        shared = self.model_dump(exclude={"sampler", "npt"})
        return MdSettings(**{**shared, **self.npt, "ensemble": "npt"}), MdSettings(**shared)

    def expected_calls(self) -> int:
        return sum(run.steps[-1] for run in self._runs())

    def sample(self, crystal: Crystal, temperature: float, forces: Labeller) -> Sampled:
        self.check(forces.source)
        npt, nvt = self._runs()
        mean, first = Run(crystal, npt, temperature, forces).mean_cell()
        samples, second = Run(mean, nvt, temperature, forces).frames()
        return samples, {**first, **second, "warnings": first["warnings"] + second["warnings"]}


class Run:
    """A run in a new `folder` under that of the forces. If its `settings` are lengthened, it goes on where it ended."""

    def __init__(self, crystal: Crystal, settings: MdSettings, temperature: float, forces: Labeller) -> None:
        self.crystal, self.settings, self._temperature, self._forces = crystal, settings, temperature, forces
        self.folder = Path(tempfile.mkdtemp(prefix=f"mctheat-{settings.ensemble}-", dir=forces.folder))
        self._start_afresh()

    def _start_afresh(self) -> None:
        shutil.rmtree(self.folder)
        self.folder.mkdir()
        for path in self._forces.folder.iterdir():
            if path.is_file() and not RESERVED.fullmatch(path.name):
                (self.folder / path.name).symlink_to(path.resolve())

    def advance(self) -> str | None:
        """Run to the end. Returns LAMMPS' output if it had the forces, and raises its errors itself otherwise."""
        source = self._forces.source
        potential = Potential(NO_PAIRS, ["* *"], elements=self.crystal.elements)
        if isinstance(source, LammpsSource):
            potential = Potential(**source.potential)
        potential = potential.in_folder(self._forces.folder)
        script.write(self.folder, script.input_files(self.crystal, potential, self.settings, self._temperature))
        if not isinstance(source, LammpsSource):
            self._run_calculator()
            return None
        with stage(self._forces.progress, self.settings.ensemble):
            return output_apart(script.MAIN_SCRIPT, self.folder)

    def mean_cell(self) -> tuple[Crystal, analysis.Summary]:
        """That of NPT."""
        return self._settle(partial(analysis.mean_crystal, source=self._forces.source))

    def frames(self) -> Sampled:
        """Those of NVT."""
        return self._settle(analysis.nvt_samples)

    def _settle(self, analyse: Callable[..., tuple[T, analysis.Summary]]) -> tuple[T, analysis.Summary]:
        """Cure what the work chain of a job would: run on until it has settled, and halve a step that blows up."""
        extensions = halvings = 0
        while True:
            try:
                if (log := self.advance()) is not None:
                    check_log(log)
                found, summary = analyse(self.folder, self.crystal, self.settings, self._temperature)
            except UnstableDynamicsError:
                if (halvings := halvings + 1) > MOST_HALVINGS:
                    raise
                self.settings = self.settings.updated(timestep=self.settings.timestep / 2)
                self._start_afresh()
                continue
            if "run_on" not in summary:
                return found, summary
            if (extensions := extensions + 1) > MOST_EXTENSIONS:
                raise NotSettledError(summary["unsettled"])
            self.settings = self.settings.updated(**summary["run_on"])

    def _run_calculator(self) -> None:
        """LAMMPS moves the atoms in the run's folder, and the source gives their forces in the present one."""
        forces, settings = self._forces, self.settings
        evaluator, home, first = forces.evaluator, Path.cwd(), forces.calls
        moments = settings.build(self.crystal).crystal.magnetic_moments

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

        (self.folder / "input.in").write_text(script.MAIN_SCRIPT)
        with contextlib.chdir(self.folder):
            run_with(engine, [atomic_numbers[element] for element in self.crystal.elements], Path("input.in"))
