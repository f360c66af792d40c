"""The default κ and its error over some seeds, against plain sums on dense meshes.

It uses internals on purpose, to choose its meshes, and they may change.

    python limit.py --work SCRATCH FORCE_CONSTANTS:TEMPERATURE ...

Plain sums near their limit as 1/N to 1/N². From N/2 and N divisions, it then lies between a third of their difference
and all of it beyond the second. The middle counts as the truth. Sums that are found in SCRATCH are not repeated.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from tabulate import tabulate

from aiida_mctheat import api
from aiida_mctheat.core.crystal.mesh import choose_shape
from aiida_mctheat.core.transport.setup import Setup


def dense_meshes(constants: api.ForceConstants, points: float) -> list[tuple[int, int, int]]:
    """Two, of which the second has about twice the divisions."""
    setup = Setup.of(constants, api.KappaOptions())
    crystal = setup.constants.crystal
    length = (points * min(1, 2 / len(crystal)) ** 1.5 * crystal.volume) ** (1 / 3)
    return [choose_shape(crystal, setup.symmetry, each) for each in (length / 2, length)]


def summed(constants: api.ForceConstants, record: Path, **settings: Any) -> tuple[np.ndarray, float]:
    """The diagonal of κ, and its relative error."""
    if not record.exists():
        result = api.compute_conductivity(constants, api.KappaSettings(**settings))
        record.write_text(json.dumps([result.kappa.diagonal().tolist(), result.total_error]))
    kappa, error = json.loads(record.read_text())
    return np.array(kappa), error


def compare(path: Path, temperature: float, work: Path, seeds: int, points: float) -> list[dict[str, Any]]:
    """A row for each axis that differs from those before it."""
    # The truth is that of these very constants, so the error of their frames stays out.
    constants = replace(api.read_force_constants(path), deviations={})

    def run(label: Any, **settings: Any) -> tuple[np.ndarray, float]:
        return summed(
            constants, work / f"{path.stem}-{temperature:g}-{label}.json", temperature=temperature, **settings
        )

    meshes = dense_meshes(constants, points)
    coarse, fine = (run(mesh[0], mesh=mesh, integration="tetrahedron", tolerance=0.005)[0] for mesh in meshes)
    truth = fine + 2 / 3 * (fine - coarse)
    runs = [run(f"seed{seed}", seed=seed) for seed in range(seeds)]
    kappas, errors = np.reshape([each[0] for each in runs], (-1, 3)), np.array([each[1] for each in runs])
    off = np.abs(kappas / truth - 1)
    return [
        {
            "case": f"{path.stem} {'xyz'[axis] * 2}",
            "mesh": "×".join(map(str, meshes[1])),
            "on half": coarse[axis],
            "on it": fine[axis],
            "limit": truth[axis],
            "default": kappas[:, axis].mean(),
            "stated error": errors.mean(),
            "rms deviation": np.sqrt((off[:, axis] ** 2).mean()),
            "within two errors": (off[:, axis] <= 2 * errors).sum(),
        }
        for axis in range(3)
        if seeds and not np.isclose(truth[:axis], truth[axis]).any()
    ]


@click.command()
@click.argument("cases", nargs=-1, required=True)
@click.option("--work", type=Path, required=True, help="A scratch folder.")
@click.option("--seeds", default=4, show_default=True)
@click.option("--points", default=2.5e5, show_default=True, help="Of the denser mesh. Larger cells get fewer.")
def main(cases: tuple[str, ...], work: Path, seeds: int, points: float) -> None:
    """Print the table for some CASES, each FORCE_CONSTANTS:TEMPERATURE."""
    warnings.simplefilter("ignore", api.MctheatWarning)
    work.mkdir(parents=True, exist_ok=True)
    pairs = (case.rsplit(":", 1) for case in cases)
    rows = [row for path, kelvin in pairs for row in compare(Path(path), float(kelvin), work, seeds, points)]
    click.echo(tabulate(rows, headers="keys", tablefmt="github", floatfmt=".4g"))


if __name__ == "__main__":
    main()
