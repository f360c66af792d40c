"""Structures in CIFs, as databases and old programs write them. ASE splits the file into its tags."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.geometry import cellpar_to_cell

from aiida_mctheat.core import Array, FormatError, MctheatError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.magnetism import SAME_MOMENT, collinear_if_possible, from_angles
from aiida_mctheat.formats.cif.sites import Expansion, Sites, column, expand, formula_conflict, number_in, read_sites
from aiida_mctheat.formats.cif.symmetry import SUM, SYMBOL, Group, Tags, first_of, listed_group, named_groups
from aiida_mctheat.formats.elements import bond_ratios
from aiida_mctheat.formats.text import listing, open_text

STRUCTURAL = "_chemical_formula_structural"
WANTED = r"_(atom_site_(?!aniso)|cell_|symmetry_|space_group_|magnetic_|chemical_formula_(sum|structural))"
"""The tags that make a structure. The others hold free text, which is where files break the syntax."""


def _statements(text: str) -> Iterator[str]:
    """The lines without comments and blank ones. A text field becomes a quoted line, and a loop's tags one a line."""

    def quoted(field: re.Match[str]) -> str:
        return "'" + " ".join(field[1].replace("'", " ").replace("#", " ").split()) + "'\n"

    for line in re.sub(r"(?ms)^;(.*?)^;", quoted, text).split("\n"):
        line = re.sub(r"""((?<!\S)'.*?'(?!\S)|(?<!\S)".*?"(?!\S))|(?<!\S)#.*""", r"\1", line)
        words = line.split()
        if all(word.lower().startswith(("_", "loop_")) for word in words):
            yield from words
        elif words[0].lower() == "loop_":
            yield from (words[0], " ".join(words[1:]))
        else:
            yield " ".join(words)


def _wanted_lines(text: str) -> Iterator[str]:
    """The names of the blocks and the wanted tags with their values, in the plain layout that ASE's parser needs."""
    keeping = heading = opening = False
    for line in _statements(text):
        if line.lower().startswith("loop_"):
            heading = opening = True
        elif line.lower().startswith("data_"):
            keeping = heading = opening = False
            yield line
        elif line.startswith("_"):
            tag, _, value = line.partition(" ")
            tag, heading = tag.lower().replace(".", "_"), heading and not value
            if opening or not heading:
                keeping = bool(re.match(WANTED, tag))
            if keeping:
                yield f"loop_\n{tag}" if opening and heading else f"{tag} {value}"
            opening = False
        else:
            heading = False
            if keeping:
                yield line


def _read_blocks(path: Path) -> list[tuple[str, Tags]]:
    """The names and the tags of the blocks that have sites."""
    from ase.io.cif import parse_cif

    with open_text(path) as stream:
        lines = list(_wanted_lines("data_\n" + stream.read().replace("\x1a", "")))
    try:
        with warnings.catch_warnings(action="error"):  # of a row that it drops
            blocks = list(parse_cif(io.StringIO("\n".join(lines) + "\n")))
    except Exception as error:  # it raises whatever its parsing runs into
        raise FormatError(f"{path} cannot be read as a CIF ({str(error)[:200] or 'it is malformed'})") from None
    return [(block.name, block) for block in blocks if {"_atom_site_fract_x", "_atom_site_cartn_x"} & set(block)]


def _choose(path: Path, blocks: list[tuple[str, Tags]], wanted: str | None) -> Tags:
    if not blocks:
        raise FormatError(f"{path} holds no structure")
    if wanted is None and len(blocks) == 1:
        return blocks[0][1]
    named = [tags for name, tags in blocks if wanted and wanted.lower() in (name.lower(), f"data_{name.lower()}")]
    if len(named) == 1:
        return named[0]
    if wanted and wanted.isdecimal() and 1 <= int(wanted) <= len(blocks):
        return blocks[int(wanted) - 1][1]
    names = [
        f"{index}: {name}" + (f" ({formula})" if (formula := tags.get(SUM)) else "")
        for index, (name, tags) in enumerate(blocks, start=1)
    ]
    cause = f"has {len(blocks)} structures" if wanted is None else f"has no one block {wanted!r}"
    raise FormatError(
        f"{path} {cause}: choose one by its number or name, as in {path.name}@1 or {path.name}@{blocks[0][0]}. "
        f"Its blocks are {listing(names, 20)}"
    )


def _cell(tags: Tags) -> Array:
    names = [f"_cell_length_{axis}" for axis in "abc"] + [f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")]
    values = np.array([number_in(tags.get(name, 90) if "angle" in name else tags[name], name) for name in names])
    cosines = np.cos(np.radians(values[3:]))
    if values.min() <= 0 or values[3:].max() >= 180 or 1 - (cosines**2).sum() + 2 * cosines.prod() < 1e-8:
        raise MctheatError(f"the lengths and angles {values.tolist()} make no cell")
    return np.array(cellpar_to_cell(values))


def _alike(first: Crystal, second: Crystal) -> bool:
    """Whether two crystals in one cell have the same atoms in the same surroundings."""

    def surroundings(crystal: Crystal) -> Array:
        near = (crystal.neighbours(atom, 8.0) for atom in range(len(crystal)))
        sums = [crystal.numbers[atoms] @ (8 - np.linalg.norm(vectors, axis=1)) ** 2 for atoms, _, vectors in near]
        return np.sort(crystal.numbers * np.array(sums))

    return len(first) == len(second) and np.allclose(surroundings(first), surroundings(second))


def _choose_origin(tags: Tags, sites: Sites, groups: list[Group], cell: Array) -> Expansion:
    """Of a group with two origins, the one that the file's own numbers allow, or else that which crowds no atoms."""
    if len(groups) == 1:
        return expand(tags, sites, groups[0], cell)
    found, faults = {}, {}
    for group in groups:
        try:
            found[group.origin] = expand(tags, sites, group, cell)
        except MctheatError as error:
            faults[str(error)] = f"with origin {group.origin}, {error}"
    if not found:
        raise MctheatError(next(iter(faults)) if len(faults) == 1 else "; ".join(faults.values()))
    ratios = {origin: round(float(bond_ratios(each.crystal).min()), 6) for origin, each in found.items()}
    best, *rest = sorted(found, key=lambda origin: -ratios[origin])
    remedy = "name it by ':1' or ':2' after the symbol"
    if rest and not _alike(found[best].crystal, found[rest[0]].crystal):
        if ratios[rest[0]] > min(0.9, 0.95 * ratios[best]):
            crystals = [each.crystal for each in found.values()]
            counts = " and ".join(f"{len(each)} atoms of {each.chemical_formula}" for each in crystals)
            raise MctheatError(f"its space group has two origins, which give {counts}: {remedy}")
        faults = {"": "the other brings atoms too close"}
    if faults:
        count, cause = len(found[best].crystal), next(iter(faults.values()))
        warn(f"the CIF names no origin, and choice {best} is taken, with {count} atoms ({cause}): else {remedy}")
    return found[best]


def _with_listed(tags: Tags, sites: Sites, listed: Group, cell: Array) -> Expansion:
    """Listed operations go before the symbol, with a warning if they are fewer and that leaves atoms out."""
    if not listed.fits(cell):
        raise MctheatError("its cell does not have the symmetry of the operations that it lists")
    found = expand(tags, sites, listed, cell)
    with contextlib.suppress(MctheatError):
        larger = [group for group in named_groups(tags, cell) if len(group.rotations) > len(listed.rotations)]
        counts = []
        for group in larger:
            with contextlib.suppress(MctheatError):
                counts.append(len(expand(tags, sites, group, cell).crystal))
        if counts and len(found.crystal) not in counts:
            warn(
                f"the CIF lists {len(listed.rotations)} symmetry operations, which give {len(found.crystal)} atoms and "
                f"are used; its space group {first_of(tags, SYMBOL) or ''} would give {min(counts)}"
            )
    return found


def _exact_thirds(positions: Array) -> Array:
    """Fractions of twelve for their roundings to three or more decimals, where no operation can restore them."""
    exact, result = np.rint(12 * positions) / 12, positions
    for decimals in (3, 4, 5):
        cut = np.trunc(exact * 10**decimals) / 10**decimals
        rounded = np.minimum(np.abs(positions - exact.round(decimals)), np.abs(positions - cut)) < 1e-9
        result = np.where(rounded, exact, result)
    return result


def _moment_columns(tags: Tags, *names: str) -> Array | None:
    """(moments, 3) three columns of the loop of moments, if it has them."""
    columns = [column(tags, f"moment_{name}") or [] for name in names]
    if not all(columns):
        return None
    return np.array([[0 if each == "." else number_in(each, "a moment") for each in values] for values in columns]).T


def _listed_moments(tags: Tags, cell: Array) -> Array | None:
    """(moments, 3) Cartesian μ_B, from any of the three forms that they may have."""
    if (along_axes := _moment_columns(tags, *(f"crystalaxis_{axis}" for axis in "xyz"))) is not None:
        return along_axes @ (cell / np.linalg.norm(cell, axis=1)[:, None])
    if (spherical := _moment_columns(tags, "spherical_modulus", "spherical_polar", "spherical_azimuthal")) is not None:
        return from_angles(*spherical.T)
    return _moment_columns(tags, *(f"cartn_{axis}" for axis in "xyz"))


def _moments(tags: Tags, sites: Sites, group: Group, crystal: Crystal) -> Array | None:
    """Those of all the atoms in μ_B: (atoms,) if they share an axis, and else (atoms, 3). None if there are none."""
    labels = column(tags, "moment_label")
    listed = _listed_moments(tags, crystal.cell)
    if listed is None or not labels:
        if any("_moment" in tag and values != [] for tag, values in tags.items()):
            warn("the CIF's magnetic moments are in a form that is not read, so they are left out")
        return None
    # A moment is an axial vector, which time reversal turns round.
    signs = np.linalg.det(group.rotations) * group.time_signs
    turns = signs[:, None, None] * (crystal.cell.T @ group.rotations @ np.linalg.inv(crystal.cell.T))
    moments = np.zeros((len(crystal), 3))
    for label, moment in zip(map(str, labels), listed, strict=True):
        if label not in sites.labels:
            raise MctheatError(f"it has a magnetic moment for {label}, but no such site")
        position = sites.positions[sites.labels.index(label)]
        atoms, images = crystal.locate(group.rotations @ position + group.translations)[0], turns @ moment
        for atom in np.unique(atoms):
            moments[atom] = images[atoms == atom].mean(axis=0)
        if np.linalg.norm(moments[atoms] - images, axis=1).max() > 2 * SAME_MOMENT:
            warn(f"the moment of {label} lacks the symmetry that the CIF gives its site, so all moments are left out")
            return None
    return collinear_if_possible(moments)


def read_cif(path: Path, block: str | None = None) -> Crystal:
    """The crystal of a file's one structure, or of the `block` with this name or number, counted from 1."""
    tags = _choose(path, _read_blocks(path), block)
    cell = _cell(tags)
    sites, listed = read_sites(tags, cell), listed_group(tags)
    groups = [listed] if listed else named_groups(tags, cell) or [Group(np.eye(3)[None], np.zeros((1, 3)))]
    exact = _exact_thirds(sites.positions) if len(groups[0].rotations) == 1 else sites.positions
    moved = np.linalg.norm((exact - sites.positions) @ cell, axis=1).max()
    sites = sites._replace(positions=exact)
    found = _with_listed(tags, sites, listed, cell) if listed else _choose_origin(tags, sites, groups, cell)
    if (moved := max(moved, found.moved)) > 1e-3:
        warn(f"rounded coordinates in {path.name} are put on their special positions, by up to {moved:.1e} Å")
    # Databases write the structural formula loosely, so it refuses nothing.
    if not first_of(tags, (SUM,)) and (conflict := formula_conflict(tags, STRUCTURAL, found.crystal)):
        warn(f"{path.name} may lack atoms or symmetry operations: {conflict}")
    return replace(found.crystal, magnetic_moments=_moments(tags, sites, groups[0], found.crystal))
