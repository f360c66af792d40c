"""The time-domain engine against exact sums, over several seeds. `docs/topics/validation.md` has the results."""

import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
from tabulate import tabulate

from aiida_mctheat import api


def compare(constants: api.ForceConstants, exact: api.KappaSettings, seeds: int, tolerance: float) -> dict[str, Any]:
    """The deviations of κ along x and z, and the ratios of the linewidths that are not negligible."""
    truth = api.compute_conductivity(constants, exact.updated(mc3=exact.mesh, mc4=exact.mesh))
    wanted = [exact.updated(engine="time-domain", tolerance=tolerance, seed=seed) for seed in range(seeds)]
    runs = [api.compute_conductivity(constants, settings) for settings in wanted]
    axes = [0] if np.isclose(*truth.kappa.diagonal()[::2]) else [0, 2]
    deviations = np.array([(run.kappa / truth.kappa.diagonal()).diagonal()[axes] - 1 for run in runs])
    errors = np.array([(run.kappa_error / truth.kappa.diagonal()).diagonal()[axes] for run in runs])
    row = {"κ": truth.kappa[0, 0], "collective, %": 100 * truth.kappa_collective[0, 0] / truth.kappa[0, 0]}
    row |= {"mean deviation, %": 100 * deviations.mean(), "rms, %": 100 * np.sqrt((deviations**2).mean())}
    row |= {"largest, %": 100 * np.abs(deviations).max(), "stated, %": 100 * errors.mean()}
    row["within two errors"] = f"{(np.abs(deviations) < 2 * errors).sum()} of {errors.size}"
    for name in truth.engines:
        kept = truth.widths[name] > 1e-3 * truth.widths[name].max()
        row[f"{name} ratio"] = np.mean([run.widths[name][kept] / truth.widths[name][kept] for run in runs])
    return row


@click.command()
@click.argument("cases", nargs=-1, required=True, metavar="SOURCE:KELVIN:DIVISIONS[:SIGMA]...")
@click.option("--seeds", default=10, show_default=True)
@click.option("--tolerance", default=0.01, show_default=True)
def main(cases: tuple[str, ...], seeds: int, tolerance: float) -> None:
    """Compare the two for some force constants, on a mesh with so many divisions along each axis."""
    warnings.simplefilter("ignore", api.MctheatWarning)
    for case in cases:
        source, temperature, divisions, *sigma = case.split(":")
        settings = api.KappaSettings(temperature=temperature, mesh=[divisions] * 3, sigma=sigma[0] if sigma else None)
        row = compare(api.read_force_constants(Path(source)), settings, seeds, tolerance)
        click.echo(tabulate([{"case": Path(case).name, **row}], headers="keys", floatfmt=".4g"))


if __name__ == "__main__":
    main()
