"""The way from the options of a command to a work chain's builder, and to its run on this machine."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from aiida_mctheat.cli import common, meter
from aiida_mctheat.core.errors import SettingsError, warn
from aiida_mctheat.core.machine import default_threads

LISTS = "cutoffs", "scattering", "masses", "mass_variances", "lengths"


def describe_types(crystal: Any, sources: dict[str, Any]) -> list[str]:
    """The line on the atom types, if the potential or the reference among some `Request.sources` has any."""
    node = sources.get("potential") or sources.get("reference")
    potential = node and node.get_potential()
    return [potential.describe(crystal.elements)] if potential else []


@dataclass(frozen=True)
class Request:
    """The values of those options."""

    temperatures: list[float]
    protocol: str
    assignments: dict[str, Any]
    settings_file: Path | None
    profile: str | None
    computer: str | None
    job_options: dict[str, Any]
    clean: bool
    lammps: str | None
    json_file: Path | None
    pair_style: str | None
    pair_coeff: tuple[str, ...]
    commands: tuple[str, ...]
    elements: list[str] | None
    charges: dict[str, float]
    files: tuple[Path, ...]
    exported: Path | None
    pseudopotentials: dict[str, str] = field(default_factory=dict)
    calculator: str | None = None
    labels: Path | None = None
    family: str | None = None
    export: Path | None = None
    converge: float | None = None
    constants_from: float | None = None
    cache: bool = False
    symmetry_tolerance: float | None = None
    threads: int | None = None

    @property
    def trains(self) -> bool:
        return bool(self.family or self.pseudopotentials or self.calculator or self.labels)

    @cached_property
    def overrides(self) -> dict[str, Any]:
        """The settings by step, once the options have been checked against each other."""
        settings = common.gather_settings(self.settings_file, {})
        short = {"model.family": self.family, "convergence.tolerance": self.converge}
        for key, value in {
            **{key: value for key, value in short.items() if value is not None},
            **self.assignments,
        }.items():
            step, _, name = key.partition(".")
            if not name or not isinstance(settings.setdefault(step, {}), dict):
                raise SettingsError(f"unknown setting {key!r}: write STEP.NAME, as in kappa.mesh")
            settings[step][name] = [value] if name in LISTS and not isinstance(value, list) else value
        self._check(settings)
        return settings

    def _check(self, overrides: dict[str, Any]) -> None:
        sources = {
            "--pair-style": self.pair_style,
            "--potential": self.exported,
            "--pseudo": self.pseudopotentials,
            "--calculator": self.calculator,
        }
        given = [name for name, value in sources.items() if value]
        if len(given) > 1 or not (given or self.labels):
            raise SettingsError(f"give one of {', '.join(sources)}, or --labels, for the forces")
        parts = {
            "--pair-coeff": self.pair_coeff,
            "--lammps-command": self.commands,
            "--charge": self.charges,
            "--elements": self.elements,
            "--potential-file": self.files and not self.calculator,
        }
        if not self.pair_style and (idle := [name for name, value in parts.items() if value]):
            raise SettingsError(
                f"{', '.join(idle)} would have no effect beside {(given or ['--labels'])[0]}: "
                "give the whole potential with --pair-style and --pair-coeff, or leave that out"
            )
        reuses = self.exported and not self.trains  # the settings that trained a potential may come along with it
        if "reference" in overrides and not (self.pseudopotentials or self.calculator or reuses):
            raise SettingsError("the settings of 'reference' need --pseudo or --calculator")
        if not self.trains and (self.export or ({"training", "model", "explore"} & set(overrides) and not reuses)):
            raise SettingsError("--export and the settings of training need something to train: add --train")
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
        if "convergence" in self.overrides:
            idle |= dict.fromkeys(("kappa.tolerance", "kappa.mesh_tolerance", "fit.blocks"), "--converge chooses it")
        for key in self.assignments:
            step = key.partition(".")[0]
            if step not in ("md", *steps):
                warn(f"--set {key} has no effect: this command has only the steps {', '.join(steps)}")
            elif step in ("training", "model", "explore", "reference") and not self.trains:
                warn(f"--set {key} has no effect: nothing is trained")
            elif key in idle:
                warn(f"--set {key} has no effect: {idle[key]}")
        if self.threads and self.computer:
            warn("--threads has no effect with --computer: give the jobs' cores with --option resources=...")

    def sources(self) -> dict[str, Any]:
        """The builder's `potential`, or its `reference` and `labels`."""
        from aiida_mctheat.data.frames import FramesData
        from aiida_mctheat.data.potential import PotentialData
        from aiida_mctheat.data.reference import ReferenceData

        potential = PotentialData.from_folder(self.exported) if self.exported else None
        if self.pair_style:
            extras: dict[str, Any] = {"commands": self.commands, "charges": self.charges, "files": self.files}
            potential = PotentialData.from_lammps(
                self.pair_style, self.pair_coeff, elements=self.elements or (), **extras
            )
        if not self.trains:
            return {"potential": potential}
        options = self.overrides.get("reference", {})
        reference = potential and ReferenceData.from_potential(potential)
        if self.pseudopotentials:
            reference = ReferenceData.from_abinit(self.pseudopotentials, **options)
        elif self.calculator:
            reference = ReferenceData.from_ase(self.calculator, options, self.files)
        return {"reference": reference, "labels": self.labels and FramesData.from_file(self.labels)}

    def steps(self) -> dict[str, Any]:
        """The overrides of a protocol."""
        return {step: values for step, values in self.overrides.items() if step != "reference"}

    def codes(self, sources: dict[str, Any], profile: str) -> list[Any]:
        """The codes of LAMMPS and of mctheat."""
        from aiida_mctheat.cli.launching import find_codes
        from aiida_mctheat.mlip.families import get_family

        potential = sources.get("potential")
        trained = self.steps().get("model", {}).get("family") == "mtp"
        mtp = potential.get_potential().mtp if potential else trained
        if trained:
            get_family("mtp")
        return find_codes(self.lammps, self.computer, bool(mtp), profile)

    def builder(self, structure: Any, codes: list[Any], sources: dict[str, Any], **more: Any) -> Any:
        """That of the whole workflow. `more` are further arguments of `get_builder_from_protocol`."""
        from aiida_mctheat.protocols import STEPS, TRAINING_STEPS
        from aiida_mctheat.workflows.conductivity import ConductivityWorkChain

        self.warn_unless_among(*STEPS, "convergence", *TRAINING_STEPS, "reference")
        builder: Any = ConductivityWorkChain.get_builder_from_protocol(
            codes[0],
            codes[1],
            structure,
            temperatures=self.temperatures,
            protocol=self.protocol,
            overrides=self.steps(),
            options=self.job_options,
            **{"potential": None, **sources, **more},
        )
        if self.constants_from is not None:
            builder.constants_temperature = self.constants_from
        return self._labelled(builder, structure)

    def _labelled(self, builder: Any, structure: Any) -> Any:
        builder.metadata.label = structure.get_formula("hill_compact")
        if self.clean:
            builder.clean_workdir = True
        return builder

    def _share_cores(self, builder: Any, ranks: int) -> None:
        if not self.computer:  # this machine has no queue
            builder.max_concurrent = max(1, (self.threads or default_threads()) // ranks)

    def _open(self, path: Path, choose: Callable[..., Any]) -> tuple[Any, dict[str, Any], list[Any], str]:
        """The structure's node, the `sources`, the codes and the name of the profile."""
        from aiida_mctheat.formats.structure import read_structure
        from aiida_mctheat.protocols import describe

        # Refuse what can be refused before anything is set up.
        common.keep_source(path, self.json_file)
        crystal, steps = read_structure(path).with_tolerance(self.symmetry_tolerance), self.steps()
        meter.say(describe(crystal))
        choose(crystal, protocol=self.protocol, overrides=steps)

        common.quiet_aiida()
        from aiida_mctheat.cli import local
        from aiida_mctheat.data.structure import to_structure

        profile = local.open_profile(self.profile, create=not self.computer)
        sources = self.sources()
        for line in describe_types(crystal, sources):
            meter.say(line)
        return to_structure(crystal), sources, self.codes(sources, profile), profile

    def _run(self, builder: Any) -> Any:
        from aiida_mctheat.cli.launching import run

        with meter.showing(False):  # the run shows its own
            return run(builder, self.cache)

    def launch(self, path: Path, whole: bool, born: str | None = None) -> tuple[Any, str]:
        """Run the whole workflow, or its training alone. Returns the node and the name of its profile."""
        builder, profile = self._prepare(path, whole, born)
        return self._run(builder), profile

    def forecast(self, path: Path, whole: bool, born: str | None = None) -> None:
        """Check all that `launch` would, and print what each of its steps would take."""
        builder, profile = self._prepare(path, whole, born)

        from aiida_mctheat.cli.dry_run import DryRun
        from aiida_mctheat.report.tables import steps_table

        trials = DryRun(builder.structure, (builder.npt if whole else builder.explore).code, remote=bool(self.computer))
        if self.trains:
            held = [self.constants_from] if self.constants_from else self.temperatures
            trials.training(builder.training if whole else builder, held)
        if whole:
            trials.temperatures(builder)
        summary = trials.summary()
        common.emit({"profile": profile, **summary}, steps_table(summary), self.json_file)

    def _prepare(self, path: Path, whole: bool, born: str | None) -> tuple[Any, str]:
        """The builder of the whole workflow, or of its training, and the name of the profile."""
        from aiida_mctheat.protocols import (
            TRAINING_STEPS,
            check_kappa,
            choose_settings,
            choose_training,
            standard_crystal,
        )

        structure, sources, codes, profile = self._open(path, choose_settings if whole else choose_training)

        from aiida_mctheat.cli import local
        from aiida_mctheat.data.structure import to_crystal
        from aiida_mctheat.report.tables import masses_text
        from aiida_mctheat.workflows.training import TrainWorkChain

        cores, threaded = self.threads or default_threads(), []
        if whole:
            builder = self.builder(structure, codes, sources, born=born and local.find_born(born, structure))
            self._share_cores(builder, builder.nvt.parameters.get_dict().get("beads", 1))
            threaded += [builder.fit, builder.kappa]
            if {"masses", "mass_variances"} & set(kappa := builder.kappa.parameters.get_dict()):
                crystal = check_kappa(standard_crystal(to_crystal(structure)), (2, 3, 4), kappa)
                meter.say(masses_text(crystal.atom_table()))
        else:
            self.warn_unless_among(*TRAINING_STEPS, "reference")
            arguments = codes[0], codes[1], structure, self.temperatures, self.protocol, self.steps(), self.job_options
            builder = self._labelled(TrainWorkChain.get_builder_from_protocol(*arguments, **sources), structure)
        if self.trains:
            training = builder.training if whole else builder
            threaded += [training.label, training.model]
        # Resources are part of a job's hash, so they must not depend on the number of temperatures.
        for step in [] if self.computer or "resources" in self.job_options else threaded:
            step.metadata.options.resources = {
                "num_machines": 1,
                "num_mpiprocs_per_machine": 1,
                "num_cores_per_mpiproc": cores,
            }
        return builder, profile

    def measure(self, path: Path, method: str) -> tuple[list[Any], str]:
        """Run AEMD or Green–Kubo at each temperature. Returns the nodes and the name of their profile."""
        from aiida_mctheat.protocols import HEAT_STEPS, choose_heat

        structure, sources, codes, profile = self._open(path, partial(choose_heat, method=method))

        from aiida.plugins import WorkflowFactory

        from aiida_mctheat.workflows.inputs import check_temperatures

        self.warn_unless_among("npt", *HEAT_STEPS)
        check_temperatures(self.temperatures)
        chain: Any = WorkflowFactory(f"mctheat.{method}")
        builders = [
            chain.get_builder_from_protocol(
                codes[0], structure, sources["potential"], value, self.protocol, self.steps(), self.job_options
            )
            for value in self.temperatures
        ]
        for builder in builders:
            self._share_cores(self._labelled(builder, structure), 1)
        return [self._run(builder) for builder in builders], profile
