"""The calculation functions that gather results."""

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_mctheat.convergence import ConvergenceSettings, complaint, judge
from aiida_mctheat.core.transport.curves import power_law
from aiida_mctheat.core.transport.result import total_error
from aiida_mctheat.data.results import ConductivityData, ForceConstantsData


@calcfunction
def summarise(
    force_constants: ForceConstantsData,
    conductivity: ConductivityData,
    npt: orm.Dict | None = None,
    nvt: orm.Dict | None = None,
    convergence: orm.Dict | None = None,
    verdict: orm.Dict | None = None,
) -> orm.Dict:
    """The results of one temperature, with the warnings of all its steps."""
    fit, kappa = force_constants.summary, conductivity.summary
    steps = {"npt": npt and npt.get_dict(), "nvt": nvt and nvt.get_dict(), "fit": fit, "kappa": kappa}
    warnings: dict[str, str] = {}
    for name, step in steps.items():
        for text in (step or {}).get("warnings", []):
            warnings.setdefault(text, f"{name}: {text}")
    results: dict[str, Any] = {
        "cell": force_constants.get_force_constants().crystal.cell.tolist(),
        **{key: fit.get(key) for key in ("sigma_anh", "unexplained", "space_group", "frames")},
        "constants_temperature": fit.get("temperature"),
        "cutoffs": fit.get("settings", {}).get("cutoffs"),
        **{key: value for key, value in kappa.items() if key.startswith("kappa")},
        **{key: kappa.get(key) for key in ("temperature", "formula", "mesh", "atoms", "error_budget")},
        "atom_types": nvt.get("atom_types") if nvt else None,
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
