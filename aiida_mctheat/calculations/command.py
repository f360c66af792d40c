"""A job that runs one `mctheat` command."""

import json
from dataclasses import dataclass, field
from typing import Any, ClassVar

from aiida import orm
from aiida.common.datastructures import CalcInfo, CodeInfo
from aiida.common.folders import Folder

from aiida_mctheat import __version__
from aiida_mctheat.calculations.job import Job, validate_job
from aiida_mctheat.calculations.resources import allocation
from aiida_mctheat.core.settings import Settings
from aiida_mctheat.data import PotentialData, ReferenceData, to_crystal
from aiida_mctheat.forces.labels import to_text

Copies = list[tuple[orm.Node, str, str]]  # Of each file to stage: its node, its name there, and its path in the job.


def copies_of(node: PotentialData | ReferenceData, prefix: str = "") -> Copies:
    """The `copies` that stage all files of a potential or a reference."""
    return [(node, name, prefix + name) for name in node.filenames]


def copies_of_labels(inputs: Any) -> Copies:
    """The `copies` that stage the frames in a job's namespace `labels`."""
    return [(node, node.FILENAME, f"labels-{key}.extxyz") for key, node in sorted(inputs.get("labels", {}).items())]


@dataclass(frozen=True)
class Command:
    """What one job runs."""

    words: list[str]  # Its arguments, beside any structure, the settings, the threads and the file for errors.
    settings: Settings
    results: list[str]  # What the parser reads. It is not kept, since the output nodes hold it.
    copies: Copies = field(default_factory=list)
    texts: dict[str, str] = field(default_factory=dict)  # Further files to write, by path.


class CommandCalculation(Job):
    """Stage the files and the settings, and run the command `NAME` on the cores that the job has, and no more."""

    SHARED_FOLDER = "../../.."
    """Jobs run three levels under the computer's working folder. What they keep there outlives any of them."""
    SAVED_FOLDER: ClassVar[str | None] = None  # Where the command keeps its work, if it keeps any.
    USES_MPI = False
    STRUCTURE_FILE = "structure.extxyz"
    ERROR_FILE = "error.json"
    RESULT_FILE = "result.h5"
    SUMMARY_FILE = "summary.json"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.inputs["metadata"]["options"]["input_filename"].default = "settings.json"
        spec.inputs["metadata"]["options"]["output_filename"].default = "mctheat.out"
        spec.inputs.validator = validate_job
        if cls.SAVED_FOLDER:
            text = "For a containerised code: an earlier job with the same inputs, whose saved work is copied."
            spec.input("parent_folder", valid_type=orm.RemoteData, required=False, help=text)

    @classmethod
    def needs_parent(cls, code: orm.AbstractCode) -> bool:
        """A container sees nothing but the job's own folder."""
        return bool(cls.SAVED_FOLDER) and isinstance(code, orm.ContainerizedCode)

    @property
    def saved_path(self) -> str:
        """`SAVED_FOLDER`, from the job's folder."""
        own = self.needs_parent(self.inputs.code) or "parent_folder" in self.inputs
        return f"{'.' if own else self.SHARED_FOLDER}/{self.SAVED_FOLDER}"

    def store(self, forces: orm.Data) -> str:
        """The folder for the labels of a source of forces."""
        return f"{self.saved_path}/{self.inputs.code.uuid}/{forces.base.caching.compute_hash()}"

    def get_command(self) -> Command:
        raise NotImplementedError

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        options, command = self.options, self.get_command()
        granted = allocation(options, self.inputs.code, self.node.computer)
        texts = {**command.texts, options.input_filename: json.dumps(command.settings.as_dict(), indent=1)}
        words = [self.NAME.replace("_", "-")]
        if "structure" in self.inputs:
            texts[self.STRUCTURE_FILE] = to_text([to_crystal(self.inputs.structure).to_atoms()])
            words.append(self.STRUCTURE_FILE)
        for path, text in texts.items():
            parent, _, name = path.rpartition("/")
            with folder.get_subfolder(parent or ".", create=True).open(name, "w") as stream:
                stream.write(text)

        code = CodeInfo()
        code.code_uuid = self.inputs.code.uuid
        code.stdout_name = options.output_filename
        code.withmpi = granted.with_mpi and (self.USES_MPI or granted.ranks == 1)
        threads = granted.cores_in_rank if code.withmpi else granted.cores_in_machine
        words += [*command.words, "--settings", options.input_filename, "--threads", str(threads)]
        code.cmdline_params = ["--expect-version", __version__, *words, "--error-file", self.ERROR_FILE]
        info = CalcInfo()
        info.codes_info, info.append_text = [code], self.TIMES
        info.local_copy_list = [(node.uuid, name, path) for node, name, path in command.copies]
        # As a pattern, it may match nothing: the parent may have saved nothing.
        info.remote_copy_list = self.carried_files(f"{self.SAVED_FOLDER}*")
        info.retrieve_list = [options.output_filename, self.ERROR_FILE]
        info.retrieve_temporary_list = list(command.results)
        return info
