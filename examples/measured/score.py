"""Compare the stages of `campaign.sh` with measurements, in the folder of the study.

    python score.py CUBIC.csv [MORE.csv] [--plot FILE] [--profile NAME]

CUBIC.csv has the columns `formula` and `measured_median`, in W/m/K. Any further columns `three_phonon_pbe` and
`green_kubo_dft` are scored too. MORE.csv has `file`, `direction` and `measured`. A direction that is none of a
crystal's axes, such as `along c`, stands for their mean. The results come from the profile, which may be one that has
imported the archive.
"""

import argparse
import csv
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tabulate import tabulate

from aiida_mctheat.core.transport.experiment import Spread

DEFAULTS = {"own-d3": "From the structure alone", "measured-plain": "At the measured cell"}
STEPS = (
    ("own-plain", "own-d3"),
    ("measured-plain", "measured-d3"),
    ("measured-plain", "own-d3"),
    ("measured-plain-static", "measured-plain-three"),
    ("measured-plain-three", "measured-plain"),
    ("measured-plain", "measured-plain-current"),
)
LIKE_PBE = "own-plain-static"  # The stage with the method of the published three-phonon values.
PBE, GREEN_KUBO = "PBE, three phonons", "ab initio Green–Kubo"
NAMED = 2
Measured = dict[str, dict[str, float]]  # By crystal and direction.
Results = dict[str, dict[str, Any]]  # By crystal. That of a failure has only `why`.
Differences = dict[str, np.ndarray]  # By crystal, one for each direction.


def read_rows(path: Path) -> list[dict[str, str]]:
    """Those of a CSV file."""
    with path.open(encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def read_more(path: Path) -> Measured:
    """The median of the measurements in each direction."""
    found = dict[str, dict[str, list[float]]]()
    for row in read_rows(path):
        found.setdefault(Path(row["file"]).stem, {}).setdefault(row["direction"], []).append(float(row["measured"]))
    return {name: {key: float(np.median(each)) for key, each in values.items()} for name, values in found.items()}


def read_stage(name: str) -> Results:
    """Those of the crystals that have ended."""
    from aiida_mctheat.core import SettingsError
    from aiida_mctheat.tools.campaign import Campaign

    try:
        crystals = Campaign.open(name).status()["crystals"]
    except SettingsError:
        return {}
    return {
        Path(each["name"]).stem: {"why": each["failures"][0]["message"]} if each["failures"] else each["results"][0]
        for each in crystals
        if each["state"] in ("finished", "failed")
    }


def kappa_along(result: dict[str, Any], direction: str) -> float:
    """W/m/K. A failure has zero."""
    axes = dict(zip(result.get("principal_names", ()), result.get("kappa_principal", ()), strict=True))
    return axes.get(direction, result.get("kappa_mean", 0.0))


def difference(kappa: float, reference: float) -> float:
    """Over the mean of the two values. A failure has the worst possible, −2."""
    return 2 * (kappa - reference) / (kappa + reference)


def differences(results: Results, measured: Measured, compare: Callable = difference) -> Differences:
    """Of the crystals that are in both."""
    return {
        name: np.array([compare(kappa_along(results[name], key), value) for key, value in values.items()])
        for name, values in measured.items()
        if name in results
    }


def mean_text(values: Iterable[float], sign: str = "") -> str:
    """With its standard error."""
    own = np.array(list(values))
    return f"{own.mean():{sign}.2f} ± {own.std(ddof=1) / math.sqrt(len(own)):.2f}"


def scores(results: Results, sets: dict[str, Measured]) -> dict[str, Any]:
    """On each set of crystals that the results cover, with the bias on the first. Each crystal has the same weight."""
    row: dict[str, Any] = {"failed": sum("why" in each for each in results.values())}
    for label, measured in sets.items():
        if len(found := differences(results, measured)) == len(measured):
            row[label] = mean_text(abs(each).mean() for each in found.values())
            row.setdefault("bias", f"{np.mean([each.mean() for each in found.values()]):+.2f}")
    return row


def spread(results: Results, measured: Measured) -> Spread:
    """That which a result quotes."""
    sound = {name: result for name, result in results.items() if "why" not in result}
    ratios = [each.mean() for each in differences(sound, measured, lambda kappa, value: kappa / value - 1).values()]
    score = np.mean([abs(each).mean() for each in differences(sound, measured).values()])
    return Spread(len(ratios), *(round(float(each), 2) for each in (score, *np.quantile(ratios, [1 / 6, 5 / 6]))))


def step(before: Results, after: Results, measured: Measured) -> dict[str, str]:
    """What a change of method does to κ and to the score, in the crystals that have a κ with both."""
    names = [name for name in measured if all("kappa_mean" in each.get(name, {}) for each in (before, after))]
    ratios = {name: after[name]["kappa_mean"] / before[name]["kappa_mean"] - 1 for name in names}
    first, second = differences(before, measured), differences(after, measured)
    ends = (f"{ratios[name]:+.0%} in {name}" for name in (min(names, key=ratios.get), max(names, key=ratios.get)))
    return {
        "κ, median": f"{np.median([*ratios.values()]):+.0%}",
        "range": " to ".join(ends),
        "score": mean_text((abs(second[name]).mean() - abs(first[name]).mean() for name in names), "+"),
    }


def model_against_pbe(static: Results, pbe: Results) -> str:
    """The model's own error, by the same method as the published values, which have no collective part."""
    names = [name for name in pbe if "kappa_mean" in static.get(name, {})]
    ours = (np.trace(np.add(static[name]["kappa_sma"], static[name]["kappa_coherent"])) / 3 for name in names)
    signed = np.array([difference(kappa, pbe[name]["kappa_mean"]) for name, kappa in zip(names, ours, strict=True)])
    return f"Against PBE, in {len(names)} crystals: score {mean_text(abs(signed))}, bias {signed.mean():+.2f}"


def draw(stages: dict[str, Results], measured: Measured) -> Figure:
    """Parity plots, in which the crystals farthest from experiment are named."""
    shown = [stage for stage in DEFAULTS if stage in stages]
    figure = Figure(figsize=(4.2 * len(shown), 4.2), layout="constrained")
    for axes, stage in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        ends, points = np.array([0.3, 600]), []
        axes.fill_between(ends, ends / 1.5, ends * 1.5, color="0.92")
        axes.plot(ends, ends, color="0.5", linewidth=0.8)
        for name, result in stages[stage].items():
            for direction, value in measured.get(name, {}).items():
                if kappa := kappa_along(result, direction):
                    axes.errorbar(value, kappa, kappa * result["total_error"], fmt="o", color="C0", markersize=4)
                    points.append((abs(math.log(kappa / value)), name, value, kappa))
        for _, name, value, kappa in sorted(points)[-NAMED:]:
            side, align = (-5, "right") if kappa > value else (5, "left")
            axes.annotate(
                name, (value, kappa), (side, 0), textcoords="offset points", fontsize=8, ha=align, va="center"
            )
        axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends, title=DEFAULTS[stage])
        axes.set(xlabel="Measured κ at 300 K (W/m/K)", ylabel="Computed κ (W/m/K)")
    return figure


def every_crystal(stages: dict[str, Results], measured: Measured) -> str:
    """A table of each κ, and why any has failed."""

    def text(result: dict[str, Any] | None, direction: str) -> str:
        return "" if not result else "fails" if "why" in result else f"{kappa_along(result, direction):#.3g}"

    rows = [
        [name, direction, f"{value:g}", *(text(each.get(name), direction) for each in stages.values())]
        for name, values in measured.items()
        for direction, value in values.items()
    ]
    table = tabulate(rows, ["crystal", "direction", "measured", *stages], "github", disable_numparse=True)
    failures = (
        f"{stage}, {name}: {row['why']}" for stage in stages for name, row in stages[stage].items() if "why" in row
    )
    return "\n".join([table, "", *failures])


def main() -> None:
    """Print the scores, what each step does, the spreads and every κ."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cubic", type=Path)
    parser.add_argument("more", type=Path, nargs="?")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--profile", default="measured")
    arguments = parser.parse_args()
    if Path(".aiida").is_dir():
        os.environ["AIIDA_PATH"] = str(Path.cwd())
    from aiida import load_profile

    load_profile(arguments.profile)
    rows = read_rows(arguments.cubic)
    cubic = {row["formula"]: {"": float(row["measured_median"])} for row in rows}
    more = read_more(arguments.more) if arguments.more else {}
    peers = {
        label: {row["formula"]: {"kappa_mean": float(row[key])} for row in rows if row.get(key)}
        for label, key in ((PBE, "three_phonon_pbe"), (GREEN_KUBO, "green_kubo_dft"))
    }
    measured, sets = cubic | more, {"cubic": cubic}
    sets |= {"more": more, "all": measured} if more else {}
    sets |= {f"those of {label}": {name: cubic[name] for name in own} for label, own in peers.items() if own}
    names = dict.fromkeys([*DEFAULTS, *(name for pair in STEPS for name in pair), LIKE_PBE])
    stages = {name: found for name in names if (found := read_stage(name))}

    table = [{"method": name, **scores(results, sets)} for name, results in (stages | peers).items()]
    print(tabulate(table, "keys", "github", disable_numparse=True), end="\n\n")
    steps = [(a, b) for a, b in STEPS if a in stages and b in stages]
    table = [{"from": a, "to": b, **step(stages[a], stages[b], measured)} for a, b in steps]
    print(tabulate(table, "keys", "github"), end="\n\n")
    if LIKE_PBE in stages and peers[PBE]:
        print(model_against_pbe(stages[LIKE_PBE], peers[PBE]), end="\n\n")
    table = [{"stage": name, **spread(results, measured)._asdict()} for name, results in stages.items()]
    print(tabulate(table, "keys", "github"), end="\n\n")
    print(every_crystal(stages, measured))
    if arguments.plot:
        draw(stages, measured).savefig(arguments.plot, dpi=120)


if __name__ == "__main__":
    main()
