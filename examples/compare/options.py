"""Each option that should not change the limit of κ, against that limit and the error that it states.

    python options.py --work SCRATCH FORCE_CONSTANTS:TEMPERATURE ...

The limit is that of the default integration, at a tighter tolerance. Results that are in SCRATCH are not repeated.
The time-domain engine is very slow for a third order that covers a whole supercell: `--skip engine=time-domain`.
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

LIMIT = {"mesh_tolerance": 0.012, "tolerance": 0.004, "most_points": 400_000, "seed": 100}
OPTIONS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "seed=1": {"seed": 1},
    "tolerance=0.003": {"tolerance": 0.003},
    "mesh_tolerance=0.1": {"mesh_tolerance": 0.1, "tolerance": 0.04},
    "mc3=6,mc4=3": {"mc3": (6, 6, 6), "mc4": (3, 3, 3)},
    "engine=time-domain": {"engine": "time-domain"},
    "most_points=13000": {"most_points": 13_000},
    "integration=gaussian": {"integration": "gaussian"},
    "smearing_scale=0.2": {"smearing_scale": 0.2},
    "smearing_scale=1": {"smearing_scale": 1.0},
    "sigma=0.1": {"sigma": 0.1},
}


def computed(constants: api.ForceConstants, record: Path, **settings: Any) -> dict[str, Any]:
    """The diagonal of κ, its relative error or None if that of the mesh is unknown, and the warnings."""
    if not record.exists():
        result = api.compute_conductivity(constants, api.KappaSettings(**settings))
        error = None if result.error_budget["mesh"] is None else result.total_error
        found = {"kappa": result.kappa.diagonal().tolist(), "error": error, "warnings": result.warnings}
        record.write_text(json.dumps(found))
    return json.loads(record.read_text())


def deviations(path: Path, temperature: float, work: Path, names: list[str]) -> dict[str, tuple[float, float | None]]:
    """For the limit and each option, the relative deviation along the worst axis, and the stated error."""
    # The limit is that of these very constants, so the error of their frames stays out.
    constants = replace(api.read_force_constants(path), deviations={})

    def run(name: str, settings: dict[str, Any]) -> dict[str, Any]:
        record = work / f"{path.stem}-{temperature:g}-{name}.json"
        return computed(constants, record, temperature=temperature, **settings)

    limit = run("limit", LIMIT)
    found = {"limit": (0.0, limit["error"])}
    for name in names:
        result = run(name, OPTIONS[name])
        off = 1 - np.divide(limit["kappa"], result["kappa"])
        found[name] = off[np.abs(off).argmax()], result["error"]
    return found


@click.command()
@click.argument("cases", nargs=-1, required=True)
@click.option("--work", type=Path, required=True, help="A scratch folder.")
@click.option("--skip", multiple=True, type=click.Choice(list(OPTIONS)), help="An option to leave out. Repeatable.")
def main(cases: tuple[str, ...], work: Path, skip: tuple[str, ...]) -> None:
    """Print the table for some CASES, each FORCE_CONSTANTS:TEMPERATURE."""
    warnings.simplefilter("ignore", api.MctheatWarning)
    work.mkdir(parents=True, exist_ok=True)
    names = [name for name in OPTIONS if name not in skip]
    pairs = [case.rsplit(":", 1) for case in cases]
    columns = {Path(path).stem: deviations(Path(path), float(kelvin), work, names) for path, kelvin in pairs}
    rows = []
    for name in ["limit", *names]:
        found = [column[name] for column in columns.values()]
        cells = [f"{100 * off:+.1f} ± {'?' if error is None else f'{100 * error:.1f}'}" for off, error in found]
        within = [abs(off) <= 2 * error for off, error in found if error is not None]
        rows.append([name, *cells, "" if name == "limit" else f"{sum(within)} of {len(within)}"])
    click.echo(tabulate(rows, headers=["", *columns, "Within two errors"], tablefmt="github"))


if __name__ == "__main__":
    main()
