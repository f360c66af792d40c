"""The origin, the error budget and the warnings of a result, from the summaries of the steps that led to it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.formulas import chemical_formula
from aiida_mctheat.core.ifc.origin import fit_origin
from aiida_mctheat.core.transport.axes import budget_by_axis, principal_errors
from aiida_mctheat.core.transport.experiment import experiment_spread
from aiida_mctheat.core.transport.result import total_error, unmeasured
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.source import ForceSource
from aiida_mctheat.mlip.correction import potential_error, reservations
from aiida_mctheat.pipeline.growth import FAILED
from aiida_mctheat.pipeline.script import Summary
from aiida_mctheat.protocols.check import Steps, sampler_of
from aiida_mctheat.protocols.convergence import SHARES
from aiida_mctheat.protocols.growth import GROWTH
from aiida_mctheat.report.tables import SOURCES

Budget = Mapping[str, float | None]
NOTABLY = 1.5  # The factor on a tolerance, beyond which the error of a range gets a warning.
STEP_ORDER = "training", "npt", "label", "nvt", "sample", "fit", "kappa"  # A warning goes under the first with it.
SAMPLER_SETTINGS = "timestep", "interval", "beads", "classical", "distance", "measured_at", "held_axes"
"""Those that an origin keeps."""


def applied_pressure(sampling: Steps) -> float | None:
    """GPa, to which the settings of some sampling steps relax the cell; None if they hold it, or do not tell."""
    settings = sampling.get("sample") or sampling.get("npt")
    return float(settings.get("pressure", 0)) if settings and settings.get("cell", "relaxed") == "relaxed" else None


def forces_origin(source: ForceSource, potential: Potential | None, files: str, teacher: ForceSource | None) -> Summary:
    """That of a source with any LAMMPS potential, the hash of its files, and any `teacher` that it was trained on."""
    origin: dict[str, Any] = {"forces": source.as_dict()}
    if potential and potential.is_trained:
        origin["family"] = "MTP" if any(line.mtp_file for line in potential.lines) else "POD"
    return origin | ({"trained_on": teacher.as_dict()} if teacher else {"files": files[:8]})


@dataclass(frozen=True)
class Lineage:
    """The steps behind some frames, as far as they are known."""

    forces: Summary = field(default_factory=dict)  # As `forces_origin` gives it.
    settings: Steps = field(default_factory=dict)
    results: Steps = field(default_factory=dict)

    def then(self, step: str, settings: Summary, results: Summary) -> Self:
        """With one more step."""
        return type(self)(self.forces, {**self.settings, step: settings}, {**self.results, step: results})

    def origin(self, fit: Summary) -> dict[str, Any]:
        """That of the force constants with this summary, in the terms of `core.ifc.origin`."""
        if not {"sample", "nvt"} & set(self.settings):
            return fit_origin(fit)
        sampler, pressure = sampler_of(self.settings), applied_pressure(self.settings)
        values = sampler.as_dict()
        return {
            **fit_origin(fit),
            "sampler": sampler.sampler,
            "supercell": sampler.matrix.tolist(),
            "pressure": pressure,
            "cell": values["cell"] if values["cell"] == "measured" else "fixed" if pressure is None else "relaxed",
            **{name: values[name] for name in SAMPLER_SETTINGS if name in values},
            **self.forces,
        }


def after_input(about_input: Sequence[str], warnings: Sequence[str]) -> list[str]:
    """The warnings of a result, after those about the input that no step has repeated."""
    own = [text for text in about_input if not any(each.endswith(text) for each in warnings)]
    return [*(f"input: {text}" for text in own), *warnings]


def unconverged(budget: Budget, tolerance: float) -> list[str]:
    """The sources in which κ is not converged: none if all are known, and together within the tolerance."""
    missed = total_error(budget) > tolerance
    return [
        name for name, error in budget.items() if error is None or (missed and error > SHARES.get(name, 0) * tolerance)
    ]


def convergence_warnings(budget: Budget, tolerance: float) -> list[str]:
    """The warning for a κ that is not converged, if it is not."""
    parts = [
        f"{SOURCES[name]} ({'not measured' if budget[name] is None else format(budget[name], '.1%')})"
        for name in unconverged(budget, tolerance)
    ]
    return [f"κ is not converged to {100 * tolerance:g}% in {'; '.join(parts)}"] if parts else []


def _outgrown(budget: Budget, growth: Summary, fit: Summary) -> list[str]:
    """A warning for each range whose error is still beyond its tolerance, with the setting that would let it grow."""
    warnings = [step for step in growth["steps"] if step.startswith(FAILED)]
    for name in "supercell", "cutoff_3", "cutoff_4":
        tolerance = growth["supercell_tolerance" if name == "supercell" else "cutoff_tolerance"]
        if tolerance and (error := budget.get(name) or 0) > NOTABLY * tolerance:
            what, advice = _range_and_advice(name, fit["sites"])
            if len(growth["steps"]) >= growth["most_rounds"]:
                advice += ", and growth.most_rounds too"
            warnings.append(f"{what} leaves an error of {error:.1%}, where {100 * tolerance:g}% was sought: {advice}")
    return warnings


def _range_and_advice(name: str, sites: int) -> tuple[str, str]:
    if name != "supercell":
        return SOURCES[name], "give more frames, a larger supercell, and a larger growth.most_parameters"
    atoms = f"raise growth.most_atoms to {math.ceil(GROWTH * sites)}"
    return f"the supercell of {sites} atoms", f"{atoms}, and growth.most_parameters and any sample.most_frames with it"


@dataclass(frozen=True)
class Assessment:
    """All that is known of κ at one temperature."""

    crystal: Crystal  # That of the force constants.
    fit: Summary  # Their summary.
    kappa: Summary  # That of their conductivity.
    lineage: Lineage  # Of the frames. Its `results` may also have those of the last `label` step of a correction.
    trained: Summary | None = None  # For a trained potential, the `tolerance` of its correction, and any `failure`.
    search: Summary | None = None  # The summary of any search for convergence.
    growth: Summary | None = None  # That of any `Growth`.

    @property
    def _frames(self) -> Summary:
        return self.lineage.results.get("sample") or self.lineage.results.get("nvt") or {}

    @property
    def _is_relaxed(self) -> bool:
        return (self.lineage.results.get("npt") or self._frames).get("cell", "relaxed") == "relaxed"

    @cached_property
    def error_budget(self) -> dict[str, float | None]:
        """The relative errors by source. None is one that was sought, and not found."""
        budget = dict(self.kappa["error_budget"])
        if self.trained:
            error = potential_error(self.fit.get("correction"), budget.pop("potential", None), self._is_relaxed)
            budget = {"potential": error, **budget}
        return {"md": None, "mesh": None, **budget, **self.search["errors"]} if self.search else budget

    @property
    def warnings(self) -> list[str]:
        """Each once, after the name of its step."""
        steps = {**self.lineage.results, "fit": self.fit, "kappa": self.kappa}
        named: dict[str, str] = {}
        for step in STEP_ORDER:
            for text in steps.get(step, {}).get("warnings", ()):
                named.setdefault(text, f"{step}: {text}")
        warnings = list(named.values())
        if self.trained:
            texts = [f"it failed in {self.trained['failure']}"] if self.trained["failure"] else []
            error = self.kappa["error_budget"].get("potential")
            texts += reservations(self.fit.get("correction"), error, self.trained["tolerance"], self._is_relaxed)
            warnings += [f"correction: {text}" for text in texts]
        settings, error = self.lineage.settings.get("sample", {}), self.error_budget.get("md") or 0
        if error > (tolerance := settings.get("kappa_tolerance") or math.inf):
            left = f"{settings['frames']} frames leave an error of {error:.1%}"
            warnings.append(f"sample: {left}, where {100 * tolerance:g}% was sought: raise sample.most_frames")
        if self.growth:
            warnings += [f"growth: {text}" for text in _outgrown(self.error_budget, self.growth, self.fit)]
        if self.search:
            warnings += convergence_warnings(self.error_budget, self.search["tolerance"])
        return warnings

    def _about_forces(self) -> dict[str, Any]:
        """The sampler, its force calls, any model and correction, and the pressure in GPa by the best forces."""
        frames, results, correction = self._frames, self.lineage.results, self.fit.get("correction")
        pressure = None if self.crystal.is_sheet else frames.get("mean_pressure")
        return {
            "sampler": frames.get("sampler", "md") if frames else None,
            "force_calls": frames.get("force_calls"),
            **({"chains": frames["chains"]} if "chains" in frames else {}),
            "atom_types": frames.get("atom_types"),
            **{
                key: frames.get(key) or results.get("label", {}).get(key)
                for key in ("model", "weights_sha256", "dispersion")
            },
            "cell_fixed": not self._is_relaxed,
            "applied_pressure": applied_pressure(self.lineage.settings),
            "pressure": None if pressure is None else pressure + (correction or {}).get("pressure", 0),
            "correction": correction,
        }

    def _about_fit(self) -> dict[str, Any]:
        fit, settings = self.fit, self.fit.get("settings", {})
        # The σ_anh of small displacements says only how small they were.
        measured = fit if fit.get("thermal", True) else self.kappa.get("expected_deviation") or {}
        return {
            "cell": self.crystal.cell.tolist(),
            "sigma_anh": measured.get("sigma_anh"),
            **{key: fit.get(key) for key in ("unexplained", "tension", "space_group", "frames")},
            "constants_temperature": fit.get("temperature"),
            "cutoffs": settings.get("cutoffs"),
            "whole_supercell": settings.get("whole_supercell", []),
        }

    def _about_axes(self) -> dict[str, Any]:
        """The principal axes, with the errors of the whole budget. A conductivity of an earlier release has none."""
        kappa, budget = self.kappa, self.error_budget
        if "principal_axes" not in kappa:
            return {}
        by_axis = budget_by_axis(budget, kappa["principal_budget"])
        errors = principal_errors(kappa["kappa_principal"], budget, by_axis)
        named = {key: kappa[key] for key in ("principal_axes", "principal_names")}
        return named | {"principal_budget": by_axis, "kappa_principal_error": errors}

    def summary(self) -> dict[str, Any]:
        """One entry of a workflow's `results`, as JSON values."""
        kappa, origin = self.kappa, self.lineage.origin(self.fit)
        searched = {}
        if self.search:
            searched = {key: self.search[key] for key in ("tolerance", "trials")}
            searched["unconverged"] = unconverged(self.error_budget, self.search["tolerance"])
        return {
            **{key: value for key, value in kappa.items() if key.startswith("kappa")},
            **{
                key: kappa.get(key)
                for key in ("temperature", "formula", "mesh", "atoms", "expected_deviation", "born_effect")
            },
            **self._about_axes(),
            "chemical_formula": chemical_formula(kappa["formula"]),
            "composition": kappa["settings"].get("composition"),
            **self._about_fit(),
            **self._about_forces(),
            **searched,
            "growth": (self.growth or {}).get("steps", []),
            "origin": origin,
            "experiment_spread": experiment_spread(origin),
            "error_budget": self.error_budget,
            "total_error": total_error(self.error_budget),
            "unmeasured": unmeasured(self.error_budget),
            "warnings": self.warnings,
        }
