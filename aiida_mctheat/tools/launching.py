"""Find the codes of a workflow, and run it in this process."""

import shlex
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from aiida.manage.caching import enable_caching

from aiida_mctheat.calculations.flags import split_command
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.drivers import meter
from aiida_mctheat.tools import profiles, stopping
from aiida_mctheat.tools.board import Board
from aiida_mctheat.tools.runner import ForegroundRunner


def _find_lammps(command: str) -> tuple[Path, list[str]]:
    """The executable and its flags, which are tried on an empty script so that no job is spent on wrong ones."""
    name, flags = (command, []) if shutil.which(command) else split_command(command)
    executable = profiles.find_executable(name, "give its path with --lammps")
    if flags:
        words = [str(executable), *flags, "-in", "/dev/null", "-log", "none"]
        done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
        if done.returncode:
            lines = (done.stdout + done.stderr).strip().splitlines() or [f"status {done.returncode}"]
            reason = next((line for line in lines if line.startswith("ERROR")), lines[-1])
            raise SettingsError(f"{executable} does not start with the flags {shlex.join(flags)}: {reason}")
    return executable, flags


def find_codes(lammps: str | None, computer: str | None, mtp: bool, profile: str) -> list[Any]:
    """The codes of LAMMPS and of mctheat, on a computer or else on this machine. `lammps` may end in flags."""
    if computer:
        return [profiles.find_code(name, computer) for name in ("mctheat-lmp" if mtp else "lmp", "mctheat")]
    executable, flags = _find_lammps(lammps or ("mctheat-lmp" if mtp else "lmp"))
    mctheat = profiles.find_executable("mctheat", "install aiida-mctheat with pip")
    with stopping.deferred():
        codes = [profiles.local_code(executable, profile, flags), profiles.local_code(mctheat, profile)]
        profiles.pace_polling(codes[1], profiles.POLL_WAITING)
    return codes


def _advice(cache: bool, left_running: list[str]) -> str:
    words = ["mctheat", *sys.argv[1:]]
    if not cache:
        words.insert(words.index("--") if "--" in words else len(words), "--cache")
    command = shlex.join(words)
    warning = f"These could not be cancelled: {'; '.join(left_running)}. " if left_running else ""
    return f"{warning}The finished jobs are stored. To resume with --cache, which does not repeat them:\n  {command}"


def run(builder: Any, cache: bool) -> Any:
    """Run a work chain to its end, and return its node. A signal ends all its jobs and processes first."""
    profiles.show_progress()
    board = Board()
    with stopping.deferred(), enable_caching() if cache else nullcontext(), meter.describing(board.line):
        runner = ForegroundRunner()
        try:
            process = runner.instantiate_process(builder)
        except ValueError as error:  # the engine's checks of the inputs
            raise SettingsError(str(error)) from None
        try:
            runner.follow(process, board.look)
        finally:
            stopping.advise(_advice(cache, runner.left_running))
    return process.node
