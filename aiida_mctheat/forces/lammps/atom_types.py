"""Which element each of LAMMPS' atom types is. It is never guessed where another order would give other forces."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from aiida_mctheat.core import MissingElementError, SettingsError
from aiida_mctheat.forces.lammps.pair_lines import ELEMENTS, PAIRWISE, PairLine, is_number

Types = list[str | None]  # An element for each type, or None for a type that no atom has.


def numbered(types: Sequence[str | None]) -> str:
    """As in "1 Cu, 2 Au"."""
    return ", ".join(f"{number} {name or 'unused'}" for number, name in enumerate(types, start=1))


@dataclass(frozen=True)
class TypeRules:
    """All that a potential says of its types."""

    lines: list[PairLine]
    species: list[list[str]]  # What `listed_species` finds for each of those lines.
    commands: list[list[str]]  # The words of the other lines.
    overlaid: bool  # Whether several styles can act on one pair.

    def assign(self, given: Sequence[str], elements: Sequence[str]) -> Types:
        """The types for a structure of these `elements`. `given` is the user's order, if there is one."""
        types = self._named(given, len(elements))
        self._take_from_files(types, given)
        unnamed = [element for element in elements if element not in types]
        free = [] if given else [index for index, name in enumerate(types) if not name]
        if len(unnamed) > len(free):
            named = ", ".join(dict.fromkeys(filter(None, types))) or f"{len(types)} species"
            raise MissingElementError(f"the structure has {', '.join(unnamed)}, but the potential has only {named}")
        if unnamed and len(free) > 1 and (reason := self._why_order_matters(free, len(types))):
            left = iter(unnamed)
            example = ",".join(name or next(left, "NULL") for name in types)
            raise SettingsError(
                f"nothing says which atom type is which element, and {reason}: give the element of each type, in the "
                f"potential's order, as 'elements' (--elements {example}, if that is the order)"
            )
        for index, element in zip(free, unnamed, strict=False):
            types[index] = element
        for element in elements:
            own = [index for index, name in enumerate(types) if name == element]
            if not self._alike(own, len(types)):
                raise SettingsError(
                    f"{element} has the atom types {' and '.join(str(index + 1) for index in own)}, which the "
                    "potential treats differently, and nothing says which atom has which: keep one for each element"
                )
        return types

    def _named(self, given: Sequence[str], least: int) -> Types:
        """What the user and the ends of the lines say. Without either, there are `least` types or more."""
        if wrong := [name for name in given if name not in {*ELEMENTS, "NULL"}]:
            raise SettingsError(f"'elements' (--elements) has {wrong[0]!r}, which is not an element")
        types = _elements(given)
        for line in self.lines:
            names = _elements(line.labels)
            if types and names:
                if len(names) != len(types) or any(a and b and a != b for a, b in zip(types, names, strict=True)):
                    source = "'elements' (--elements)" if given else "an earlier line"
                    raise SettingsError(
                        f"the elements are named in different orders: a pair_coeff line has {' '.join(line.labels)}, "
                        f"and {source} has {' '.join(name or 'NULL' for name in types)}"
                    )
                names = [a or b for a, b in zip(types, names, strict=True)]
            types = names or types
        highest = max((line.highest_type for line in self.lines), default=0)
        for line, species in zip(self.lines, self.species, strict=True):
            if line.mtp_file and (count := len(line.mtp_species or species)):
                if len(types) > count or (line.mtp_species and 0 < len(types) < count):
                    raise SettingsError(f"{len(types)} elements are given for the {count} species of {line.mtp_file}")
                least = count
        if types and highest > len(types):
            raise SettingsError(f"pair_coeff names the atom type {highest}, but the types are only {numbered(types)}")
        return types or [None] * max(least, highest)

    def _take_from_files(self, types: Types, given: Sequence[str]) -> None:
        """Fill in the types whose file names their element, and refuse what contradicts a file."""
        stated: dict[int, tuple[str, str]] = {}
        for line, species in zip(self.lines, self.species, strict=True):
            if line.style == "eam" and species:
                own = [index for index in range(len(types)) if line.covers(index + 1, index + 1)]
                stated |= dict.fromkeys(own, (species[0], line.arguments[0]))
            elif any(species):
                order = [name for name in dict.fromkeys(_elements(line.labels)) if name]
                if order != species[: len(order)]:
                    raise SettingsError(
                        f"pair_style {line.style} takes the species of {line.arguments[0]} by position, whatever "
                        f"their names: end the pair_coeff line with {' '.join(species)}, not {' '.join(line.labels)}"
                    )
        for index, (element, name) in stated.items():
            if types[index] not in (None, element):
                source = "'elements' (--elements)" if given else "pair_coeff"
                given_type = f"atom type {index + 1} {types[index]}"
                raise SettingsError(f"{source} makes {given_type}, but its file {name} is for {element}")
            types[index] = element

    def _why_order_matters(self, free: list[int], count: int) -> str | None:
        """What tells the types with these indices apart, if anything does."""
        if not self._alike(free, count):
            return "the pair_coeff lines differ between the types"
        for line in self.lines:
            numbers = line.arguments and all(map(is_number, line.arguments + line.options))
            if not (line.labels or numbers or PAIRWISE.fullmatch(line.style) or line.style in ("zero", "none")):
                return f"pair_style {line.style} has its own order of species"
        for words in self.commands:
            # A fix that equilibrates charges reads its parameters by type, unless it has them from the pair style.
            from_style = {"reaxff", "reax/c", "coul/streitz", "coul/ctip"} & set(words[4:])
            is_qeq = words[0] == "fix" and "qeq" in "".join(words[3:4])
            by_file = is_qeq and not from_style and not all(map(is_number, words[4:]))
            if by_file or words[0] == "include" or "type" in words:
                return f"the line {' '.join(words)!r} may tell them apart"
        return None

    def _alike(self, indices: list[int], count: int) -> bool:
        """Whether the lines stay the same when any two of these types are exchanged."""
        pairs = list(itertools.combinations_with_replacement(range(count), 2))
        for first, second in itertools.pairwise(indices):
            swap = {first: second, second: first}
            if any(self._terms(i, j) != self._terms(swap.get(i, i), swap.get(j, j)) for i, j in pairs):
                return False
        return True

    def _terms(self, first: int, second: int) -> dict[tuple[str, str], Sequence[float | str]]:
        """What acts between the types with these indices, in a form that can be compared."""
        terms: dict[tuple[str, str], Sequence[float | str]] = {}
        for line in self.lines:
            words: Sequence[float | str] = [_value(word) for word in line.arguments]
            if line.labels:
                words = sorted(line.labels[index] for index in (first, second))
            if line.covers(first + 1, second + 1) and not (line.labels and "NULL" in words):
                kept = terms if self.overlaid and line.style != "none" else {}
                terms = kept | {(line.style, line.instance): words}
        return terms


def _elements(labels: Sequence[str]) -> Types:
    return [None if label == "NULL" else label.partition("(")[0] for label in labels]


def _value(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word
