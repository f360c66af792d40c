"""The scattering matrix Ξ of all processes, with its rows spread over the ranks."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from aiida_mctheat.core.arrays import Array, Progress
from aiida_mctheat.core.harmonic.phonons import Phonons, reciprocal_or_zero
from aiida_mctheat.core.scattering.anharmonic import Anharmonic, Row
from aiida_mctheat.core.scattering.boundary import boundary_widths
from aiida_mctheat.core.scattering.checkpoint import Checkpoint
from aiida_mctheat.core.scattering.isotope import Isotopes
from aiida_mctheat.core.scattering.sampling import Density
from aiida_mctheat.core.team import Team

Plan = dict[str, list[Density]]
"""For each anharmonic process, the density of each row."""


class ScatteringMatrix:
    """Ξ/2 in THz, so that its diagonal is the half width. `fill` sums the anharmonic rows."""

    def __init__(
        self,
        phonons: Phonons,
        anharmonic: dict[str, Anharmonic],
        isotopes: Isotopes | None,
        boundary_length: float | None,
        team: Team,
        checkpoint: Checkpoint,
        progress: Progress,
    ) -> None:
        self.phonons = phonons
        self.anharmonic = anharmonic
        self.team = team
        self.own_rows = team.share(range(len(phonons.frequencies)))
        self.plan: Plan = {}
        self.widths: dict[str, Array] = {}
        """(rows, n) THz for each process, averaged over degenerate branches."""
        self.normal_widths: dict[str, Array] = {}
        self.streams: dict[str, int] = {}
        """The stream of each anharmonic process's present samples."""
        self._isotopes = isotopes
        self._checkpoint = checkpoint
        self._progress = progress
        self._rows: dict[str, dict[int, Row]] = {name: {} for name in anharmonic}
        if isotopes:
            self.widths["isotope"] = np.einsum("rst,rt->rs", phonons.averaging, isotopes.widths)
        if boundary_length:
            self.widths["boundary"] = boundary_widths(phonons, boundary_length)

    @property
    def diagonal(self) -> Array:
        """(rows, n) the total half width, THz."""
        return sum(self.widths.values(), np.zeros(self.phonons.frequencies.shape))

    def for_rows(self, stage: str, function: Callable[[int], Any], rows: list[int]) -> Iterator[tuple[int, Any]]:
        """Run a function of each row on this rank's threads, with progress."""
        if rows:
            self._progress(stage, 0, len(rows))
        for done, (row, result) in enumerate(zip(rows, self.team.each(function, rows), strict=True), start=1):
            yield row, result
            self._progress(stage, done, len(rows))

    def fill(self, plan: Plan, stream: int) -> None:
        """Sum the processes whose densities have changed, with the samples of a new `stream`.

        Only exact rows are kept. A plan favours the rows whose widths came out low, so to keep the samples of the
        others would bias κ downward.
        """
        for name, densities in plan.items():
            if densities != self.plan.get(name):
                self._fill(name, densities, stream)
        self.plan = plan

    def _fill(self, name: str, densities: list[Density], stream: int) -> None:
        process = self.anharmonic[name]
        rows = {row: done for row, done in self._rows[name].items() if self.plan[name][row] == process.sampler.full}
        self._rows[name] = rows
        # The longest rows go first, so that no thread is left alone with one at the end.
        sizes = self.phonons.mesh.weights
        stale = sorted(set(self.own_rows) - set(rows), key=lambda row: (-densities[row].samples, -sizes[row], row))
        keys = {row: f"{row}_{densities[row].outer}_{densities[row].inner}_{stream}" for row in stale}
        rows.update(self.resumed(name, lambda row: process.row(row, densities[row], stream), keys, Row))
        widths = np.zeros((2, *self.phonons.frequencies.shape))
        for row, result in rows.items():
            widths[:, row] = result.widths @ self.phonons.averaging[row]
        widths = self.team.total(widths)
        self.widths[name], self.normal_widths[name], self.streams[name] = widths.sum(axis=0), widths[1], stream

    def resumed(self, stage: str, function: Callable[[int], Any], keys: dict[int, str], kind: Any) -> dict[int, Any]:
        """A function of each row in `keys`, whose results are named tuples of a `kind`, through the checkpoint."""
        mesh = "x".join(map(str, self.phonons.mesh.shape))
        keys = {row: f"{stage}_{mesh}_{key}" for row, key in keys.items()}
        saved = self._checkpoint.load(set(keys.values()), kind)
        rows = {row: saved[key] for row, key in keys.items() if key in saved}
        if saved:
            self._progress(f"{stage}: {len(saved)} of {len(keys)} q-points resumed from the checkpoint", 0, 0)
        for row, result in self.for_rows(stage, function, [row for row in keys if row not in rows]):
            rows[row] = result
            self._checkpoint.add(keys[row], result)
        return rows

    def energy_field(self, field: Array) -> Array:
        """ν × a field (rows, n, 3), unfolded as the rows take it: (points, 3, n)."""
        unfolded = self.phonons.mesh.unfold(field * self.phonons.frequencies[..., None])
        return np.ascontiguousarray(unfolded.transpose(0, 2, 1))

    def couple(self, field: Array) -> Array:
        """The off-diagonal part on a field (rows, n, 3) that turns like a velocity."""
        phonons = self.phonons
        result = np.zeros((len(self._rows), *field.shape))
        energy = self.energy_field(field)

        def work(some: Array) -> None:
            for target, rows in zip(result, self._rows.values(), strict=True):
                for row in some:
                    rows[row].apply(energy, target[row])

        parts = 4 * self.team.threads
        self.team.map(work, [np.asarray(self.own_rows[start::parts]) for start in range(parts)])
        total = self.team.total(result.sum(axis=0))
        if self._isotopes:
            total += self._isotopes.couple(field * phonons.frequencies[..., None])
        total *= reciprocal_or_zero(phonons.frequencies)[..., None]
        return phonons.averaging @ total @ phonons.mesh.projectors
