"""How a kind of scattering is specified, and found by its name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.harmonic import Statistics
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.core.runtime.tasks import Tasks, seconds_of, timed
from aiida_mctheat.core.scattering.sums import Benchmark, Rates, Sum, Summed, Timing
from aiida_mctheat.core.scattering.system import Field, System
from aiida_mctheat.core.settings import KappaOptions, Settings

__all__ = ["Field", "Rates", "ScatteringProcess", "Statistics", "System", "register_process"]

ENTRY_POINTS = "mctheat.processes"
BUILT_IN = {
    "3ph": "engines.ThreePhonon",
    "4ph": "engines.FourPhonon",
    "isotope": "isotope.Isotopes",
    "boundary": "boundary.Boundaries",
}
"""The class of each, in this package."""
_registered: dict[str, type["ScatteringProcess"]] = {}


class ScatteringProcess(Settings):
    """A kind of scattering. A subclass declares its settings as fields, and defines `rates`."""

    ORDER: ClassVar[int] = 2
    """The order of the force constants that it needs."""
    THERMAL: ClassVar[bool] = True
    """Whether the rates depend on the temperature. If not, they are computed once for all temperatures."""

    def rates(self, system: System, statistics: Statistics) -> Rates:
        """Compute the scattering. It is called for each mesh, on every MPI rank.

        Args:
            system: the force constants, the mesh and its phonons.
            statistics: the temperature, and the occupations that go with it.

        Returns:
            The rates. Their linewidths may be anything that broadcasts to (nq, n), and are then averaged over
            degenerate modes.
        """
        raise NotImplementedError

    def sums(self, system: System, states: Sequence[Statistics]) -> dict[str, Sum]:
        """The plans for some temperatures, by what each adds to the name. A sampled process defines this instead."""
        return {"": ExactSum(self, system)}


@dataclass(frozen=True, eq=False)
class ExactSum(Sum):
    """That of a process which defines `rates`."""

    process: ScatteringProcess
    system: System

    def _rates(self, statistics: Statistics) -> Rates:
        rates, shape = self.process.rates(self.system, statistics), self.system.shape
        name = type(self.process).__name__
        try:
            widths = np.broadcast_to(rates.linewidths, shape)
        except (AttributeError, ValueError):
            raise SettingsError(f"{name}.rates must return Rates, with linewidths of the shape {shape}") from None
        phonons = self.system.phonons
        widths = np.where(phonons.frequencies > 0, widths, 0)
        if np.iscomplexobj(widths) or not np.isfinite(widths).all() or widths.min() < -1e-6 * widths.max():
            raise SettingsError(f"{name}.rates gives linewidths that are negative, complex or not finite")
        return replace(rates, linewidths=phonons.average(widths))

    def compute(self, states: Sequence[Statistics], tasks: Tasks, stream: int) -> Summed:
        if self.process.THERMAL:
            return Summed(self, [self._rates(statistics) for statistics in states])
        return Summed(self, [self._rates(states[0])] * len(states))

    def replica(self, system: System) -> Self:
        return replace(self, system=system)

    def benchmark(self, statistics: Statistics) -> Benchmark:
        rates, seconds = timed(lambda: self._rates(statistics))
        field = Field(self.system.mesh, np.zeros((*self.system.shape, 3)))
        timing = Timing(seconds, seconds_of(lambda: rates.couple and rates.couple(field)))
        return Benchmark(lambda iq: (rates.linewidths[iq], np.zeros((0, self.system.shape[1]))), lambda _: timing)


def register_process(name: str, kind: type[ScatteringProcess]) -> None:
    """Make a process known in this interpreter, so that the setting `processes` can turn it on.

    A job runs in another interpreter. It finds the class by an entry point in the group `mctheat.processes`.

    Args:
        name: its key in that setting and in `Conductivity.widths`, of small letters, digits and underscores.
        kind: a subclass of `ScatteringProcess`. It replaces any that was registered under this name.
    """
    if name in BUILT_IN or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise SettingsError(f"{name!r} cannot name a process: take small letters, digits and _, and no built-in name")
    if not (isinstance(kind, type) and issubclass(kind, ScatteringProcess)):
        raise SettingsError(f"the process '{name}' must be a subclass of ScatteringProcess, and is {kind!r}")
    if kind.rates is ScatteringProcess.rates and kind.sums is ScatteringProcess.sums:
        raise SettingsError(f"the process '{name}' must define the method 'rates'")
    _registered[name] = kind


def process_class(name: str) -> type[ScatteringProcess]:
    """The one that is built in, registered or installed under a name."""
    if name in BUILT_IN:
        return import_object(f"aiida_mctheat.core.scattering.{BUILT_IN[name]}")
    if name not in _registered:
        from importlib.metadata import entry_points  # it reads every installed package

        installed = entry_points(group=ENTRY_POINTS)
        if name not in installed.names:
            known = ", ".join(sorted({*BUILT_IN, *_registered, *installed.names}))
            raise SettingsError(
                f"no scattering process is called '{name}' (known: {known}). Call register_process or, for a job, "
                f"install a package that has it as an entry point in the group '{ENTRY_POINTS}'"
            )
        register_process(name, import_object(installed[name].value))
    return _registered[name]


def chosen_processes(options: KappaOptions) -> dict[str, ScatteringProcess]:
    """Those that `scattering`, `boundary_length` and `processes` turn on, each with its own settings."""
    settings: dict[str, dict[str, object]] = {name: {} for name in options.scattering or ()}
    for name, grid in (("3ph", options.mc3), ("4ph", options.mc4)):
        if name in settings:
            settings[name] = {"engine": options.engine, "grid": grid}
    if options.boundary_length:
        settings["boundary"] = {"length": options.boundary_length}
    processes = {}
    for name, values in (settings | (options.processes or {})).items():
        kind = process_class(name)
        try:
            processes[name] = kind(**values)
        except SettingsError as error:
            raise SettingsError(f"process '{name}': {error}") from None
    return processes
