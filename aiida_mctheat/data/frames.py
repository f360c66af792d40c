"""Configurations to label, or with their labels."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

from aiida import orm
from ase import Atoms

from aiida_mctheat.forces.labels import read_frames, to_text


class FramesData(orm.Data):
    """One extended XYZ file. The attributes are `count`, `labelled` and `elements`."""

    FILENAME = "frames.extxyz"

    @classmethod
    def from_atoms(cls, frames: Sequence[Atoms], labelled: bool) -> Self:
        """An unstored node."""
        node = cls()
        elements = sorted({symbol for atoms in frames for symbol in atoms.symbols})
        node.base.attributes.set_many({"count": len(frames), "labelled": labelled, "elements": elements})
        node.base.repository.put_object_from_bytes(to_text(frames).encode(), cls.FILENAME)
        return node

    @classmethod
    def from_file(cls, path: Path | str, labelled: bool = True) -> Self:
        """An unstored node from extended XYZ."""
        return cls.from_atoms(read_frames(path, labelled), labelled)

    @property
    def count(self) -> int:
        return int(self.base.attributes.get("count"))

    @property
    def labelled(self) -> bool:
        return bool(self.base.attributes.get("labelled"))

    def get_atoms(self) -> list[Atoms]:
        with self.base.repository.as_path(self.FILENAME) as path:
            return read_frames(path, self.labelled) if self.count else []
