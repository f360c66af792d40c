"""The quantum nuclei of canonical sampling against path integrals, with the same forces, supercell, cutoffs and mesh.

    python quantum.py FOLDER [CASE ...]

κ has four phonons and no isotopes. Li₂O is a model of rigid ions with a screened Coulomb term. All frames are kept in
FOLDER, so the script can be started again. All cases take about half an hour on one core.
"""

import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk
from ring_polymers import Rings
from tabulate import tabulate

from aiida_mctheat import api

sys.path.append(str(Path(__file__).parents[1] / "dynamics"))
from ions import buckingham, table

SEEDS, FRAMES = range(1, 4), 600
OXIDE = {"11": (1, np.zeros_like), "12": (-2, buckingham(292.3, 0.3472)), "22": (4, buckingham(22764, 0.149))}


class Case(NamedTuple):
    """A face-centred crystal at a temperature in K, in a box of `cells` cubed."""

    atoms: Atoms
    temperature: float
    cells: int
    mesh: int
    beads: int
    step: float  # ps, of the path integrals.
    modulus: float  # GPa, roughly.


LI2O = Atoms("Li2O", scaled_positions=[[0.25] * 3, [0.75] * 3, [0] * 3], cell=2.3 * (1 - np.eye(3)), pbc=True)
CASES = {"Li2O-300": Case(LI2O, 300, 2, 11, 8, 0.002, 90), "Ne-15": Case(bulk("Ne", a=4.45), 15, 3, 9, 12, 0.02, 1)}


def potential_of(case: Case, folder: Path) -> tuple[str, list[str]]:
    """The pair style and its coefficients. Any table is written to the folder."""
    if "Ne" in case.atoms.symbols:
        return "lj/smooth/linear 6.6", ["* * 0.00316 2.79"]
    path = folder / "Li2O.table"
    path.write_text("".join(f"\npair{name}\n{table(6.5, *pair)}" for name, pair in OXIDE.items()))
    return "table linear 3000", [f"{name[0]} {name[1]} {path} pair{name}" for name in OXIDE]


def row(name: str, folder: Path) -> list[Any]:
    """One case's line of the table."""
    case = CASES[name]
    style, lines = potential_of(case, folder)
    forces = api.Forces.from_lammps(style, lines, elements=list(dict.fromkeys(case.atoms.symbols)))
    box = case.cells * (1 - 2 * np.eye(3, dtype=int))
    kappa = {"scattering": ["3ph", "4ph"], "mesh": [case.mesh] * 3, "tolerance": 0.005}

    def sampled(sampler: str, seed: int) -> api.Study:
        if not (path := folder / f"{name}-{sampler}-{seed}.h5").exists():
            settings = {"sampler": sampler, "seed": seed, "frames": FRAMES, "supercell": box}
            both = {"sample": settings, "kappa": kappa}
            api.run(case.atoms, forces, case.temperature, "fast", both, progress=False).save(path)
        return api.Study.load(path)

    chains, gaussian = [sampled("canonical", seed) for seed in SEEDS], sampled("stochastic", 1)
    if not (path := folder / f"{name}-rings.h5").exists():
        commands = [f"pair_style {style}", *(f"pair_coeff {line}" for line in lines)]
        rings = Rings(chains[0].results[0].samples.supercell, commands, case.temperature, case.beads, case.step)
        api.write_samples(path, rings.sample(FRAMES, 40, case.modulus))
    origin = chains[0].results[0].force_constants.origin
    same = {key: origin[key] for key in ("cutoffs", "method", "whole_supercell") if key in origin}
    fit = api.fit_force_constants(api.read_samples(path), api.FitSettings(**same, blocks=8))
    truth = api.compute_conductivity(fit.force_constants, api.KappaSettings(temperature=case.temperature, **kappa))
    line = [
        name,
        f"{chains[0].summaries[0]['sigma_anh']:.2f}",
        f"{truth.mean(truth.kappa):#.3g} ± {truth.total_error:.1%}",
    ]
    for studies in (chains, [gaussian]):
        results = [study.results[0] for study in studies]
        error = np.linalg.norm([each.total_error for each in results]) / len(results)
        line.append(
            f"{np.mean([each.kappa_mean for each in results]) / truth.mean(truth.kappa) - 1:+.1%} ± {error:.1%}"
        )
        line.append(f"{np.mean([each.crystal.volume for each in results]) / truth.crystal.volume - 1:+.2%}")
    return line


if __name__ == "__main__":
    warnings.simplefilter("ignore", api.MctheatWarning)  # the studies have them
    (target := Path(sys.argv[1]).resolve()).mkdir(exist_ok=True)
    headers = ["Crystal, T (K)", "σ_anh", "Path integrals", "Canonical", "Its volume", "Gaussian", "Its volume"]
    print(tabulate([row(each, target) for each in sys.argv[2:] or CASES], headers, "github", disable_numparse=True))
