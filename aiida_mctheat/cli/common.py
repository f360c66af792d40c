"""Options, progress, warnings and errors, alike for every command."""

import errno
import json
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from itertools import chain, count
from pathlib import Path
from typing import Any

import click

from aiida_mctheat import __version__
from aiida_mctheat.cli import mpi
from aiida_mctheat.core import SettingsError, errors, warn
from aiida_mctheat.core.files import WriteError, write_file
from aiida_mctheat.core.runtime.machine import is_compatible
from aiida_mctheat.core.settings import SYMMETRY_TOLERANCE, Settings
from aiida_mctheat.drivers import meter

HELP = {"help_option_names": ["-h", "--help"]}
REPEATED, WARNINGS = "mctheat.repeated", "mctheat.warnings"
CANNOT_WRITE = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS


class Command(click.Command):
    """A command that shows its progress and its warnings, and makes a failure one message and status 1.

    Its help gives the defaults of the options that `settings` has. A `parallel` one takes MPI's `communicator`.
    """

    def __init__(self, *args: Any, settings: type[Settings] = Settings, parallel: bool = False, **more: Any) -> None:
        super().__init__(*args, **more)
        self._parallel = parallel
        for option in self.params:
            field = settings.model_fields.get(option.name or "")
            if isinstance(option, click.Option) and field and not field.is_required() and field.default is not None:
                flags = [*option.secondary_opts, *option.opts]
                option.help = f"{option.help} Default: {flags[field.default] if option.is_flag else field.default}."

    def invoke(self, ctx: click.Context) -> Any:
        # If AiiDA makes its folder, we say so ourselves.
        warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")
        communicator = None
        if self._parallel:
            with reporting(speaks=False):
                communicator = ctx.params["communicator"] = mpi.world()
        with reporting(not communicator or communicator.rank == 0), mpi.failing_together(communicator):
            return super().invoke(ctx)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Notice an option that takes one value, and is given several times."""
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        ctx.meta[REPEATED] = [option.opts[0] for option, times in given.items() if times > 1 and not option.multiple]
        return super().parse_args(ctx, args)


class Separated(click.ParamType):
    """Values separated by commas."""

    name = "list"

    def __init__(self, kind: type) -> None:
        self._kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        try:
            return [self._kind(word.strip()) for word in value.split(",") if word.strip()]
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers separated by commas", param, ctx)


class Temperatures(Separated):
    """Numbers separated by commas, of which each may be a range FIRST:LAST:STEP that includes both its ends."""

    MOST = 1000

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        found = []
        for word in value.split(","):
            if ":" not in word:
                found += super().convert(word, param, ctx)
                continue
            try:
                first, last, step = map(float, word.split(":"))
                steps = (last - first) / step
            except (ValueError, ZeroDivisionError):
                steps = -1
            if not (0 <= steps < self.MOST and abs(steps - round(steps)) < 1e-6):
                self.fail(f"{word!r} is not FIRST:LAST:STEP, with under {self.MOST} whole steps", param, ctx)
            found += [float(f"{first + index * step:.12g}") for index in range(round(steps) + 1)]
        return found


class Target(click.ParamType):
    """A file to write. It is checked before the work starts, not after."""

    name = "file"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        path = Path(value)
        if value != "-" and (path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK)):
            self.fail(f"{path} cannot be written: it must be a file in a folder that exists", param, ctx)
        return path


def list_option(*names: str, kind: type, form: type[Separated] = Separated, **more: Any) -> Any:
    """An option whose values are separated by commas, or by repeating it. Without any, it is None."""
    more["callback"] = lambda context, parameter, lists: list(chain(*lists)) if lists else None
    return click.option(*names, type=form(kind), multiple=True, **more)


def temperatures_option(text: str = "K.", **more: Any) -> Any:
    """Add `--temperatures`."""
    text += " A range is written 100:500:50."
    return list_option("--temperatures", kind=float, form=Temperatures, metavar="T1,T2", help=text, **more)


def _kept(name: str, **more: Any) -> Any:
    """An option that the functions of this module read, so that no command has to pass it on."""
    more["callback"] = lambda context, parameter, value: context.meta.update({name: value})
    return click.option(name, expose_value=False, **more)


def given(option: str) -> Path | None:
    """The file of `--json`, `--settings` or `--error-file`."""
    return click.get_current_context().meta.get(option)


def with_options(*groups: list[Any]) -> Any:
    """Add some groups of options to a command."""
    return lambda command: reduce(lambda inner, option: option(inner), reversed([*chain(*groups)]), command)


POSITIVE = click.FloatRange(min=0, max=1e12, min_open=True)
profile_option = click.option("--profile", help="An existing AiiDA profile. Default: our own, 'mctheat'.")
json_option = _kept("--json", type=Target(), help="Write the result as JSON; - for standard output.")
threads_option = click.option("--threads", type=click.IntRange(min=1), help="Default: OMP_NUM_THREADS, or every core.")
settings_option = _kept("--settings", type=Path, metavar="FILE", help="Settings as JSON. Options take precedence.")
error_option = _kept("--error-file", type=Target(), help="On failure, write the cause there as JSON.")
job_options = with_options([settings_option, threads_option, json_option, error_option])
_STRUCTURE = "For a trajectory: any cell of the ideal crystal. For a DFSET: its supercell."
TRAJECTORY = [  # What a trajectory may not say itself.
    click.option("--structure", type=Path, metavar="FILE", help=_STRUCTURE),
    list_option("--elements", kind=str, metavar="A,B", help="Those of a LAMMPS dump's atom types."),
]


def symmetry_option(default: str = f"the source's, or {SYMMETRY_TOLERANCE}", kind: Any = float) -> Any:
    """Add the symmetry tolerance."""
    text = f"By which an atom may miss its symmetric site. Default: {default}."
    return click.option("--symmetry-tolerance", type=kind, metavar="ANGSTROM", help=text)


def gather_settings(settings_file: Path | None = None, /, **options: Any) -> dict[str, Any]:
    """The settings in a JSON file, by default that of `--settings`, overridden by the options that were given."""
    values = {}
    if settings_file := settings_file or given("--settings"):
        try:
            values = json.loads(settings_file.read_bytes())
        except (OSError, ValueError) as error:
            raise SettingsError(f"{settings_file} cannot be read as JSON: {error}") from None
        if not isinstance(values, dict):
            raise SettingsError(f"{settings_file} must hold one JSON object")
    return {**values, **{name: value for name, value in options.items() if value is not None}}


def keep_sources(sources: Iterable[Path | None], *targets: Path | None) -> None:
    """Refuse to write over an input."""
    written = [target.resolve() for target in (*targets, given("--json")) if target]
    if written and (lost := [source for source in sources if source and source.resolve() in written]):
        raise SettingsError(f"{lost[0]} is the source, and would be lost: choose another file to write")


def _check_call() -> None:
    """Warn of options that are dropped. Refuse a job of another release, unless only the last digit differs."""
    context = click.get_current_context()
    for option in context.meta.get(REPEATED, ()):
        warn(f"{option} is given more than once, and only the last counts")
    expected = context.find_root().params.get("expect_version")
    if expected and expected != __version__:
        message = f"this computer has aiida-mctheat {__version__}, and the workstation {expected}: install one on both"
        if not is_compatible(expected):
            raise errors.VersionMismatchError(message)
        warn(message)


@contextmanager
def _shortages() -> Iterator[None]:
    """Make a lack of memory, or of room for the files that no user has named, an error of ours."""
    try:
        yield
    except MemoryError:
        raise errors.TooLargeError("the memory ran out: use a coarser mesh, fewer samples or shorter cutoffs") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in CANNOT_WRITE:
            raise WriteError(error.filename or "a working file", str(error.strerror)) from None
        inner = getattr(error, "orig", error)  # SQLAlchemy wraps it
        if getattr(inner, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR")):
            raise WriteError("the database of the AiiDA profile", str(inner)) from None
        raise


@contextmanager
def reporting(speaks: bool = True) -> Iterator[None]:
    """Show progress, print warnings as they come and collect them; make a failure one message and status 1."""
    issued = click.get_current_context().meta[WARNINGS] = list[str]()
    with warnings.catch_warnings(), meter.showing(speaks):
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            if category is not errors.MctheatWarning:
                usual(message, category, *where, **more)
            elif speaks and str(message) not in issued:
                issued.append(str(message))
                meter.say(f"Warning: {message}")

        warnings.simplefilter("always", errors.MctheatWarning)
        warnings.showwarning = show
        try:
            with _shortages():
                _check_call()
                yield
        except errors.MctheatError as error:
            if error_file := given("--error-file"):
                with suppress(WriteError):  # the first failure is the one to tell
                    told = {"diagnosis": error.diagnosis} if error.diagnosis else {}
                    write_file(error_file, json.dumps({"cause": error.cause, "message": str(error), **told}))
            where = write_distorted(error.diagnosis) if speaks and not error_file else None
            advice = f". The distorted structure is in {where}: run that" if where else ""
            raise click.ClickException(f"{error}{advice}") from None


def write_distorted(diagnosis: dict[str, Any] | None) -> Path | None:
    """Write any structure of a diagnosis here, over no other file. Returns its path, if it could be written."""
    if not (diagnosis and "structure" in diagnosis):
        return None
    from ase import Atoms

    from aiida_mctheat.core.crystal import Crystal
    from aiida_mctheat.forces.labels import to_text

    atoms = Atoms(**diagnosis["structure"])
    text, stem = to_text([atoms]), f"{Crystal.from_atoms(atoms).chemical_formula}-distorted"
    paths = (Path(f"{stem}{f'-{number}' * (number > 1)}.extxyz") for number in count(1))
    with suppress(WriteError, OSError):
        write_file(
            path := next(each for each in paths if not each.exists() or each.read_bytes() == text.encode()), text
        )
        return path
    return None


def all_warnings() -> list[str]:
    """Those of this command so far, which has more steps than its result knows of."""
    return list(click.get_current_context().meta[WARNINGS])


def show(text: str) -> None:
    """Print to standard output, which may be a file on a full disk."""
    try:
        click.echo(text)
    except OSError as error:
        if error.errno not in CANNOT_WRITE:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python would try again at exit
        raise WriteError("standard output", str(error.strerror)) from None


def emit(result: dict[str, Any], table: str) -> None:
    """Print the table and write the JSON. JSON on standard output sends the table to standard error."""
    json_file = given("--json")
    alone = str(json_file) == "-"
    try:
        if json_file and not alone:
            write_file(json_file, json.dumps(result) + "\n")
    finally:
        meter.clear()
        if alone:
            click.echo(table, err=True)
        show(json.dumps(result) if alone else table)
