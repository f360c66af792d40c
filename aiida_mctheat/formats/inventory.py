"""Which files of a folder hold force constants, whatever their names, and which of those have not been read."""

import filecmp
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from aiida_mctheat.core import FormatError, warn
from aiida_mctheat.formats.alamode import alm
from aiida_mctheat.formats.hdf5 import open_hdf5
from aiida_mctheat.formats.lines import Block, spaced
from aiida_mctheat.formats.record import Clue, holding
from aiida_mctheat.formats.text import beginning, contains, file_names, find_file, list_files, only_file, plain_name


class Piece(NamedTuple):
    """What a file holds: force constants, the `forces` for making some, or a `foreign` layout that has no reader."""

    layout: str  # One of those two; `hdf5` or `text` of phonopy; `blocks` of ShengBTE; `tdep`, `q2r` or `alamode`.
    order: int  # An XML file of ALAMODE has 3 if it has any above the second.


FOREIGN = Piece("foreign", 0)
NAMES = {
    r"fc2\.hdf5|force_constants\.hdf5": Piece("hdf5", 2),
    r"fc3\.hdf5": Piece("hdf5", 3),
    r"fc4\.hdf5": Piece("hdf5", 4),
    r"forces_fc3|phono3py.*\.yaml|.*dfset.*(cubic|anharm|random).*": Piece("forces", 3),
    r"forces_fc4|phono4py.*\.yaml|.*dfset.*quartic.*": Piece("forces", 4),
    r".*force_constants?_[56]th|.*\.(fcp|(scph|qha)_dfc2)|mat[23]r.*|(second|third|fc[2-6])\.np[yz]": FOREIGN,
}
"""Names that say it all. The foreign ones are the orders above 4, and files of hiPhive, ALAMODE, D3Q and kALDo."""
SHAPES = {
    "[12]2333": Piece("text", 2),
    "1133344": Piece("blocks", 3),
    "1133345": Piece("blocks", 4),
    "11113333": Piece("tdep", 2),
    "1{6}333": Piece("tdep", 3),
    "1{7}333": Piece("tdep", 4),
    "9(333)?1+5": Piece("q2r", 2),
}
"""How many numbers each of the first lines starts with."""
DATASETS = {
    "force_constants": Piece("hdf5", 2),
    **{f"fc{order}": Piece("hdf5", order) for order in (2, 3, 4)},
    "ForceConstants": FOREIGN,  # of ALAMODE 2
}
BORN_NAMES = r"(.*[._-])?born(info)?([._-].*)?(?<!\.py)(?<!\.sh)(?<!\.in)(?<!\.out)(?<!\.log)|.*\.lotosplitting"


def _shape(path: Path, start: str) -> str:
    lines = [spaced(line) for line in start.splitlines() if line.lstrip()[:1] not in "#!"]
    block = Block(path, list(enumerate(lines[:20])))
    return "".join(str(min(len(block.leading_numbers(index)), 9)) for index in range(len(block.lines)))


def identify(path: Path) -> Piece | None:
    """What a file holds, if that is force constants or the forces for an anharmonic order."""
    if alm.is_constants(path):
        return Piece("alamode", 3 if contains(path, "<ANHARM") else 2)
    name, start = plain_name(path), beginning(path)
    if piece := next((piece for pattern, piece in NAMES.items() if re.fullmatch(pattern, name)), None):
        return piece if not name.endswith(".yaml") or contains(path, "forces:") else None
    if start[1:4] == "HDF":
        with suppress(FormatError), open_hdf5(path) as file:
            return next((piece for dataset, piece in DATASETS.items() if dataset in file), None)
        return None
    if "<GEOMETRY_INFO" in start:  # the dynamical matrices start alike
        return Piece("q2r", 2) if contains(path, "<INTERATOMIC_FORCE_CONSTANTS") else None
    shape = _shape(path, start)
    if piece := next((piece for pattern, piece in SHAPES.items() if re.match(pattern, shape)), None):
        return piece
    if name.endswith(".fcs") and "Force Constants (FCs)" not in start:  # hiPhive's, and not ALAMODE's copy of its XML
        return FOREIGN
    return Piece("q2r", 2) if name.endswith((".fc", ".ifc", ".ifc2")) else None


def laid_out(*layouts: str) -> Clue:
    """The clue of a file in one of some layouts."""
    return holding(lambda path: (piece := identify(path)) and piece.layout in layouts)


def born_files(folder: Path) -> list[Path]:
    """The files of a folder with Born charges in a layout of their own or in phonopy's YAML."""

    def has_charges(path: Path) -> bool:
        if re.fullmatch(r"phono.*\.yaml", name := plain_name(path)):
            return contains(path, "born_effective_charge")
        return bool(re.fullmatch(BORN_NAMES, name))

    return list(filter(has_charges, list_files(folder)))


class Inventory:
    """The files of force constants beside a source, which is `named` if a file. A reader takes those it reads."""

    def __init__(self, source: Path) -> None:
        self.named = None if source.is_dir() else source
        self.folder = source.parent if self.named else source
        paths = dict.fromkeys([*list_files(self.folder), *filter(None, [self.named])])
        self.pieces = {path: piece for path in paths if (piece := identify(path))}
        self.taken: set[Path] = set()

    def having(self, layouts: Collection[str], order: int) -> list[Path]:
        return [path for path, piece in self.pieces.items() if piece.layout in layouts and piece.order == order]

    def take(self, layouts: Collection[str], order: int, *usual: str) -> Path | None:
        """The file of an order: the named one, or else the first that has one of the `usual` names."""
        path = self.named if self.named in self.having(layouts, order) else None
        if path := path or next(filter(None, (find_file(self.folder, name) for name in usual)), None):
            self.taken.add(path)
        return path

    def take_any(self, layouts: Collection[str], order: int, *usual: str) -> Path | None:
        """`take`, or else the only file of any name. A fourth order may have been renamed to leave it out."""
        if (path := self.take(layouts, order, *usual)) or order > 3:
            return path
        paths = self.having(layouts, order)
        remedy = f"name the file to read, or call it {usual[0]}" if usual else "name the file to read"
        self.taken.update(paths[:1])
        return only_file(paths, f"{self.folder} has several files of force constants,", remedy)

    @contextmanager
    def joining(self, path: Path) -> Iterator[None]:
        """A file that does not go with the others is refused. If another one was named, it is only left out."""
        try:
            yield
        except FormatError as error:
            if self.named in (None, path):
                raise
            warn(f"{path.name} is not read: {error}")

    def _is_settled(self, path: Path, orders: Collection[int]) -> bool:
        """Whether a file adds nothing to those taken, or is one of several from which the user has named another."""
        piece = self.pieces[path]
        if piece.layout == "forces":
            return piece.order in orders
        if self.named in self.taken and piece == self.pieces.get(self.named):
            return True
        return any(plain_name(path) == plain_name(used) or filecmp.cmp(path, used, False) for used in self.taken)

    def name_unread(self, orders: Collection[int]) -> None:
        """Warn of the files that have not gone into force constants of these orders."""
        unread = {path: piece for path, piece in self.pieces.items() if not self._is_settled(path, orders)}
        if paths := [path for path, piece in unread.items() if piece.layout not in ("forces", "foreign")]:
            used = f" beside {file_names(sorted(self.taken))}" if self.taken else ""
            warn(f"these force constants{used} are not read, unless one is named as the source: {file_names(paths)}")
        remedies = {3: "give them to this command, or to `mctheat fit`", 4: "let their code make its force constants"}
        for order, remedy in remedies.items():
            if paths := [path for path, piece in unread.items() if piece == ("forces", order)]:
                warn(f"order {order} is left out, as the forces in {file_names(paths)} are not read: {remedy}")
        if paths := [path for path, piece in unread.items() if piece.layout == "foreign"]:
            warn(f"these force constants are in a format that is not read: {file_names(paths)}")
