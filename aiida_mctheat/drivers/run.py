"""From atoms and their forces to a study, with no AiiDA."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from aiida_mctheat.core.arrays import Progress, silent
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import MctheatError, SettingsError, collected, prefixed, warn
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.core.kernels.jit import announcing
from aiida_mctheat.core.runtime.machine import memory_limit
from aiida_mctheat.drivers import meter
from aiida_mctheat.drivers.in_process import InProcess, OpenForces
from aiida_mctheat.drivers.study import Result, Study
from aiida_mctheat.forces.bundle import Forces
from aiida_mctheat.forces.calculators import LiveSource
from aiida_mctheat.forces.licences import licence_warnings
from aiida_mctheat.formats.born import read_born
from aiida_mctheat.pipeline.assessment import after_input
from aiida_mctheat.pipeline.plan import (
    Plan,
    charges_of_ions,
    check_plan,
    check_pressures,
    check_temperatures,
    choose_plan,
)
from aiida_mctheat.pipeline.series import Curve, Series
from aiida_mctheat.pipeline.training import Train
from aiida_mctheat.protocols.cells import describe, standard_crystal
from aiida_mctheat.protocols.check import Steps
from aiida_mctheat.protocols.presets import DEFAULT_PROTOCOL

Source = BaseCalculator | Forces | Path | str


def run(
    atoms: Atoms | Crystal,
    calculator: Source,
    temperatures: float | Sequence[float],
    protocol: str = DEFAULT_PROTOCOL,
    settings: Steps | None = None,
    *,
    born: BornCharges | Path | str | None = None,
    pressures: Sequence[float] | None = None,
    constants_temperature: float | None = None,
    train: Literal["pod", "mtp"] | None = None,
    reference: Source | None = None,
    store: Path | str | None = None,
    threads: int | None = None,
    progress: bool | Progress = True,
) -> Study:
    """Take a crystal through the whole pipeline in this process. The numbers are those of `mctheat run`.

    A LAMMPS potential is sampled by dynamics, and any other forces by Gaussian sampling, unless the settings name
    another sampler. Each warning of a result is also issued once, as an `MctheatWarning`.

    Args:
        atoms: any cell of the crystal. It is not changed.
        calculator: an ASE calculator, `Forces`, the name or the file of a model, or the folder of a potential.
        temperatures: K.
        protocol: `fast`, `balanced` or `stringent`.
        settings: by step, those that differ from the protocol's, as in `{"kappa": {"classical": True}}`.
        born: the Born charges of a polar crystal, or a file of them. A potential of rigid ions has its own.
        pressures: GPa. Each gets every temperature.
        constants_temperature: K, to use the force constants of this one for all.
        train: the family of a potential to train on `calculator`, which then samples, and is corrected by it.
        reference: the forces that correct `calculator`, which must then be a LAMMPS potential.
        store: a folder that keeps the labels of dear forces, so that a run which is repeated does not repeat them.
        threads: by default `OMP_NUM_THREADS`, or every core.
        progress: whether to show it on standard error, or a function of a stage's name, its steps done and all its
            steps. With no steps, the name is a message.

    Returns:
        The study. If some temperatures fail, it has the others, and its `failures` say why.

    Raises:
        MctheatError: if the input is refused, or if no temperature has a result.
    """
    tell = progress if callable(progress) else meter.progress if progress else silent
    with meter.showing(True) if progress is True else nullcontext():
        with collected() as about_input:
            crystal = _crystal_of(atoms)
            tell(describe(crystal), 0, 0)
            primitive = standard_crystal(crystal)
            forces, labelling = _sources(Forces.of(calculator), reference, train, primitive, store)
            plan = _plan(crystal, _listed(temperatures), protocol, _plain(settings, train), forces, bool(labelling))
            if constants_temperature is not None:
                check_temperatures([constants_temperature])
                plan = replace(plan, constants_temperature=constants_temperature)
            _check(plan, primitive, forces, pressures)
            charges = _charges(born, forces, crystal)
        compiling = announcing(lambda: tell("Compiling the kernels for this CPU. It takes up to a minute, once.", 0, 0))
        with tempfile.TemporaryDirectory(prefix="mctheat-") as folder, compiling:
            scratch = Path(folder)

            def opened(source: Forces | None, kept: Path | str | None) -> OpenForces | None:
                labels = Path(kept) if kept else None
                return OpenForces.of(source, primitive, scratch, labels, threads, tell) if source else None

            sampled = opened(forces, None if labelling else store)
            driver = InProcess(crystal, sampled, opened(labelling, store), scratch, charges, threads, tell)
            curves = _follow(driver, plan, None if pressures is None else _listed(pressures))
    study = _study(curves, plan, about_input)
    for text in [*study.failures, *study.warnings()]:
        if not text.startswith("input: "):  # those have been issued
            warn(text)
    return study


def _crystal_of(atoms: Atoms | Crystal) -> Crystal:
    if not isinstance(atoms, Atoms | Crystal):
        raise SettingsError(f"the crystal must be ASE's Atoms, or what `read_structure` gives, not {atoms!r}")
    return atoms if isinstance(atoms, Crystal) else Crystal.from_atoms(atoms)


def _listed(values: float | Sequence[float]) -> list[float]:
    return list(np.atleast_1d(np.asarray(values, dtype=object)))


def _plain(settings: Steps | None, family: str | None) -> dict[str, Any]:
    """The settings as JSON values, with the family of any potential to train."""
    if not isinstance(settings, Mapping | None):
        raise SettingsError("the settings must be a dictionary of them by step, as in {'kappa': {'classical': True}}")
    try:
        plain = json.loads(json.dumps(dict(settings or {}), default=lambda array: array.tolist()))
    except (AttributeError, TypeError):
        raise SettingsError(f"the settings may hold only numbers, texts, lists and arrays: {settings}") from None
    return plain | ({"model": {"family": family, **plain.get("model", {})}} if family else {})


def _sources(
    given: Forces, reference: Source | None, train: str | None, crystal: Crystal, store: Path | str | None
) -> tuple[Forces | None, Forces | None]:
    """The forces that sample, unless they are yet to be trained; and any that label."""
    if reference is not None and (train or not given.potential):
        raise SettingsError("a `reference` corrects a given LAMMPS potential: to train one, give `train` alone")
    labelling = given if train else None if reference is None else Forces.of(reference)
    if store and isinstance((labelling or given).source, LiveSource):
        raise SettingsError("no `store` can tell whether a live calculator has changed: leave it out")
    for forces in [given] if train or not labelling else [given, labelling]:
        forces.check(crystal)
        for text in licence_warnings(forces.source):
            warn(text)
    return None if train else given, labelling


def _plan(
    crystal: Crystal, temperatures: list[float], protocol: str, settings: Steps, forces: Forces | None, labels: bool
) -> Plan:
    potential = forces and forces.potential
    others = forces.source if forces and not potential else None
    plan = choose_plan(
        crystal, temperatures, protocol, settings, forces=others, trains=not forces, has_reference=labels
    )
    for step in sorted(set(settings) - {*plan.steps, "md", "npt", "nvt"}):
        warn(f"the settings of {step!r} have no effect: this run has only the steps {', '.join(plan.steps)}")
    return replace(plan, is_trained=bool(potential and potential.is_trained))


def _check(plan: Plan, crystal: Crystal, forces: Forces | None, pressures: Sequence[float] | None) -> None:
    if any(values.get("beads", 1) > 1 for values in plan.steps.values()):
        raise SettingsError("path integrals need the MPI ranks of `mctheat run`: the stochastic sampler is quantum too")
    check_plan(plan, crystal, forces.source if forces else None, dict.fromkeys(("fit", "kappa"), memory_limit()))
    if plan.trains:
        Train(plan).check()
    if pressures is not None:
        check_pressures(_listed(pressures), plan, crystal)


def _charges(born: BornCharges | Path | str | None, forces: Forces | None, crystal: Crystal) -> BornCharges | None:
    if born is None:
        return charges_of_ions(forces.potential if forces else None, crystal)
    charges = born if isinstance(born, BornCharges) else read_born(born, crystal)
    charges.on(standard_crystal(crystal))  # those of another crystal are refused before any work
    return charges


def _follow(driver: InProcess, plan: Plan, pressures: list[float] | None) -> dict[str, Curve | MctheatError]:
    """The curve of each pressure, or why it has none, by the words that name that pressure."""
    plans = {f"at {each:g} GPa, ": plan.at_pressure(each) for each in sorted(pressures)} if pressures else {"": plan}
    curves: dict[str, Curve | MctheatError] = {}
    for name, each in plans.items():
        try:
            curves[name] = driver.run(Series(each))
        except MctheatError as error:
            curves[name] = prefixed(name, error)
    return curves


def _study(outcomes: Mapping[str, Curve | MctheatError], plan: Plan, about_input: list[str]) -> Study:
    errors = [each for each in outcomes.values() if isinstance(each, MctheatError)]
    curves = {name: each for name, each in outcomes.items() if isinstance(each, Curve)}
    results, rows = [], []
    for name, curve in curves.items():
        for found in curve.found:
            if found.failure:
                errors.append(prefixed(f"{name}{found.temperature:g} K failed in ", found.failure))
            elif found.results and found.conductivity and found.force_constants:
                samples = found.samples.content.samples if found.samples else None
                results.append(Result.of(found.conductivity.content, found.force_constants.content[0], samples))
                row = found.results.summary
                rows.append({**row, "warnings": after_input(about_input, row["warnings"])})
    if not results:
        errors[0].args = ("; ".join(map(str, errors)),)
        raise errors[0]
    methods = {f"Settings: {step}": dict(values) for step, values in plan.steps.items() if step != "kappa"}
    more: dict[str, Any] = {"failures": list(map(str, errors)), "methods": methods}
    if training := [*curves.values()][-1].training:
        more |= {"training": dict(training.results.summary), "parity": training.parity.content}
        more |= {"potential": training.potential.content.forces, "labels": training.labels.content}
    return Study.of(results, rows, **more)
