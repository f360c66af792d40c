"""The theory against Green–Kubo, part by part, over the very wavevectors of the box.

    python currents.py RUN.json ...

Each RUN.json is from `examples/dynamics/pairs.sh`, and has its RUN-dynamics.json beside it. The theory is solved on
the smallest mesh that has all wavevectors of the box, and the heat of the box's own points is summed. They are the
whole mesh if the box is a plain multiple of the primitive cell, and half of it for a cube of a face-centred crystal.
"""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate
from variants import read_chains, refit, solve

from aiida_mctheat import api

HARMONIC = "sma", "collective", "coherent"


def mesh_of(matrix: np.ndarray) -> list[int]:
    """The smallest that has all wavevectors of a supercell (3, 3), which are sums of the columns of its inverse."""
    cells = round(abs(np.linalg.det(matrix)))
    return [cells // math.gcd(cells, *row) for row in np.rint(cells * np.linalg.inv(matrix)).astype(int).tolist()]


def in_box(result: api.Conductivity, matrix: np.ndarray, names: Any) -> float:
    """W/m/K of some parts, from the wavevectors that fit a supercell (3, 3)."""
    turns = result.qpoints @ matrix.T
    own = (np.abs(turns - turns.round()) < 1e-6).all(axis=1)
    total = sum(result.mode_kappas[name][own].sum(axis=(0, 1)) for name in names)
    return float(result.mean(total) * result.weights.sum() / result.weights[own].sum())


def compare(path: Path) -> tuple[list[Any], list[Any]]:
    """A row for the whole κ, and one for its parts."""
    ((temperature, chain),) = read_chains(path).items()
    (dynamics,) = json.loads(path.with_stem(f"{path.stem}-dynamics").read_text())["results"]
    matrix, constants = chain.outputs.samples.get_samples().supercell.matrix, refit(chain)
    settings = {"mesh": mesh_of(matrix), "classical": True, "tolerance": 0.006}
    variants = {}, {"self_consistent": True, "interference": False}, {"anharmonic_current": True}
    one_shot, plain, whole = (solve(chain, constants, "3ph", "4ph", **settings, **each) for each in variants)
    harmonic = [in_box(each, matrix, HARMONIC) for each in (one_shot, plain, whole)]
    cross, remainder = (in_box(whole, matrix, [name]) for name in ("cross", "remainder"))

    def measured(part: dict[str, float]) -> str:
        return f"{part['kappa']:#.3g} ± {part['kappa_error']:#.2g}"

    kappas = harmonic[0], harmonic[2], harmonic[2] + cross + remainder
    head, parts = [dynamics["formula"], f"{temperature:g}", f"{whole.sigma_anh:.2f}"], dynamics["parts"]
    totals = [measured(dynamics), *(f"{kappa:#.3g} ({kappa / dynamics['kappa'] - 1:+.0%})" for kappa in kappas)]
    split = [
        measured(parts["harmonic"]),
        *harmonic,
        measured(parts["cross"]),
        cross,
        measured(parts["remainder"]),
        remainder,
    ]
    return head + totals, head + [each if isinstance(each, str) else f"{each:#.3g}" for each in split]


def main() -> None:
    """Print both tables, in the order of σ_anh."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", type=Path, nargs="+")
    totals, parts = zip(*sorted(map(compare, parser.parse_args().runs), key=lambda rows: rows[0][2]), strict=True)
    head, options = ["crystal", "T (K)", "σ_anh"], {"tablefmt": "github", "disable_numparse": True}
    print(tabulate(totals, [*head, "dynamics", "one-shot", "self-consistent", "with the whole current"], **options))
    harmonic = ["harmonic: dynamics", "one-shot", "no interference", "self-consistent"]
    others = ["cross: dynamics", "theory", "remainder: dynamics", "theory"]
    print("\n" + tabulate(parts, head + harmonic + others, **options))


if __name__ == "__main__":
    main()
