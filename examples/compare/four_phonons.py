"""κ of a workflow beside that of the same force constants with three phonons alone."""

from dataclasses import replace
from pathlib import Path

import click
from tabulate import tabulate
from variants import read_chains, solve


@click.command()
@click.argument("run", type=Path)
def main(run: Path) -> None:
    """RUN is the JSON of `mctheat run`."""
    table = []
    for temperature, chain in read_chains(run).items():
        whole = chain.outputs.conductivity.get_conductivity()
        three = solve(chain, replace(chain.outputs.force_constants.get_force_constants(), deviations={}), "3ph")
        row = {"T (K)": temperature, "σ_anh": chain.outputs.results["sigma_anh"], "3ph": three.mean(three.kappa)}
        row |= {"3ph + 4ph": whole.mean(whole.kappa), "coherent": whole.mean(whole.kappa_coherent)}
        table.append(row | {"ratio": row["3ph + 4ph"] / row["3ph"], "error": whole.summary()["total_error"]})
    click.echo(tabulate(table, headers="keys", floatfmt=".4g"))


if __name__ == "__main__":
    main()
