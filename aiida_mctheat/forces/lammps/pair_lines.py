"""The lines of a pair style, taken apart."""

import re
import shlex
from dataclasses import dataclass
from typing import Self

from ase.data import chemical_symbols

from aiida_mctheat.core import SettingsError

NUMBER = r"[-+]?[\d.]+([eE][-+]?\d+)?"
TYPE_RANGE = r"\d*\*\d*"
PAIRWISE = re.compile(r"(lj|lj96|buck|born|coul|morse|mie|nm|yukawa|beck|gauss|table|zbl|soft|lepton)(/.*)?")
ELEMENTS = set(chemical_symbols[1:])


def split_line(line: str, command: str = "") -> list[str]:
    """The words of a line, without its comment and without a leading `command`."""
    try:
        words = shlex.split(line, comments=True)
    except ValueError as error:
        raise SettingsError(f"{line!r} cannot be split into words: {error}") from None
    return words[1:] if words[:1] == [command] else words


def is_number(word: str) -> bool:
    """Whether a word is a number, or a range of types."""
    return bool(re.fullmatch(rf"{NUMBER}|{TYPE_RANGE}", word))


def plain_style(name: str) -> str:
    """The name of a style without the suffix of an accelerator."""
    return re.sub(r"/(opt|omp|intel|gpu|kk(/\w+)?)$", "", name)


@dataclass(frozen=True)
class PairLine:
    """One `pair_coeff` line."""

    ranges: list[str]  # Its two ranges of atom types, as written.
    style: str  # The one that it is for.
    instance: str  # In a hybrid, the number that tells several uses of a style apart.
    arguments: list[str]  # Its other words.
    options: list[str]  # What follows the style in `pair_style`; in a hybrid, up to the next style used.

    @classmethod
    def all_of(cls, pair_style: str, pair_coeff: list[str]) -> list[Self]:
        """The lines of a potential."""
        style, *options = split_line(pair_style)
        rows = [split_line(line, "pair_coeff") for line in pair_coeff]
        if not style.startswith("hybrid"):
            return [cls(row[:2], plain_style(style), "", row[2:], options) for row in rows]
        lines, used = [], {word for row in rows for word in row[2:3]}
        for row in rows:
            name, arguments = "".join(row[2:3]), row[3:]
            instance = arguments.pop(0) if arguments and options.count(name) > 1 else ""
            own = options[options.index(name) + 1 :] if name in options else []
            end = next((index for index, word in enumerate(own) if word in used), len(own))
            lines.append(cls(row[:2], plain_style(name), instance, arguments, own[:end]))
        return lines

    @property
    def is_for_all(self) -> bool:
        """Whether it starts with `* *`."""
        return self.ranges == ["*", "*"]

    @property
    def highest_type(self) -> int:
        """That its ranges name, or 0."""
        return max(map(int, re.findall(r"\d+", " ".join(self.ranges))), default=0)

    def covers(self, first: int, second: int) -> bool:
        """Whether it sets the pair of these types, which count from 1. LAMMPS reads `2 1` as `1 2`."""
        pair = sorted((first, second))
        if all(word.isdigit() for word in self.ranges):
            return sorted(map(int, self.ranges)) == pair
        return all(map(_within, self.ranges, pair))

    @property
    def labels(self) -> list[str]:
        """What ends a `* *` line and stands for each type: an element, perhaps labelled as Si(D), or NULL."""
        words, labels = list(self.arguments), list[str]()
        while self.is_for_all and words and words[-1].partition("(")[0] in {*ELEMENTS, "NULL"}:
            labels.insert(0, words.pop())
        # MEAM lists the elements of its library, then a second file or NULL, and only then the types.
        if self.style in ("meam", "meam/c", "meam/ms") and not ELEMENTS & set(words) and "NULL" in labels:
            return labels[labels.index("NULL") + 1 :]
        return labels

    @property
    def mtp_file(self) -> str | None:
        """The file of a Moment Tensor Potential, in any of the syntaxes of its styles."""
        if self.style == "mtp":
            return next(iter(self.options or self.arguments), None)
        loads = [word.removeprefix("load_from=") for word in self.options if word.startswith("load_from=")]
        return loads[0] if self.style == "mlip" and loads else None

    @property
    def mtp_species(self) -> list[int] | None:
        """The species of that file for each type, from 0, if the line gives them."""
        words = self.arguments[1:]
        return list(map(int, words)) if self.mtp_file and words and all(map(str.isdigit, words)) else None


def _within(text: str, number: int) -> bool:
    if not re.fullmatch(TYPE_RANGE, text):
        return text == str(number)
    low, high = text.split("*")
    return int(low or 1) <= number <= int(high or number)
