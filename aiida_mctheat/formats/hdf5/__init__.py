"""Our own HDF5 files: samples, force constants and conductivities. `docs/reference/formats.md` gives the layout."""

import json
import shutil
import tempfile
import zlib
from collections.abc import Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields, is_dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from aiida_mctheat import __version__
from aiida_mctheat.core import Array, FormatError, MctheatError
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.crystal.formulas import chemical_formula
from aiida_mctheat.core.ifc import BornCharges, Clusters, Dipoles, ForceConstants, Samples, Term, frame_slices
from aiida_mctheat.core.ifc.constants import ThermalForces
from aiida_mctheat.core.ifc.origin import fit_origin, frames_origin
from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.core.settings import KappaSettings
from aiida_mctheat.core.transport.result import TENSORS, Conductivity, Insight, Spectra
from aiida_mctheat.formats.record import Format, Rank, Reader
from aiida_mctheat.formats.text import open_binary, plain_name
from aiida_mctheat.formats.writing import new_hdf5

FORMAT_VERSION = 2
UNITS = {
    "*crystal/cell": "Å",
    "*crystal/symmetry_tolerance": "Å",
    "*crystal/positions": "lattice vectors",
    "*crystal/masses": "amu",
    "*crystal/magnetic_moments": "μ_B",
    "stress": "eV",
    "*/charges": "e",
    "dipoles/split": "1/Å",
    "displacements": "Å",
    "forces": "eV/Å",
    **{f"orders/{k}/{name}": f"eV/Å^{k}" for k in (2, 3, 4) for name in ("values", "deviations", "shortened")},
    "thermal_forces/temperature": "K",
    "thermal_forces/squares": "eV^2/Å^2",
    "*kappa*": "W/m/K",
    "qpoints": "reciprocal lattice vectors",
    "*frequenc*": "THz",
    "*widths/*": "THz",
    "spectra/shifts": "THz",
    "spectra/functions": "1/THz",
    "*velocit*": "Å/ps",
    "heat_capacities": "k_B",
    "*mean_free_*": "Å",
    "coherence_lengths": "Å",
    "insight/sizes": "nm",
    "insight/relaxons/lifetime": "ps",
}
"""By a pattern for the dataset's path. Any other is a pure number or an index, and has the unit 1."""
Record = Samples | ForceConstants | Conductivity
_IN_SUMMARY = {"settings", "error_budget", "engines", "warnings", "origin"}
_RESULT_FIELDS = {field.name for field in fields(Conductivity)} - {"harmonic", *_IN_SUMMARY}
_CLASSES: dict[str, type] = {"/crystal": Crystal, "/born": BornCharges, "/born/crystal": Crystal, "/dipoles": Dipoles}
_CLASSES |= {"/thermal_forces": ThermalForces, "/spectra": Spectra, "/insight": Insight}


def _label(name: str, item: h5py.HLObject) -> None:
    if isinstance(item, h5py.Dataset):
        item.attrs["units"] = next((unit for pattern, unit in UNITS.items() if fnmatchcase(name, pattern)), "1")


@contextmanager
def _create(path: Path, kind: str, record: Record, summary: dict[str, Any]) -> Iterator[h5py.File]:
    """A file with a record's crystal, and with a summary that gains the record's warnings and any origin."""
    crystal = record.supercell.unit if isinstance(record, Samples) else record.crystal
    caveats = {"warnings": list(dict.fromkeys([*summary.get("warnings", ()), *record.warnings]))}
    origin = {"origin": record.origin} if record.origin else {}
    with new_hdf5(path) as file:
        file.attrs.update(format=f"mctheat.{kind}", format_version=FORMAT_VERSION, version=__version__)
        file.attrs["summary"] = json.dumps({"formula": crystal.formula, **summary, **caveats, **origin})
        _write_fields(file, "crystal", crystal)
        yield file
        file.visititems(_label)


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open any HDF5 file, compressed as a whole or not."""
    with open_binary(Path(path)) as stream, ExitStack() as stack:
        if not hasattr(stream, "raw"):  # HDF5 seeks back and forth, which a compressed stream does slowly
            packed, stream = stream, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(packed, stream)
        try:
            file = stack.enter_context(h5py.File(stream, "r"))
        except OSError:
            raise FormatError(f"{path} is not an HDF5 file, or is truncated") from None
        yield file


def _is_hdf5(path: Path, suffixes: tuple[str, ...] = (".h5", ".hdf5")) -> bool:
    if not path.is_file():
        return False
    with open_binary(path) as stream:
        return stream.read(4) == b"\x89HDF" or plain_name(path).endswith(suffixes)


def is_ours(path: Path) -> bool:
    """Whether this is an HDF5 file that mctheat wrote, whatever its name."""
    if not _is_hdf5(path, ()):
        return False
    with open_hdf5(path) as file:
        return str(file.attrs.get("format", "")).startswith("mctheat.")


@contextmanager
def _open(path: Path, kind: str | None) -> Iterator[h5py.File]:
    with open_hdf5(path) as file:
        found = str(file.attrs.get("format", ""))
        if not found.startswith("mctheat."):
            raise FormatError(f"{path} is an HDF5 file, but not one that mctheat wrote")
        if kind and found != f"mctheat.{kind}":
            holds, wanted = (name.replace("_", " ") for name in (found.removeprefix("mctheat."), kind))
            raise FormatError(f"{path} holds {holds}, not {wanted}")
        try:
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise FormatError(
                    f"{path} has format version {file.attrs['format_version']}, from aiida-mctheat "
                    f"{file.attrs['version']}; this is {__version__}, which reads up to {FORMAT_VERSION}: upgrade it"
                )
            yield file
        except (KeyError, ValueError, TypeError, IndexError) as error:
            raise FormatError(f"{path} is damaged: {error}") from None


def load(dataset: h5py.Dataset) -> Any:
    """A whole dataset, unless it claims more than the memory holds."""
    require_memory(3.0 * dataset.nbytes, f"the dataset {dataset.name} of shape {dataset.shape}", "is it damaged?")
    return dataset[()]


def _write_fields(file: h5py.Group, name: str, record: Any) -> None:
    """Write a dataclass or a dictionary as a group, with a group for each that it holds, and without any None."""
    if not isinstance(record, dict):
        record = {field.name: getattr(record, field.name) for field in fields(record)}
    group = file.require_group(name)
    for key, value in sorted(record.items()):
        if isinstance(value, dict) or is_dataclass(value):
            _write_fields(group, str(key), value)
        elif np.size(value) > 1000:
            group.create_dataset(str(key), data=value, fletcher32=True, **_compression(np.asarray(value)))
        elif value is not None:
            group[str(key)] = value


def _compression(values: Array) -> dict[str, Any]:
    """None where a sample hardly shrinks, as fitted numbers do: gzip is then slower than their fit."""
    sample = values.flat[values.size // 2 : values.size // 2 + 4096].tobytes()
    shrinks = len(zlib.compress(sample, 1)) < 0.35 * len(sample)
    return {"compression": "gzip", "compression_opts": 1, "shuffle": values.dtype.kind != "f"} if shrinks else {}


def _read(item: h5py.Group | h5py.Dataset) -> Any:
    """A dataset, or a group as one of `_CLASSES` or else as a dictionary."""
    return _CLASSES.get(item.name, dict)(**_read_fields(item, item)) if isinstance(item, h5py.Group) else load(item)


def _read_fields(group: h5py.Group, names: Container[str]) -> dict[str, Any]:
    return {name: _read(item) for name, item in group.items() if name in names}


def read_summary(path: Path, kind: str | None = None) -> dict[str, Any]:
    """The few numbers that describe a file, with its format version."""
    with _open(path, kind) as file:
        versions = {"format_version": int(file.attrs["format_version"]), "package_version": str(file.attrs["version"])}
        summary = json.loads(file.attrs["summary"])
        return {**summary, "chemical_formula": chemical_formula(summary["formula"]), **versions}


def write_samples(path: Path, samples: Samples, summary: dict[str, Any] | None = None) -> None:
    """Write frames as our HDF5 file, a chunk at a time.

    Args:
        path: the file. An older one is replaced only once this one is whole.
        samples: displacements in Å and forces in eV/Å, with any Born charges, stress and warnings.
        summary: further JSON values to keep with them.
    """
    supercell = samples.supercell
    known = {"frames": samples.frames, "sites": len(supercell), "temperature": samples.temperature}
    known |= {"thermal": samples.thermal, "polar": bool(samples.born)}
    with _create(path, "samples", samples, {**(summary or {}), **known}) as file:
        sites = {name: getattr(supercell, name) for name in ("matrix", "atoms", "cells")}
        _write_fields(file, "/", {"supercell": sites, "born": samples.born, "stress": samples.stress})
        shape = (samples.frames, len(supercell), 3)
        targets = [file.create_dataset(name, shape, float) for name in ("displacements", "forces")]
        done = 0
        for chunk in samples.chunks():
            for target, values in zip(targets, chunk, strict=True):
                target[done : done + len(values)] = values
            done += len(chunk[0])
        if done != samples.frames:
            raise MctheatError(f"{done} frames were read, of {samples.frames}")


def read_samples(path: Path) -> Samples:
    """Open frames. They are read as they are used, so the file must stay."""
    with _open(path, "samples") as file:
        supercell = Supercell(_read(file["crystal"]), **_read(file["supercell"]))
        frames = len(file["forces"])
        if not file["forces"].shape == file["displacements"].shape == (frames, len(supercell), 3):
            raise ValueError("the displacements, the forces and the supercell differ in size")
        summary, known = json.loads(file.attrs["summary"]), _read_fields(file, ["born", "stress"])

    def chunks() -> Iterator[tuple[Array, Array]]:
        with _open(path, "samples") as file:
            for part in frame_slices(frames, len(supercell)):
                yield file["displacements"][part], file["forces"][part]

    known |= {"warnings": tuple(summary.get("warnings", ())), "origin": frames_origin(summary)}
    return Samples(supercell, frames, chunks, summary["temperature"], thermal=summary["thermal"], **known)


def _write_constants(file: h5py.File, constants: ForceConstants) -> None:
    for order, term in constants.terms.items():
        arrays = {**vars(term.clusters), "values": term.values, "period": term.period}
        variants = {"deviations": constants.deviations.get(order), "shortened": constants.shortened.get(order)}
        _write_fields(file, f"orders/{order}", arrays | variants)
    names = "keep_cell", "corrected_blocks", "dipoles", "thermal_forces"
    _write_fields(file, "/", {"stress": constants.stress} | {name: getattr(constants, name) or None for name in names})


def _read_constants(file: h5py.File) -> ForceConstants:
    crystal, terms, deviations, shortened = _read(file["crystal"]), {}, {}, {}
    for order in sorted({2, *map(int, file["orders"])}):
        arrays = _read(file[f"orders/{order}"])
        atoms, cells, values = (arrays[name] for name in ("atoms", "cells", "values"))
        count = len(atoms)
        if (atoms.shape, cells.shape, values.shape) != ((count, order), (count, order, 3), (count, *[3] * order)):
            raise ValueError(f"the arrays of order {order} differ in size")
        if atoms.min() < 0 or atoms.max() >= len(crystal):
            raise ValueError(f"order {order} names atoms that the crystal does not have")
        terms[order] = Term(Clusters(atoms.astype(np.int64), cells.astype(np.int64)), values, arrays.get("period"))
        if "deviations" in arrays:
            deviations[order] = arrays["deviations"].reshape(-1, *values.shape)
        if "shortened" in arrays:
            shortened[order] = arrays["shortened"].reshape(values.shape)
    known = _read_fields(file, ["dipoles", "thermal_forces", "stress"])
    known["shortened"] = shortened
    known["corrected_blocks"] = int(file["corrected_blocks"][()]) if "corrected_blocks" in file else 0
    return ForceConstants(crystal, terms, deviations=deviations, keep_cell="keep_cell" in file, **known)


def write_force_constants(path: Path, constants: ForceConstants, summary: dict[str, Any] | None = None) -> None:
    """Write force constants as our HDF5 file.

    Args:
        path: the file. An older one is replaced only once this one is whole.
        constants: in eV and Å, with any dipole term, jackknife and warnings.
        summary: further JSON values to keep with them, such as `Fit.summary`.
    """
    summary = {**(summary or {}), "orders": sorted(constants.terms), "polar": bool(constants.dipoles)}
    with _create(path, "force_constants", constants, summary) as file:
        _write_constants(file, constants)


def read_force_constants(path: Path) -> ForceConstants:
    """Read force constants."""
    with _open(path, "force_constants") as file:
        summary = json.loads(file.attrs["summary"])
        # An older fit warned of the one-shot theory, which only κ knows to be in use.
        warnings = tuple(text for text in summary.get("warnings", ()) if "its one-shot form" not in text)
        return replace(_read_constants(file), warnings=warnings, origin=fit_origin(summary))


def read_crystal(path: Path) -> Crystal:
    """That of any of our files, without its large arrays."""
    with _open(path, None) as file:
        return _read(file["crystal"])


def write_conductivity(
    path: Path, result: Conductivity, warnings: Sequence[str] = (), origin: dict[str, Any] | None = None
) -> None:
    """Write a conductivity as our HDF5 file, in which each dataset has its `units`.

    Args:
        path: the file. An older one is replaced only once this one is whole.
        result: κ in W/m/K, with its modes and its second order.
        warnings, origin: what to add to the result's own.
    """
    result = replace(result, origin=result.origin | (origin or {}))
    with _create(path, "conductivity", result, result.summary() | {"warnings": warnings}) as file:
        _write_constants(file, result.harmonic)
        _write_fields(file, "/", {name: getattr(result, name) for name in {*TENSORS, *_RESULT_FIELDS}})


def read_conductivity(path: Path) -> Conductivity:
    """The conductivity, in W/m/K, that `write_conductivity` or `mctheat kappa` has written to the file at `path`."""
    with _open(path, "conductivity") as file:
        summary, values = json.loads(file.attrs["summary"]), _read_fields(file, _RESULT_FIELDS)
        values |= {name: summary.get(name, {}) for name in ("engines", "origin")}
        values["warnings"] = tuple(summary.get("warnings", ()))
        settings = KappaSettings(**summary["settings"])
        return Conductivity(_read_constants(file), settings, summary["error_budget"], **values)


FORMAT = Format(Reader(read_samples, {Rank.GUESS: _is_hdf5}), Reader(read_force_constants, {Rank.GUESS: _is_hdf5}))
