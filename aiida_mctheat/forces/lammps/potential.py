"""An interatomic potential as LAMMPS takes it: a pair style, its coefficients and its files."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.forces.lammps.atom_types import TypeRules, numbered
from aiida_mctheat.forces.lammps.pair_lines import ELEMENTS, NUMBER, PAIRWISE, PairLine, is_number, split_line
from aiida_mctheat.forces.lammps.potential_files import HEAD, Reader, find_file, listed_species, read_start
from aiida_mctheat.forces.lammps.units import METAL, SYSTEMS, Units

DESCRIPTION_FILE = "potential.json"
SCRIPT_FILE = "potential.lmp"
DEFINITION = "pair_style", "pair_coeff", "commands", "charges", "elements"  # The fields that are stored.
RESERVED = re.compile(
    r"structure\.data|[\w-]+\.lmp|input\.in|\w+\.out|\w+\.json|state.*\.restart|.*\.from-.*|tether\..*|-.*"
)
"""Names that our own files may have, or that read as options."""
Charges = Mapping[str, float] | None
MTP_SCRIPTS = {syntax: f"potential-{syntax}.lmp" for syntax in ("mtp", "mtp_coeff", "mlip")}
SAVED_FILES = DESCRIPTION_FILE, SCRIPT_FILE, *MTP_SCRIPTS.values()  # Those that `Potential.save` may write.


@dataclass(frozen=True)
class Potential:
    """The commands that define a potential. `knowing` adds what its files say, such as the tag `UNITS: real`."""

    pair_style: str  # What follows that command.
    pair_coeff: list[str]  # Likewise.
    commands: list[str] = field(default_factory=list)  # Further whole lines, such as `kspace_style` or `units real`.
    charges: dict[str, float] = field(default_factory=dict)  # e, by element. They make the atom style `charge`.
    elements: list[str] = field(default_factory=list)  # Of each atom type, if `pair_coeff` does not name them.
    headers: dict[str, str] = field(default_factory=dict, compare=False, repr=False)  # First lines, by file name.
    species: list[list[str]] = field(default_factory=list, compare=False, repr=False)  # `listed_species` of `lines`.

    @classmethod
    def parse(
        cls, pair_style: str, pair_coeff: str | Sequence[str], commands: Sequence[str] = (), charges: Charges = None
    ) -> tuple[Self, dict[str, Path]]:
        """Find the words that name files. Returns the potential with plain names in their place, and the files."""
        style = split_line(pair_style, "pair_style")
        texts = [pair_coeff] if isinstance(pair_coeff, str) else pair_coeff
        lines = [split_line(line, "pair_coeff") for line in texts]
        if not style or not lines or not all(lines):
            raise SettingsError("a potential needs a pair style and at least one line of pair coefficients")
        files: dict[str, Path] = {}

        def stage(word: str) -> str:
            if word in ELEMENTS or word == style[0] or is_number(word):
                return word
            if word.startswith("load_from="):
                return "load_from=" + stage(word.removeprefix("load_from="))
            path = find_file(word)
            if path is None:
                if re.search(r"\.[A-Za-z][\w.]*$", word) and word not in style:
                    raise SettingsError(f"the potential file {word!r} is not here, nor among those that LAMMPS ships")
                return _quoted(word)
            name = re.sub(r"[^A-Za-z0-9._+-]", "_", f"_{path.name}" if RESERVED.fullmatch(path.name) else path.name)
            while files.setdefault(name, path) != path:
                name = f"_{name}"
            return name

        def staged(words: list[str]) -> str:
            return " ".join(map(stage, words))

        extra = [" ".join([words[0], staged(words[1:])]) for line in commands if (words := split_line(line))]
        try:
            values = {element: float(charge) for element, charge in (charges or {}).items()}
        except (TypeError, ValueError):
            raise SettingsError(f"the charges must be numbers, not {charges}") from None
        potential = cls(staged(style), [staged(words) for words in lines], extra, values)
        return potential.knowing(partial(read_start, files.get)), files

    @classmethod
    def of_mtp(cls, name: str, elements: Sequence[str], syntax: str) -> Self:
        """The Moment Tensor Potential in a file whose species are these elements, in a syntax of `MTP_SCRIPTS`."""
        if syntax == "mtp_coeff":
            return cls("mtp", [" ".join(["* *", name, *map(str, range(len(elements)))])], elements=list(elements))
        return cls(f"mtp {name}" if syntax == "mtp" else f"mlip load_from={name}", ["* *"], elements=list(elements))

    def knowing(self, read: Reader) -> Self:
        """A copy that knows what its files say of their units and elements."""
        words = {word for line in self.lines for word in line.arguments + line.options if not is_number(word)}
        firsts = {word: read(word, HEAD).partition(b"\n")[0] for word in sorted(words - ELEMENTS)}
        headers = {word: line.decode(errors="replace") for word, line in firsts.items() if line}
        return replace(self, headers=headers, species=[listed_species(line, read) for line in self.lines])

    def in_folder(self, folder: Path) -> Self:
        """The same, for files that are in a folder."""
        return self.knowing(partial(read_start, partial(find_file, folder=folder)))

    def as_dict(self) -> dict[str, Any]:
        """What defines it, as JSON values."""
        return {name: getattr(self, name) for name in DEFINITION}

    def as_json(self) -> str:
        return json.dumps(self.as_dict(), indent=1)

    @property
    def lines(self) -> list[PairLine]:
        """The `pair_coeff` lines, with any among the commands."""
        more = [line for line in self.commands if line.split()[:1] == ["pair_coeff"]]
        return PairLine.all_of(self.pair_style, [*self.pair_coeff, *more])

    @property
    def _command_words(self) -> list[list[str]]:
        return [words for line in self.commands if (words := split_line(line))]

    @property
    def _reaxff(self) -> PairLine | None:
        return next((line for line in self.lines if line.style in ("reaxff", "reax/c", "reax")), None)

    @property
    def mtp(self) -> PairLine | None:
        """The line of a Moment Tensor Potential, if that is all that this is."""
        lines = self.lines
        return lines[0] if lines and lines[0].mtp_file and not self._is_hybrid else None

    @property
    def is_trained(self) -> bool:
        """Whether it is of a family that we train, and so stands for a reference."""
        return any(line.style == "pod" or line.mtp_file for line in self.lines)

    @property
    def _is_hybrid(self) -> bool:
        return self.pair_style.startswith("hybrid")

    @property
    def units(self) -> Units:
        """Those that LAMMPS must run in: the style's own, or those of a `units` line, or those of the files."""
        tags = {name: tag[1] for name, line in self.headers.items() if (tag := re.search(r"UNITS:\s*(\w+)", line))}
        asked = next((" ".join(words[1:]) for words in reversed(self._command_words) if words[0] == "units"), None)
        for source, name in {**tags, "the potential": asked}.items():
            if name is not None and name not in SYSTEMS:
                raise SettingsError(f"{source} is in LAMMPS' {name!r} units, and only 'metal' and 'real' are converted")
        fixed = "real" if self._reaxff else "metal" if self.mtp else None
        if fixed and asked not in (None, fixed):
            raise SettingsError(f"pair_style {self.pair_style} works in {fixed!r} units only, not in {asked!r}")
        if chosen := fixed or asked:
            return SYSTEMS[chosen]
        real = [name for name, tag in tags.items() if tag == "real"]
        if real and self._is_hybrid and any(line.arguments and is_number(line.arguments[0]) for line in self.lines):
            raise SettingsError(
                f"{real[0]} is in 'real' units, and nothing says whether the numbers in pair_coeff are in kcal/mol "
                "or in eV: add the line 'units real' or 'units metal' (--lammps-command)"
            )
        # LAMMPS converts a file of the other system, or refuses it.
        return SYSTEMS["real" if real and len(real) == len(tags) else "metal"]

    @property
    def equilibrates(self) -> bool:
        """Whether the charges follow the atoms' surroundings."""
        return any(_equilibrates(split_line(line)) for line in self.script())

    @property
    def atom_style(self) -> str:
        return "charge" if self.charges or self._reaxff or self.equilibrates else "atomic"

    def script(self) -> list[str]:
        """The lines that define the potential in LAMMPS, once the units are set and the atoms are there."""
        lines = [f"pair_style {self.pair_style}", *(f"pair_coeff {line}" for line in self.pair_coeff)]
        lines += [line for line in self.commands if line.split()[:1] != ["units"]]
        reaxff = self._reaxff
        unchecked = reaxff and re.search(r"\bcheckqeq (no|off|false)\b", " ".join(reaxff.options))
        if reaxff and not unchecked and not any(map(_equilibrates, self._command_words)):
            name = "".join(reaxff.arguments[:1])
            method = "acks2" if "acks2" in f"{name} {self.headers.get(name)}".lower() else "qeq"
            # LAMMPS' usual tolerance of 1e-6 leaves noise in the forces.
            lines.append(f"fix charges all {method}/reaxff 1 0.0 10.0 1e-8 reaxff maxiter 1000")
        return lines

    def save(self, folder: Path) -> None:
        """Describe it beside its files, for us and as a script for LAMMPS to include. An MTP gets all `MTP_SCRIPTS`."""
        (folder / DESCRIPTION_FILE).write_text(self.as_json())
        scripts, mtp = {SCRIPT_FILE: self}, self.mtp
        if mtp and self.elements and mtp.mtp_species in (None, list(range(len(self.elements)))):
            for syntax, name in MTP_SCRIPTS.items():
                other = self.of_mtp(str(mtp.mtp_file), self.elements, syntax)
                scripts[name] = replace(self, pair_style=other.pair_style, pair_coeff=other.pair_coeff)
        notes = [f"# units {self.units.name}"]
        if self.elements:
            notes.append(f"# atom types: {' '.join(self.elements)}")
        if self.atom_style == "charge":
            notes.append(f"# atom_style charge, with {self.charges or 'any neutral charges to start from'}")
        for name, potential in scripts.items():
            (folder / name).write_text("\n".join([*notes, *potential.script()]) + "\n")

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        """The potential that `save` has described in a folder, if any."""
        path = folder / DESCRIPTION_FILE
        try:
            return cls(**json.loads(path.read_bytes())).in_folder(folder) if path.exists() else None
        except (ValueError, TypeError, AttributeError) as error:
            raise SettingsError(f"{path} does not describe a potential: {error}") from None

    def types(self, elements: Sequence[str]) -> list[str | None]:
        """The element of each atom type, for a structure of these `elements`.

        The field `elements`, the names that end the `* *` lines and the files fix them, and must agree. What they
        leave open is filled in the structure's order if the order cannot matter, and is refused otherwise.
        """
        lines, overlaid = self.lines, bool(re.match(r"hybrid/(overlay|scaled)", self.pair_style))
        rules = TypeRules(lines, self.species or [[] for _ in lines], self._command_words, overlaid)
        return rules.assign(self.elements, elements)

    def describe(self, elements: Sequence[str]) -> str:
        """One line with the types for a structure of these `elements`, any charges, and any units but `metal`."""
        types, fixed = self.types(elements), {} if self.equilibrates else self.charges
        names = [f"{name} ({fixed[name]:+g} e)" if name in fixed else name for name in types]
        parts = [f"atom types: {numbered(names)}"]
        if self.equilibrates:
            parts.append("charges: equilibrated at each step")
        if self.units != METAL:
            parts.append(f"units: {self.units.name} (kcal/mol)")
        return "; ".join(parts)

    @property
    def is_pairwise(self) -> bool:
        """Whether every style is known to be a sum over pairs."""
        words = self.pair_style.split()
        styles = [word for word in words[1:] if not re.fullmatch(NUMBER, word)] if "hybrid" in words[0] else words[:1]
        return all(PAIRWISE.fullmatch(style) for style in styles)

    @property
    def is_ionic(self) -> bool:
        """Whether it is of rigid ions, with their whole Coulomb sum."""
        summed = any(line.startswith("kspace_style") for line in self.commands)
        return bool(self.charges) and summed and not self.equilibrates

    def check(self, crystal: Crystal) -> None:
        """Raise `SettingsError` unless the potential has known units, and a type and any charge for each element."""
        self.describe(crystal.elements)
        if not self.charges:
            return
        if missing := [element for element in crystal.elements if element not in self.charges]:
            raise SettingsError(f"the potential has charges, but none for {', '.join(missing)}")
        if abs(total := sum(self.charges[symbol] for symbol in crystal.symbols)) > 1e-4:
            raise SettingsError(f"the charges leave the cell with {total:.3g} e; it must be neutral")


def _equilibrates(words: list[str]) -> bool:
    """Whether a command is a fix that equilibrates the charges."""
    return words[:1] == ["fix"] and "".join(words[3:4]).startswith(("qeq", "acks2", "qtpie"))


def _quoted(word: str) -> str:
    """A word that LAMMPS takes as it is, with no splitting and no substitution."""
    if not re.search(r"""[\s#$&"']""", word):
        return word
    if "\n" in word or ('"' in word and "'" in word):
        raise SettingsError(f"LAMMPS cannot take {word!r} as one word")
    return f"'{word}'" if '"' in word else f'"{word}"'
