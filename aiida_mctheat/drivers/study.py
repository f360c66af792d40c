"""What a run in this process returns."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from ase import Atoms

from aiida_mctheat.core.files import write_file
from aiida_mctheat.core.ifc import ForceConstants, Samples
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.forces.bundle import Forces
from aiida_mctheat.forces.labels import read_frames, to_text
from aiida_mctheat.formats import hdf5
from aiida_mctheat.formats.hdf5.packing import pack, unpack
from aiida_mctheat.report.contents import Contents
from aiida_mctheat.report.tables import temperatures_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AS_JSON = "title", "summaries", "training", "failures", "methods", "measured"  # The fields in its file's summary.


def in_memory(samples: Samples) -> Samples:
    """The same frames, which no longer need their file."""
    chunks = list(samples.chunks())
    return replace(samples, chunks=lambda: iter(chunks))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Conductivity):
    """κ at one temperature and pressure, whose `error_budget`, `warnings` and `origin` cover the whole pipeline.

    Attributes:
        force_constants: of all orders, on the mean primitive cell.
        samples: the frames that they were fitted to; None if those are of another temperature's result.
    """

    force_constants: ForceConstants
    samples: Samples | None = None

    @classmethod
    def of(cls, conductivity: Conductivity, constants: ForceConstants, samples: Samples | None) -> Self:
        """The result of a `conductivity`, with the `constants` and any `samples` that it was computed from."""
        known = {each.name: getattr(conductivity, each.name) for each in fields(Conductivity)}
        return cls(**known, force_constants=constants, samples=samples)

    @property
    def temperature(self) -> float:
        """K."""
        return self.settings.temperature

    @property
    def kappa_mean(self) -> float:
        """The mean of κ's diagonal, W/m/K."""
        return float(self.mean(self.kappa))

    def __repr__(self) -> str:
        kappa = f"κ = {self.kappa_mean:.4g} W/m/K, with known errors of {self.total_error:.1%}"
        return f"<Result: {self.crystal.chemical_formula} at {self.temperature:g} K, {kappa}>"


@dataclass(frozen=True, eq=False, repr=False)
class Study(Contents):
    """The results of `run`. It prints as a table, and shows as that with a figure in a notebook.

    Attributes:
        results: a `Result` for each finished pressure and temperature, in rising order.
        summaries: for each of those, the JSON values that a workflow has in its `results`.
        failures: why any others have no result.
        training, potential, labels: the summary of any training, its potential and its training set. With several
            pressures, they are those of the highest.
    """

    results: Sequence[Result]
    potential: Forces | None = None
    labels: list[Atoms] = field(default_factory=list)

    def __repr__(self) -> str:
        remarks = [f"Warning: {text}" for text in [*self.failures, *self.warnings()]]
        return "\n\n".join([self.title, temperatures_table(self.summaries), *remarks])

    def _repr_html_(self) -> str:
        from aiida_mctheat.report import markup, plots

        figure = markup.figures([(plots.plot_series(self.summaries), f"Lattice κ of {self.title}.")])
        return markup.element("pre", repr(self)) + figure

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw κ with its errors against the temperature, or against the pressure if only that varies.

        Args:
            axes: by default those of a new figure of pyplot, which a notebook shows.

        Returns:
            The axes.
        """
        from matplotlib import pyplot

        from aiida_mctheat.report.plots import plot_series

        return plot_series(self.summaries, axes or pyplot.figure(figsize=(5, 3.6), layout="constrained").subplots())

    def write_report(self, path: Path | str) -> None:
        """Write the report, with its figures, methods and citations.

        Args:
            path: of the one HTML page.
        """
        from aiida_mctheat.report.page import html_report

        write_file(path, html_report(self))

    def save(self, path: Path | str) -> None:
        """Write the whole study, for `load` and for `mctheat report`.

        Args:
            path: of the one HDF5 file.
        """
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for number, result in enumerate(self.results):
                hdf5.write_conductivity(folder / f"conductivity-{number}.h5", result)
                hdf5.write_force_constants(folder / f"force_constants-{number}.h5", result.force_constants)
                if result.samples:
                    hdf5.write_samples(folder / f"samples-{number}.h5", result.samples)
            if self.potential:
                self.potential.to_folder(folder / "potential")
                write_file(folder / "labels.extxyz", to_text(self.labels))
                arrays: dict[str, Any] = self.parity or {}
                np.savez(folder / "parity.npz", **arrays)
            summary = {key: getattr(self, key) for key in AS_JSON}
            pack(folder, Path(path), "study", {"formula": self.results[0].crystal.formula, **summary})

    @classmethod
    def load(cls, path: Path | str) -> Self:
        """Read a study.

        Args:
            path: of a file that `save` has written.

        Returns:
            The study, all in memory.
        """
        summary = hdf5.read_summary(Path(path), "study")
        known = {key: summary[key] for key in AS_JSON}
        with unpack(Path(path)) as folder:
            results = []
            for number in range(len(summary["summaries"])):
                conductivity = hdf5.read_conductivity(folder / f"conductivity-{number}.h5")
                constants = hdf5.read_force_constants(folder / f"force_constants-{number}.h5")
                frames = folder / f"samples-{number}.h5"
                samples = in_memory(hdf5.read_samples(frames)) if frames.exists() else None
                results.append(Result.of(conductivity, constants, samples))
            if summary["training"]:
                known["potential"] = Forces.from_folder(folder / "potential")
                known["labels"] = read_frames(folder / "labels.extxyz", labelled=True)
                with np.load(folder / "parity.npz") as arrays:
                    known["parity"] = dict(arrays)
        return cls(results=results, **known)
