"""The calculation functions that gather results."""

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_mctheat.core.analysis.curves import power_law
from aiida_mctheat.core.transport.result import total_error
from aiida_mctheat.data import ConductivityData, ForceConstantsData
from aiida_mctheat.protocols.convergence import ConvergenceSettings, complaint, judge


@calcfunction
def summarise(
    force_constants: ForceConstantsData,
    conductivity: ConductivityData,
    convergence: orm.Dict | None = None,
    verdict: orm.Dict | None = None,
    **sampling: orm.Dict,
) -> orm.Dict:
    """The results of one temperature, with the warnings of all its steps."""
    fit, kappa = force_constants.summary, conductivity.summary
    steps = {name: node.get_dict() for name, node in sorted(sampling.items())} | {"fit": fit, "kappa": kappa}
    warnings: dict[str, str] = {}
    for name, step in steps.items():
        for text in step.get("warnings", []):
            warnings.setdefault(text, f"{name}: {text}")
    results: dict[str, Any] = {
        "cell": force_constants.get_force_constants().crystal.cell.tolist(),
        **{key: fit.get(key) for key in ("sigma_anh", "unexplained", "space_group", "frames")},
        "constants_temperature": fit.get("temperature"),
        "cutoffs": fit.get("settings", {}).get("cutoffs"),
        **{key: value for key, value in kappa.items() if key.startswith("kappa")},
        **{key: kappa.get(key) for key in ("temperature", "formula", "mesh", "atoms", "error_budget")},
        "atom_types": next((node.get("atom_types") for node in sampling.values()), None),
        "warnings": list(warnings.values()),
    }
    if convergence and verdict:
        tolerance = ConvergenceSettings(**convergence.get_dict()).tolerance
        budget = results["error_budget"] = {"md": None, "mesh": None, **kappa["error_budget"], **verdict["errors"]}
        results |= {"tolerance": tolerance, "unconverged": judge(budget, tolerance), "trials": verdict["trials"]}
        results["warnings"] += complaint(budget, tolerance)
    return orm.Dict({**results, "total_error": total_error(results["error_budget"])})


@calcfunction
def tabulate_results(**results: orm.Dict) -> dict[str, Any]:
    """The results in order of temperature and, if there are several, the fit κ = A/T^C."""
    rows = sorted((node.get_dict() for node in results.values()), key=lambda result: result["temperature"])
    law = power_law(*np.array([(row["temperature"], row["kappa_mean"]) for row in rows]).T)
    return {"results": orm.List(rows), **({"power_law": orm.Dict(law)} if law else {})}
