"""Molecular dynamics in LAMMPS as calculation jobs."""

from functools import partial
from types import ModuleType
from typing import Any, ClassVar

from aiida import orm
from aiida.common.datastructures import CalcInfo
from aiida.common.folders import Folder
from aiida_lammps.calculations.raw import LammpsRawCalculation

from aiida_mctheat.calculations import common
from aiida_mctheat.calculations.flags import job_flags
from aiida_mctheat.calculations.job import Job, validate_job
from aiida_mctheat.calculations.resources import allocation, grant
from aiida_mctheat.core import SettingsError
from aiida_mctheat.data import FramesData, PotentialData, SamplesData, to_crystal
from aiida_mctheat.md_transport import runs
from aiida_mctheat.md_transport.settings import HeatSettings
from aiida_mctheat.sampling.dynamics import resume, script
from aiida_mctheat.sampling.dynamics.settings import MdSettings

PROGRESS = "OUT_OF_TIME", "INTERRUPTED", "NOT_SETTLED", "UNSTABLE_DYNAMICS"
"""The next job has other inputs after these, so they stay in the cache, and lead to it there."""
BEAD_LOGS = "screen.*"


def check_ranks(inputs: Any) -> None:
    """Raise `SettingsError` unless a job's code can run its beads, and its resources give each as many ranks."""
    beads = inputs["parameters"].get_dict().get("beads", 1)
    if beads > 1 and str(getattr(inputs.get("code"), "filepath_executable", "")).endswith("mctheat-lmp"):
        raise SettingsError("`mctheat-lmp` runs no path integrals: use a POD, or a LAMMPS with an MTP pair style")
    resources = inputs.get("metadata", {}).get("options", {}).get("resources")
    computer = getattr(inputs.get("code"), "computer", None)
    if resources and computer and (ranks := grant(resources, computer).get_tot_num_mpiprocs()) % beads:
        raise SettingsError(f"{beads} beads need a multiple of {beads} MPI ranks, and the resources give {ranks}")


class RunCalculation(Job, LammpsRawCalculation):
    """A run that saves its state as it goes, and stops before its wall time ends."""

    CACHE_VERSION = 5
    SETTINGS: ClassVar[type[MdSettings | HeatSettings]]
    WRITER: ClassVar[ModuleType]  # The module whose `input_files` writes the scripts.

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, help="The cell that the supercell repeats.")
        spec.input("potential", valid_type=PotentialData)
        common.define_temperature(spec)
        common.define_parameters(spec, lambda values: cls.SETTINGS(**values))
        main = partial(orm.SinglefileData.from_string, script.MAIN_SCRIPT, filename=cls.FILENAME_INPUT)
        text = "The script that includes system.lmp and dynamics.lmp. Replace it to add commands around them."
        spec.input("script", valid_type=orm.SinglefileData, default=main, help=text)
        text = "An earlier job of the same run, to go on from. Only the run's lengths may differ."
        spec.input("parent_folder", valid_type=orm.RemoteData, required=False, help=text)
        for cause in PROGRESS:
            spec.exit_code(common.EXIT_STATUS[cause], f"ERROR_{cause}", message="{message}")

    @classmethod
    def needs_parent(cls, code: orm.AbstractCode) -> bool:
        return True

    @classmethod
    def get_settings(cls, inputs: Any) -> MdSettings | HeatSettings:
        """The settings in a job's inputs."""
        return cls.SETTINGS(**inputs["parameters"].get_dict())

    @classmethod
    def check(cls, inputs: Any) -> None:
        """Raise our errors unless the structure, the potential and the settings go together."""
        job_flags(inputs)
        if all(name in inputs for name in ("structure", "potential", "temperature")):
            crystal, potential = to_crystal(inputs["structure"]), inputs["potential"].get_potential()
            potential.check(crystal)
            (settings := cls.get_settings(inputs)).build(crystal)
            if isinstance(settings, HeatSettings):
                runs.check_run(potential, settings, inputs["temperature"].value)
            check_ranks(inputs)

    @classmethod
    def validate_inputs(cls, value: Any, ctx: Any) -> str | None:
        refusal = validate_job(value, ctx) or super().validate_inputs(value, ctx)
        return refusal or common.validator(cls.check)(value, ctx)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        info: Any = super().prepare_for_submission(folder)
        potential, settings = self.inputs.potential, self.get_settings(self.inputs)
        granted = allocation(self.options, self.inputs.code, self.node.computer)
        run = to_crystal(self.inputs.structure), potential.get_potential(), settings, self.inputs.temperature.value
        for name, text in self.WRITER.input_files(*run, self.options.get("max_wallclock_seconds")).items():
            with folder.open(name, "w") as stream:
                stream.write(text)
        (code,), info.append_text = info.codes_info, self.TIMES
        code.cmdline_params = [*job_flags(self.inputs), "-in", self.options.input_filename]
        code.withmpi = granted.with_mpi
        if (beads := getattr(settings, "beads", 1)) > 1:
            code.cmdline_params += ["-partition", f"{beads}x{max(1, granted.ranks // beads)}", "-plog", "none"]
            info.retrieve_list.append(BEAD_LOGS)
        info.local_copy_list = [(potential.uuid, name, name) for name in potential.filenames]
        info.remote_copy_list = self.carried_files(resume.STATE_FILES, resume.RECORD_FILES)
        info.retrieve_list.append(resume.PROGRESS_FILE)
        info.retrieve_temporary_list = [resume.RECORD_FILES]
        return info


class MdCalculation(RunCalculation):
    """Run Langevin dynamics. NPT gives the mean structure, and NVT the samples for a fit."""

    NAME = "md"
    SETTINGS = MdSettings
    WRITER: ClassVar[ModuleType] = script

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.output("structure", valid_type=orm.StructureData, required=False, help="NPT: the symmetrised mean.")
        spec.output("samples", valid_type=SamplesData, required=False, help="NVT: displacements and forces.")
        spec.output("frames", valid_type=FramesData, required=False, help="Exploring: the sane frames.")


class HeatCalculation(RunCalculation):
    """One run of AEMD or of Green–Kubo."""

    NAME = "heat"
    SETTINGS = HeatSettings
    WRITER: ClassVar[ModuleType] = runs

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.output("signal", valid_type=orm.ArrayData, help="Against `time`, the `difference` or the `integrals`.")
