"""κ through a trained and corrected POD, against κ from its reference's own dynamics, over several seeds.

    python corrected.py FOLDER [CRYSTAL ...]

Each run leaves its JSON in FOLDER, and is not repeated. With no crystal, only the table is printed.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from ase.build import bulk
from tabulate import tabulate

EXAMPLES = Path(__file__).resolve().parent.parent
CASES = {
    "Si": ("600,1000", "sw", "* * Si.sw Si", 40, "11,11,11"),
    "GaN": ("300", "sw", "* * GaN.sw Ga N", 40, "13,13,7"),
    "Ge": ("500", "tersoff", "* * Ge.tersoff Ge", 100, "11,11,11"),
}
"""Temperatures, the reference, the most cells to train on, and one mesh, so that only the routes differ."""
SEEDS = range(1, 6)


def run(folder: Path, name: str, seed: int, route: str) -> None:
    """One command, unless its result is there."""
    if (output := folder / f"{name}-{route}-{seed}.json").exists():
        return
    if not (structure := EXAMPLES / "structures" / f"{name}.vasp").exists():
        bulk(name).write(structure := folder / f"{name}.vasp")
    temperatures, style, line, budget, mesh = CASES[name]
    words = [structure, "--temperatures", temperatures, "--pair-style", style, "--pair-coeff", line, "--json", output]
    words += ["--protocol", "fast", "--settings", EXAMPLES / "short-dynamics.json", "--set", f"md.seed={seed}"]
    trained = ["--train", "pod", "--set", f"training.seed={seed}", "--set", f"training.budget={budget}"]
    words += ["--set", f"kappa.mesh={mesh}", *(trained if route == "trained" else [])]
    subprocess.run(["mctheat", "run", *words, "--clean"], check=True)


def table(folder: Path) -> str:
    """The deviations from the mean of the direct runs, whose standard error is added to each stated error."""
    found: dict[tuple[str, float], dict[str, list]] = {}
    for path in sorted(folder.glob("*-*-*.json")):
        name, route, _ = path.stem.split("-")
        for result in json.loads(path.read_text())["results"]:
            found.setdefault((name, result["temperature"]), {"direct": [], "trained": []})[route].append(result)
    rows = []
    for case, routes in found.items():
        direct, trained = (np.array([each["kappa_mean"] for each in routes[key]]) for key in ("direct", "trained"))
        errors = np.array([each["total_error"] for each in routes["trained"]])
        off, spread = trained / direct.mean() - 1, direct.std(ddof=1) / direct.mean() / np.sqrt(len(direct))
        within = f"{(abs(off) < 2 * np.hypot(errors, spread)).sum()} of {len(off)}"
        frames = np.mean([each["correction"]["frames"] for each in routes["trained"]])
        shares = (f"{value:.1%}" for value in (spread, off.mean(), abs(off).mean(), errors.mean()))
        rows.append([*case, direct.mean(), trained.mean(), *shares, within, frames])
    headers = "", "T (K)", "direct", "corrected", "± direct", "bias", "deviation", "stated", "within two", "frames"
    return tabulate(rows, headers, floatfmt=".4g")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for seed in SEEDS:
        for name in sys.argv[2:]:
            for route in ("direct", "trained"):
                run(folder, name, seed, route)
    print(table(folder))
