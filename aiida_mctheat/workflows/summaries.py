"""The calculation functions that gather results."""

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_mctheat.core.analysis.curves import power_law
from aiida_mctheat.core.crystal.formulas import chemical_formula
from aiida_mctheat.core.transport.result import total_error, unmeasured
from aiida_mctheat.data import ConductivityData, ForceConstantsData
from aiida_mctheat.mlip.correction import potential_error, reservations
from aiida_mctheat.protocols.convergence import ConvergenceSettings, complaint, judge
from aiida_mctheat.workflows.origin import applied_pressure, earlier_steps


def _about_forces(steps: dict[str, Any], sheet: bool) -> dict[str, Any]:
    """The sampler, its force calls, any model and correction, and the pressure in GPa by the best forces at hand."""
    frames, correction = steps.get("sample") or steps.get("nvt") or {}, steps["fit"].get("correction")
    pressure = None if sheet else frames.get("mean_pressure")
    return {
        "sampler": frames.get("sampler", "md") if frames else None,
        "force_calls": frames.get("force_calls"),
        **{key: frames.get(key) or steps.get("label", {}).get(key) for key in ("model", "weights_sha256")},
        "cell_fixed": (steps.get("npt") or frames).get("cell") == "fixed",
        "pressure": None if pressure is None else pressure + (correction or {}).get("pressure", 0),
        "correction": correction,
    }


@calcfunction
def summarise(
    force_constants: ForceConstantsData,
    conductivity: ConductivityData,
    convergence: orm.Dict | None = None,
    verdict: orm.Dict | None = None,
    trained: orm.Dict | None = None,
    **sampling: orm.Dict,
) -> orm.Dict:
    """The results of one temperature, with the warnings of all its steps. `trained` is for a trained potential."""
    fit, kappa = force_constants.summary, conductivity.summary
    steps = {name: node.get_dict() for name, node in sorted(sampling.items())} | {"fit": fit, "kappa": kappa}
    warnings: dict[str, str] = {}
    for name, step in (earlier_steps(force_constants) | steps).items():
        for text in step.get("warnings", []):
            warnings.setdefault(text, f"{name}: {text}")
    crystal = force_constants.get_force_constants().crystal
    results: dict[str, Any] = {
        "cell": crystal.cell.tolist(),
        **{key: fit.get(key) for key in ("sigma_anh", "unexplained", "tension", "space_group", "frames")},
        "constants_temperature": fit.get("temperature"),
        "cutoffs": fit.get("settings", {}).get("cutoffs"),
        **{key: value for key, value in kappa.items() if key.startswith("kappa")},
        **{
            key: kappa.get(key)
            for key in ("temperature", "formula", "mesh", "atoms", "error_budget", "expected_deviation")
        },
        "chemical_formula": chemical_formula(kappa["formula"]),
        "applied_pressure": applied_pressure(force_constants),
        "composition": kappa["settings"].get("composition"),
        "atom_types": next((node.get("atom_types") for node in sampling.values()), None),
        "whole_supercell": fit.get("settings", {}).get("whole_supercell", []),
        **_about_forces(steps, crystal.is_sheet),
        "warnings": list(warnings.values()),
    }
    if not fit.get("thermal", True):  # the fit's own says only how small the displacements were
        results["sigma_anh"] = (kappa.get("expected_deviation") or {}).get("sigma_anh")
    if trained:
        budget = results["error_budget"] = {"potential": None, **kappa["error_budget"]}
        texts = [f"it failed in {trained['failure']}"] if trained["failure"] else []
        correction, relaxed = fit.get("correction"), not results["cell_fixed"]
        texts += reservations(correction, budget["potential"], trained["tolerance"], relaxed)
        budget["potential"] = potential_error(correction, budget["potential"], relaxed)
        results["warnings"] += [f"correction: {text}" for text in texts]
    if convergence and verdict:
        tolerance = ConvergenceSettings(**convergence.get_dict()).tolerance
        budget = results["error_budget"] = {"md": None, "mesh": None, **results["error_budget"], **verdict["errors"]}
        results |= {"tolerance": tolerance, "unconverged": judge(budget, tolerance), "trials": verdict["trials"]}
        results["warnings"] += complaint(budget, tolerance)
    budget = results["error_budget"]
    return orm.Dict({**results, "total_error": total_error(budget), "unmeasured": unmeasured(budget)})


@calcfunction
def tabulate_results(**results: orm.Dict) -> dict[str, Any]:
    """The results in order of temperature and, if there are several, the fit κ = A/T^C."""
    rows = sorted((node.get_dict() for node in results.values()), key=lambda result: result["temperature"])
    law = power_law(*np.array([(row["temperature"], row["kappa_mean"]) for row in rows]).T)
    return {"results": orm.List(rows), **({"power_law": orm.Dict(law)} if law else {})}
