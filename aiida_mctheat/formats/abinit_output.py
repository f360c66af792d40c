"""Abinit's main output, by the variables that it echoes at its end. ASE's reader takes the first positions instead."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.units import BOHR, HARTREE
from aiida_mctheat.formats.frame import Frame
from aiida_mctheat.formats.text import Block, blaming, open_text


def _last_echo(path: Path) -> dict[str, list[float]]:
    variables: dict[str, list[float]] = {}
    values: list[float] | None = None
    with open_text(path) as stream:
        for number, line in enumerate(stream, start=1):
            if "echo values of variables after computation" in line:
                variables, values = {}, []
            elif values is not None and line.startswith("====="):
                values = None
            elif values is not None:
                # The first column may hold a mark for Abinit's own tests.
                if named := re.match(r".?\s*([a-z]\w*)\s(.*)", line):
                    values, line = variables.setdefault(named[1], []), named[2]
                values += Block(path, [(number, line)]).leading_numbers(0)
    return variables


def read_frames(path: Path) -> Iterator[Frame]:
    """Yield the last configuration of each dataset that has forces."""
    variables = _last_echo(path)
    datasets = [name.removeprefix("fcart") for name in variables if re.fullmatch(r"fcart\d*", name)]
    if not datasets:
        raise FormatError(f"{path} has no forces among the variables at its end")

    def take(name: str, dataset: str, default: Array | None = None) -> Array:
        found = variables.get(name + dataset, variables.get(name, default))
        if found is None:
            raise KeyError(name)
        return np.array(found)

    for dataset in datasets:
        where = f"{path}, dataset {dataset}" if dataset else str(path)
        with blaming(where):
            count = int(take("natom", dataset, np.ones(1))[0])
            cell = BOHR * take("acell", dataset)[:, None] * take("rprim", dataset, np.eye(3)).reshape(3, 3)
            positions = BOHR * take("xcart", dataset, np.zeros(3)).reshape(count, 3)
            forces = HARTREE / BOHR * take("fcart", dataset).reshape(count, 3)
            numbers = take("znucl", dataset)[take("typat", dataset).astype(int).reshape(count) - 1]
        yield Frame(where, cell, positions, forces, np.rint(numbers).astype(int))
