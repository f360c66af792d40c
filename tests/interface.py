"""The public interface of the installed package, as lines of text that a later release must keep.

`python tests/interface.py > tests/fixtures/version-N/interface.txt` records that of a release.
"""

import dataclasses
import importlib
import importlib.metadata
import inspect
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
from functools import partial
from pathlib import Path

import click

MODULES = "api", "workflows.adapter", "report.plots", "report.modes", "core.transport.result"
"""Those that the manual names."""
NEEDS = "needs "
"""The start of a line that names what a caller must give. A later release may add none to what exists."""


def _arguments(owner, function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return
    yield f"call {owner}"
    for index, each in enumerate(parameters):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        yield f"argument {owner}: {each.name}" + ("" if each.kind == each.KEYWORD_ONLY else f" at {index}")
        if each.default is each.empty:
            yield f"{NEEDS}call {owner}: {each.name}"


def _class(owner, kind):
    if hasattr(kind, "model_fields"):
        yield f"settings {owner}"
        for name, field in kind.model_fields.items():
            yield f"setting {owner}: {name}"
            if field.is_required():
                yield f"{NEEDS}settings {owner}: {name}"
    elif dataclasses.is_dataclass(kind):
        yield from _arguments(owner, kind)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("aiida_mctheat")]
    for name in {name for base in ours for name in vars(base) if not name.startswith(("_", "model_"))}:
        yield f"attribute {owner}.{name}"
        if inspect.isroutine(member := getattr(kind, name, None)) and callable(member):
            yield from _arguments(f"{owner}.{name}", member)


def _names():
    for path in MODULES:
        module = importlib.import_module(f"aiida_mctheat.{path}")
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        for name in getattr(module, "__all__", [name for name in own if not name.startswith("_")]):
            value = getattr(module, name)
            yield f"name {path}.{name}"
            yield from (_class if inspect.isclass(value) else _arguments)(f"{path}.{name}", value)


def _command(owner, command):
    yield f"command {owner}"
    for each in command.params:
        for name in [*each.opts, *each.secondary_opts]:
            yield f"option {owner}: {name} takes {0 if getattr(each, 'is_flag', False) else each.nargs}"
            yield from (f"option {owner}: {name} {choice}" for choice in getattr(each.type, "choices", ()))
            if each.multiple:
                yield f"option {owner}: {name} repeats"
        if each.required:
            yield f"{NEEDS}command {owner}: {each.opts[0]}"
    for name, child in getattr(command, "commands", {}).items():
        yield from _command(f"{owner} {name}", child)


def _ports(owner, namespace, needed):
    for name, port in namespace.items():
        if name == "metadata":  # AiiDA's own
            continue
        yield f"port {owner}.{name}"
        kinds = port.valid_type if isinstance(port.valid_type, tuple) else [port.valid_type]
        yield from (f"port {owner}.{name}: {kind.__name__}" for kind in kinds if kind and kind is not type(None))
        if hasattr(port, "ports"):
            yield from _ports(f"{owner}.{name}", port, needed)
        elif needed and port.required and not port.has_default():
            yield f"{NEEDS}port {owner}: {name}"


def _entry_points():
    for point in importlib.metadata.distribution("aiida-mctheat").entry_points:
        owner, value = f"{point.group} {point.name}", point.load()
        yield f"entry point {owner}"
        if isinstance(value, click.Command):
            yield from _command(point.name, value)
        elif point.group == "aiida.data":
            yield from _class(owner, value)
        elif inspect.isclass(value) and hasattr(value, "spec"):
            yield f"port {owner} inputs"
            yield from _ports(f"{owner} inputs", value.spec().inputs, needed=True)
            yield from _ports(f"{owner} outputs", value.spec().outputs, needed=False)
            codes = value.spec().exit_codes.items()
            yield from (f"exit code {owner}: {code.status} {label}" for label, code in codes if code.status >= 300)
            for name in ("get_builder_from_protocol", "get_available_protocols"):
                yield from _arguments(f"{owner}.{name}", getattr(value, name)) if hasattr(value, name) else ()


def _settings():
    for group, kind in importlib.import_module("aiida_mctheat.protocols.choose").GROUPS.items():
        yield from (f"setting --set {group}.{name}" for name in kind.model_fields if name != "temperature")


def declared():
    """All that can be seen without running anything."""
    return {*_names(), *_entry_points(), *_settings()}


def _keys(owner, value):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"key {owner}.{key}"
        yield from _keys(f"{owner}.{key}", item)
    for item in value if isinstance(value, list) else ():
        yield from _keys(owner, item)


SMALL = {
    "md": {"supercell": [4, 4, 4], "equilibration": 3, "timestep": 15, "thermostat_time": 0.3},
    "npt": {"interval": 0.6, "frames": 3},
    "nvt": {"frames": 16, "interval": 0.6},
    "fit": {"cutoffs": [6.0, 4.5]},
    "kappa": {"mesh": [3, 3, 3], "sigma": 0.3, "spectra": True, "insight": True, "most_points": 800},
    "convergence": {"tolerance": 0.9, "most_trials": 1},
    "series": {"repeats": 1, "width": 10},
    "run": {"duration": 15, "equilibration": 3, "interval": 0.09},
}
TRAINING = {"training": {"initial": 4, "batch": 2, "budget": 6}, "explore": {"supercell": [2, 2, 2], "frames": 3}}


def _installed(folder, *words):
    command = [Path(sysconfig.get_path("scripts"), "mctheat"), *map(str, words)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=500)


def printed(folder, mctheat):
    """The keys of the JSON that the commands print, from small runs of `mctheat` in a folder."""
    tests = Path(__file__).resolve().parent
    stored = tests / "fixtures" / "version-1"
    (folder / "small.json").write_text(json.dumps(SMALL))
    (folder / "train.json").write_text(json.dumps(TRAINING))
    argon = tests.parent / "examples" / "structures" / "Ar.vasp", "--protocol", "fast", "--pair-style", "lj/cut 7"
    argon += "--pair-coeff", "* * 0.0104 3.4", "--temperatures"
    kappa = "kappa", stored / "force_constants.h5", "--temperature", 300, "--sigma", 1, "--mesh", 3, 3, 3
    runs = {
        "fit": ("fit", stored / "samples.h5", "--cutoffs", "3.5,2.5", "--output", "ifc.h5"),
        "kappa": (*kappa, "--spectra", "--insight"),
        "kappa --dry-run": (*kappa, "--dry-run"),
        "run": ("run", *argon, "30,35", "--settings", "small.json", "--constants-from", 30),
        "train": ("train", *argon, 30, "--settings", "train.json"),
        "aemd": ("aemd", *argon, 30, "--settings", "small.json", "--lengths", 40, "--cache"),
        "green-kubo": ("green-kubo", *argon, 30, "--settings", "small.json", "--cache"),
        "doctor": ("doctor", "mctheat-local"),
    }
    lines = set()
    for name, words in runs.items():
        done = mctheat(*words, "--json", "-")
        assert done.stdout, done.stderr
        lines.update(_keys(name, json.loads(done.stdout)))
    return lines


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["AIIDA_PATH"] = scratch
        lines = declared() | printed(Path(scratch), partial(_installed, scratch))
        sys.stdout.write("".join(f"{line}\n" for line in sorted(lines)))
