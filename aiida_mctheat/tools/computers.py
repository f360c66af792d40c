"""Register the codes of a computer, and check that they can do their work there."""

import json
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from aiida import orm
from aiida.common.escaping import escape_for_bash
from aiida.transports import Transport

from aiida_mctheat import __version__
from aiida_mctheat.calculations.flags import code_flags, split_command, with_flags
from aiida_mctheat.calculations.resources import LIMIT_PROPERTY, PARALLEL_ENV_PROPERTY
from aiida_mctheat.core import MctheatError, MissingExecutableError, SettingsError
from aiida_mctheat.core.runtime.machine import is_compatible

NEEDED_FIXES = "gjf", "press/langevin", "store/force", "halt", "langevin", "temp/csvr"
USEFUL_STYLES = {"pimd/langevin": "path integrals", "pod": "trained POD potentials"}
PATIENCE = 120  # Seconds for each command.


class Finding(NamedTuple):
    """One check, whose `state` is `ok`, `note` or `FAIL`."""

    state: str
    subject: str
    text: str


@contextmanager
def _connected(computer: orm.Computer) -> Iterator[Transport]:
    try:
        transport = computer.get_transport()
        transport.open()
    except Exception as error:  # each transport has its own
        raise MctheatError(f"{computer.label} cannot be reached ({type(error).__name__}: {error})") from None
    with closing(transport):
        yield transport


def _run(transport: Transport, preparations: Sequence[str], command: str) -> tuple[bool, str]:
    """Whether a command succeeds after some lines of shell, and its output, or else the end of its errors."""
    status, output, errors = transport.exec_command_wait("\n".join([*preparations, command]))
    last = [line for line in (errors.strip() or output).splitlines() if line.strip()][-1:]
    return not status, (last or [f"status {status}"])[0][:300] if status else output


def describe_queue(computer: orm.Computer, wallclock_limit: int | None, parallel_env: str | None) -> None:
    """Note on a computer what its jobs may ask for. None changes nothing, and a limit of zero is removed."""
    if parallel_env is not None:
        keys = computer.get_scheduler().job_resource_class.get_valid_keys()
        if "parallel_env" not in keys or computer.scheduler_type == "core.lsf":  # there the word means a list of hosts
            raise SettingsError(f"--parallel-env is for SGE, and {computer.label} has {computer.scheduler_type}")
        computer.set_property(PARALLEL_ENV_PROPERTY, parallel_env)
    if wallclock_limit is not None:
        computer.set_property(LIMIT_PROPERTY, wallclock_limit or None)


def register_codes(computer: orm.Computer, paths: dict[str, str], prepend_text: str) -> list[orm.InstalledCode]:
    """Store a code for each label, whose executable is a path there or a name on its PATH, with any flags after it.

    A code that is the same already is kept. Another with its label is renamed and hidden, since jobs may have used it.
    """
    found: dict[str, tuple[str, list[str]]] = {}
    preparations = [computer.get_prepend_text(), prepend_text]
    with _connected(computer) as transport:

        def locate(path: str) -> str | None:
            works, text = _run(transport, preparations, f"command -v {shlex.quote(path)}")
            return text.split("\n")[-2] if works and text.split("\n")[-2].startswith("/") else None

        for label, command in paths.items():
            path, flags = locate(command), list[str]()
            if not path:
                command, flags = split_command(command)
                path = locate(command)
            if path:
                found[label] = path, flags
            elif label != "mctheat-lmp":  # that one is for Moment Tensor Potentials alone
                advice = "see --bin and --prepend-text"
                raise MissingExecutableError(f"{computer.label} has no executable {command}: {advice}")
    codes = []
    for label, (path, flags) in found.items():
        filters, code = {"label": label, "dbcomputer_id": computer.pk}, None
        query = orm.QueryBuilder().append((orm.InstalledCode, orm.ContainerizedCode), filters=filters)
        for old in query.all(flat=True):
            same = (str(old.filepath_executable), old.prepend_text, code_flags(old)) == (path, prepend_text, flags)
            if same and not code and not isinstance(old, orm.ContainerizedCode):
                code = old
            else:
                old.label, old.is_hidden = f"{label}-{old.pk}", True
        arguments: dict[str, Any] = {"filepath_executable": path, "label": label, "prepend_text": prepend_text}
        codes.append(code or with_flags(orm.InstalledCode(computer=computer, **arguments), flags).store())
    return codes


def _verdict(subject: str, works: bool, if_so: str, if_not: str) -> Finding:
    return Finding("ok", subject, if_so) if works else Finding("FAIL", subject, if_not)


def _mctheat(works: bool, text: str) -> Finding:
    found = re.search(r'\{"version".*\}', text)
    if not (works and found):
        return Finding("FAIL", "mctheat", f"it does not run: {text}")
    facts = json.loads(found[0])
    if facts["version"] == __version__:
        return Finding("ok", "mctheat", f"{__version__} on Python {facts['python']}")
    close = is_compatible(facts["version"])
    return Finding("note" if close else "FAIL", "mctheat", f"version {facts['version']} there, and {__version__} here")


def _lammps(works: bool, text: str, pair_styles: Sequence[str]) -> Iterator[Finding]:
    version = re.search(r"Massively Parallel Simulator - (.*)", text)
    if not (works and version):
        yield Finding("FAIL", "LAMMPS", f"it does not run: {text[-300:]}")
        return
    yield Finding("ok", "LAMMPS", version[1].strip())
    fixes = "".join(re.findall(r"\* Fix styles:?(.*?)\n\*", text, re.DOTALL)).split()
    pairs = "".join(re.findall(r"\* Pair styles:?(.*?)\n\*", text, re.DOTALL)).split()
    missing = [f"fix {name}" for name in NEEDED_FIXES if name not in fixes]
    missing += [f"pair_style {name}" for name in pair_styles if name not in pairs]
    yield _verdict("styles", not missing, "all that are needed", f"it lacks {', '.join(missing)}")
    for name, use in USEFUL_STYLES.items():
        if name not in fixes + pairs:
            yield Finding("note", "styles", f"it lacks {name}, for {use}")


def _flags(works: bool, text: str, flags: Sequence[str]) -> Finding:
    if works:
        return Finding("ok", "flags", shlex.join(flags))
    if re.search(r"without \S+ (package )?installed|Invalid command-line", text):
        return Finding("FAIL", "flags", text)
    return Finding("note", "flags", f"{shlex.join(flags)} fail on the login node, which may lack the device: {text}")


def examine(lammps: orm.AbstractCode, mctheat: orm.AbstractCode, pair_styles: Sequence[str]) -> Iterator[Finding]:
    """Try the scheduler, the two executables and the MPI launcher, from the machine that AiiDA logs in to."""
    computer: Any = mctheat.computer
    counts = {"tot_num_mpiprocs": 2, "num_machines": 1, "num_mpiprocs_per_machine": 2}
    with _connected(computer) as transport:

        def run(code: Any, *words: str, launcher: Sequence[str] = ()) -> tuple[bool, str]:
            # A container's engine is quoted as in a job, where it may name $PWD.
            engine = [escape_for_bash(w, computer.get_use_double_quotes()) for w in code.get_prepend_cmdline_params()]
            own = shlex.join([str(code.filepath_executable), *words])
            if code.wrap_cmdline_params:
                own = shlex.quote(own)
            command = " ".join(["timeout", str(PATIENCE), shlex.join(launcher), *engine, own])
            return _run(transport, [computer.get_prepend_text(), code.prepend_text], command)

        yield Finding("ok", "connection", f"{computer.transport_type} to {computer.hostname}")
        try:
            scheduler = computer.get_scheduler()
            scheduler.set_transport(transport)
            scheduler.get_jobs(user=transport.whoami() if scheduler.get_feature("can_query_by_user") else None)
            yield Finding("ok", "scheduler", computer.scheduler_type)
        except Exception as error:  # each scheduler has its own
            yield Finding("FAIL", "scheduler", " ".join(str(error).split())[:300])
        yield _mctheat(*run(mctheat, "info"))
        yield from _lammps(*run(lammps, "-h"), pair_styles)
        if flags := code_flags(lammps):
            yield _flags(*run(lammps, *flags, "-in", "/dev/null", "-log", "none"), flags)

        template = computer.get_mpirun_command()
        launcher = [re.sub(r"\{(\w+)\}", lambda name: str(counts.get(name[1], 1)), word) for word in template]
        advice = f"With one rank a job it does not matter; for more, {' '.join(launcher)!r} must be its MPI's launcher"
        works, text = run(mctheat, "info", launcher=launcher)
        yield _verdict("MPI, mctheat", works and '"ranks": 2' in text, "two ranks", f"{text.strip()[-300:]}. {advice}")
        quiet = "-in", "/dev/null", "-log", "none", "-plog", "none", "-pscreen", "none"
        works, text = run(lammps, "-partition", "2x1", *quiet, launcher=launcher)
        yield _verdict("MPI, LAMMPS", works, "two ranks", f"{text}. {advice}")
