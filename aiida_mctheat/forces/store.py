"""Where labels are kept: in memory, or in one folder for each state of a source's settings, files and code."""

import hashlib
import json
from collections.abc import Callable, Collection
from pathlib import Path

from ase import Atoms

from aiida_mctheat.core import MctheatError
from aiida_mctheat.core.files import naming, write_file
from aiida_mctheat.forces.dependencies import digests, input_files, versions
from aiida_mctheat.forces.labels import read_frames, to_text
from aiida_mctheat.forces.source import ForceSource

INPUTS_FILE = "inputs.json"
WRITES_FILE = "written.jsonl"
NOTES_FILE = "notes.txt"
ATTEMPTS = 2  # A configuration during which so many jobs have died is taken for the cause, and skipped.
WATCHED_STEPS = 3
WRITES_OF_AN_OUTPUT = 2
"""A named file that has changed in so many steps is one that the calculator writes, such as its log. One change
could be the user's, or the download of a model."""


def digest(values: object) -> str:
    """A short name for JSON values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


class Store:
    """The labels of this process, in memory."""

    def __init__(self) -> None:
        self._labelled: dict[str, Atoms] = {}

    def key(self, atoms: Atoms) -> str:
        """The name of a configuration."""
        arrays = [atoms.cell[:], *atoms.arrays.values()]
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()

    def has(self, key: str) -> bool:
        return key in self._labelled

    def fetch(self, key: str, compute: Callable[[], Atoms]) -> Atoms:
        """The labelled configuration of this name, which is computed and kept if it is new."""
        if not self.has(key):
            self._labelled[key] = compute()
        return self._labelled[key]

    def with_earlier(self, notes: set[str]) -> set[str]:
        """These notes on the labels, and those of any earlier process."""
        return notes

    def note_writes(self) -> None:
        """Call after each step of a calculator, to learn which of the named files are its outputs."""


class FolderStore(Store):
    """The labels under `root` of a source as it is now. `path` is their folder.

    The source's relative paths start in `folder`. No label depends on the `skipped` files, even in a named folder.
    """

    def __init__(self, root: Path, source: ForceSource, folder: Path, skipped: Collection[Path] = ()) -> None:
        self._sources = source, folder, [root, *skipped]
        self._home, self._steps = root / digest(source.as_dict()), 0
        files = input_files(*self._sources)
        self._stamps = _stamps(files)
        log = self._home / WRITES_FILE
        writes = log.read_text().splitlines() if log.exists() else []

        def essential(inputs: dict[str, str]) -> dict[str, str]:
            return {key: text for key, text in inputs.items() if writes.count(json.dumps(key)) < WRITES_OF_AN_OUTPUT}

        inputs = essential(digests(files) | versions(source))
        records = sorted(self._home.glob(f"*/{INPUTS_FILE}"))
        same = (record.parent for record in records if essential(json.loads(record.read_text())) == inputs)
        self.path = next(same, self._home / digest(inputs))
        if not (self.path / INPUTS_FILE).exists():
            self.path.mkdir(parents=True, exist_ok=True)
            write_file(self.path / INPUTS_FILE, json.dumps(inputs, indent=1))

    def key(self, atoms: Atoms) -> str:
        return f"{hashlib.sha256(to_text([atoms]).encode()).hexdigest()[:24]}.extxyz"

    def has(self, key: str) -> bool:
        return (self.path / key).exists()

    def fetch(self, key: str, compute: Callable[[], Atoms]) -> Atoms:
        path = self.path / key
        started = path.with_suffix(".started")
        try:
            if not path.exists():
                with naming(started), started.open("a") as stream:
                    stream.write(".")
                    if stream.tell() > ATTEMPTS:
                        raise MctheatError(f"{ATTEMPTS} jobs died while labelling it")
                write_file(path, to_text([compute()]))
            return read_frames(path, labelled=True)[0]
        finally:  # only a death leaves the mark
            started.unlink(missing_ok=True)

    def with_earlier(self, notes: set[str]) -> set[str]:
        path = self.path / NOTES_FILE
        notes = notes | set(path.read_text("utf-8").splitlines() if path.exists() else ())
        write_file(path, "\n".join(sorted(notes)))
        return notes

    def note_writes(self) -> None:
        self._steps += 1
        if self._steps > WATCHED_STEPS:
            return
        before, self._stamps = self._stamps, _stamps(input_files(*self._sources))
        changed = [name for name, stamp in self._stamps.items() if before.get(name) != stamp]
        with (self._home / WRITES_FILE).open("a") as stream:
            stream.writelines(json.dumps(name) + "\n" for name in changed)


def _stamps(files: dict[str, Path]) -> dict[str, tuple[int, int]]:
    return {name: (path.stat().st_size, path.stat().st_mtime_ns) for name, path in files.items()}
