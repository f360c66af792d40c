"""Canonical sampling against long dynamics with the same forces, supercell, cutoffs and mesh.

    python canonical.py FOLDER [CRYSTAL ...]

κ is classical, with four phonons and no isotopes. The sampler has the defaults of `fast`, and five seeds. Each run is
kept in FOLDER, so the script can be started again. All crystals take about 45 minutes on one core.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk
from tabulate import tabulate

from aiida_mctheat import api

SEEDS = range(1, 6)
CUBIC = [[-3, 3, 3], [3, -3, 3], [3, 3, -3]]


class Case(NamedTuple):
    """A crystal at a temperature in K. `potential` is the pair style and its coefficients, or a model of ions.py."""

    atoms: Atoms
    potential: tuple[str, str] | str
    temperature: float
    supercell: list[Any]
    mesh: list[int]
    timestep: float  # fs, of the dynamics.


CASES = {
    "Si": Case(bulk("Si", a=5.43), ("sw", "* * Si.sw Si"), 500, CUBIC, [6] * 3, 2),
    "GaN": Case(bulk("GaN", "wurtzite", 3.19, c=5.2), ("sw", "* * GaN.sw Ga N"), 1200, [4, 4, 3], [5, 5, 3], 1.5),
    "CdTe": Case(bulk("CdTe", "zincblende", 6.49), ("sw", "* * CdTe.sw Cd Te"), 450, CUBIC, [6] * 3, 6),
    "NaCl": Case(bulk("NaCl", "rocksalt", 5.7), "NaCl", 600, CUBIC, [6] * 3, 6),
    "Kr": Case(bulk("Kr", "hcp", 4.1), ("lj/smooth/linear 8.5", "* * 0.0141 3.65"), 60, [5, 5, 4], [7, 7, 4], 20),
    "Ar": Case(bulk("Ar", a=5.4), ("lj/smooth/linear 8.0", "* * 0.0104 3.4"), 60, [6] * 3, [9] * 3, 20),
}


def forces_of(case: Case, folder: Path) -> api.Forces:
    """Any table is written to the folder."""
    if not isinstance(case.potential, str):
        return api.Forces.from_lammps(*case.potential)
    name, table = case.potential, folder / f"{case.potential}.table"
    subprocess.run([sys.executable, Path(__file__).parents[1] / "dynamics" / "ions.py", name, table], check=True)
    lines = [f"{pair[0]} {pair[1]} {table} pair{pair}" for pair in ("11", "12", "22")]
    return api.Forces.from_lammps("table linear 3000", lines, elements=[name[:2], name[2:]])


def run(name: str, folder: Path, seed: int | None) -> dict[str, Any]:
    """The summary of canonical sampling with a seed, or of dynamics with none."""
    case, path = CASES[name], folder / f"{name}-{seed or 'md'}.json"
    if not path.exists():
        kappa = {"classical": True, "scattering": ["3ph", "4ph"], "mesh": case.mesh, "tolerance": 0.005}
        settings: dict[str, Any] = {"md": {"supercell": case.supercell}, "kappa": kappa}
        if seed:
            settings["sample"] = {"sampler": "canonical", "seed": seed}
        else:
            unit = case.timestep / 1000
            settings["md"] |= {"timestep": case.timestep, "equilibration": 3000 * unit, "thermostat_time": 150 * unit}
            settings |= {"npt": {"frames": 20, "interval": 1500 * unit}, "nvt": {"frames": 1200, "interval": 40 * unit}}
        with warnings.catch_warnings(action="ignore"):  # the summary has them
            study = api.run(case.atoms, forces_of(case, folder), case.temperature, "fast", settings, progress=False)
        path.write_text(json.dumps(study.summaries[0]))
    return json.loads(path.read_text())


def row(name: str, folder: Path) -> list[Any]:
    """One crystal's line of the table."""
    dynamics, runs = run(name, folder, None), [run(name, folder, seed) for seed in SEEDS]
    changes = np.array([each["kappa_mean"] / dynamics["kappa_mean"] - 1 for each in runs])
    errors = np.array([each["total_error"] for each in runs])
    volumes = np.array([np.linalg.det(each["cell"]) / np.linalg.det(dynamics["cell"]) - 1 for each in runs])
    calls = [each["force_calls"] for each in runs]
    return [
        f"{name}, {CASES[name].temperature:g}",
        f"{dynamics['sigma_anh']:.2f}",
        f"{dynamics['kappa_mean']:#.3g} ± {dynamics['total_error']:.1%}",
        f"{changes.mean():+.1%}",
        f"{np.abs(changes).mean():.1%}",
        f"{errors.mean():.1%}",
        (np.abs(changes) <= 2 * np.hypot(errors, dynamics["total_error"])).sum(),
        f"{volumes[np.abs(volumes).argmax()]:+.2%}",
        f"{min(calls)} to {max(calls)}",
    ]


if __name__ == "__main__":
    (target := Path(sys.argv[1]).resolve()).mkdir(exist_ok=True)
    headers = [
        "Crystal, T (K)",
        "σ_anh",
        "Dynamics",
        "Mean",
        "Mean absolute",
        "Stated",
        "Within two",
        "Volume",
        "Calls",
    ]
    print(tabulate([row(each, target) for each in sys.argv[2:] or CASES], headers, "github", disable_numparse=True))
