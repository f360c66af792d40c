"""NPT or NVT molecular dynamics in LAMMPS as a calculation job."""

from typing import Any

from aiida import orm
from aiida.common.datastructures import CalcInfo
from aiida.common.folders import Folder
from aiida.engine.processes.calcjobs.calcjob import validate_calc_job
from aiida_lammps.calculations.raw import LammpsRawCalculation

from aiida_mctheat.calculations.common import allocation, define_job, define_parameters, define_temperature, validator
from aiida_mctheat.data.frames import FramesData
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.results import SamplesData
from aiida_mctheat.data.structure import to_crystal
from aiida_mctheat.md import script
from aiida_mctheat.md.settings import MdSettings
from aiida_mctheat.protocols import ANY_TEMPERATURE


def main_script() -> orm.SinglefileData:
    """The default of the `script` port."""
    return orm.SinglefileData.from_string(script.MAIN_SCRIPT, filename=LammpsRawCalculation.FILENAME_INPUT)


@validator
def validate_system(inputs: Any) -> None:
    """The potential must cover the structure."""
    if "structure" in inputs and "potential" in inputs:
        inputs["potential"].get_potential().check(to_crystal(inputs["structure"]))


class MdCalculation(LammpsRawCalculation):
    """Run Langevin dynamics. NPT gives the mean structure, and NVT the samples for a fit."""

    CACHE_VERSION = 1

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_job(spec, "mctheat.md")
        spec.input("structure", valid_type=orm.StructureData, help="The cell that the supercell repeats.")
        spec.input("potential", valid_type=PotentialData)
        define_temperature(spec)
        define_parameters(spec, lambda values: MdSettings.at(ANY_TEMPERATURE, values))
        spec.input(
            "script",
            valid_type=orm.SinglefileData,
            default=main_script,
            help="The script that includes system.lmp and dynamics.lmp. Replace it to add commands around them.",
        )
        spec.output("structure", valid_type=orm.StructureData, required=False, help="NPT: the symmetrised mean.")
        spec.output("samples", valid_type=SamplesData, required=False, help="NVT: displacements and forces.")
        spec.output("frames", valid_type=FramesData, required=False, help="Exploring: the sane frames.")

    @classmethod
    def validate_inputs(cls, value: Any, ctx: Any) -> str | None:
        return validate_calc_job(value, ctx) or super().validate_inputs(value, ctx) or validate_system(value, ctx)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        info = super().prepare_for_submission(folder)
        potential = self.inputs.potential
        settings = MdSettings.at(self.inputs.temperature.value, self.inputs.parameters.get_dict())
        files = script.input_files(to_crystal(self.inputs.structure), potential.get_potential(), settings)
        for name, text in files.items():
            with folder.open(name, "w") as stream:
                stream.write(text)
        info.codes_info[0].withmpi = allocation(self).with_mpi
        info.local_copy_list = [(potential.uuid, name, name) for name in potential.filenames]
        info.retrieve_temporary_list = [script.FRAMES_FILE, script.MEANS_FILE]
        return info
