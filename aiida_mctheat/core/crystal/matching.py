"""Find the sites of a crystal in a thermal frame, whatever its axes, its origin and the order of its atoms."""

from collections.abc import Iterator

import numpy as np

from aiida_mctheat.core import Array, MctheatError, integer_box
from aiida_mctheat.core.crystal.cell import Crystal, reduced_basis
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.crystal.symmetry import find_symmetry, primitive, symmetrise

LARGEST_STRAIN = 2e-4  # Between the lattice of a frame and that of its crystal.


def _matrices(unit: Crystal, cell: Array) -> Iterator[Array]:
    """The integer matrices M for which M @ unit.cell is `cell` but for a rotation; the one with none comes first."""
    plain = np.rint(cell @ np.linalg.inv(unit.cell)).astype(int)
    shorten, basis = reduced_basis(cell), reduced_basis(unit.cell)
    shorten = shorten[np.argsort(np.linalg.norm(shorten @ cell, axis=1))]
    short = shorten @ cell
    metric, lengths = short @ short.T, np.linalg.norm(short, axis=1)
    allowed = 2 * LARGEST_STRAIN * np.outer(lengths, lengths)

    def fits(rows: Array) -> bool:
        vectors, size = rows @ unit.cell, len(rows)
        return bool((np.abs(vectors @ vectors.T - metric[:size, :size]) <= allowed[:size, :size]).all())

    if fits(shorten @ plain):
        yield plain
    # The two shortest vectors are sought in the lattice, and fix the third.
    steps = integer_box(np.floor(1.01 * lengths[1] * np.linalg.norm(np.linalg.inv(basis @ unit.cell), axis=0))) @ basis
    norms = np.linalg.norm(steps @ unit.cell, axis=1)
    firsts, seconds = (steps[np.abs(norms - length) <= LARGEST_STRAIN * length] for length in lengths[:2])
    third = np.linalg.solve(np.array([*short[:2], np.cross(*short[:2])]).T, short[2])
    for first in firsts:
        for second in seconds:
            if fits(pair := np.array([first, second])):
                vectors = pair @ unit.cell
                last = third @ np.array([*vectors, np.cross(*vectors)]) @ np.linalg.inv(unit.cell)
                if fits(rows := np.array([first, second, np.rint(last).astype(int)])):
                    yield np.rint(np.linalg.solve(shorten, rows)).astype(int)


def match_frame(unit: Crystal, frame: Crystal) -> Supercell:
    """The supercell of `unit` whose sites the atoms of `frame` vibrate about, in the frame's order and basis."""
    copies = frame.filled_volume(1.0) / unit.filled_volume(1.0)
    if frame.formula != unit.formula or len(frame) % len(unit):
        contents = f"{len(frame)} atoms ({frame.chemical_formula})"
        raise MctheatError(f"its {contents} are no supercell of the structure's {unit.chemical_formula}")
    rarest = min(np.unique(unit.numbers), key=lambda number: np.count_nonzero(unit.numbers == number))
    anchor, tried = int(np.argmax(frame.numbers == rarest)), False
    for matrix in _matrices(unit, frame.cell):
        tried, found = True, dict[Supercell, float]()
        for site in unit.positions[unit.numbers == rarest]:
            places = (frame.positions - frame.positions[anchor]) @ matrix + site
            for _ in range(3):  # the anchor is displaced too
                atoms, cells, distances = unit.locate(places)
                places = places - np.median(places - cells - unit.positions[atoms], axis=0)
            supercell = Supercell(unit, matrix, atoms, cells)
            if (unit.numbers[atoms] == frame.numbers).all() and supercell.is_whole:
                found[supercell] = np.sqrt((distances**2).mean())
        if found and min(found.values()) < 0.25 * unit.bond_lengths().min() * (1 + unit.is_sheet):
            return min(found, key=found.__getitem__)
    if tried:
        raise MctheatError("its atoms are not on the structure's sites: it has melted, or is another crystal")
    change = (copies * len(unit) / len(frame)) ** (1 / unit.periodic.sum()) - 1
    raise MctheatError(f"its lattice is no multiple of the structure's, and its spacing differs by {change:+.2%}")


def ideal_crystal(mean: Crystal, noise: float) -> Crystal:
    """The symmetric primitive cell in the mean positions of a supercell, which are uncertain by `noise` Å an axis."""
    if 7 * noise < 0.2 * mean.spacing:
        small = primitive(mean, max(1e-3, 5 * noise))[0]
        if len(small) < len(mean):
            return symmetrise(small, find_symmetry(small, max(1e-3, 7 * noise * np.sqrt(len(small) / len(mean)))))
    raise MctheatError("the ideal crystal cannot be told from the mean of the frames: give it as the structure")
