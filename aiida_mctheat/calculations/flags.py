"""LAMMPS' command-line flags, such as an accelerator's. They come from the code and from a job's `settings`."""

import re
import shlex
from collections.abc import Sequence
from typing import Any

from aiida import orm

from aiida_mctheat.core import SettingsError

ATTRIBUTE = "mctheat_flags"  # Of a code. An attribute cannot change, and is part of the hash of every job.
SETTING = "additional_cmdline_params"  # As in aiida-lammps.
RESERVED = re.compile(r"-(i|in|p|partition|sc|screen|ps|pscreen|h|help|sr|skiprun)")
"""These would change the script that runs, or hide the output that is parsed."""


def split_command(command: str) -> tuple[str, list[str]]:
    """The executable and the flags in a text such as `lmp -k on -sf kk`."""
    executable, *rest = re.split(r"\s+(?=-)", command.strip(), maxsplit=1)
    try:
        flags = shlex.split("".join(rest))
    except ValueError as error:
        raise SettingsError(f"the flags in {command!r} cannot be read: {error}") from None
    check_flags(executable, flags)
    return executable.strip("'\""), flags


def check_flags(executable: str, flags: Sequence[str]) -> None:
    """Raise `SettingsError` unless a job can run with these flags."""
    if reserved := [flag for flag in flags if RESERVED.fullmatch(flag)]:
        raise SettingsError(f"LAMMPS' flag {reserved[0]} cannot be given: the job sets its own input and output")
    if flags and executable.endswith("mctheat-lmp"):
        raise SettingsError(f"`mctheat-lmp` takes no flags, and is given {shlex.join(flags)}")


def code_flags(code: orm.AbstractCode) -> list[str]:
    """Those that a code was registered with."""
    return list(code.base.attributes.get(ATTRIBUTE, []))


def with_flags(code: orm.InstalledCode, flags: Sequence[str]) -> orm.InstalledCode:
    """Give flags to a code that is not stored yet."""
    if flags:
        code.base.attributes.set(ATTRIBUTE, list(flags))
        code.description = f"With the flags {shlex.join(flags)}"
    return code


def job_flags(inputs: Any) -> list[str]:
    """Those of a job's code and then of its `settings`, checked."""
    code, given = inputs.get("code"), inputs["settings"].get(SETTING, []) if "settings" in inputs else []
    if not isinstance(given, list) or not all(isinstance(word, str) for word in given):
        raise SettingsError(f"the setting {SETTING} must be a list of strings, such as ['-sf', 'omp'], not {given!r}")
    flags = [*(code_flags(code) if code else ()), *given]
    check_flags(str(getattr(code, "filepath_executable", "")), flags)
    return flags
