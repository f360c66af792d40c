"""Write files whole or not at all. A failure is one `FormatError` that names the file, and older files stay."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from aiida_mctheat.core import FormatError


class WriteError(FormatError):
    """A file or a folder cannot be written."""

    def __init__(self, path: Path | str, reason: str) -> None:
        super().__init__(path, reason)
        self.path, self.reason = path, reason

    def __str__(self) -> str:
        return f"{self.path} cannot be written: {self.reason}"


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Make an `OSError` a `WriteError` of this path. A full disk does not say which file it has stopped."""
    try:
        yield
    except OSError as error:
        raise WriteError(path, os.strerror(error.errno) if error.errno else str(error)) from None


def _is_stream(path: Path) -> bool:
    """Whether it is a device, a pipe or an open descriptor such as /dev/stdout, which a rename would destroy."""
    home = path.parent.resolve()
    return path.exists() and (not path.is_file() or home == Path("/dev") or home.is_relative_to("/proc"))


def _put(finished: Path, path: Path) -> None:
    """Let a finished file take the place of another, or of what that links to."""
    if _is_stream(path):
        with finished.open("rb") as source, path.open("ab") as stream:
            shutil.copyfileobj(source, stream)
        return
    if path.exists():
        if not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, "")
        shutil.copymode(path, finished)
    finished.replace(path.resolve())


@contextmanager
def _scratch(home: Path | None, target: Path) -> Iterator[Path]:
    """A hidden folder in which to make a file or a folder of the target's name. Errors name the target instead."""
    with naming(target), tempfile.TemporaryDirectory(dir=home, prefix=".mctheat-") as folder:
        made = Path(folder, target.name if target.name not in ("", "..") else "folder").absolute()
        try:
            yield made
        except WriteError as error:
            if not Path(error.path).is_relative_to(made):
                raise
            raise WriteError(target / Path(error.path).relative_to(made), error.reason) from None


@contextmanager
def writing(path: Path | str) -> Iterator[Path]:
    """Give a path to write to in place of `path`, which gets the file only if the block ends well."""
    path = Path(path)
    with naming(path):
        home = None if _is_stream(path) else path.resolve().parent
    with _scratch(home, path) as made:
        yield made
        _put(made, path)


@contextmanager
def filling(folder: Path | str) -> Iterator[Path]:
    """Give an empty folder to fill in place of `folder`, which is made, and gets the files, if the block ends well."""
    folder = Path(folder)
    with naming(folder):
        new = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        with naming(folder):
            folder.mkdir(parents=True, exist_ok=True)
        with _scratch(folder, folder) as made:
            made.mkdir()
            yield made
            for path in sorted(made.rglob("*")):
                with naming(target := folder / path.relative_to(made)):
                    if path.is_dir():
                        target.mkdir(exist_ok=True)
                    else:
                        _put(path, target)
    except BaseException:
        for each in new:
            with suppress(OSError):
                each.rmdir()
        raise


def write_file(path: Path | str, content: str | bytes) -> None:
    """Write bytes, or a text as UTF-8."""
    with writing(path) as made:
        made.write_bytes(content.encode() if isinstance(content, str) else content)


def write_files(folder: Path | str, texts: Mapping[str, str]) -> None:
    """Write all of some texts into a folder under their names, or none."""
    with filling(folder) as made:
        for name, text in texts.items():
            write_file(made / name, text)
