"""An interatomic potential as LAMMPS takes it: a pair style, its coefficients and its files."""

import importlib.util
import json
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from ase.data import chemical_symbols

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.errors import MissingElementError, SettingsError

DESCRIPTION_FILE = "potential.json"
SCRIPT_FILE = "potential.lmp"
NUMBER = r"[-+]?[\d.]+([eE][-+]?\d+)?"
RESERVED = re.compile(r"structure\.data|\w+\.lmp|input\.in|\w+\.out|\w+\.json|state.*\.restart|.*\.from-.*|-.*")
"""Names that our own files may have, or that read as options."""
PAIRWISE = re.compile(r"(lj|lj96|buck|born|coul|morse|mie|nm|yukawa|beck|gauss|table|zbl|soft|lepton)(/.*)?")
ELEMENTS = set(chemical_symbols[1:])


@dataclass(frozen=True)
class Potential:
    """The commands that define a potential, in LAMMPS' `metal` units.

    Attributes:
        pair_style, pair_coeff: what follows those commands.
        commands: further whole lines, such as `kspace_style` or `pair_modify`.
        charges: e, by element. With them the atom style is `charge`.
        elements: the element of each atom type, for a style whose `pair_coeff` does not name them.
    """

    pair_style: str
    pair_coeff: list[str]
    commands: list[str] = field(default_factory=list)
    charges: dict[str, float] = field(default_factory=dict)
    elements: list[str] = field(default_factory=list)

    @classmethod
    def parse(
        cls,
        pair_style: str,
        pair_coeff: str | Sequence[str],
        commands: Sequence[str] = (),
        charges: Mapping[str, float] | None = None,
    ) -> tuple[Self, dict[str, Path]]:
        """Find the words that name files. Returns the potential with plain names in their place, and the files."""
        style = _words(pair_style, "pair_style")
        lines = [_words(line, "pair_coeff") for line in ([pair_coeff] if isinstance(pair_coeff, str) else pair_coeff)]
        if not style or not lines or not all(lines):
            raise SettingsError("a potential needs a pair style and at least one line of pair coefficients")
        files: dict[str, Path] = {}

        def stage(word: str) -> str:
            if word in ELEMENTS or word == style[0] or re.fullmatch(rf"{NUMBER}|\d*\*\d*", word):
                return word
            path = _find(word)
            if path is None:
                if re.search(r"\.[A-Za-z][\w.]*$", word) and word not in style:
                    raise SettingsError(f"the potential file {word!r} is not here, nor among those that LAMMPS ships")
                return _quoted(word)
            name = "_" * bool(RESERVED.fullmatch(path.name)) + re.sub(r"[^A-Za-z0-9._+-]", "_", path.name)
            while files.setdefault(name, path) != path:
                name = f"_{name}"
            return name

        def staged(words: list[str]) -> str:
            return " ".join(map(stage, words))

        extra = [" ".join([words[0], staged(words[1:])]) for line in commands if (words := _words(line, ""))]
        try:
            values = {element: float(charge) for element, charge in (charges or {}).items()}
        except (TypeError, ValueError):
            raise SettingsError(f"the charges must be numbers, not {charges}") from None
        return cls(staged(style), [staged(words) for words in lines], extra, values), files

    def as_json(self) -> str:
        return json.dumps(asdict(self), indent=1)

    def script(self) -> list[str]:
        """The lines that define the potential in LAMMPS."""
        return [f"pair_style {self.pair_style}", *(f"pair_coeff {line}" for line in self.pair_coeff), *self.commands]

    def save(self, folder: Path) -> None:
        """Describe the potential beside its files: for us, and as a script for plain LAMMPS to include."""
        notes = ["# units metal"]
        notes += [f"# atom types: {' '.join(self.elements)}"] * bool(self.elements)
        notes += [f"# atom_style charge, with {self.charges}"] * bool(self.charges)
        (folder / DESCRIPTION_FILE).write_text(self.as_json())
        (folder / SCRIPT_FILE).write_text("\n".join([*notes, *self.script()]) + "\n")

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        """The potential that `save` has described in a folder, if any."""
        path = folder / DESCRIPTION_FILE
        try:
            return cls(**json.loads(path.read_bytes())) if path.exists() else None
        except (ValueError, TypeError) as error:
            raise SettingsError(f"{path} does not describe a potential: {error}") from None

    def types(self, elements: Sequence[str]) -> list[str | None]:
        """The element of each atom type.

        The names that end the `pair_coeff * *` lines fix them. For pair styles that take numbers alone, they are
        `elements` in their order.
        """
        types: list[str | None] = list(self.elements)
        for line in self.pair_coeff:
            names = self._names(line.split())
            if types and names:
                if len(names) != len(types) or any(a and b and a != b for a, b in zip(types, names, strict=True)):
                    raise SettingsError("the pair_coeff lines name the elements in different orders")
                names = [a or b for a, b in zip(types, names, strict=True)]
            types = names or types
        if not types and len(elements) > 1 and not self.charges and any(map(_maps_types, self.pair_coeff)):
            raise SettingsError(
                "pair_coeff does not end in element names, so nothing says which atom type is which element: "
                "give their order as 'elements' (--elements)"
            )
        # In a hybrid style, an element that every line skips has pair terms only, and takes a type left free.
        unnamed = [element for element in elements if element not in types]
        types = [name or (unnamed.pop(0) if unnamed else None) for name in types or [None] * len(elements)]
        if unnamed:
            named = ", ".join(filter(None, types))
            raise MissingElementError(f"the structure has {', '.join(unnamed)}, but the potential has only {named}")
        return types

    def _names(self, words: list[str]) -> list[str | None]:
        """The elements that end a `* *` line, which may be labelled as Si(D), or skipped as NULL."""
        names: list[str | None] = []
        while words[:2] == ["*", "*"] and ((name := words[-1].partition("(")[0]) in ELEMENTS or name == "NULL"):
            names.insert(0, None if name == "NULL" else name)
            words = words[:-1]
        # MEAM lists the elements of its library, then a second file or NULL, and only then the types.
        styles = words[2:3] if self.pair_style.startswith("hybrid") else self.pair_style.split()[:1]
        if styles in (["meam"], ["meam/c"], ["meam/ms"]) and not ELEMENTS & set(words) and None in names:
            return names[names.index(None) + 1 :]
        return names

    @property
    def is_pairwise(self) -> bool:
        """Whether every style is known to be a sum over pairs."""
        words = self.pair_style.split()
        styles = [word for word in words[1:] if not re.fullmatch(NUMBER, word)] if "hybrid" in words[0] else words[:1]
        return all(PAIRWISE.fullmatch(style) for style in styles)

    @property
    def is_ionic(self) -> bool:
        """Whether it is of rigid ions, with their whole Coulomb sum."""
        return bool(self.charges) and any(line.startswith("kspace_style") for line in self.commands)

    def check(self, crystal: Crystal) -> None:
        """Raise `SettingsError` unless the potential has a type, and any charges, for each element."""
        self.types(crystal.elements)
        if not self.charges:
            return
        if missing := [element for element in crystal.elements if element not in self.charges]:
            raise SettingsError(f"the potential has charges, but none for {', '.join(missing)}")
        if abs(total := sum(self.charges[symbol] for symbol in crystal.symbols)) > 1e-4:
            raise SettingsError(f"the charges leave the cell with {total:.3g} e; it must be neutral")


def _maps_types(line: str) -> bool:
    """Whether a line is that of a many-body style, and not numbers for pairs of types."""
    return line.startswith("* *") and not re.fullmatch(NUMBER, line.split()[-1])


def _quoted(word: str) -> str:
    """A word that LAMMPS takes as it is, with no splitting and no substitution."""
    if not re.search(r"""[\s#$&"']""", word):
        return word
    if "\n" in word or ('"' in word and "'" in word):
        raise SettingsError(f"LAMMPS cannot take {word!r} as one word")
    return f"'{word}'" if '"' in word else f'"{word}"'


def _words(line: str, command: str) -> list[str]:
    try:
        words = shlex.split(line, comments=True)
    except ValueError as error:
        raise SettingsError(f"{line!r} cannot be split into words: {error}") from None
    return words[1:] if words[:1] == [command] else words


def _find(word: str) -> Path | None:
    """Look in the working folder, in LAMMPS_POTENTIALS, and among the potentials of the LAMMPS wheel."""
    folders = [Path(), *map(Path, filter(None, os.environ.get("LAMMPS_POTENTIALS", "").split(os.pathsep)))]
    wheel = importlib.util.find_spec("lammps")
    if wheel and wheel.origin:
        folders.append(Path(wheel.origin).parent / "share" / "lammps" / "potentials")
    name = Path(word).expanduser() if word.startswith("~/") else word
    return next((path.resolve() for folder in folders if (path := folder / name).is_file()), None)
