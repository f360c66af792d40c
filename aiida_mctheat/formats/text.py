"""Find and open files as people have them: in any letter case, compressed or not, with any byte-order mark."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from aiida_mctheat.core import FormatError

COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"\xfd7zXZ|]\0\0": lzma.open, rb"BZh\d1AY": bz2.open}


def plain_name(path: Path) -> str:
    """A file's name in lower case, without the suffix of any compression, or the `.txt` that a browser adds."""
    return re.sub(r"(\.txt)?(\.(gz|xz|lzma|bz2|zip))?$", "", path.name.lower())


def folder_of(source: Path) -> Path:
    """A folder itself, or that of a file."""
    return source if source.is_dir() else source.parent


def list_files(folder: Path) -> list[Path]:
    """The files of a folder that are not hidden."""
    try:
        return sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    except OSError as error:
        raise FormatError(f"{folder} cannot be read: {error.strerror}") from None


def find_file(folder: Path, name: str) -> Path | None:
    """The file of this name in a folder, in any letter case, plain or compressed. The very name goes first."""
    found = [path for path in list_files(folder) if plain_name(path) == name.lower()]
    if len(found) > 1 and folder / name not in found:
        raise FormatError(f"{folder} has both {found[0].name} and {found[1].name}: remove one")
    return folder / name if folder / name in found else next(iter(found), None)


def only_file(paths: Sequence[Path], doubt: str, remedy: str = "name the file to read") -> Path | None:
    """The one file among some, if any. Several are refused by name, after the words of the `doubt`."""
    if len(paths) > 1:
        raise FormatError(f"{doubt} {file_names(paths)}: {remedy}")
    return paths[0] if paths else None


def require_file(folder: Path, name: str) -> Path:
    """`find_file`, for a file that must be there."""
    if path := find_file(folder, name):
        return path
    raise FormatError(f"{folder} has no {name}")


def _unpacked(stream: io.BufferedReader, path: Path) -> Any:
    start = stream.peek(6)
    if not (start.startswith(b"PK") and path.suffix.lower() == ".zip"):
        return next((unpack(stream) for mark, unpack in COMPRESSIONS.items() if re.match(mark, start)), stream)
    archive = zipfile.ZipFile(stream)
    members = [each for each in archive.infolist() if not each.is_dir() and not each.filename.startswith("__MACOSX")]
    if len(members) != 1 or members[0].flag_bits & 1:
        raise FormatError(f"{path} must hold one file, with no password: unpack it")
    return archive.open(members[0])


@contextmanager
def open_binary(path: Path) -> Iterator[Any]:
    """Open a file, decompressing it if need be. Failures to read it become `FormatError`."""
    try:
        with path.open("rb") as stream, _unpacked(stream, path) as unpacked:
            yield unpacked
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise FormatError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}") from None


@contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """Open a text file. Bytes that are not UTF-8 are harmless in comments, and fail as numbers."""
    with open_binary(path) as stream:
        wide = stream.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        yield io.TextIOWrapper(stream, encoding="utf-16" if wide else "utf-8-sig", errors="replace")


def beginning(path: Path, size: int = 4000) -> str:
    """The first characters of a file, by which to tell its format; none if it cannot be read."""
    with suppress(FormatError), open_text(path) as stream:
        return stream.read(size)
    return ""


def contains(path: Path, word: str) -> bool:
    """Whether a word is in as much of a file as can be read."""
    with suppress(FormatError), open_text(path) as stream:
        while lines := stream.readlines(2**20):
            if word in "".join(lines):
                return True
    return False


def listing(names: Iterable[object], most: int = 5) -> str:
    """The first few of some names, for a message."""
    words = list(map(str, names))
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def file_names(paths: Iterable[Path]) -> str:
    """The `listing` of some files."""
    return listing(path.name for path in paths)
