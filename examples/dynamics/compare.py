"""Classical mode-coupling κ without isotopes, in each of its variants, beside κ from dynamics with the same potential.

    python compare.py RUN.json DYNAMICS.json [--mesh N] [--plot FILE]

The files are the JSON of `mctheat run` and of `mctheat aemd` or `green-kubo`. The workflow's frames are fitted anew.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from aiida import load_profile, orm
from matplotlib.figure import Figure
from tabulate import tabulate

from aiida_mctheat import api
from aiida_mctheat.report.plots import plot_aemd


def variants(chain: Any, mesh: int) -> dict[str, api.Conductivity]:
    """κ for the frames of one temperature's work chain."""
    samples, born = (
        chain.outputs.samples.get_samples(),
        chain.inputs.born.get_born() if "born" in chain.inputs else None,
    )
    cutoffs = chain.outputs.results["cutoffs"]
    settings = api.KappaSettings(
        temperature=chain.inputs.temperature.value, mesh=[mesh] * 3, classical=True, tolerance=0.007
    )
    found = {}
    for method in ("successive", "orthogonal", "joint"):
        fit = api.fit_force_constants(samples, api.FitSettings(cutoffs=cutoffs, method=method), born=born)
        if not found:
            found["three-phonon"] = api.compute_conductivity(
                fit.force_constants, settings.updated(scattering=["3ph"], spectra=True)
            )
        found[method] = api.compute_conductivity(
            fit.force_constants, settings.updated(scattering=["3ph", "4ph"], spectra=True)
        )
    return found


def compare(run: dict[str, Any], found: dict[str, api.Conductivity]) -> str:
    """A table of the limits, and of κ in each of AEMD's boxes."""
    lengths, rows = np.array(run.get("lengths", ())), []
    for name, result in found.items():
        boxes = api.grating_kappa(result, np.array(run["direction"]), lengths) if len(lengths) else ()
        rows.append(
            [
                name,
                *(
                    f"{value:.3g}"
                    for value in (result.mean(result.kappa), result.mean(result.kappa_nonmarkovian), *boxes)
                ),
            ]
        )
    measured = zip(
        [run["kappa"], *run.get("kappa_by_length", ())],
        [run["kappa_error"], *run.get("error_by_length", ())],
        strict=True,
    )
    limit, *boxes = (f"{value:.3g} ± {error:.2g}" for value, error in measured)
    headers = [f"{run['temperature']:g} K", "κ", "non-Markovian", *(f"L = {length / 10:.3g} nm" for length in lengths)]
    return tabulate([*rows, [run["method"], limit, "", *boxes]], headers, disable_numparse=True)


def draw(axes: Any, run: dict[str, Any], found: dict[str, api.Conductivity]) -> None:
    """AEMD's κ(L) with each variant's, or Green–Kubo's κ as a band behind theirs."""
    if "lengths" in run:
        lengths = 10 * np.geomspace(*plot_aemd(run, axes=axes).get_xlim())
        for name, result in found.items():
            axes.plot(lengths / 10, api.grating_kappa(result, np.array(run["direction"]), lengths), label=name)
        axes.autoscale(axis="y")
    else:
        axes.axhspan(
            run["kappa"] - run["kappa_error"],
            run["kappa"] + run["kappa_error"],
            color="C3",
            alpha=0.25,
            label="Green–Kubo",
        )
        axes.plot(list(found), [result.mean(result.kappa) for result in found.values()], "o", label="Markovian")
        axes.plot(
            list(found),
            [result.mean(result.kappa_nonmarkovian) for result in found.values()],
            "kx",
            label="non-Markovian",
        )
        axes.set(ylabel="Thermal conductivity (W/m/K)")
        axes.margins(0.15)
    axes.set_ylim(bottom=0)
    axes.set_title(f"{run['formula']}, {run['temperature']:g} K")
    axes.legend(frameon=False, fontsize="small")


def main() -> None:
    """Compare at each temperature of the dynamics."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs=2)
    parser.add_argument("--mesh", type=int, default=25)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    workflow, dynamics = (json.loads(path.read_text()) for path in arguments.files)
    load_profile(workflow["profile"])
    chains = [node for node in orm.load_node(workflow["uuid"]).called if node.process_label == "TemperatureWorkChain"]
    figure = Figure(figsize=(4.6 * len(dynamics["results"]), 3.4), layout="constrained")
    for run, axes in zip(
        dynamics["results"], figure.subplots(1, len(dynamics["results"]), squeeze=False)[0], strict=True
    ):
        found = variants(
            next(chain for chain in chains if chain.inputs.temperature.value == run["temperature"]), arguments.mesh
        )
        print(compare(run, found), end="\n\n", flush=True)
        draw(axes, run, found)
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=110)


if __name__ == "__main__":
    main()
