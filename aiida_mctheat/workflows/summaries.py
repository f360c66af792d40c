"""The calculation functions that gather results."""

from dataclasses import replace

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_mctheat.core.analysis.curves import power_law
from aiida_mctheat.data import ConductivityData, ForceConstantsData
from aiida_mctheat.pipeline.assessment import Assessment
from aiida_mctheat.workflows.origin import lineage_of


@calcfunction
def summarise(
    force_constants: ForceConstantsData,
    conductivity: ConductivityData,
    trained: orm.Dict | None = None,
    search: orm.Dict | None = None,
    growth: orm.Dict | None = None,
    **steps: orm.Dict,
) -> orm.Dict:
    """The results of one temperature, given those of the `steps` before the fit. `Assessment` explains the others."""
    lineage = replace(lineage_of(force_constants), results={name: node.get_dict() for name, node in steps.items()})
    crystal, summaries = force_constants.get_crystal(), (force_constants.summary, conductivity.summary)
    told = [node.get_dict() if node else None for node in (trained, search, growth)]
    return orm.Dict(Assessment(crystal, *summaries, lineage, *told).summary())


@calcfunction
def tabulate_results(**results: orm.Dict) -> dict[str, orm.Data]:
    """The results in order of temperature and, if there are several, the fit κ = A/T^C."""
    rows = sorted((node.get_dict() for node in results.values()), key=lambda result: result["temperature"])
    law = power_law(*np.array([(row["temperature"], row["kappa_mean"]) for row in rows]).T)
    return {"results": orm.List(rows), **({"power_law": orm.Dict(law)} if law else {})}
