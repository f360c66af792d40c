"""Folders in TDEP's format: frames and force constants, in Å and eV."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.errors import FormatError, MctheatError, warn
from aiida_mctheat.core.ifc.constants import Clusters, ForceConstants, Term
from aiida_mctheat.core.ifc.samples import Samples, frame_slices
from aiida_mctheat.formats.structure import read_structure
from aiida_mctheat.formats.text import Lines, find_file, open_lines

CONSTANTS = {2: "forceconstant", 3: "forceconstant_thirdorder", 4: "forceconstant_fourthorder"}
LARGEST_COUNT = 10**7
FARTHEST_CELL = 50


def _require(folder: Path, name: str) -> Path:
    path = find_file(folder, name)
    if path is None:
        raise FormatError(f"{folder} has no {name}, which a folder in TDEP's format needs")
    return path


def read_samples(folder: Path) -> Samples:
    """Open `infile.ucposcar`, `ssposcar`, `meta`, `positions` and `forces`. Frames are read as they are used."""
    unit, large = (read_structure(_require(folder, f"infile.{name}"), "vasp") for name in ("ucposcar", "ssposcar"))
    try:
        supercell = Supercell.match(unit, large)
    except MctheatError as error:
        raise FormatError(f"{folder}: infile.ssposcar does not match infile.ucposcar: {error}") from None
    sites = len(supercell)
    with open_lines(_require(folder, "infile.meta")) as lines:
        lines.integer("the number of atoms in infile.ssposcar", sites, sites)
        frames = lines.integer("the number of frames", 1, LARGEST_COUNT)
        rest = lines.up_to(2)
    temperature = float(rest.numbers(1, "the time step and the temperature")[1, 0]) if len(rest.lines) == 2 else 0.0
    if find_file(folder, "infile.lotosplitting"):
        warn("infile.lotosplitting is not used: the dipole–dipole interaction is cut off with the other forces")
    paths = _require(folder, "infile.positions"), _require(folder, "infile.forces")

    def vectors(path: Path) -> Iterator[Array]:
        with open_lines(path) as lines:
            for part in frame_slices(frames, sites):
                what = f"frames {part.start + 1} to {part.stop} of the {frames} that infile.meta announces"
                yield lines.take((part.stop - part.start) * sites, what).numbers(3, "a vector").reshape(-1, sites, 3)
            if lines.up_to(1).lines:
                warn(f"{path.name} goes on after the {frames} frames that infile.meta announces: the rest is not used")

    def chunks() -> Iterator[tuple[Array, Array]]:
        for positions, forces in zip(*map(vectors, paths), strict=True):
            yield supercell.displacements(positions), forces

    return Samples(supercell, frames, chunks, temperature if temperature > 0 else None)


def read_force_constants(folder: Path) -> ForceConstants:
    """Read `infile.ucposcar` and each order of force constants there is: the `infile.*`, or else the `outfile.*`."""
    crystal = read_structure(_require(folder, "infile.ucposcar"), "vasp")
    terms = {}
    for order, name in CONSTANTS.items():
        if path := find_file(folder, f"infile.{name}") or find_file(folder, f"outfile.{name}"):
            with open_lines(path) as lines:
                terms[order] = _read_term(lines, order, len(crystal))
    if 2 not in terms:
        raise FormatError(f"{folder} has no infile.forceconstant or outfile.forceconstant: run `mctheat fit` first")
    if find_file(folder, "infile.isotopes"):
        warn("infile.isotopes is not used: set 'masses' and 'mass_variances' instead")
    return ForceConstants(crystal, terms)


def _read_term(lines: Lines, order: int, atoms_in_cell: int) -> Term:
    lines.integer("the number of atoms in infile.ucposcar", atoms_in_cell, atoms_in_cell)
    lines.take(1, "the header").numbers(1, "the cutoff")
    listed = 1 if order == 2 else order  # a pair does not name its first site
    period = 2 * listed + 3 ** (order - 1)
    parts = []
    for atom in range(atoms_in_cell):
        count = lines.integer(f"the number of clusters of atom {atom + 1}", 1, LARGEST_COUNT)
        block = lines.take(count * period, f"the {count} clusters of atom {atom + 1}")
        atoms, cells = np.full((count, order), atom), np.zeros((count, order, 3), dtype=int)
        indices = block.fields(period, 0, listed).integers(1, "an atom's index", 1, atoms_in_cell)
        atoms[:, -listed:] = indices.reshape(count, listed) - 1
        vectors = block.fields(period, listed, 2 * listed).integers(
            3, "a lattice vector", -FARTHEST_CELL, FARTHEST_CELL
        )
        cells[:, -listed:] = vectors.reshape(count, listed, 3)
        if (atoms[:, 0] != atom).any():
            raise block.error(
                period * int(np.argmax(atoms[:, 0] != atom)), f"the cluster must start on atom {atom + 1}"
            )
        values = block.fields(period, 2 * listed, period).numbers(3, "a row of a tensor")
        parts.append((atoms, cells - cells[:, :1], values.reshape(count, *[3] * order)))

    rest = lines.up_to(1)
    if rest.lines and order > 2:
        raise rest.error(0, "the file goes on after the last cluster that it announces")
    if rest.lines and rest.integers(1, "the polar flag", 0, 9)[0, 0]:
        raise rest.error(0, "these force constants have a dipole–dipole part, which is not supported")
    atoms, cells, values = map(np.concatenate, zip(*parts, strict=True))
    return Term(Clusters(atoms, cells), values)
