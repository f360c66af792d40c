"""The time to κ within 2% of the limit at 300 K, beside phono3py's with tetrahedra.

It uses internals on purpose, to choose its meshes, and they may change.

    python race.py --work SCRATCH SOURCE=LIMIT ...

SOURCE is a folder of phono3py's, or its `phono3py_params.yaml`, and LIMIT is its mean κ. phono3py's mesh is the one of
a series from which our plain sums with tetrahedra stay within 2%. If they never do, the last one gives a lower bound.
"""

import json
from pathlib import Path
from typing import Any

import click
import numpy as np
import peers
from measure import mctheat
from tabulate import tabulate

from aiida_mctheat import api
from aiida_mctheat.core.crystal.mesh import choose_shape
from aiida_mctheat.core.transport.setup import Setup

TARGET = 0.02


def plain_sum(source: Path, mesh: tuple[int, int, int], work: Path) -> float:
    """The mean κ with tetrahedra."""
    folder = work / "-".join(map(str, mesh))
    if not (folder / "result.json").exists():
        words = ["--mesh", *mesh, "--integration", "tetrahedron", "--tolerance", 0.005]
        mctheat(["kappa", source, "--temperature", 300, *words], folder, 1)
    return float(json.loads((folder / "result.json").read_text())["kappa_mean"])


def race(source: Path, limit: float, work: Path, count: int) -> dict[str, Any]:
    """Our side is the whole default command from the same files, over four seeds."""
    setup = Setup.of(api.read_force_constants(source), api.KappaOptions())
    meshes = [choose_shape(setup.constants.crystal, setup.symmetry, 40 * 1.25**step) for step in range(count)]
    while len(meshes) > 1 and all(abs(plain_sum(source, each, work) / limit - 1) <= TARGET for each in meshes[-2:]):
        meshes.pop()
    mesh = meshes[-1]
    theirs = peers.extrapolate_phono3py(source, mesh, work / f"phono3py-{mesh[0]}")
    command = ["kappa", source, "--temperature", 300]
    costs, results = zip(*(mctheat([*command, "--seed", seed], work / "ours", 1) for seed in range(4)), strict=True)
    ours, off = np.median([cost.cpu for cost in costs]), [result["kappa_mean"] / limit - 1 for result in results]
    return {
        "case": source.name,
        "mesh": "×".join(map(str, mesh)),
        "its deviation": plain_sum(source, mesh, work) / limit - 1,
        "phono3py (s)": theirs,
        "ours (s)": ours,
        "our rms deviation": np.sqrt(np.mean(np.square(off))),
        "ratio": theirs / ours,
    }


@click.command()
@click.argument("cases", nargs=-1, required=True)
@click.option("--work", type=Path, required=True, help="A scratch folder. Sums found there are not repeated.")
@click.option("--meshes", default=7, show_default=True, help="In the series. Silicon gets 11³ to 45³.")
def main(cases: tuple[str, ...], work: Path, meshes: int) -> None:
    """Print the table for some CASES, each SOURCE=LIMIT."""
    pairs = (case.rsplit("=", 1) for case in cases)
    rows = [race(Path(path).resolve(), float(limit), work.resolve() / Path(path).name, meshes) for path, limit in pairs]
    click.echo(tabulate(rows, headers="keys", tablefmt="github", floatfmt=".4g"))


if __name__ == "__main__":
    main()
