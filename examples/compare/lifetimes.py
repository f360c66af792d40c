"""The lifetimes of a supercell's phonons in dynamics, beside those of each variant of mode coupling.

It uses internals on purpose, for the eigenvectors and for LAMMPS, and they may change.

    python lifetimes.py RUN.json TEMPERATURE [--runs N] [--duration PS] [--mesh N] [--plot FILE]

Runs at constant energy start from the workflow's frames. A mode with the amplitude a has the response
R(t) = Ω ⟨a(t) ȧ*(0)⟩/⟨|ȧ|²⟩, and the lifetime that enters κ is π ∫ χ''² dω = 2 ∫ R² dt, whatever its line shape.
The supercell has few partners for a phonon to scatter with, so this is a test for broad lines only.
"""

import argparse
import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy import signal
from tabulate import tabulate
from variants import read_chains, refit, solve, variants

from aiida_mctheat import api
from aiida_mctheat.core import units
from aiida_mctheat.core.crystal.mesh import Mesh
from aiida_mctheat.core.crystal.symmetry import find_symmetry
from aiida_mctheat.core.harmonic.phonons import Phonons, compute_phonons
from aiida_mctheat.forces.lammps.library import execute, open_lammps
from aiida_mctheat.forces.lammps.system import box_axes, system_files

STRIDE = 4
"""Time steps between records."""
WINDOW = 0.4
"""Share of a run over which R is integrated."""


def trajectories(chain: Any, supercell: api.Supercell, runs: int, records: int) -> Iterator[np.ndarray]:
    """For each run, (2, records, sites, 3) displacements in Å and velocities in Å/ps."""
    frames = np.concatenate([moved for moved, _ in chain.outputs.samples.get_samples().chunks()])
    ideal, potential = supercell.crystal, chain.inputs.potential.get_potential()
    timestep = potential.units.time(chain.inputs.nvt.parameters["timestep"] / 1000)
    (box, axes), lammps = box_axes(ideal.cell), open_lammps("-screen", "none")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        chain.inputs.potential.to_folder(folder)
        for seed, frame in enumerate(np.linspace(0, len(frames) - 1, runs).astype(int), start=1):
            start = replace(ideal, positions=ideal.positions + frames[frame] @ np.linalg.inv(ideal.cell))
            files = system_files(start, potential, potential.types(ideal.elements))
            Path("structure.data").write_text(files["structure.data"])
            execute(
                lammps,
                f"clear\n{files['system.lmp']}timestep {timestep}\n"
                f"velocity all create {chain.inputs.temperature.value} {seed} dist gaussian\nfix motion all nve\nrun 0",
            )
            states = []
            for _ in range(records):
                execute(lammps, f"run {STRIDE} pre no post no")
                states.append([np.reshape(lammps.gather_atoms(name, 1, 3), (-1, 3)) for name in "xv"])
            positions, velocities = np.swapaxes(states, 0, 1)
            velocities = velocities * potential.units.ps
            yield np.array([supercell.displacements(positions @ np.linalg.inv(box)), velocities @ axes])


def responses(run: np.ndarray, supercell: api.Supercell, phonons: Phonons, points: np.ndarray) -> np.ndarray:
    """(lags, rows, n) R of one run, from the mesh's `points` that fit the supercell; zero in the other rows."""
    mesh, size, records = phonons.mesh, phonons.branches, run.shape[1]
    lags = np.arange(round(WINDOW * records))
    sums, norms = np.zeros((len(lags), *phonons.frequencies.shape)), np.zeros(phonons.frequencies.shape)
    vectors = phonons.unfold(phonons.vectors)
    for point in points:
        phases = np.exp(2j * np.pi * supercell.cells @ (mesh.coordinates[point] / mesh.shape))
        waves = vectors[point].reshape(-1, 3, size)[supercell.atoms]
        waves = waves * (phases * np.sqrt(supercell.crystal.masses))[:, None, None]
        amplitudes, rates = run.reshape(2, records, -1) @ waves.reshape(-1, size).conj()
        products = signal.fftconvolve(amplitudes, rates[::-1].conj(), axes=0)[records - 1 + lags].real
        together = phonons.averaging[mesh.star[point]]
        sums[:, mesh.star[point]] += products / (records - lags)[:, None] @ together
        norms[mesh.star[point]] += (np.abs(rates) ** 2).mean(axis=0) @ together
    return 2 * np.pi * phonons.frequencies * sums / norms.clip(min=1e-300)


def lifetimes(runs: np.ndarray, interval: float) -> np.ndarray:
    """(rows, n) ps, from R of the runs (runs, lags, rows, n). Products of different runs carry no squared noise."""
    squares = (runs.sum(axis=0) ** 2 - (runs**2).sum(axis=0)) / (len(runs) * (len(runs) - 1))
    return 2 * interval * squares.sum(axis=0)


def main() -> None:
    """Print the single-mode κ of the supercell's modes by each method, and draw their lifetimes."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("temperature", type=float)
    parser.add_argument("--runs", type=int, default=8, help="three or more")
    parser.add_argument("--duration", type=float, default=20, help="ps of each")
    parser.add_argument("--mesh", type=int, default=18, help="it must hold the wavevectors of the supercell")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    chain, shape = read_chains(arguments.run)[arguments.temperature], (arguments.mesh,) * 3
    constants = chain.outputs.force_constants.get_force_constants()
    supercell = api.Supercell.match(constants.crystal, chain.outputs.samples.get_samples().supercell.crystal)
    mesh = Mesh.build(shape, find_symmetry(constants.crystal))
    points = np.flatnonzero(~(mesh.coordinates @ supercell.matrix.T % arguments.mesh).any(axis=1))
    if len(points) != supercell.copies or arguments.runs < 3:
        parser.error("the mesh must hold all wavevectors of the supercell, and the error needs three runs")

    phonons, interval = compute_phonons(constants, mesh), STRIDE * chain.inputs.nvt.parameters["timestep"] / 1000
    made = trajectories(chain, supercell, arguments.runs, round(arguments.duration / interval))
    runs = np.array([responses(run, supercell, phonons, points) for run in made])
    counts = np.bincount(mesh.star[points], minlength=len(mesh.multiplicities))
    weights = counts[:, None] * (phonons.velocities**2).mean(axis=2) * units.KAPPA_TO_SI / supercell.crystal.volume
    measured = lifetimes(runs, interval)
    replicas = [(weights * lifetimes(np.delete(runs, run, axis=0), interval)).sum() for run in range(len(runs))]
    error = np.std(replicas) * np.sqrt(len(runs) - 1)

    predicted, settings, fitted = {}, {"mesh": shape, "classical": True, "tolerance": 0.003}, refit(chain)
    found = variants(chain, **settings)
    for name, interference in ("self-consistent, no interference", False), ("self-consistent", True):
        lines = {"self_consistent": True, "interference": interference, "tolerance": 0.01}
        found[name] = solve(chain, fitted, "3ph", "4ph", **settings | lines)
    for name, result in found.items():
        rates = 4 * np.pi * sum(result.widths.values()) + 1e-12
        predicted[name] = -np.expm1(-rates * runs.shape[1] * interval) / rates  # over the same window
    shown = (counts[:, None] > 0) & (phonons.frequencies > 0)
    longest = measured[shown] >= np.quantile(measured[shown], 0.75)
    rows = [["dynamics", f"{(weights * measured).sum():.3g} ± {error:.2g}"]]
    for name, times in predicted.items():
        ratios = times[shown] / measured[shown]
        rows.append(
            [name, f"{(weights * times).sum():.3g}", *(f"{np.median(part):.2f}" for part in (ratios, ratios[longest]))]
        )
    headers = [f"{len(points)} wavevectors", "κ_sma (W/m/K)", "median ratio of lifetimes", "of the longest quarter"]
    print(tabulate(rows, headers, disable_numparse=True))
    if arguments.plot:
        figure = Figure(figsize=(4.2, 3.4), layout="constrained")
        axes = figure.subplots()
        for name, times in predicted.items():
            axes.loglog(measured[shown], times[shown], ".", label=name)
        axes.axline((1, 1), (2, 2), color="0.5", linewidth=0.8)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
        axes.set(xlabel="Lifetime in dynamics (ps)", ylabel="Lifetime by mode coupling (ps)")
        axes.set_title(f"{arguments.run.stem}, {arguments.temperature:g} K")
        axes.legend(frameon=False, fontsize="small")
        figure.savefig(arguments.plot, dpi=110)


if __name__ == "__main__":
    main()
