"""Take every structure of a folder to κ as a new user would, with no option for any one crystal.

    python campaign.py STRUCTURES WORK --model MODEL [--check NAME ...] [--jobs N] [-- MORE OPTIONS OF mctheat run]

Each crystal is one `mctheat run` at 300 K with the protocol `fast`. Those that have ended are skipped, so the same
command resumes. `--check` runs some of them again with twice the atoms, longer cutoffs and other seeds, and tells how
many stated errors apart the two results are. With several jobs, the times are not those of a crystal alone.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from tabulate import tabulate

from aiida_mctheat.api import Supercell, read_structure
from aiida_mctheat.core.crystal.sublattices import widest_supercell
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.report.tables import principal_text

SUFFIXES = ".cif", ".mcif", ".vasp", ".extxyz"
GOAL = 0.1  # The total error of a sound result.
LONGER = 1.12  # The factor on the cutoffs of orders 3 and 4 in a check.


def run(structure: Path, folder: Path, options: list[str]) -> dict:
    """The JSON of `mctheat run` in a folder of its own, with its `seconds`, unless that is there already."""
    if not (record := folder / "record.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        command = ["mctheat", "run", str(structure), "--temperatures", "300", "--protocol", "fast", *options]
        command += ["--json", "run.json", "--clean"]
        started, environment = time.monotonic(), {**os.environ, "AIIDA_PATH": str(folder)}
        with (folder / "log.txt").open("w") as log:
            status = subprocess.run(
                command, cwd=folder, env=environment, stdout=log, stderr=log, check=False
            ).returncode
        if status not in (0, 1):
            sys.exit(f"{structure.name} was interrupted")
        found = json.loads((folder / "run.json").read_text()) if (folder / "run.json").exists() else {"results": []}
        error = (folder / "log.txt").read_text().strip().splitlines()[-1]
        record.write_text(json.dumps({"error": error, **found, "seconds": time.monotonic() - started}))
        print(f"{folder.name} has ended", file=sys.stderr, flush=True)
    return json.loads(record.read_text())


def larger(structure: Path, result: dict) -> list[str]:
    """The options of a check on a result."""
    crystal, sites = standard_crystal(read_structure(structure)), result["origin"]["sites"]
    matrices = (widest_supercell(crystal, factor * sites) for factor in (2.1, 2.4, 2.8, 3.4))
    matrix = next(each for each in matrices if len(Supercell.build(crystal, each)) >= 1.7 * sites)
    shrinkage = min(np.linalg.svd(np.linalg.solve(crystal.cell, result["cell"]), compute_uv=False).min(), 1)
    reach = 0.97 * shrinkage * Supercell.build(crystal, matrix).reach
    cutoffs = [round(min(each, reach), 3) for each in (reach, *(LONGER * each for each in result["cutoffs"][1:]))]
    settings = {"md.supercell": matrix.tolist(), "fit.cutoffs": cutoffs, "md.seed": 1, "kappa.seed": 1}
    return [word for name, value in settings.items() for word in ("--set", f"{name}={json.dumps(value)}")]


def outcome(record: dict) -> tuple[str, str]:
    """Its kind, and κ or the verdict."""
    if not record["results"]:
        diagnosis = next((each.get("diagnosis") for each in record.get("failures", ())), None) or {}
        if diagnosis.get("is_real"):
            return "unstable", f"turns into {diagnosis.get('space_group')}"
        return "failed", record["error"][:160]
    (result,) = record["results"]
    is_sound = not result["unmeasured"] and result["total_error"] <= GOAL
    mean = f"{result['kappa_mean']:#.4g} ± {result['total_error'] * result['kappa_mean']:.2g}"
    return "sound" if is_sound else "rough", principal_text(result) or mean


def summary(records: dict[str, dict]) -> str:
    """A table of all crystals, and the counts and times."""
    rows = []
    for name, record in records.items():
        result = next(iter(record["results"]), {})
        size = result.get("origin", {}).get("sites"), result.get("frames"), result.get("total_error")
        rows.append([name, *outcome(record), *size, record["seconds"] / 60])
    headers = ["crystal", "outcome", "κ (W/m/K)", "atoms", "frames", "error", "minutes"]
    kinds, minutes = [row[1] for row in rows], [row[-1] for row in rows]
    counts = ", ".join(f"{kinds.count(kind)} {kind}" for kind in ("sound", "unstable", "rough", "failed"))
    times = f"The median is {statistics.median(minutes):.1f} minutes, and the most {max(minutes):.1f}."
    return f"{tabulate(rows, headers, 'github', ['', '', '', '', '', '.1%', '.1f'])}\n\n{counts}. {times}"


def comparison(records: dict[str, dict], checks: dict[str, dict]) -> str:
    """How far each check is from its result on the worst axis, in the errors of that result and in those of both."""
    rows = []
    for name, check in checks.items():
        (first,), second = records[name]["results"], next(iter(check["results"]), None)
        if not (second and first["kappa_principal_error"]):
            rows.append([name])
            continue
        axes, values = np.array(first["principal_axes"]), np.array(first["kappa_principal"])
        changes = np.einsum("ia,ab,ib->i", axes, second["kappa"], axes) - values
        worst = np.abs(apart := changes / first["kappa_principal_error"]).argmax()
        sizes = first["origin"]["sites"], second["origin"]["sites"]
        both = np.hypot(first["kappa_principal_error"], second["kappa_principal_error"] or np.nan)
        rows.append([name, *sizes, changes[worst] / values[worst], abs(apart[worst]), np.abs(changes / both).max()])
    headers = ["crystal", "atoms", "in the check", "change of κ", "errors of the first", "errors of both"]
    return tabulate(rows, headers, "github", ["", "", "", "+.1%", ".1f", ".1f"])


def main() -> None:
    """Run what is missing, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("structures", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--model", required=True)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="The crystals whose names start so, in this order.")
    parser.add_argument("--check", nargs="+", metavar="NAME", default=[], help="Likewise, those to check.")
    parser.add_argument("--jobs", type=int, default=1, help="Crystals at once, which share the cores.")
    words = sys.argv[1:]
    split = words.index("--") if "--" in words else len(words)
    arguments, more = parser.parse_args(words[:split]), words[split + 1 :]
    model = str(Path(arguments.model).resolve()) if Path(arguments.model).exists() else arguments.model
    options = ["--model", model, "--threads", str(max(1, (os.cpu_count() or 1) // arguments.jobs)), *more]
    files = sorted(path for path in arguments.structures.resolve().iterdir() if path.suffix.lower() in SUFFIXES)
    work = arguments.work.resolve()

    def named(starts: list[str]) -> list[Path]:
        return list(dict.fromkeys(path for start in starts for path in files if path.stem.startswith(start)))

    def check(path: Path) -> dict:
        return run(path, work / f"{path.stem}-check", options + larger(path, records[path.stem]["results"][0]))

    with ThreadPoolExecutor(arguments.jobs) as pool:
        paths = named(arguments.only or [""])
        found = pool.map(lambda path: run(path, work / path.stem, options), paths)
        records = dict(sorted(zip((path.stem for path in paths), found, strict=True)))
        print(summary(records), flush=True)
        if paths := [path for path in named(arguments.check) if records.get(path.stem, {}).get("results")]:
            checks = dict(zip((path.stem for path in paths), pool.map(check, paths), strict=True))
            print(f"\n{comparison(records, checks)}")


if __name__ == "__main__":
    main()
