"""Compare the stages of `campaign.sh` with measurements, in the folder of the study.

    python score.py MEASURED.csv [--plot FILE] [--profile NAME]

MEASURED.csv has the columns `formula` and `measured_median`, in W/m/K. Any further columns `three_phonon_pbe` and
`green_kubo_dft` are scored too. The results come from the profile, which may be one that has imported the archive.
"""

import argparse
import csv
import itertools
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tabulate import tabulate

CELLS = "measured", "own"
LEVELS = "static", "three", "four", "current"
PEERS = {"three_phonon_pbe": "PBE, three phonons", "green_kubo_dft": "ab initio Green–Kubo"}
PANELS = {
    "own-four": "Model's cell, default theory",
    "measured-four": "Measured cell, default theory",
    "measured-current": "Measured cell, anharmonic current",
}
NAMED = 2
Kappas = dict[str, float]


def read_stage(name: str) -> dict[str, dict[str, Any]]:
    """By formula, the result of each crystal that has ended, with its `minutes`. A failure has a κ of zero."""
    from aiida import orm

    query = orm.QueryBuilder().append(orm.Group, filters={"label": name}, tag="stage")
    found = {}
    for chain in sorted(
        query.append(orm.WorkChainNode, with_group="stage").all(flat=True), key=lambda node: node.ctime
    ):
        if chain.is_terminated:
            result = (
                chain.outputs.results[0] if chain.is_finished_ok else {"kappa_mean": 0.0, "why": chain.exit_message}
            )
            found[Path(chain.base.extras.get("mctheat_name")).stem] = {
                **result,
                "minutes": (chain.mtime - chain.ctime).total_seconds() / 60,
            }
    return found


def differences(kappas: Kappas, measured: Kappas) -> np.ndarray:
    """Each difference from experiment, over the mean of the two values. A failure has the worst possible, −2."""
    return np.array([2 * (kappa - measured[name]) / (kappa + measured[name]) for name, kappa in kappas.items()])


def scores(kappas: Kappas, measured: Kappas, peers: dict[str, Kappas]) -> dict[str, Any]:
    """The score with its standard error over the crystals, and the score on those that each peer has."""
    signed = differences(kappas, measured)
    row = {"crystals": len(kappas), "failed": sum(not kappa for kappa in kappas.values()), "score": abs(signed).mean()}
    row |= {
        "±": abs(signed).std(ddof=1) / math.sqrt(len(signed)),
        "median": np.median(abs(signed)),
        "bias": signed.mean(),
    }
    for label, theirs in peers.items():
        shared = {name: kappas[name] for name in theirs if name in kappas}
        row[f"on those of {label}"] = abs(differences(shared, measured)).mean() if len(shared) == len(theirs) else None
    return row


def changes(kappas: dict[str, Kappas]) -> list[dict[str, Any]]:
    """What each level of theory does to κ of the one before it, and what the model's cell does."""
    pairs = [(f"{cell}-{a}", f"{cell}-{b}") for cell in CELLS for a, b in itertools.pairwise(LEVELS)]
    rows = []
    for before, after in (*pairs, ("measured-four", "own-four")):
        first, second = kappas.get(before, {}), kappas.get(after, {})
        if ratios := {name: second[name] / first[name] - 1 for name in first if first[name] and second.get(name)}:
            ends = (
                f"{ratios[name]:+.0%} in {name}" for name in (min(ratios, key=ratios.get), max(ratios, key=ratios.get))
            )
            rows.append(
                {"from": before, "to": after, "median": np.median([*ratios.values()]), "range": " to ".join(ends)}
            )
    return rows


def draw(stages: dict[str, dict[str, Any]], measured: Kappas) -> Figure:
    """Parity plots, in which the crystals farthest from experiment are named."""
    shown = [stage for stage in PANELS if stage in stages]
    figure = Figure(figsize=(4 * len(shown), 4.1), layout="constrained")
    for axes, stage in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        ends = np.array([0.2, 200])
        axes.fill_between(ends, ends / 1.5, ends * 1.5, color="0.92")
        axes.plot(ends, ends, color="0.5", linewidth=0.8)
        ratios = {}
        for name, result in stages[stage].items():
            if (kappa := result["kappa_mean"]) and name in measured:
                axes.errorbar(measured[name], kappa, kappa * result["total_error"], fmt="o", color="C0", markersize=4)
                ratios[name] = kappa / measured[name]
        for name in sorted(ratios, key=lambda name: -abs(math.log(ratios[name])))[:NAMED]:
            place, side = (measured[name], measured[name] * ratios[name]), -1 if ratios[name] > 1 else 1
            align = {"ha": "right" if side < 0 else "left", "va": "center"}
            axes.annotate(name, place, (5 * side, 0), textcoords="offset points", fontsize=8, **align)
        axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends, title=PANELS[stage])
        axes.set(xlabel="Measured κ at 300 K (W/m/K)", ylabel="Computed κ (W/m/K)")
    return figure


def main() -> None:
    """Print the scores, the cost, every κ and the failures."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measured", type=Path)
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--profile", default="measured")
    arguments = parser.parse_args()
    if Path(".aiida").is_dir():
        os.environ["AIIDA_PATH"] = str(Path.cwd())
    from aiida import load_profile

    load_profile(arguments.profile)
    with arguments.measured.open(encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))

    def column(key: str) -> Kappas:
        return {row["formula"]: float(row[key]) for row in rows if row.get(key)}

    measured, peers = column("measured_median"), {label: column(key) for key, label in PEERS.items() if column(key)}
    stages = {name: found for cell in CELLS for level in LEVELS if (found := read_stage(name := f"{cell}-{level}"))}
    kappas = {
        stage: {name: row["kappa_mean"] for name, row in found.items() if name in measured}
        for stage, found in stages.items()
    }
    table = [{"method": name, **scores(values, measured, peers)} for name, values in (kappas | peers).items()]
    print(tabulate(table, "keys", "github", ".2f"), end="\n\n")

    print(tabulate(changes(kappas), "keys", "github", "+.0%"), end="\n\n")

    minutes = {stage: [row["minutes"] for row in found.values()] for stage, found in stages.items()}
    cost = [
        [stage, np.median(each), np.mean(each), max(each), sum(time > 5 for time in each)]
        for stage, each in minutes.items()
    ]
    print(tabulate(cost, ["minutes a crystal", "median", "mean", "most", "over five"], "github", ".1f"), end="\n\n")

    default = stages.get("measured-four", {})
    lines = [
        [name, value, default.get(name, {}).get("sigma_anh"), *(each.get(name) for each in kappas.values())]
        for name, value in measured.items()
    ]
    print(
        tabulate(lines, ["crystal", "measured", "σ_anh", *kappas], "github", ["", "g", ".2f", *["#.3g"] * len(kappas)])
    )
    for stage, found in stages.items():
        print(*(f"\n{stage}, {name}: {row['why']}" for name, row in found.items() if "why" in row), end="")
    if arguments.plot:
        draw(stages, measured).savefig(arguments.plot, dpi=120)


if __name__ == "__main__":
    main()
