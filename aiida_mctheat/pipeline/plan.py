"""What a pipeline is to do, and the refusal of what cannot go together."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Self

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.core.transport.plausible import check_temperature
from aiida_mctheat.forces.calculators import ProcessSource
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.source import ForceSource
from aiida_mctheat.mlip.settings import CorrectionSettings
from aiida_mctheat.pipeline.script import Product
from aiida_mctheat.protocols.check import Steps, check_settings, require_workflow_memory, sampler_of, sampling_steps
from aiida_mctheat.protocols.choose import choose_correction, choose_growth, choose_settings, choose_training
from aiida_mctheat.protocols.convergence import BLOCKS, ConvergenceSettings
from aiida_mctheat.protocols.growth import GrowthSettings
from aiida_mctheat.sampling.dynamics.settings import ONLY_PRESSURES
from aiida_mctheat.sampling.sampler import ROOM_TEMPERATURE, Sampler, sampler_name

BATCH = 4  # The chains of canonical sampling, where each of their steps is a trip through a queue.
WITH_A_CELL = "npt", "nvt", "sample", "explore"  # The steps whose settings take a pressure.


@dataclass(frozen=True)
class Plan:
    """The settings of a pipeline, and any products that it starts from."""

    steps: Steps  # The settings by step, and any `growth`, `convergence` and `correction`. With `training`, it trains.
    temperatures: tuple[float, ...] = ()  # K.
    constants_temperature: float | None = None  # K of the frames, if all temperatures are to share one fit.
    cutoffs_follow_cell: bool = False  # Whether the cutoffs keep their shells as the cell strains.
    has_reference: bool = False  # Whether the driver can label frames, to train a potential or to correct one.
    is_trained: bool = False  # Whether the given forces are those of a trained potential.
    max_concurrent: int | None = None  # The temperatures to run at once, or None for all.
    potential: Product | None = None  # A newly trained one, in place of the driver's forces.
    labels: Product | None = None  # A labelled set for the training to start from.
    start: Product | None = None  # The frames of another temperature, for the sampler to start from.
    force_constants: Product | None = None  # With these, only κ is computed.
    cutoff_trials: Mapping[str, Product] = field(default_factory=dict)  # The `fits` of the `Search` that gave them.
    conductivity: Product | None = None  # Theirs at the one temperature, if it is known already.

    @property
    def trains(self) -> bool:
        return "training" in self.steps

    @property
    def sampler(self) -> Sampler:
        return sampler_of(self.steps)

    @property
    def shares_constants(self) -> bool:
        """Whether one fit serves all temperatures."""
        return self.constants_temperature is not None or not self.sampler.THERMAL

    @property
    def convergence(self) -> ConvergenceSettings | None:
        return ConvergenceSettings(**self.steps["convergence"]) if "convergence" in self.steps else None

    @property
    def growth(self) -> GrowthSettings | None:
        return GrowthSettings(**self.steps["growth"]) if "growth" in self.steps else None

    @property
    def correction(self) -> CorrectionSettings:
        return CorrectionSettings(**self.steps.get("correction", {}))

    def at_temperatures(self, temperatures: Sequence[float], shared: float | None) -> Self:
        """The same plan at some temperatures in K, with any `constants_temperature`. Bad ones are refused."""
        check_temperatures(temperatures)
        return replace(self, temperatures=tuple(map(float, temperatures)), constants_temperature=shared)

    def at_pressure(self, pressure: float) -> Self:
        """The same plan at so many GPa."""
        changed = {step: {**self.steps[step], "pressure": pressure} for step in WITH_A_CELL if step in self.steps}
        return replace(self, steps={**self.steps, **changed})


def choose_plan(
    crystal: Crystal, protocol: str, overrides: Steps, forces: ForceSource | None, *, trains: bool, has_reference: bool
) -> Plan:
    """That of a protocol, with no temperatures yet. `forces` are for a sampler's one job; a potential needs none."""
    of_the_cell = {key: value for step in ("md", "npt") for key, value in overrides.get(step, {}).items()}
    if forces or of_the_cell.get("cell") == "measured" or of_the_cell.get("held_axes"):  # no barostat can do those
        overrides = {"sample": {}, **overrides}
    quick = not forces or forces.is_quick
    # Dynamics takes hundreds of times the force calls of the other samplers.
    wide = bool(forces and forces.is_model) and sampler_name(overrides["sample"]) != "md"
    steps = choose_settings(crystal, protocol, overrides, quick=quick, corrected=has_reference, wide=wide)
    if isinstance(forces, ProcessSource) and steps["sample"]["sampler"] == "canonical":
        steps["sample"].setdefault("chains", BATCH)
    if "convergence" in overrides:
        steps["convergence"] = dict(overrides["convergence"])
    elif not has_reference or "growth" in overrides:  # more parameters would need more of its labels
        steps["growth"] = choose_growth(protocol, overrides, dear=has_reference or not (quick or wide))
    if has_reference:
        steps["correction"] = choose_correction(protocol, overrides)
    if trains:
        steps |= choose_training(crystal, protocol, overrides)
    follow = "cutoffs" not in overrides.get("fit", {})
    return Plan(steps, cutoffs_follow_cell=follow, has_reference=has_reference)


def charges_of_ions(potential: Potential | None, crystal: Crystal) -> BornCharges | None:
    """The Born charges of a potential of rigid ions, and None for any other."""
    if not (potential and potential.is_ionic) or crystal.is_sheet:
        return None
    potential.check(crystal)
    return BornCharges.of_ions(crystal, potential.charges)


def temperature_label(temperature: float) -> str:
    """A name such as `T_300` or `T_77_5`."""
    return "T_" + f"{temperature:.6f}".rstrip("0").rstrip(".").replace(".", "_")


def pressure_label(pressure: float) -> str:
    """A name such as `P_2_5`, or `P_minus_1` under tension."""
    return f"P{'_minus' if pressure < 0 else ''}{temperature_label(abs(pressure)).removeprefix('T')}"


def check_temperatures(temperatures: Sequence[float]) -> None:
    """Raise `SettingsError` unless they are distinct and plausible, and at least one."""
    values = list(temperatures)
    if not values or not all(isinstance(value, Real) and 0 < value < math.inf for value in values):
        raise SettingsError(f"the temperatures must be one or more positive numbers, not {values}")
    for value in values:
        check_temperature(value)
    if len(set(map(temperature_label, values))) < len(values):
        raise SettingsError(f"a temperature is given twice in {values}")


def check_pressures(pressures: Sequence[float], plan: Plan, crystal: Crystal) -> None:
    """Raise `SettingsError` unless they are distinct and finite, and the cell of a primitive crystal can follow."""
    values = list(pressures)
    if not values or not all(isinstance(value, Real) and math.isfinite(value) for value in values):
        raise SettingsError(f"the pressures must be one or more finite numbers, not {values}")
    if len(set(map(pressure_label, values))) < len(values):
        raise SettingsError(f"a pressure is given twice in {values}")
    if any(plan.steps.get(step, {}).get("pressure") for step in WITH_A_CELL):
        raise SettingsError("give either the pressures, or the setting 'pressure' of a step")
    check_settings(crystal, plan.at_pressure(max(values, key=abs)).steps)


def check_plan(plan: Plan, crystal: Crystal, forces: ForceSource | None, memory: Mapping[str, float | None]) -> None:
    """Raise our errors unless a plan suits a primitive crystal, any forces, and the bytes of `fit` and `kappa`."""
    if plan.constants_temperature is not None:
        check_temperatures([plan.constants_temperature])
    check_settings(crystal, plan.steps)
    sampler, fit = plan.sampler, plan.steps["fit"]
    if forces and len(sampling_steps(plan.steps)) == 1:
        sampler.check(forces)
    cell = plan.steps[sampling_steps(plan.steps)[0]]
    sampled = {plan.constants_temperature} if plan.constants_temperature else set(plan.temperatures)
    if (
        sampler.sampler == "md"
        and cell.get("cell") == "measured"
        and sampled - {cell.get("measured_at", ROOM_TEMPERATURE)}
    ):
        raise SettingsError(ONLY_PRESSURES)
    if plan.has_reference and not sampler.THERMAL:
        raise SettingsError("small displacements need few force calls: take them from the reference, with no potential")
    if plan.convergence:
        if fit.get("whole_supercell"):
            raise SettingsError("convergence varies the cutoffs, which `whole_supercell` does away with: leave one out")
        fit = {**fit, "blocks": BLOCKS}
    require_workflow_memory(sampler.build(crystal), {**plan.steps, "fit": fit}, memory)
