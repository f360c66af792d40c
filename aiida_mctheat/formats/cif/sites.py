"""The sites of a CIF: their elements, their copies under a group, and the checks that the file offers."""

import re
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from aiida_mctheat.core import Array, MctheatError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.formats.cif.symmetry import NUMBER, OPERATIONS, SUM, SYMBOL, Group, Tags, first_of
from aiida_mctheat.formats.text import listing

SAME_SITE = 0.12  # Å within which two positions are roundings of one.
CLOSEST = 0.5  # Å under which two atoms cannot both be there.
DEUTERIUM = 2.014102
ORDERED = "only ordered crystals can be treated. For mass disorder, give the host and the setting 'composition'"


class Sites(NamedTuple):
    """The asymmetric unit: labels and symbols (with D for deuterium), positions (sites, 3) and any multiplicities."""

    labels: list[str]
    symbols: list[str]
    positions: Array
    multiplicities: Array | None


def number_in(value: object, tag: str) -> float:
    """A finite number, perhaps with its uncertainty in brackets, or as a loop of one row."""
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    with suppress(ValueError):
        if np.isfinite(number := float(re.sub(r"\(\d*\)?$", "", str(value).strip().lower().replace("d", "e")))):
            return number
    raise MctheatError(f"{tag} must be a number, not {str(value)[:30]!r}")


def column(tags: Tags, *names: str) -> list[Any] | None:
    """The values of the first of some tags that is there, by what follows `_atom_site_`."""
    found = first_of(tags, tuple(f"_atom_site_{name}" for name in names))
    return found if found is None or isinstance(found, list) else [found]


def _is_symbol(text: str) -> bool:
    return text == "D" or atomic_numbers.get(text, 0) > 0


def _without_brackets(text: str) -> str:
    """A formula with each group in brackets multiplied out, as `Ca O2 H2` for `Ca (O H)2`."""

    def multiplied(group: re.Match[str]) -> str:
        amounts = _amounts(group[1])
        return "".join(f" {name}{amount * float(group[2] or 1):f} " for name, amount in amounts.items()) or "?"

    count = 1
    while count:
        text, count = re.subn(r"[(\[]([^()\[\]]*)[)\]](\d+\.?\d*)?", multiplied, text)
    return text


def _formula(tags: Tags, tag: str = SUM) -> dict[str, float]:
    """The amounts in one of a block's formulas, or none if it is not plain."""
    text = str(first_of(tags, (tag,)) or "").strip()
    if text in (text.upper(), text.lower()) and (" " in text or _is_symbol(text.capitalize())):
        text = text.title()
    return _amounts(_without_brackets(text))


def _amounts(text: str) -> dict[str, float]:
    amounts: dict[str, float] = Counter()  # type: ignore[assignment]
    for word in text.split():
        parts = re.findall(r"([A-Z][a-z]?)(\d+\.?\d*|\.\d+)?", word)
        if "".join(map("".join, parts)) != word or not all(_is_symbol(symbol) for symbol, _ in parts):
            return {}
        for symbol, amount in parts:
            amounts[symbol] += float(amount or 1)
    return amounts


def _symbol(label: str, formula: dict[str, float], typed: bool) -> str:
    """The element of a type such as `Mg2+`, or of a label such as `SI1`, `Ow` or `CaA`."""
    letters = re.match("[A-Za-z]*", label)[0]  # type: ignore[index]
    readings = [each for each in dict.fromkeys([letters[:2].capitalize(), letters[:1].upper()]) if _is_symbol(each)]
    if typed and letters.capitalize() in readings:
        return letters.capitalize()
    if named := [each for each in readings if each in formula]:
        readings = named
    elif len(letters) > 1 and letters[1].islower():  # `Wat` is no tungsten
        readings = [each for each in readings if len(each) == 2 or len(letters) == 2]
    if not readings:
        raise MctheatError(f"the site {label[:30]!r} names no element: add _atom_site_type_symbol")
    if len(readings) == 2 and not letters[1].islower():
        warn(f"the label {letters!r} is read as {readings[0]}: add _atom_site_type_symbol if it is {readings[1]}")
    return readings[0]


def read_sites(tags: Tags, cell: Array) -> Sites:
    """The sites of a block, which must all be fully occupied."""
    kind = "fract" if column(tags, "fract_x") else "cartn"
    axes = [column(tags, f"{kind}_{axis}") or [] for axis in "xyz"]
    types, count = column(tags, "type_symbol"), len(axes[0])
    labels = list(map(str, column(tags, "label") or types or []))
    shares, flags = (column(tags, name) or ["."] * count for name in ("occupancy", "calc_flag"))
    if {len(each) for each in (*axes, labels, shares, flags, types or labels)} != {count}:
        raise MctheatError("each site needs a label or an element, and three coordinates")
    real = [index for index in range(count) if flags[index] != "dum"]
    for index in real:
        if shares[index] not in ("?", ".") and abs(number_in(shares[index], "an occupancy") - 1) > 1e-3:
            raise MctheatError(f"it has partly occupied sites, such as {labels[index]} ({shares[index]}); {ORDERED}")
    positions = np.array([[number_in(axis[i], f"a coordinate of {labels[i]}") for axis in axes] for i in real])
    formula, typed = _formula(tags), [bool(types and types[index] not in ("?", ".")) for index in range(count)]
    symbols = [_symbol(str(types[i]) if types and typed[i] else labels[i], formula, typed[i]) for i in real]
    stated = column(tags, "site_symmetry_multiplicity", "symmetry_multiplicity")
    known = stated and all(isinstance(stated[index], int | float) for index in real)
    fractional = positions if kind == "fract" else positions @ np.linalg.inv(cell)
    return Sites([labels[index] for index in real], symbols, fractional, np.array(stated)[real] if known else None)


def _offsets(first: Array, second: Array, cell: Array) -> tuple[Array, Array]:
    """The short fractional vectors (..., 3) between positions, and their lengths in Å."""
    offsets = first - second - np.rint(first - second)
    return offsets, np.linalg.norm(offsets @ cell, axis=-1)


def _orbit(position: Array, group: Group, cell: Array) -> tuple[Array, float]:
    """The copies (count, 3) of the special position of which `position` is a rounding, and its distance in Å."""
    exact = position
    for _ in range(3):  # the first mean may bring more operations within reach
        offsets, distances = _offsets(group.rotations @ exact + group.translations, exact, cell)
        exact = exact + offsets[distances < SAME_SITE].mean(axis=0)
    images = group.rotations @ exact + group.translations
    distinct = np.unique((_offsets(images[:, None], images, cell)[1] < 1e-3).argmax(axis=1))
    return images[distinct].round(14) % 1, float(np.linalg.norm((exact - position) @ cell))


class Expansion(NamedTuple):
    """A crystal, and the most that a site was moved, in Å."""

    crystal: Crystal
    moved: float


def expand(tags: Tags, sites: Sites, group: Group, cell: Array) -> Expansion:
    """All the atoms of the cell, checked against the block. A site that repeats one of its element adds none."""
    positions, owners = np.zeros((0, 3)), np.zeros(0, dtype=int)
    orbits = [_orbit(position, group, cell) for position in sites.positions]
    for index, (images, _) in enumerate(orbits):
        others = np.concatenate([owners, np.full(len(images) - 1, index)])
        distances = _offsets(np.concatenate([positions, images[1:]]), images[0], cell)[1]
        if len(others) and (gap := distances.min()) < CLOSEST:
            other = others[distances.argmin()]
            if gap < SAME_SITE and other != index and sites.symbols[other] == sites.symbols[index]:
                continue
            pair = f"{sites.labels[other]} and {sites.labels[index]}"
            if gap < SAME_SITE:
                raise MctheatError(f"it has two elements on one site, {pair}; {ORDERED}")
            raise MctheatError(f"{pair} are only {gap:.2f} Å apart, as on a split site; {ORDERED}")
        positions, owners = np.concatenate([positions, images]), np.append(owners, [index] * len(images))
    heavy = np.array(sites.symbols)[owners] == "D"
    numbers = np.array([atomic_numbers.get(symbol, 1) for symbol in sites.symbols])[owners]
    crystal = Crystal(cell, positions, numbers, np.where(heavy, DEUTERIUM, atomic_masses[numbers]))
    _check_multiplicities(tags, sites, group, np.array([len(images) for images, _ in orbits]))
    if conflict := formula_conflict(tags, SUM, crystal):
        raise MctheatError(conflict)
    return Expansion(crystal, max(moved for _, moved in orbits))


def _check_multiplicities(tags: Tags, sites: Sites, group: Group, counts: Array) -> None:
    """Raise `MctheatError` unless the numbers of copies (sites,) are those that a block states, if it does."""
    stated, order = sites.multiplicities, len(group.rotations)
    # SHELX has the order of the site's symmetry under this tag, and some programs write ones.
    if stated is None or (stated == 1).all() or (stated * counts == order).all() or (stated == counts).all():
        return
    site = (stated != counts).argmax()
    conflict = f"the site {sites.labels[site]} has {counts[site]} copies, but its multiplicity is {stated[site]:g}"
    if order > 1 or not first_of(tags, (*OPERATIONS, *SYMBOL, *NUMBER)):
        raise MctheatError(conflict)
    warn(f"the CIF is read in P1, as it says, and may lack atoms: {conflict}")  # or it was expanded to P1


def formula_conflict(tags: Tags, tag: str, crystal: Crystal) -> str | None:
    """How a crystal disagrees with one of a block's formulas and its Z, if it does."""
    formula = Counter[str]()
    for symbol, amount in _formula(tags, tag).items():
        formula["H" if symbol == "D" else symbol] += amount  # type: ignore[assignment]
    if not sum(formula.values()):
        return None
    counts = Counter(crystal.symbols)
    units = len(crystal) / sum(formula.values())
    cell = listing((f"{count} {symbol}" for symbol, count in counts.items()), 10)
    text = f"{tag} is {str(tags[tag]).strip()!r}"
    if any(abs(counts[symbol] - units * formula[symbol]) > 0.01 * counts[symbol] for symbol in {*counts, *formula}):
        return f"its cell has {cell}, but {text}"
    if tag == SUM and (z := first_of(tags, ("_cell_formula_units_z",))):
        # pymatgen sums the whole cell, and counts the units of the reduced formula.
        whole = abs(units - 1) < 0.01 and all(count % number_in(z, "Z") == 0 for count in counts.values())
        if abs(units / number_in(z, "Z") - 1) > 0.01 and not whole:
            return f"its cell has {cell}, but {text} and _cell_formula_units_Z is {z}"
    return None
