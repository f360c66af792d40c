"""The options of a workflow's command, checked against each other."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from aiida_mctheat.core import SettingsError, warn

LISTS = "cutoffs", "scattering", "masses", "mass_variances", "lengths", "whole_supercell"
SOURCES = "--pair-style", "--pseudo", "--calculator", "--model", "--adapter"


@dataclass(frozen=True)
class Request:
    """The values of those options."""

    temperatures: list[float]
    protocol: str
    assignments: dict[str, Any]
    settings: dict[str, Any]
    profile: str | None
    computer: str | None
    job_options: dict[str, Any]
    clean: bool
    lammps: str | None
    pair_style: str | None
    pair_coeff: tuple[str, ...]
    commands: tuple[str, ...]
    elements: list[str] | None
    charges: dict[str, float]
    files: tuple[Path, ...]
    exported: Path | None
    pseudopotentials: dict[str, str] = field(default_factory=dict)
    calculator: str | None = None
    model: str | None = None
    adapter: str | None = None
    sampler: str | None = None
    cell: str | None = None
    hold_axes: list[str] | None = None
    dispersion: str = "auto"
    labels: Path | None = None
    family: str | None = None
    export: Path | None = None
    converge: float | None = None
    constants_from: float | None = None
    cache: bool = False
    symmetry_tolerance: float | None = None
    threads: int | None = None
    only_trains: bool = False
    born: str | None = None
    self_consistent: bool | None = None
    anharmonic_current: bool | None = None
    composition: str | None = None
    pressures: list[float] | None = None
    moments: dict[str, Any] = field(default_factory=dict)

    @property
    def trains(self) -> bool:
        direct = self.sampler or self._sets_sample or self.exported
        by_default = (self.pseudopotentials or self.calculator) and not direct
        return bool(self.only_trains or self.family or self.labels or by_default)

    @property
    def _sets_sample(self) -> bool:
        return "sample" in self.settings or any(key.startswith("sample.") for key in self.assignments)

    @property
    def _sources(self) -> list[str]:
        """The options that have named a source of forces, beside --potential."""
        sources = self.pair_style, self.pseudopotentials, self.calculator, self.model, self.adapter
        return [name for name, value in zip(SOURCES, sources, strict=True) if value]

    @property
    def _has_reference_settings(self) -> bool:
        return bool(self.pseudopotentials or self.calculator or self.model or self.adapter)

    @cached_property
    def overrides(self) -> dict[str, Any]:
        """The settings by step, once the options have been checked against each other."""
        settings = copy.deepcopy(self.settings)
        short = {"model.family": self.family, "convergence.tolerance": self.converge, **self._of_the_cell()}
        of_kappa = "self_consistent", "anharmonic_current", "composition"
        short |= {f"kappa.{name}": getattr(self, name) or None for name in of_kappa}
        if not (self.trains or self.pair_style or self.exported):  # no LAMMPS potential gives the frames
            settings.setdefault("sample", {})
        is_held = short["md.cell"] == "measured" or self.hold_axes
        if (
            self.sampler != "md" or "sample" in settings or self._sets_sample or is_held
        ):  # else a job each for NPT and NVT
            short["sample.sampler"] = self.sampler
        for key, value in ({key: each for key, each in short.items() if each is not None} | self.assignments).items():
            step, _, name = key.partition(".")
            if not name or not isinstance(settings.setdefault(step, {}), dict):
                raise SettingsError(f"unknown setting {key!r}: write STEP.NAME, as in kappa.mesh")
            settings[step][name] = [value] if name in LISTS and not isinstance(value, list) else value
        self._check(settings)
        return settings

    def _of_the_cell(self) -> dict[str, Any]:
        kind, at, kelvin = (self.cell or "").partition("@")
        try:
            temperature = float(kelvin.removesuffix("K")) if at else None
        except ValueError:
            raise SettingsError(f"--cell {self.cell}: give a temperature in K after the @") from None
        return {"md.cell": kind or None, "md.measured_at": temperature, "md.held_axes": self.hold_axes}

    def _check(self, overrides: dict[str, Any]) -> None:
        given = [*self._sources, *(["--potential"] if self.exported else [])]
        if len(self._sources if not self.trains else given) > 1 or not (given or self.labels):
            raise SettingsError(f"give one of {', '.join(SOURCES)}, --potential or --labels, for the forces")
        parts = {
            "--pair-coeff": self.pair_coeff,
            "--lammps-command": self.commands,
            "--charge": self.charges,
            "--elements": self.elements,
            "--potential-file": self.files and not self.calculator,
        }
        if not self.pair_style and (idle := [name for name, value in parts.items() if value]):
            advice = "give the whole potential with --pair-style and --pair-coeff, or leave that out"
            raise SettingsError(f"{', '.join(idle)} would have no effect beside {(given or ['--labels'])[0]}: {advice}")
        if self.dispersion.lower().startswith("d3") and not (self.model or self.calculator):
            raise SettingsError("--dispersion d3 goes with --model or --calculator: give any other forces their own")
        reuses = self.exported and not self.trains  # the settings that trained a potential may come along with it
        if "reference" in overrides and not (self._has_reference_settings or reuses):
            raise SettingsError("the settings of 'reference' need --pseudo, --calculator, --model or --adapter")
        if not self.trains and (self.export or ({"training", "model", "explore"} & set(overrides) and not reuses)):
            raise SettingsError("--export and the settings of training need something to train: add --train")
        if self.export and self.pressures:
            raise SettingsError("each of --pressures trains a potential of its own, so there is no one to --export")
        if self.lammps and self.computer:
            raise SettingsError("--lammps is for this machine: give a computer's to `mctheat setup --lammps`")
        if self.export and self.export.exists() and (not self.export.is_dir() or any(self.export.iterdir())):
            raise SettingsError(f"{self.export} exists and is not an empty folder")

    def warn_unless_among(self, *steps: str) -> None:
        """Warn of a --set for any step but these, or that has no effect. A settings file may serve several commands."""
        family = self.overrides.get("model", {}).get("family", "pod")
        idle = {"nvt.pressure": "the volume is that of npt", "nvt.barostat_time": "the volume is that of npt"}
        other_family = ("descriptors",) if family == "mtp" else ("level", "iterations", "stress_weight", "pair_style")
        idle |= {f"model.{name}": f"the potential is a {family.upper()}" for name in other_family}
        # A correction takes both a potential, trained here or before, and its reference.
        if not ((self.trains and (self._sources or self.exported)) or (self.exported and self._sources)):
            idle |= {f"correction.{name}": "nothing is corrected" for name in self.overrides.get("correction", ())}
        if not self._has_reference_settings:
            idle |= {f"reference.{name}": "nothing is trained" for name in self.overrides.get("reference", ())}
        if "sample" in self.overrides and "sample" in steps:
            idle |= self._idle_dynamics()
        if "convergence" in self.overrides:
            idle |= dict.fromkeys(("kappa.tolerance", "kappa.mesh_tolerance", "fit.blocks"), "--converge chooses it")
        for key in self.assignments:
            step = key.partition(".")[0]
            if step not in ("md", *steps):
                warn(f"--set {key} has no effect: this command has only the steps {', '.join(steps)}")
            elif step in ("training", "model", "explore") and not self.trains:
                warn(f"--set {key} has no effect: nothing is trained")
            elif key in idle:
                warn(f"--set {key} has no effect: {idle[key]}")
        if self.threads and self.computer:
            warn("--threads has no effect with --computer: give the jobs' cores with --option resources=...")

    def _idle_dynamics(self) -> dict[str, str]:
        """Why the sampler takes no notice of some settings of the dynamics."""
        from aiida_mctheat.protocols.choose import OF_THE_CELL
        from aiida_mctheat.sampling.sampler import sampler_class, sampler_name

        name = sampler_name(self.overrides["sample"])
        if "npt" in (fields := sampler_class(name).model_fields):
            return {}
        used = {f"{step}.{key}" for step in ("md", "nvt") for key in fields}
        used |= {f"npt.{key}" for key in OF_THE_CELL}
        used |= {"md.timestep"} if self.trains else set()
        dynamics = (key for key in self.assignments if key.partition(".")[0] in ("md", "npt", "nvt"))
        return {key: f"the {name} sampler runs no dynamics" for key in dynamics if key not in used}

    def steps(self) -> dict[str, Any]:
        """The overrides of a protocol."""
        return {step: values for step, values in self.overrides.items() if step != "reference"}
