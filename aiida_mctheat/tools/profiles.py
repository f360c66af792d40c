"""An AiiDA profile, computer and codes for running on this machine."""

import logging
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from aiida import orm
from aiida.common.exceptions import AiidaException, NotExistent
from aiida.common.log import AIIDA_LOGGER
from aiida.manage.configuration import create_profile, get_config, load_profile
from aiida.plugins import BrokerFactory

from aiida_mctheat.calculations.flags import code_flags, split_command, with_flags
from aiida_mctheat.core import MctheatError, SettingsError
from aiida_mctheat.data import BornData
from aiida_mctheat.drivers import meter
from aiida_mctheat.tools import stopping

PROFILE = "mctheat"
COMPUTER = "mctheat-local"
POLL_WAITING, POLL_CAMPAIGN = 0.5, 2.0
"""Seconds between two looks at a job on this machine. Each look writes to the database, which in a long campaign would
take a quarter of a core at the faster pace."""


def find_executable(name: str, remedy: str = "install aiida-mctheat with pip") -> Path:
    """A program of this Python environment, or else one on the PATH."""
    found = shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
    if not found:
        raise MctheatError(f"the executable {name!r} is missing: {remedy}")
    return Path(found).absolute()


def find_lammps(command: str) -> tuple[Path, list[str]]:
    """The executable and its flags, which are tried on an empty script so that no job is spent on wrong ones."""
    name, flags = (command, []) if shutil.which(command) else split_command(command)
    executable = find_executable(name, "give its path with --lammps")
    if flags:
        words = [str(executable), *flags, "-in", "/dev/null", "-log", "none"]
        done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
        if done.returncode:
            lines = (done.stdout + done.stderr).strip().splitlines() or [f"status {done.returncode}"]
            reason = next((line for line in lines if line.startswith("ERROR")), lines[-1])
            raise SettingsError(f"{executable} does not start with the flags {shlex.join(flags)}: {reason}")
    return executable, flags


@stopping.deferred()  # half a profile could never be opened
def open_profile(name: str | None, create: bool = True) -> str:
    """Load the named profile, or our own, made on first use. Other profiles and the default are not touched.

    Without `create`, the default profile stands in for ours while there is none.
    """
    config = get_config(create=True)
    try:
        if name is None and PROFILE not in config.profile_names and not create:
            if not (name := config.default_profile_name):
                raise MctheatError("there is no AiiDA profile: make one with `verdi presto --use-zeromq`")
        elif name is None and PROFILE not in config.profile_names:
            first = not config.profile_names
            broker = "core.zeromq"
            storage: dict[str, Any] = {"storage_backend": "core.sqlite_dos", "storage_config": {}}
            storage |= {"broker_backend": broker, "broker_config": BrokerFactory(broker).get_default_config()}
            create_profile(config, name=PROFILE, email="aiida@localhost", **storage)
            config.set_option("runner.poll.interval", 1, scope=PROFILE)
            config.set_option("warnings.development_version", False, scope=PROFILE)
            if first:
                config.set_default_profile(PROFILE)
            config.store()
            click.echo(f"Created the AiiDA profile '{PROFILE}' in {config.dirpath}", err=True)
        return load_profile(name or PROFILE, allow_switch=True).name
    except AiidaException as error:
        raise MctheatError(f"the AiiDA profile {name or PROFILE!r} cannot be opened: {error}") from None


def local_code(executable: Path, profile: str, flags: Sequence[str] = ()) -> orm.InstalledCode:
    """The code for a program on this machine, stored on first use."""
    try:
        computer = orm.load_computer(COMPUTER)
    except NotExistent:
        workdir = str(Path(get_config().dirpath, "scratch", profile))
        computer = orm.Computer(COMPUTER, "localhost", "For `mctheat run`", "core.local", "core.direct", workdir)
        computer.store()
        computer.set_minimum_job_poll_interval(POLL_WAITING)
        computer.set_default_mpiprocs_per_machine(1)
        if launcher := shutil.which("mpirun", path=sysconfig.get_path("scripts")):  # the LAMMPS wheel's
            computer.set_mpirun_command([launcher, "-np", "{tot_num_mpiprocs}"])
    if not computer.is_configured:
        computer.configure(safe_interval=0, use_login_shell=False)
    codes = orm.QueryBuilder().append(orm.InstalledCode, filters={"dbcomputer_id": computer.pk}).all(flat=True)
    for code in codes:
        if Path(code.filepath_executable) == executable and code_flags(code) == list(flags):
            return code
    label = executable.name + (f"-{len(codes)}" if any(code.label == executable.name for code in codes) else "")
    code = orm.InstalledCode(computer=computer, filepath_executable=str(executable), label=label)
    return with_flags(code, flags).store()


def pace_polling(code: orm.AbstractCode, seconds: float) -> None:
    """Set how often AiiDA looks at the jobs of a code, if that is on our own computer and at one of our own paces."""
    computer = code.computer
    others = {POLL_WAITING, POLL_CAMPAIGN} - {seconds}
    if computer and computer.label == COMPUTER and computer.get_minimum_job_poll_interval() in others:
        computer.set_minimum_job_poll_interval(seconds)


def find_computer(label: str) -> orm.Computer:
    """A computer of the loaded profile."""
    try:
        return orm.Computer.collection.get(label=label)
    except NotExistent:
        known = ", ".join(computer.label for computer in orm.Computer.collection.all()) or "none"
        name, default = load_profile().name, get_config().default_profile_name
        remedy = "see `verdi computer setup`" if name == default else f"for verdi's default, add --profile {default}"
        raise MctheatError(f"the profile {name!r} has no computer {label!r} (it has {known}): {remedy}") from None


def find_code(name: str, computer: str) -> orm.AbstractCode:
    """A code that `mctheat setup` has registered."""
    find_computer(computer)
    try:
        return orm.load_code(f"{name}@{computer}")
    except (AiidaException, ValueError):
        raise MctheatError(f"there is no code {name}@{computer}: run `mctheat setup {computer}`") from None


def find_node(identifier: str) -> orm.Node:
    """The node with this number or UUID, in the loaded profile."""
    try:
        return orm.load_node(identifier)
    except (AiidaException, ValueError, OverflowError):
        name = load_profile().name
        raise MctheatError(f"{identifier} is neither a file nor a node of the profile {name!r}") from None


def find_born(source: str, structure: orm.StructureData) -> BornData:
    """The Born charges in a file, in a node, or among a process's outputs."""
    if Path(source).exists():
        return BornData.from_file(source, structure)
    node = find_node(source)
    found = node.outputs.born if isinstance(node, orm.ProcessNode) and "born" in node.outputs else node
    if not isinstance(found, BornData):
        raise MctheatError(f"node {source} holds no Born charges")
    return found


class _ProgressLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text, _, trace = record.getMessage().split("]: ", 1)[-1].partition("Traceback (most recent call last):")
        if record.exc_info:  # `verdi process report` has the whole of it
            text = f"{text}: {record.exc_info[1]}"
        text += "".join(trace.strip().splitlines()[-1:])
        meter.clear()
        changes = {"msg": text, "args": (), "exc_info": None, "exc_text": None}
        return super().format(logging.makeLogRecord(record.__dict__ | changes))


def _worth_showing(record: logging.LogRecord) -> bool:
    routine = "|run_process]", "|results]", "|inspect_process]", "not be cleaned"  # of AiiDA's restart work chain
    return record.levelno != logging.WARNING and not any(step in record.getMessage() for step in routine)


def show_progress() -> None:
    """Print the work chains' reports as short lines. Warnings are left for the summary, which has them all."""
    for handler in AIIDA_LOGGER.handlers:
        if isinstance(handler, logging.StreamHandler):
            handler.setFormatter(_ProgressLines("%(asctime)s  %(message)s", "%H:%M:%S"))
            handler.addFilter(_worth_showing)
