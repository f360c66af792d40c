"""What `mctheat run` and `mctheat train` share: their options, and the way from those to a finished work chain."""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common
from aiida_mctheat.core.errors import SettingsError

LISTS = "cutoffs", "scattering", "masses", "mass_variances"


def _assignments(context: click.Context, parameter: click.Parameter, words: tuple[str, ...]) -> dict[str, Any]:
    """NAME=VALUE words as a dictionary. A value is JSON, a list with commas, or else text."""

    def parse(text: str) -> Any:
        try:
            return json.loads(text)
        except ValueError:
            return [parse(part) for part in text.split(",") if part] if "," in text else text

    if wrong := [word for word in words if "=" not in word]:
        raise click.BadParameter(f"{wrong[0]!r} is not of the form NAME=VALUE")
    return {name: parse(text) for name, text in (word.split("=", 1) for word in words)}


def _pairs(option: str, name: str, metavar: str, text: str) -> Any:
    return click.option(option, name, multiple=True, callback=_assignments, metavar=metavar, help=f"{text} Repeatable.")


OPTIONS = [
    click.argument("structure", type=Path),
    click.option("--temperatures", type=common.Separated(float), required=True, metavar="T1,T2", help="K."),
    click.option(
        "--protocol", type=click.Choice(["fast", "balanced", "stringent"]), default="balanced", show_default=True
    ),
    click.option("--pair-style", help="What follows LAMMPS' pair_style."),
    click.option("--pair-coeff", multiple=True, help="What follows pair_coeff; files are staged. Repeatable."),
    click.option(
        "--lammps-command", "commands", multiple=True, help="A further line, such as kspace_style. Repeatable."
    ),
    click.option(
        "--elements", type=common.Separated(str), metavar="A,B", help="Those of the atom types, if not named."
    ),
    _pairs("--charge", "charges", "ELEMENT=Q", "A fixed charge."),
    click.option("--potential-file", "files", type=Path, multiple=True, help="A further file to stage. Repeatable."),
    click.option("--potential", "exported", type=Path, metavar="FOLDER", help="A potential that --export has written."),
    _pairs("--pseudo", "pseudopotentials", "ELEMENT=FILE", "Train on Abinit, with this pseudopotential."),
    click.option("--calculator", metavar="IMPORT.PATH", help="Train on this ASE calculator."),
    click.option("--labels", type=Path, metavar="FILE", help="Train on this extended XYZ, alone or as a start."),
    click.option(
        "--train",
        "family",
        type=click.Choice(["pod", "mtp"]),
        help="What to train (default: pod). A pair style then is the reference.",
    ),
    click.option(
        "--export", type=Path, metavar="FOLDER", help="Write the trained potential, its labels and its plots."
    ),
    _pairs(
        "--set", "assignments", "STEP.NAME=VALUE", "Override a setting, as in kappa.mesh=20,20,20 or reference.ecut=30."
    ),
    click.option("--lammps", help="The LAMMPS executable. Default: the wheel's."),
    click.option("--profile", help="An existing AiiDA profile. Default: our own, 'mctheat'."),
    common.settings_option,
    common.threads_option,
    common.json_option,
]


def workflow_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add `OPTIONS` to a command."""
    for option in reversed(OPTIONS):
        command = option(command)
    return command


@dataclass(frozen=True)
class Request:
    """The values of `OPTIONS`."""

    structure: Path
    temperatures: list[float]
    protocol: str
    pair_style: str | None
    pair_coeff: tuple[str, ...]
    commands: tuple[str, ...]
    elements: list[str] | None
    charges: dict[str, float]
    files: tuple[Path, ...]
    exported: Path | None
    pseudopotentials: dict[str, str]
    calculator: str | None
    labels: Path | None
    family: str | None
    export: Path | None
    assignments: dict[str, Any]
    lammps: str | None
    profile: str | None
    settings_file: Path | None
    threads: int | None
    json_file: Path | None

    @property
    def trains(self) -> bool:
        return bool(self.family or self.pseudopotentials or self.calculator or self.labels)

    def _overrides(self) -> dict[str, Any]:
        settings = common.gather_settings(self.settings_file, {})
        for key, value in {**({"model.family": self.family} if self.family else {}), **self.assignments}.items():
            step, _, name = key.partition(".")
            if not name or not isinstance(settings.setdefault(step, {}), dict):
                raise SettingsError(f"unknown setting {key!r}: write STEP.NAME, as in kappa.mesh")
            settings[step][name] = [value] if name in LISTS and not isinstance(value, list) else value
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
        if "reference" in overrides and not (self.pseudopotentials or self.calculator):
            raise SettingsError("the settings of 'reference' need --pseudo or --calculator")
        if not self.trains and (self.export or {"training", "model", "explore"} & set(overrides)):
            raise SettingsError("--export and the settings of training need something to train: add --train")
        if self.export and self.export.exists() and (not self.export.is_dir() or any(self.export.iterdir())):
            raise SettingsError(f"{self.export} exists and is not an empty folder")

    def _sources(self, options: dict[str, Any]) -> dict[str, Any]:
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
        reference = potential and ReferenceData.from_potential(potential)
        if self.pseudopotentials:
            reference = ReferenceData.from_abinit(self.pseudopotentials, **options)
        elif self.calculator:
            reference = ReferenceData.from_ase(self.calculator, options, self.files)
        return {"reference": reference, "labels": self.labels and FramesData.from_file(self.labels)}

    def launch(self, whole: bool) -> tuple[Any, str]:
        """Run the whole workflow, or its training alone. Returns the node and the name of its profile."""
        from aiida_mctheat.core.machine import default_threads
        from aiida_mctheat.formats.structure import read_structure
        from aiida_mctheat.protocols import choose_settings, choose_training, describe

        # Refuse what can be refused before anything is set up.
        common.keep_source(self.structure, self.json_file)
        crystal, overrides = read_structure(self.structure), self._overrides()
        self._check(overrides)
        reference_options = overrides.pop("reference", {})
        click.echo(describe(crystal), err=True)
        (choose_settings if whole else choose_training)(crystal, self.protocol, overrides)

        warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")  # we say so ourselves
        from aiida.engine import run_get_node

        from aiida_mctheat.cli import local
        from aiida_mctheat.data.structure import to_structure
        from aiida_mctheat.mlip.families import get_family, mtp_file
        from aiida_mctheat.workflows.conductivity import ConductivityWorkChain
        from aiida_mctheat.workflows.training import TrainWorkChain

        profile = local.open_profile(self.profile)
        sources = self._sources(reference_options)
        potential = sources.pop("potential", None)
        mtp = (
            mtp_file(potential.get_potential().pair_style)
            if potential
            else overrides.get("model", {}).get("family") == "mtp"
        )
        if mtp and self.trains:
            get_family("mtp")
        executables = (
            local.find_executable(self.lammps or ("mctheat-lmp" if mtp else "lmp"), "give its path with --lammps"),
            local.find_executable("mctheat", "install aiida-mctheat with pip"),
        )
        lammps_code, mctheat_code = (local.local_code(executable, profile) for executable in executables)
        chain: Any = ConductivityWorkChain if whole else TrainWorkChain
        builder = chain.get_builder_from_protocol(
            lammps_code,
            mctheat_code,
            to_structure(crystal),
            *[potential] * whole,
            self.temperatures,
            self.protocol,
            overrides,
            **sources,
        )

        cores = self.threads or default_threads()
        shares = []
        if whole:
            builder.max_concurrent = side_by_side = min(cores, len(self.temperatures))
            shares += [(builder.fit, cores // side_by_side), (builder.kappa, cores // side_by_side)]
        if self.trains:
            training = builder.training if whole else builder
            shares += [(training.label, cores), (training.model, cores)]
        for step, count in shares:
            step.metadata.options.resources = {
                "num_machines": 1,
                "num_mpiprocs_per_machine": 1,
                "num_cores_per_mpiproc": count,
            }
        builder.metadata.label = crystal.formula
        local.show_progress()
        return run_get_node(builder)[1], profile
