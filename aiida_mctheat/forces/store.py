"""Where labels are kept: one folder for each state of a reference's settings, files and code."""

import hashlib
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from aiida_mctheat.core.files import write_file
from aiida_mctheat.forces.dependencies import digests, input_files, versions
from aiida_mctheat.forces.source import ForceSource

INPUTS_FILE = "inputs.json"
WRITES_FILE = "written.jsonl"
WATCHED_STEPS = 3
WRITES_OF_AN_OUTPUT = 2
"""A named file that has changed in so many steps is one that the calculator writes, such as its log. One change
could be the user's, or the download of a model."""


def digest(values: Any) -> str:
    """A short name for JSON values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


class LabelStore:
    """The labels under `root` of a reference as it is now. `path` is their folder.

    Args:
        folder: where the reference's relative paths start.
        skipped: files that no label depends on, although a named folder may hold them.
    """

    def __init__(self, root: Path, reference: ForceSource, folder: Path, skipped: Collection[Path] = ()) -> None:
        self._sources = reference, folder, [root, *skipped]
        self._home, self._steps = root / digest(reference.as_dict()), 0
        files = input_files(*self._sources)
        self._stamps = _stamps(files)
        log = self._home / WRITES_FILE
        writes = log.read_text().splitlines() if log.exists() else []

        def essential(inputs: dict[str, str]) -> dict[str, str]:
            return {key: text for key, text in inputs.items() if writes.count(json.dumps(key)) < WRITES_OF_AN_OUTPUT}

        inputs = essential(digests(files) | versions(reference))
        records = sorted(self._home.glob(f"*/{INPUTS_FILE}"))
        same = (record.parent for record in records if essential(json.loads(record.read_text())) == inputs)
        self.path = next(same, self._home / digest(inputs))
        if not (self.path / INPUTS_FILE).exists():
            self.path.mkdir(parents=True, exist_ok=True)
            write_file(self.path / INPUTS_FILE, json.dumps(inputs, indent=1))

    def note_writes(self) -> None:
        """Call after each step of a calculator, to learn which of the named files are its outputs."""
        self._steps += 1
        if self._steps > WATCHED_STEPS:
            return
        before, self._stamps = self._stamps, _stamps(input_files(*self._sources))
        changed = [name for name, stamp in self._stamps.items() if before.get(name) != stamp]
        with (self._home / WRITES_FILE).open("a") as stream:
            stream.writelines(json.dumps(name) + "\n" for name in changed)


def _stamps(files: dict[str, Path]) -> dict[str, tuple[int, int]]:
    return {name: (path.stat().st_size, path.stat().st_mtime_ns) for name, path in files.items()}
