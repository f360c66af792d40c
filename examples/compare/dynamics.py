"""Classical mode-coupling κ without isotopes, in each of its variants, beside κ from dynamics with the same potential.

    python dynamics.py RUN.json DYNAMICS.json [--mesh N] [--plot FILE]

The files are the JSON of `mctheat run` and of `mctheat aemd` or `green-kubo`. The workflow's frames are fitted anew.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tabulate import tabulate
from variants import METHODS, read_chains, variants

from aiida_mctheat import api
from aiida_mctheat.report.plots import plot_aemd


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
        for colour, (name, result) in zip(("C0", "C1", "C2", "C4"), found.items(), strict=True):
            axes.plot(lengths / 10, api.grating_kappa(result, np.array(run["direction"]), lengths), colour, label=name)
        axes.set_yscale("log")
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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs=2)
    parser.add_argument("--mesh", type=int, default=25)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    chains, dynamics = read_chains(arguments.files[0]), json.loads(arguments.files[1].read_text())
    settings = {"mesh": [arguments.mesh] * 3, "classical": True, "tolerance": 0.007, "spectra": True}
    figure = Figure(figsize=(4.6 * len(dynamics["results"]), 3.4), layout="constrained")
    for run, axes in zip(
        dynamics["results"], figure.subplots(1, len(dynamics["results"]), squeeze=False)[0], strict=True
    ):
        found = variants(chains[run["temperature"]], [*METHODS, "joint"], **settings)
        print(compare(run, found), end="\n\n", flush=True)
        draw(axes, run, found)
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=110)


if __name__ == "__main__":
    main()
