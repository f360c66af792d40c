"""κ of a workflow in each variant of the theory, all fitted anew to its frames and to those of any correction.

It uses internals on purpose, to repeat a fit job's correction, and they may change.

    python variants.py RUN.json [--cold COLD.json] [--plot FILE]

RUN.json is from `mctheat run`, and COLD.json from the same command with `--constants-from`.
"""

import argparse
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aiida import load_profile, orm
from matplotlib.figure import Figure
from tabulate import tabulate

from aiida_mctheat import api
from aiida_mctheat.mlip.correction import Correction, correction_from_files

METHODS = "successive", "orthogonal"


def read_chains(path: Path) -> dict[float, Any]:
    """The finished work chains of a workflow's JSON, by temperature."""
    workflow = json.loads(path.read_text())
    load_profile(workflow["profile"])
    called = orm.load_node(workflow["uuid"]).called
    chains = (node for node in called if node.process_label == "TemperatureWorkChain" and node.is_finished_ok)
    return dict(sorted((chain.inputs.temperature.value, chain) for chain in chains))


def solve(chain: Any, constants: api.ForceConstants, *scattering: str, **changes: Any) -> api.Conductivity:
    """κ with a work chain's settings, but for `changes`. Classical κ has no isotopes, as dynamics has none."""
    values = {**chain.inputs.kappa.parameters.get_dict(), "insight": False, "spectra": False, **changes}
    values["scattering"] = scattering if values.get("classical") else (*scattering, "isotope")
    if "4ph" not in scattering:
        values.pop("mc4", None)
    return api.compute_conductivity(constants, api.KappaSettings.at(chain.inputs.temperature.value, values))


def correction(fit: Any, samples: api.Samples) -> Correction:
    """That of a fit job by the reference's labels."""
    extremes = fit.inputs.extremes.value if "extremes" in fit.inputs else 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fit.inputs.potential.to_folder(folder / "trained")
        for key, node in fit.inputs.labels.items():
            (folder / f"{key}.extxyz").write_bytes(node.base.repository.get_object_content(node.FILENAME, "rb"))
        return correction_from_files(samples, sorted(folder.glob("*.extxyz")), folder / "trained", extremes)


def refit(chain: Any, method: str = "orthogonal") -> api.ForceConstants:
    """The constants of a work chain's frames by one method. Only a corrected fit has a jackknife, for its bias."""
    born = chain.inputs.born.get_born() if "born" in chain.inputs else None
    samples, job = chain.outputs.samples.get_samples(), chain.outputs.force_constants.creator
    if "labels" in job.inputs:
        values, (samples, differences, _) = job.inputs.parameters.get_dict(), correction(job, samples)
    else:
        values, differences = {key: chain.outputs.results[key] for key in ("cutoffs", "whole_supercell")}, None
    settings = api.FitSettings(**{**values, "method": method})
    return api.fit_force_constants(samples, settings, born=born, differences=differences).force_constants


def variants(chain: Any, methods: Sequence[str] = METHODS, **changes: Any) -> dict[str, api.Conductivity]:
    """κ with three phonons and the first method of fitting, and then with four phonons and each."""
    found: dict[str, api.Conductivity] = {}
    for method in methods:
        constants = refit(chain, method)
        if not found:
            found["three-phonon"] = solve(chain, constants, "3ph", **changes)
        found[method] = solve(chain, constants, "3ph", "4ph", **changes)
    return found


def kappas(chain: Any, cold: Any) -> dict[str, float]:
    """W/m/K by variant. The work chains have one of them each."""
    own = chain.inputs.fit.parameters["method"]
    found = variants(chain, [method for method in METHODS if method != own])
    found[own] = chain.outputs.conductivity.get_conductivity()
    if cold:
        found["three-phonon, cold constants"] = solve(cold, cold.outputs.force_constants.get_force_constants(), "3ph")
        found[f"{own}, cold constants"] = cold.outputs.conductivity.get_conductivity()
    return {name: float(result.mean(result.kappa)) for name, result in found.items()}


def draw(temperatures: list[float], rows: dict[str, list[float]], title: str) -> Figure:
    """κ(T) of each variant, dashed for the cold constants."""
    figure = Figure(figsize=(4.6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, values in rows.items():
        axes.plot(temperatures, values, "o--" if "cold" in name else "o-", label=name)
    axes.set(xlabel="Temperature (K)", ylabel="Thermal conductivity (W/m/K)", title=title, ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def main() -> None:
    """Print the table, and draw it."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--cold", type=Path)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    chains, cold = read_chains(arguments.run), read_chains(arguments.cold) if arguments.cold else {}
    columns = [kappas(chain, cold[temperature] if cold else None) for temperature, chain in chains.items()]
    rows = {name: [column[name] for column in columns] for name in columns[0]}
    headers = ["κ (W/m/K)", *(f"{temperature:g} K" for temperature in chains)]
    print(tabulate([[name, *values] for name, values in rows.items()], headers, floatfmt=".3g"))
    if arguments.plot:
        draw(list(chains), rows, arguments.run.stem).savefig(arguments.plot, dpi=110)


if __name__ == "__main__":
    main()
