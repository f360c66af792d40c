"""The symmetry operations that a CIF lists or names. The settings of the space groups are spglib's."""

import re
from collections.abc import Mapping
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import spglib

from aiida_mctheat.core import Array, MctheatError
from aiida_mctheat.core.crystal.symmetry import call_spglib

OPERATIONS = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
MAGNETIC = "_space_group_symop_magn_operation_xyz", "_magnetic_space_group_symop_operation_xyz"
REVERSALS = "_space_group_symop_operation_timereversal", "_magnetic_space_group_symop_operation_timereversal"
"""Early magnetic CIFs give the sign of time a column of its own."""
CENTRINGS = ("_space_group_symop_magn_centering_xyz",)
HALL = "_space_group_name_hall", "_symmetry_space_group_name_hall"
SYMBOL = "_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full"
NUMBER = "_space_group_it_number", "_symmetry_int_tables_number"
CHOICE = "_space_group_it_coordinate_system_code", "_symmetry_space_group_setting"
SUM = "_chemical_formula_sum"
OLD_GLIDES = {39: "b", 41: "b", 64: "a", 67: "a", 68: "a"}
"""The letter that the double glide `e` had in the standard setting of each group."""
Tags = Mapping[str, Any]  # The values of a block: numbers and texts, or lists of them from a loop.


class Group(NamedTuple):
    """Operations x → W x + t, with any choice of origin."""

    rotations: Array  # (ops, 3, 3)
    translations: Array  # (ops, 3)
    origin: str = ""
    time_signs: Array | int = 1  # (ops,) of a magnetic group: -1 where they reverse time.

    def fits(self, cell: Array) -> bool:
        """Whether its rotations keep the lengths and the angles of a cell (3, 3)."""
        metric = cell @ cell.T
        scale = np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))
        return bool((np.abs(self.rotations.swapaxes(1, 2) @ metric @ self.rotations - metric) < 4e-3 * scale).all())


class _Setting(NamedTuple):
    hall_number: int
    number: int
    hall: str
    names: frozenset[str]
    origin: str


def _compact(symbol: str) -> str:
    return re.sub(r"[\s_()]", "", symbol).lower()


def _names(kind: spglib.SpaceGroupType) -> frozenset[str]:
    """The full and the short symbols of a setting, old ones included."""
    names = {kind.international_full, kind.international.split("=")[-1]}
    if 3 <= kind.number <= 15:
        names.add(" ".join(word for word in kind.international_full.split() if word != "1"))
    if kind.number in OLD_GLIDES:
        glide = "abc"[(re.sub("[^abc]", "", kind.choice) or "abc").index(OLD_GLIDES[kind.number])]
        names |= {name.replace("e", glide) for name in names}
    if kind.number >= 200:
        names |= {name.replace("-3", "3") for name in names}
    return frozenset(map(_compact, names))


@cache
def _settings() -> list[_Setting]:
    settings = []
    for hall_number in range(1, 531):
        kind = call_spglib(spglib.get_spacegroup_type, hall_number)
        origin = kind.choice[0] if kind.choice[:1].isdigit() else ""
        settings.append(_Setting(hall_number, kind.number, kind.hall_symbol.lower(), _names(kind), origin))
    return settings


def first_of(tags: Tags, names: tuple[str, ...]) -> Any:
    """The value of the first of some tags that is there and known."""
    return next((tags[name] for name in names if tags.get(name, "?") not in ("?", ".", "")), None)


def _operation(text: str) -> Array:
    """The matrix (3, 4) of a triplet such as `-y, x-y, 1/2+z`."""
    matrix, parts = np.zeros((3, 4)), re.sub(r"[\s'\"]", "", text.lower()).split(",")
    term = r"([-+]?)(\d*\.?\d+(?:/[1-9]\d*)?)?\*?([xyz]?)"
    if len(parts) != 3 or not all(re.fullmatch(r"[-+*/.\dxyz]+", part) for part in parts):
        raise MctheatError(f"{text[:40]!r} is no symmetry operation")
    for row, part in zip(matrix, parts, strict=True):
        for piece in re.findall(r"[-+]?[^-+]+", part):
            if not (found := re.fullmatch(term, piece)):
                raise MctheatError(f"{text[:40]!r} is no symmetry operation")
            row["xyz".index(found[3]) if found[3] else 3] += float(Fraction(found[1] + (found[2] or "1")))
    exact = np.rint(24 * matrix) / 24
    return np.where(np.abs(matrix - exact) < 4e-3, exact, matrix)  # 0.333 is a third


def _operations(texts: str | list[str]) -> Array:
    """The matrices (ops, 5, 5) on x, y, z, 1 and the time, of triplets that may end in its sign, as `x,y,z,-1`."""
    matrices = np.tile(np.eye(5), (np.size(texts), 1, 1))
    for matrix, text in zip(matrices, map(str, np.atleast_1d(texts)), strict=True):
        if signed := re.fullmatch(r"((?:[^,]*,){2}[^,]*),\s*([-+]?1)\s*", text):
            text, matrix[4, 4] = signed[1], int(signed[2])
        matrix[:3, :4] = _operation(text)
    return matrices


def listed_group(tags: Tags) -> Group | None:
    """The operations that a block lists, if any. Magnetic ones go first, each with every centring."""
    if not (texts := first_of(tags, (*MAGNETIC, *OPERATIONS))):
        return None
    if (signs := first_of(tags, REVERSALS)) and np.size(signs) == np.size(texts):
        pairs = zip(np.atleast_1d(texts), np.atleast_1d(signs), strict=True)
        texts = [f"{text},{sign}" if text.count(",") == 2 else text for text, sign in pairs]
    matrices = (_operations(first_of(tags, CENTRINGS) or "x,y,z")[:, None] @ _operations(texts)).reshape(-1, 5, 5)
    rotations, translations = matrices[:, :3, :3], matrices[:, :3, 3]

    def keys(turns: Array, shifts: Array) -> set[bytes]:
        table = np.column_stack([turns.reshape(-1, 9), np.rint(2400 * shifts.reshape(-1, 3)) % 2400])
        return {row.tobytes() for row in np.rint(table).astype(int)}

    if len(matrices) > 1536:
        raise MctheatError(f"it lists {len(matrices)} symmetry operations, which is more than a crystal's cell needs")
    products = keys(rotations[:, None] @ rotations, translations @ rotations.swapaxes(1, 2) + translations[:, None])
    if products != keys(rotations, translations):
        raise MctheatError(f"its {len(matrices)} symmetry operations are no group: some are missing or mistyped")
    return Group(rotations, translations, time_signs=matrices[:, 4, 4])


def _by_symbol(symbol: str) -> list[_Setting]:
    symbol = re.sub(r"(?i)[({]?\s*(rhombohedral|hexagonal) axes.*", "", symbol)
    name = _compact(re.sub(r"(?i)\(?origin at cent(re|er).*", ":2", symbol))
    if found := [each for each in _settings() if name in each.names]:
        return found
    if suffixed := re.fullmatch(r"(.+?)(?::|o|originchoice)?([12sz]|[hr]{1,2})", name):
        origin = {"1": "1", "s": "1", "2": "2", "z": "2"}.get(suffixed[2], "")  # the letters are the ICSD's
        return [each for each in _settings() if suffixed[1] in each.names and each.origin in (origin, "")]
    return []


def _check_has_no_symmetry(tags: Tags) -> None:
    """Raise `MctheatError` if a block states a symmetry in a way that is not read: its sites are not all its atoms."""
    for tag, value in tags.items():
        if "_ssg" in tag:
            raise MctheatError("it has a superspace group: only a commensurate structure, in its whole cell, is read")
        trivial = re.sub(r"[\s']", "", str(value)).lower() in ("?", ".", "1", "1.1", "1.1.1", "p1")
        if re.search("symop|equiv_pos|space_group.*(name|number)", tag) and not trivial:
            raise MctheatError(f"its symmetry is given by {tag} alone: list the symmetry operations in the file")


def named_groups(tags: Tags, cell: Array) -> list[Group]:
    """What a block's Hall symbol, Hermann–Mauguin symbol or number can mean in its cell: a group, or two origins."""
    hall, symbol, number, choice = (first_of(tags, names) for names in (HALL, SYMBOL, NUMBER, CHOICE))
    if not (hall or symbol or number):
        _check_has_no_symmetry(tags)
        return []
    words = " ".join(re.split(r"[\s_;]+", str(hall).strip().lower()))
    answers = {
        f"the Hall symbol {hall!r}": hall and [each for each in _settings() if each.hall == words],
        f"the symbol {symbol!r}": symbol and _by_symbol(str(symbol)),
        f"the number {number}": number and [each for each in _settings() if str(each.number) == str(number).strip()],
    }
    # A name that is not in the tables may be of another setting, for which the plainer ones must not stand in.
    given = {name: found for name, found in answers.items() if found is not None}
    if not next(iter(given.values())):
        raise MctheatError(f"{next(iter(given))} is not known: list the symmetry operations in the file")
    settings = [each for each in _settings() if all(each in found for found in given.values() if found)]
    if not settings:
        raise MctheatError(f"{' and '.join(given)} name different space groups")
    if str(choice)[:1] in ("1", "2"):
        settings = [each for each in settings if each.origin in (str(choice)[0], "")] or settings
    groups: dict[str, Group] = {}
    for each in settings:  # the standard one comes first
        found = call_spglib(spglib.get_symmetry_from_database, each.hall_number)
        # The cell tells rhombohedral from hexagonal axes, and the unique axis of a monoclinic crystal.
        if (group := Group(found["rotations"], found["translations"], each.origin)).fits(cell):
            groups.setdefault(each.origin, group)
    if not groups:
        raise MctheatError(f"its cell does not have the symmetry of {next(iter(given))}")
    return list(groups.values())
