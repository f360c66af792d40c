"""Samples, force constants and conductivities: one HDF5 file in the repository, and its summary as attributes."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from aiida import orm

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import ForceConstants, Samples
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.formats import detect, hdf5
from aiida_mctheat.formats.text import open_binary


class _Hdf5Data(orm.Data):
    KIND: ClassVar[str]
    FILENAME = "data.h5"

    @classmethod
    def from_file(cls, path: Path | str) -> Self:
        """An unstored node from one of our HDF5 files."""
        node = cls()
        node.base.attributes.set_many(hdf5.read_summary(Path(path), cls.KIND))
        with open_binary(Path(path)) as stream:
            node.base.repository.put_object_from_filelike(stream, cls.FILENAME)
        return node

    @classmethod
    def _from_writer(cls, write: Callable[[Path], None]) -> Self:
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder, cls.FILENAME))
            return cls.from_file(Path(folder, cls.FILENAME))

    def as_path(self) -> AbstractContextManager[Path]:
        """A context that gives the path of a temporary copy of the HDF5 file."""
        return self.base.repository.as_path(self.FILENAME)

    def get_crystal(self) -> Crystal:
        """The unit cell, without reading the rest."""
        with self.as_path() as path:
            return hdf5.read_crystal(path)

    @property
    def summary(self) -> dict[str, Any]:
        """The attributes, which a `QueryBuilder` can filter on."""
        return self.base.attributes.all


class SamplesData(_Hdf5Data):
    """Displacements and forces of a supercell."""

    KIND = "samples"

    @classmethod
    def from_samples(cls, samples: Samples, summary: dict[str, Any] | None = None) -> Self:
        """An unstored node. `summary` adds to its attributes."""
        return cls._from_writer(lambda path: hdf5.write_samples(path, samples, summary))

    @classmethod
    def from_source(
        cls, source: Path | str, crystal: Crystal | None = None, elements: Sequence[str] | None = None
    ) -> Self:
        """An unstored node from a folder or a file in any format. The arguments are those of `read_samples`."""
        samples = detect.read_samples(source, crystal, elements)
        return cls.from_samples(replace(samples, chunks=samples.checked_chunks))

    def get_samples(self) -> Samples:
        """The frames, which are read from the repository as they are used."""

        def chunks() -> Iterator[tuple[Array, Array]]:
            with self.as_path() as path:
                yield from hdf5.read_samples(path).chunks()

        with self.as_path() as path:
            return replace(hdf5.read_samples(path), chunks=chunks)


class ForceConstantsData(_Hdf5Data):
    """Force constants, with the quality of their fit."""

    KIND = "force_constants"

    @classmethod
    def from_force_constants(cls, constants: ForceConstants) -> Self:
        """An unstored node."""
        return cls._from_writer(lambda path: hdf5.write_force_constants(path, constants))

    @classmethod
    def from_source(cls, source: Path | str) -> Self:
        """An unstored node from a folder or a file in any format."""
        constants = detect.read_force_constants(source)
        return cls.from_file(source) if hdf5.is_ours(Path(source)) else cls.from_force_constants(constants)

    def get_force_constants(self) -> ForceConstants:
        with self.as_path() as path:
            return hdf5.read_force_constants(path)


class ConductivityData(_Hdf5Data):
    """κ at one temperature, with the frequencies and widths of every mode."""

    KIND = "conductivity"

    @property
    def temperature(self) -> float:
        """K."""
        return float(self.base.attributes.get("temperature"))

    @property
    def kappa(self) -> Array:
        """(3, 3) W/m/K."""
        return np.array(self.base.attributes.get("kappa"))

    def get_conductivity(self) -> Conductivity:
        with self.as_path() as path:
            return hdf5.read_conductivity(path)
