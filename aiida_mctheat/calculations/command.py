"""A job that runs one `mctheat` command on one HDF5 file."""

import json
from typing import Any, ClassVar

from aiida import orm
from aiida.common.datastructures import CalcInfo, CodeInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob

from aiida_mctheat.calculations.common import Allocation, allocation, define_job
from aiida_mctheat.core.settings import Settings


class CommandCalculation(CalcJob):
    """Stage the source and the settings, run `mctheat COMMAND`, and bring back one file."""

    COMMAND: ClassVar[str]
    SOURCE_PORT: ClassVar[str]
    RESULT_FILE = "result.h5"
    ERROR_FILE = "error.json"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_job(spec, f"mctheat.{cls.COMMAND}")
        spec.input("parameters", valid_type=orm.Dict, serializer=orm.to_aiida_type, help="The settings.")
        spec.inputs["metadata"]["options"]["input_filename"].default = "settings.json"
        spec.inputs["metadata"]["options"]["output_filename"].default = "mctheat.out"

    def get_settings(self) -> Settings:
        """The validated settings."""
        raise NotImplementedError

    def use_resources(self, code: CodeInfo, granted: Allocation) -> None:
        """Add to the command what makes it use the cores that the job has, and no more."""
        raise NotImplementedError

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        options, source = self.options, self.inputs[self.SOURCE_PORT]
        with folder.open(options.input_filename, "w") as stream:
            json.dump(self.get_settings().as_dict(), stream, indent=1)

        code = CodeInfo()
        code.code_uuid = self.inputs.code.uuid
        code.stdout_name = options.output_filename
        code.cmdline_params = [
            *(self.COMMAND, "source.h5", "--settings", options.input_filename),
            *("--output", self.RESULT_FILE, "--error-file", self.ERROR_FILE),
        ]
        self.use_resources(code, allocation(self))
        info = CalcInfo()
        info.codes_info = [code]
        info.local_copy_list = [(source.uuid, source.FILENAME, "source.h5")]
        info.retrieve_list = [options.output_filename, self.ERROR_FILE]
        info.retrieve_temporary_list = [self.RESULT_FILE]  # the output node keeps the only copy
        return info
