"""The outputs of DFT codes: how to tell them, and whether they have finished and converged."""

import re
from pathlib import Path
from typing import NamedTuple

from aiida_mctheat.core import FormatError
from aiida_mctheat.formats.text import beginning, open_text


class Code(NamedTuple):
    """Patterns of the start of a code's output, of a line at its end, and of a line that says it did not converge."""

    start: str
    end: str = ""
    failure: str = ""


CODES = {
    "vasp-xml": Code("<modeling>"),
    "vasp-out": Code(r"\A\s*vasp\.\d", "General timing and accounting", "EDIFF was not reached"),
    "espresso-out": Code("Program PWSCF", "JOB DONE", "convergence NOT achieved"),
    "abinit-out": Code(r"\.Version \S+ of ABINIT", "Calculation completed", "was not enough SCF cycles"),
    "aims-output": Code("Invoking FHI-aims", "Have a nice day", "SCF cycle not converged"),
    "castep-castep": Code(r"CCC\s+AA\s+SSS\s+TTTTT", r"Total time\s+=", "has not reached the groundstate"),
    "gpaw-out": Code(r"  ___ ___ ___ _ _ _", "^Total: ", "Did not converge"),
    "lammps-dump-text": Code(r"(?im)^\s*ITEM:\s+(TIMESTEP|UNITS|TIME)\b"),
}
"""By ASE's names. Of two formats side by side, the earlier is read."""


def code_of(path: Path) -> str | None:
    """The key in `CODES` of the code that wrote a file, if any."""
    start = beginning(path, 20000)
    return next((name for name, code in CODES.items() if re.search(code.start, start)), None)


def check_finished(path: Path, format: str) -> bool:
    """Raise `FormatError` for an output that stops short. Returns whether all of its electronic loops converged."""
    if not (code := CODES.get(format)) or not code.end:
        return True
    finished, converged, limit = False, True, None
    marks = re.compile(rf"({code.end})|({code.failure})|NELM\s+=\s*(\d+)|Iteration\s+\d+\(\s*(\d+)\)", re.MULTILINE)
    with open_text(path) as stream:
        while lines := stream.readlines(2**20):
            for end, failure, most, step in marks.findall("".join(lines)):
                # VASP 5 stops at its limit of steps without a word.
                limit = limit or most
                finished, converged = finished or bool(end), converged and not failure and step != (limit or None)
    if not finished:
        raise FormatError(f"{path} is unfinished: it lacks the lines with which its code ends")
    return converged
