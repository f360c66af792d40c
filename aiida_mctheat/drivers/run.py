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

from aiida_mctheat.core import MctheatError, Progress, SettingsError, collected, prefixed, silent, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.core.kernels.jit import announcing
from aiida_mctheat.core.runtime.machine import default_threads, memory_limit
from aiida_mctheat.drivers import meter
from aiida_mctheat.drivers.compiling import compiling_ahead
from aiida_mctheat.drivers.in_process import InProcess
from aiida_mctheat.drivers.study import Result, Study
from aiida_mctheat.forces.bundle import Forces
from aiida_mctheat.forces.calculators import LiveSource
from aiida_mctheat.forces.licences import licence_warnings
from aiida_mctheat.formats.born import read_born
from aiida_mctheat.pipeline.assessment import after_input
from aiida_mctheat.pipeline.plan import Plan, charges_of_ions, check_plan, check_pressures, choose_plan
from aiida_mctheat.pipeline.series import Series
from aiida_mctheat.pipeline.training import Train
from aiida_mctheat.protocols.cells import describe, standard_crystal
from aiida_mctheat.protocols.check import Steps
from aiida_mctheat.protocols.dispersion import choose_dispersion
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
    dispersion: str = "auto",
    pressures: Sequence[float] | None = None,
    constants_temperature: float | None = None,
    train: Literal["pod", "mtp"] | None = None,
    reference: Source | None = None,
    store: Path | str | None = None,
    threads: int | None = None,
    progress: bool | Progress = True,
) -> Study:
    """Take a crystal through the whole pipeline in this process. The numbers are those of `mctheat run`.

    A LAMMPS potential is sampled by dynamics, and any other forces by canonical sampling, unless the settings name
    another sampler. Each warning of a result is also issued once, as an `MctheatWarning`.

    Args:
        atoms: any cell of the crystal. It is not changed.
        calculator: an ASE calculator, `Forces`, the name or the file of a model, or the folder of a potential.
        temperatures: K.
        protocol: `fast`, `balanced` or `stringent`.
        settings: by step, those that differ from the protocol's, as in `{"kappa": {"classical": True}}`.
        born: the Born charges of a polar crystal, or a file of them. A potential of rigid ions has its own.
        dispersion: `d3` adds D3 to a model or a calculator, and `none` does not. `auto` gives it to a model of PBE.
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
            if not isinstance(atoms, Atoms | Crystal):
                raise SettingsError(f"the crystal must be ASE's Atoms, or what `read_structure` gives, not {atoms!r}")
            crystal = atoms if isinstance(atoms, Crystal) else Crystal.from_atoms(atoms)
            tell(describe(crystal), 0, 0)
            forces = Forces.of(calculator)
            labelling, plain = _reference(crystal, forces, reference, train), _plain(settings, train)
            dearest = labelling or forces
            dearest = replace(dearest, source=choose_dispersion(dearest.source, crystal, dispersion, plain))
            forces, labelling = forces if reference is not None else dearest, labelling and dearest
            if store and isinstance((labelling or forces).source, LiveSource):
                raise SettingsError("no `store` can tell whether a live calculator has changed: leave it out")
            given = None if train else forces
            plan = _plan(crystal, protocol, plain, given, bool(labelling))
            plan = plan.at_temperatures(_listed(temperatures), constants_temperature)
            plans = _checked(plan, crystal, given, pressures)
            charges = _charges(born, given, crystal)
        with tempfile.TemporaryDirectory(prefix="mctheat-") as scratch, announcing(lambda: tell(meter.COMPILING, 0, 0)):
            kept = Path(store) if store else None
            cores = int(threads or default_threads())
            driver = InProcess(crystal, forces, labelling, Path(scratch), charges, kept, cores, tell)
            with compiling_ahead(cores):
                study = _study(driver, plans, about_input)
    for text in [*study.failures, *study.warnings()]:
        if not text.startswith("input: "):  # those have been issued
            warn(text)
    return study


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


def _reference(crystal: Crystal, forces: Forces, reference: Source | None, train: str | None) -> Forces | None:
    """The forces that label frames, if any. Both these and the others must suit the crystal."""
    if reference is not None and (train or not forces.potential):
        raise SettingsError("a `reference` corrects a given LAMMPS potential: to train one, give `train` alone")
    dearest = forces if reference is None else Forces.of(reference)
    for each in dict.fromkeys([forces, dearest]):
        each.check(standard_crystal(crystal))
        for text in licence_warnings(each.source):
            warn(text)
    return dearest if train or reference is not None else None


def _plan(crystal: Crystal, protocol: str, settings: Steps, forces: Forces | None, labels: bool) -> Plan:
    potential = forces and forces.potential
    others = forces.source if forces and not potential else None
    plan = choose_plan(crystal, protocol, settings, others, trains=not forces, has_reference=labels)
    for step in sorted(set(settings) - {*plan.steps, "md", "npt", "nvt"}):
        warn(f"the settings of {step!r} have no effect: this run has only the steps {', '.join(plan.steps)}")
    return replace(plan, is_trained=bool(potential and potential.is_trained))


def _checked(plan: Plan, crystal: Crystal, forces: Forces | None, pressures: Sequence[float] | None) -> dict[str, Plan]:
    """The plan of each pressure, by the words that name it in a failure."""
    primitive = standard_crystal(crystal)
    if any(values.get("beads", 1) > 1 for values in plan.steps.values()):
        raise SettingsError("path integrals need the MPI ranks of `mctheat run`: the canonical sampler is quantum too")
    check_plan(plan, primitive, forces.source if forces else None, dict.fromkeys(("fit", "kappa"), memory_limit()))
    if plan.trains:
        Train(plan).check()
    if pressures is None:
        return {"": plan}
    check_pressures(values := _listed(pressures), plan, primitive)
    return {f"at {each:g} GPa, ": plan.at_pressure(float(each)) for each in sorted(values)}


def _charges(born: BornCharges | Path | str | None, forces: Forces | None, crystal: Crystal) -> BornCharges | None:
    if born is None:
        return charges_of_ions(forces.potential if forces else None, crystal)
    charges = born if isinstance(born, BornCharges) else read_born(born, crystal)
    charges.on(standard_crystal(crystal))  # those of another crystal are refused before any work
    return charges


def _study(driver: InProcess, plans: Mapping[str, Plan], about_input: list[str]) -> Study:
    """Run each plan, and gather what has finished."""
    results, rows, errors, training = [], [], [], None
    for name, plan in plans.items():
        try:
            training, temperatures = driver.run(Series(plan))
        except MctheatError as error:
            errors.append(prefixed(name, error))
            continue
        for found in temperatures:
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
    methods = {
        f"Settings: {step} {name}".rstrip(", "): dict(values)
        for name, plan in plans.items()
        for step, values in plan.steps.items()
        if step != "kappa"
    }
    more: dict[str, Any] = {"failures": list(map(str, errors)), "methods": methods}
    if training:
        more |= {"training": dict(training.results.summary), "parity": training.parity.content}
        more |= {"potential": training.potential.content, "labels": training.labels.content}
    return Study.of(results, rows, **more)
