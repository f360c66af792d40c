"""The options that the commands of workflows share."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

import click

from aiida_mctheat.cli import common
from aiida_mctheat.cli.request import Request
from aiida_mctheat.core.settings import STRUCTURE_TOLERANCE
from aiida_mctheat.protocols.presets import DEFAULT_PROTOCOL, PROTOCOLS

PYTHON_WORDS = {"True": True, "False": False, "None": None}
_SAMPLER = "Default: canonical for --model and --adapter, else md. With it, --pseudo and --calculator train nothing."
_MODEL = "Forces from a model: a file, or nequix, sevennet or mace. It takes options, as --set reference.device=cuda."
_CELL = "With fixed, hold the given lattice. With measured, hold it at 300 K, or as in measured@77, and expand."
_DISPERSION = "Add D3 to a model or a calculator. With auto, a model of PBE gets it. d3:pbesol takes another damping."
_PRESSURES = "GPa, for κ against pressure. A range is written 0:20:5."
_ABOUT = " ".join(f"{name}: {protocol['description']}" for name, protocol in PROTOCOLS.items())


class _Cell(click.Choice):
    """`measured` may have a temperature after an @."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if value.startswith("measured@") else super().convert(value, param, ctx)


def _assignments(context: click.Context, parameter: click.Parameter, words: tuple[str, ...]) -> dict[str, Any]:
    """NAME=VALUE words as a dictionary. A value is JSON, a Python scalar, a list with commas, or else text."""

    def parse(text: str) -> Any:
        try:
            return json.loads(text)
        except ValueError:
            if "," in text:
                return [parse(part) for part in text.split(",") if part]
            if re.fullmatch(r"[-+]?(\d+\.\d*|\.\d+)([eE][-+]?\d+)?", text):
                return float(text)
            return PYTHON_WORDS.get(text, text)

    if wrong := [word for word in words if "=" not in word]:
        raise click.BadParameter(f"{wrong[0]!r} is not of the form NAME=VALUE")
    pairs = [word.split("=", 1) for word in words]
    if context:
        repeated = (name for name, count in Counter(name for name, _ in pairs).items() if count > 1)
        context.meta.setdefault(common.REPEATED, []).extend(f"{parameter.opts[0]} {name}" for name in repeated)
    return {name: parse(text) for name, text in pairs}


def _pairs(option: str, name: str, metavar: str, text: str) -> Any:
    return click.option(option, name, multiple=True, callback=_assignments, metavar=metavar, help=f"{text} Repeatable.")


moments_option = _pairs("--magmom", "moments", "ELEMENT=M", "Moments in μB: Fe=2.2 for all, or Fe=4,-4 in turn.")
GENERAL = [
    common.temperatures_option(required=True),
    click.option("--protocol", type=click.Choice(PROTOCOLS), default=DEFAULT_PROTOCOL, show_default=True, help=_ABOUT),
    _pairs("--set", "assignments", "STEP.NAME=VALUE", "Override a setting, as in kappa.mesh=20,20,20."),
    common.settings_option,
    common.symmetry_option(str(STRUCTURE_TOLERANCE), click.FloatRange(min=1e-6, max=0.2)),
    moments_option,
    common.profile_option,
    click.option("--computer", metavar="LABEL", help="Run the jobs there, with the codes of `mctheat setup`."),
    _pairs("--option", "job_options", "NAME=VALUE", "An AiiDA option of every job, such as max_wallclock_seconds."),
    click.option("--clean", is_flag=True, help="Delete the jobs' working folders at the end."),
    click.option("--lammps", help="The LAMMPS executable on this machine, with any flags. Default: the wheel's."),
    common.json_option,
]
FORCES = [
    click.option("--pair-style", help="What follows LAMMPS' pair_style."),
    click.option("--pair-coeff", multiple=True, help="What follows pair_coeff; files are staged. Repeatable."),
    click.option("--lammps-command", "commands", multiple=True, help="One more line, as kspace_style. Repeatable."),
    common.list_option("--elements", kind=str, metavar="A,B", help="Those of the atom types, if not named."),
    _pairs("--charge", "charges", "ELEMENT=Q", "A fixed charge."),
    click.option("--potential-file", "files", type=Path, multiple=True, help="A further file to stage. Repeatable."),
    click.option("--potential", "exported", type=Path, metavar="FOLDER", help="A potential that --export has written."),
]
TRAINING = [
    _pairs("--pseudo", "pseudopotentials", "ELEMENT=FILE", "Forces from Abinit, with this pseudopotential."),
    click.option("--calculator", metavar="IMPORT.PATH", help="Forces from this ASE calculator, or what makes one."),
    click.option("--model", metavar="NAME|FILE", help=_MODEL),
    click.option("--dispersion", default="auto", show_default=True, metavar="auto|d3|none", help=_DISPERSION),
    click.option("--adapter", metavar="IMPORT.PATH", help="Forces from an AiiDA process, such as: espresso."),
    click.option("--labels", type=Path, metavar="FILE", help="Train on this extended XYZ, alone or as a start."),
    click.option("--train", "family", type=click.Choice(["pod", "mtp"]), help="Train this on the given forces."),
]
THEORY = [
    click.option("--sampler", type=click.Choice(["md", "canonical", "stochastic", "displacements"]), help=_SAMPLER),
    click.option("--cell", type=_Cell(["relaxed", "fixed", "measured"]), help=_CELL),
    common.list_option(
        "--hold-axes", kind=str, metavar="a,b", help="Hold these lengths of the cell, and relax the rest."
    ),
    common.list_option("--pressures", kind=float, form=common.Temperatures, metavar="P1,P2", help=_PRESSURES),
    click.option("--composition", metavar="FORMULA", help="Isotopes or an alloy, as in 28Si, 11BAs or Si0.5Ge0.5."),
    click.option("--self-consistent", is_flag=True, help="Give the partners of each phonon their own line shapes."),
    click.option("--anharmonic-current", is_flag=True, help="Also add the heat that the anharmonic forces carry."),
    click.option("--converge", type=float, metavar="TOLERANCE", help="Refine frames, cutoffs and mesh to this error."),
    click.option("--constants-from", type=common.POSITIVE, metavar="T", help="Use the constants of this T for all."),
]
LOCAL = [
    click.option("--cache", is_flag=True, help="Take every job that the profile has run before from there."),
    common.threads_option,
]


def workflow(options: dict[str, Any], source: Path | None = None) -> Any:
    """What these options ask for. They are checked before AiiDA is loaded, which takes a while."""
    common.keep_sources([source])
    options = {**options, "settings": common.gather_settings()}
    Request(**options).steps()
    from aiida_mctheat.cli.workflow import Workflow

    return Workflow(**options)
