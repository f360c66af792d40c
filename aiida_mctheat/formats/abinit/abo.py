"""Abinit's main output, by the variables that it echoes at its end. ASE's reader takes the first positions instead."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aiida_mctheat.core import Array, FormatError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.magnetism import collinear_if_possible
from aiida_mctheat.core.units import BOHR, HARTREE
from aiida_mctheat.formats.frame import Frame
from aiida_mctheat.formats.lines import Block, blaming
from aiida_mctheat.formats.text import open_text

Echo = dict[str, list[float]]


def _last_echo(path: Path) -> Echo:
    variables: Echo = {}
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


def _take(variables: Echo, name: str, dataset: str, default: ArrayLike | None = None) -> Array:
    found = variables.get(name + dataset, variables.get(name, default))
    if found is None:
        raise KeyError(name)
    return np.array(found)


def _configuration(variables: Echo, dataset: str) -> tuple[Array, Array, Array]:
    """The cell (3, 3) and the positions (atoms, 3) in Å, and the atomic numbers (atoms,)."""
    take = partial(_take, variables, dataset=dataset)
    count = int(take("natom", default=[1])[0])
    cell = BOHR * take("acell")[:, None] * take("rprim", default=np.eye(3)).reshape(3, 3)
    numbers = take("znucl")[take("typat").astype(int).reshape(count) - 1]
    return cell, BOHR * take("xcart", default=np.zeros(3)).reshape(count, 3), np.rint(numbers).astype(int)


def _with_forces(variables: Echo) -> list[str]:
    """The suffixes of the datasets that have forces."""
    return [name.removeprefix("fcart") for name in variables if re.fullmatch(r"fcart\d*", name)]


def read_frames(path: Path) -> Iterator[Frame]:
    """Yield the last configuration of each dataset that has forces."""
    variables = _last_echo(path)
    if not (datasets := _with_forces(variables)):
        raise FormatError(f"{path} has no forces among the variables at its end")
    for dataset in datasets:
        where = f"{path}, dataset {dataset}" if dataset else str(path)
        with blaming(where):
            cell, positions, numbers = _configuration(variables, dataset)
            forces = HARTREE / BOHR * _take(variables, "fcart", dataset).reshape(len(numbers), 3)
        yield Frame(where, cell, positions, forces, numbers)


def read_structure(path: Path) -> Crystal:
    """That of the last dataset with forces, or else of the first, with the moments that it started from."""
    if not (variables := _last_echo(path)):
        raise FormatError(f"{path} is unfinished: it lacks the variables at its end")
    dataset = (_with_forces(variables) or ["1"])[-1]
    cell, positions, numbers = _configuration(variables, dataset)
    vectors = _take(variables, "spinat", dataset, []).reshape(-1, 3)
    moments = collinear_if_possible(vectors) if vectors.any() else None
    return Crystal.of(cell, positions @ np.linalg.inv(cell), numbers, moments)
