"""Jobs and restart work chains with no engine. A test says what happens in the folder of each job."""

import glob
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

from aiida import orm
from aiida.common import LinkType
from aiida.common.folders import Folder
from aiida.engine import ExitCode, ProcessState
from aiida.plugins import CalculationFactory, WorkflowFactory
from click.testing import CliRunner

from aiida_mctheat.cli.main import main


class Job:
    """A stored job, with its input files and its submit script in `folder`."""

    def __init__(self, name, **inputs):
        process = CalculationFactory(f"mctheat.{name}")(inputs=inputs, enable_persistence=False)
        self.node = process.node
        self.folder = Path(self.node.computer.get_workdir(), "no", "engine", self.node.uuid)
        self.folder.mkdir(parents=True)
        self._info = process.presubmit(Folder(self.folder))
        process.close()
        self.words = self._info.codes_info[0].cmdline_params
        self.script = (self.folder / "_aiidasubmit.sh").read_text()
        for uuid, source, target in self._info.local_copy_list:
            with orm.load_node(uuid).base.repository.as_path(source) as path:
                _copy(path, self.folder / target)
        for _, pattern, _ in self._info.remote_copy_list:
            for path in map(Path, glob.glob(pattern)):  # noqa: PTH207 (the pattern is absolute)
                _copy(path, self.folder / path.name)

    def run(self):
        """Run `mctheat` in this process, and any other program by the submit script."""
        if self.node.inputs.code.label == "mctheat":
            with chdir(self.folder):
                CliRunner().invoke(main, self.words, catch_exceptions=False)
        else:
            subprocess.run(["bash", "_aiidasubmit.sh"], cwd=self.folder, capture_output=True, timeout=100)
        return self

    def _retrieve(self, patterns, name):
        (target := self.folder.with_suffix(name)).mkdir()
        for path in {path for pattern in patterns for path in self.folder.glob(pattern)}:
            _copy(path, target / path.name)
        return str(target)

    def _create(self, outputs):
        for label, output in outputs.items():
            output.base.links.add_incoming(self.node, LinkType.CREATE, label)
            output.store()

    def parse(self):
        """The finished node, with what the parser makes of the files that the job asks back."""
        node = self.node
        retrieved = orm.FolderData(tree=self._retrieve(node.get_retrieve_list(), ".kept"))
        self._create(
            {"retrieved": retrieved, "remote_folder": orm.RemoteData(str(self.folder), computer=node.computer)}
        )
        parser = node.get_parser_class()(node)
        code = parser.parse(retrieved_temporary_folder=self._retrieve(node.get_retrieve_temporary_list(), ".read"))
        self._create(parser.outputs)
        node.set_process_state(ProcessState.FINISHED)
        node.set_exit_status(code.status)
        node.set_exit_message(code.message)
        return node


def _copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    (shutil.copytree if source.is_dir() else shutil.copyfile)(source, target)


def finished(name, **inputs):
    """The node of a job that has run."""
    return Job(name, **inputs).run().parse()


def says(text, file="_scheduler-stderr.txt"):
    """The fate of a job that leaves nothing but this text."""
    return lambda job: (job.folder / file).write_text(text + "\n")


class Restarts(NamedTuple):
    """The nodes of a restart work chain's jobs, and how it ended."""

    jobs: list
    exit_code: ExitCode

    @property
    def statuses(self):
        return [job.exit_status for job in self.jobs]

    def options(self, name):
        return [job.get_option(name) for job in self.jobs]


def restarted(name, *fates, **inputs):
    """Follow a restart work chain. Each fate is a function of a `Job`, and the last stands for all later jobs."""
    chain = WorkflowFactory(f"mctheat.{name}")(inputs={"job": inputs}, enable_persistence=False)
    chain.setup()
    chain.ctx.children, code = [], ExitCode()
    while chain.should_run_process() and not code.status:
        job = Job(name, **chain.ctx.inputs)
        fates[min(chain.ctx.iteration, len(fates) - 1)](job)
        chain.ctx.iteration += 1
        chain.ctx.children.append(job.parse())
        code = chain.inspect_process() or ExitCode()
    chain.close()
    return Restarts(chain.ctx.children, code)
