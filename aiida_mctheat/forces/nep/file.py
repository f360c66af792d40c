"""Any layout of a `nep.txt`, rewritten as the one that the evaluators take. No weight is changed."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from aiida_mctheat.core import Array, FormatError
from aiida_mctheat.formats.lines import blaming
from aiida_mctheat.formats.text import open_text

KINDS = "", "charge1", "charge2", "charge3", "vdw"
"""Of the potentials that can be evaluated, as the first word of an older file ends."""
NAMED_KINDS = {"qnep1": "charge1", "qnep2": "charge2", "nep": "", "nep_vdw": "vdw"}
"""The same in a file with a `format_version`. Its `qnep3` is not the older `charge3`."""
NO_POTENTIALS = {
    "dipole": "predicts dipoles, and has no forces",
    "polarizability": "predicts polarizabilities, and has no forces",
    "temperature": "needs the temperature of the electrons as a further input",
    "spin": "needs the spins as a further input",
}
FIELDS = "zbl", "cutoff", "n_max", "basis_size", "l_max", "ANN"


class Header(NamedTuple):
    """`version` is 3, 4 or 5, `kind` one of `KINDS`, and `fields` has the words of each line by its first."""

    version: int
    kind: str
    elements: list[str]
    fields: dict[str, list[str]]


class Nep(NamedTuple):
    """A NEP4 or NEP5."""

    header: Header
    values: list[str]  # Its numbers, as words.
    offsets: Array  # (elements,) to add to each atom's energy, eV.
    dielectric: float  # The ε∞ of a qNEP, and else 1. The forces do not depend on it.

    def text(self) -> str:
        version, kind, elements, fields = self.header
        tag = "_".join(filter(None, [f"nep{version}", "zbl" if "zbl" in fields else "", kind]))
        lines = [[tag, str(len(elements)), *elements]]
        lines += [[name, *fields[name.lower()]] for name in FIELDS if name.lower() in fields]
        return "\n".join([*map(" ".join, lines), *self.values, ""])


def _records(lines: Iterable[str]) -> Iterator[list[str]]:
    return filter(None, (line.partition("#")[0].lower().split() for line in lines))


def read_header(lines: Iterable[str], name: Path | str) -> Header:
    """That of a potential. Any other kind of model is refused."""
    records = [words for words in _records(lines) if words[0][0].isalpha()]
    (tag, *listed), fields = records[0] if records else [""], {words[0]: words[1:] for words in records[1:]}
    elements = [word.capitalize() for word in listed[1:]]
    if not elements or listed[0] != str(len(elements)) or not set(elements) <= set(atomic_numbers):
        raise FormatError(f"{name} does not start as a NEP does, with its elements: is it whole?")
    model = " ".join(fields.get("model", [tag]))
    if reasons := [reason for word, reason in NO_POTENTIALS.items() if word in model]:
        raise FormatError(f"{name} is a model of the kind {model}, which {reasons[0]}: give an ordinary NEP or a qNEP")
    if fields.get("format_version") == ["1"] and model in NAMED_KINDS:
        return Header(4, NAMED_KINDS[model], elements, fields)
    if (found := re.fullmatch(r"nep([345])(?:_zbl)?_?(.*)", tag)) and found[2] in KINDS:
        return Header(int(found[1]), found[2], elements, fields)
    kind = f"{model} in format {' '.join(fields['format_version'])}" if "format_version" in fields else model
    raise FormatError(
        f"{name} is a model of the kind {kind}, which cannot be run: those that can are NEP3, NEP4 and NEP5, with "
        "ZBL, and with either van der Waals forces or charges of mode 1 or 2"
    )


def _sizes(header: Header) -> tuple[int, list[int], int]:
    """The weights of one element's network, the radial and the angular ones of one pair, and the descriptors."""
    radial, angular = map(int, header.fields["n_max"])
    bases = list(map(int, header.fields["basis_size"]))
    degrees, *flags = map(int, header.fields["l_max"])
    first, second = map(int, header.fields["ann"])
    descriptors = radial + 1 + (angular + 1) * (degrees + sum(map(bool, flags)))
    outputs = (first + 2) * second if second else first * (2 if header.kind else 1)
    pairs = [(radial + 1) * (bases[0] + 1), (angular + 1) * (bases[1] + 1)]
    return (descriptors + 1) * first + outputs + (header.version == 5), pairs, descriptors


def _values(lines: Iterable[str], path: Path) -> list[str]:
    """The numbers in the order of an older file. A newer one has them in named blocks, in any order."""
    blocks: dict[str, list[str]] = {"parameters": [], "q_scaler": [], "zbl_parameters": []}
    block = blocks["parameters"]
    for words in _records(lines):
        if words[0] == "@":
            block = blocks[words[1]]
        elif not words[0][0].isalpha() or len(words) == 1:
            block += words
    values = list(itertools.chain(*blocks.values()))
    if not all(math.isfinite(float(word)) for word in values):
        raise FormatError(f"{path} holds NaN or infinity")
    return values


def read_nep(path: Path) -> Nep:
    """Read a potential of any version."""
    with open_text(path) as stream:
        lines = stream.readlines()
    header = read_header(lines, path)
    fields, types, charged = header.fields, len(header.elements), header.kind.startswith("charge")
    with blaming(path):
        values, (network, pairs, descriptors) = _values(lines, path), _sizes(header)
        networks = network * (1 if header.version == 3 else types)
        flexible = "zbl" in fields and not any(map(float, fields["zbl"]))
        start = networks + 1 + charged
        expected = start + types**2 * sum(pairs) + descriptors + 5 * types * (types + 1) * flexible
        if len(values) != expected:
            raise FormatError(f"{path} has {len(values)} numbers, where its header asks for {expected}: is it whole?")
        offsets = np.array(fields.get("energy_reference", [0] * types), dtype=float).reshape(types)
        dielectric = float(values[networks]) ** 2 if charged else 1.0
        if len(fields["cutoff"]) == 2:  # early files leave out the most neighbours in training, which only size lists
            fields["cutoff"] += ["500", "500"]
    if "format_version" in fields:  # it has the pair of elements as the slow index, and not as the fast one
        for size in pairs:
            part = slice(start, start := start + types**2 * size)
            values[part] = np.reshape(values[part], (types**2, size)).T.ravel().tolist()
    if header.version == 3:  # all elements share one network
        header, values = header._replace(version=4), values[:network] * types + values[network:]
    return Nep(header, values, offsets, dielectric)
