"""The damping of the longest waves in dynamics, beside that by partners with sharp and with broad lines.

It uses internals on purpose, for LAMMPS and the eigenvectors, and they may change.

    python viscosity.py

A wave of the wavevector q has the half width q² η / 2ρ. The viscosity η of its strain, at its frequency, is V/kT times
the cosine transform of the autocorrelation of the stress. So a small box can measure the damping of waves that it is
too small to hold. The crystal is the model of SrO in `examples/dynamics/ions.py`, and both sides are classical.
The theory is a direct sum over pairs of partners. Their broad lines are Lorentzians of the one-shot widths.
"""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase.build import bulk
from scipy import constants as si
from scipy import signal
from tabulate import tabulate

from aiida_mctheat import api
from aiida_mctheat.core import units
from aiida_mctheat.core.crystal import Mesh, find_symmetry
from aiida_mctheat.core.harmonic import compute_phonons
from aiida_mctheat.forces.lammps.library import execute, open_lammps
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.system import system_files

KELVIN, TIMESTEP, STRIDE, STEPS, RUNS = 900, 0.004, 4, 8000, 8
"""The time step is in ps. Each run has so many steps at constant energy, and records the stress after each stride."""
BOX = [[-4, 4, 4], [4, -4, 4], [4, 4, -4]]
BAND = 0.5, 1.5
"""THz, over which η is averaged."""
SIGMA = 0.06
"""THz, of the Gaussian that stands for a sharp line."""
STRAINS = {
    "tetragonal": [np.diag(np.roll([1, -1, 0], k)) / 2 for k in range(3)],
    "shear": [np.roll([[0, 1, 0], [1, 0, 0], [0, 0, 0]], (k, k), (0, 1)) / 2 for k in range(3)],
    "volume": [np.eye(3) / 3],
}
"""Those of each kind are alike in a cubic crystal."""


def measured(crystal: api.Crystal, potential: Potential) -> np.ndarray:
    """(runs, kinds of strain) η in Pa s, from the dynamics of a cubic box."""
    files, lammps, found = system_files(crystal, potential, ["Sr", "O"]), open_lammps("-screen", "none"), []
    Path("structure.data").write_text(files["structure.data"])
    execute(lammps, f"{files['system.lmp']}timestep {TIMESTEP}\nvelocity all create {2 * KELVIN} 1\nfix motion all nve")
    for seed in range(1, RUNS + 1):
        execute(
            lammps,
            f"fix bath all langevin {KELVIN} {KELVIN} 0.5 {seed} zero yes\nrun 1000\nunfix bath\n"
            f"fix record all ave/time {STRIDE} 1 {STRIDE} c_thermo_press[*] file stress\nrun {STEPS}\nunfix record",
        )
        stress = np.loadtxt("stress")[:, 1:][:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]] * si.bar
        found.append([])
        for strains in STRAINS.values():
            series = np.einsum("kab,tab->kt", strains, stress)
            frequencies, powers = signal.periodogram(series, 1 / (STRIDE * TIMESTEP), ("tukey", 0.2))
            found[-1].append(powers[:, (frequencies > BAND[0]) & (frequencies < BAND[1])].mean() / 4 * si.pico)
    return np.array(found) * crystal.volume * si.angstrom**3 / (si.k * KELVIN)


def gaussian(x: np.ndarray) -> np.ndarray:
    """1/THz, at a distance in THz."""
    return np.exp(-((x / SIGMA) ** 2) / 2) / (SIGMA * np.sqrt(2 * np.pi))


def strained(constants: api.ForceConstants, mesh: Mesh, strain: np.ndarray) -> np.ndarray:
    """(points, n, n) the change of Φ(q) by a strain (3, 3), in THz² amu."""
    term, count = constants.terms[3], len(constants.crystal)
    atoms, offsets = term.clusters.atoms, term.clusters.offsets(constants.crystal)
    changes = np.einsum("cijk,ck->cij", term.values, offsets[:, 2] @ strain) * units.EIGENVALUE_TO_THZ2
    cells, which = np.unique(term.clusters.cells[:, 1], axis=0, return_inverse=True)
    blocks = np.zeros((len(cells), count, count, 3, 3))
    np.add.at(blocks, (which, atoms[:, 0], atoms[:, 1]), changes)
    phases = np.exp(2j * np.pi * mesh.coordinates / mesh.shape @ cells.T)
    return np.tensordot(phases, blocks.swapaxes(2, 3), axes=1).reshape(len(mesh), 3 * count, 3 * count)


def predicted(constants: api.ForceConstants, result: api.Conductivity, strain: np.ndarray) -> np.ndarray:
    """(3,) η in Pa s for a strain (3, 3): with sharp lines, with broad ones, and with those that keep their energy."""
    mesh = Mesh.build(tuple(result.meshes[-1]), find_symmetry(constants.crystal))
    phonons, statistics = compute_phonons(constants, mesh), api.Statistics(KELVIN, classical=True)
    legs = phonons.unfold(phonons.scaled_vectors())
    vertices = legs.conj().swapaxes(1, 2) @ strained(constants, mesh, strain) @ legs
    # A line that is much narrower than the mesh can resolve would only add noise.
    frequencies, widths = phonons.frequencies[mesh.star], sum(result.widths.values())[mesh.star] + 1e-3
    second, third, rates = frequencies[:, :, None], frequencies[:, None], widths[:, :, None] + widths[:, None]
    slopes = statistics.occupations(second) * statistics.occupations(third)  # (n₂ − n₃)/(ν₃ − ν₂)
    squares, gaps, energies = np.abs(vertices) ** 2 * slopes, third - second, second * np.eye(phonons.branches)
    times = []
    for frequency in np.linspace(*BAND, 41)[1::2]:
        responses = 1 / (rates - 1j * (frequency - gaps))
        decay = (squares * gaussian(frequency - second - third) * (second + third)).sum() / (2 * frequency)
        sharp, broad = (squares * gaussian(frequency - gaps)).sum(), (squares * responses.real).sum() / np.pi
        weights = slopes * rates * energies
        kept = (weights * responses * vertices.real).sum() ** 2 / (weights * energies * (1 - rates * responses)).sum()
        times.append((decay + np.array([sharp, broad, broad + kept.real / np.pi])) / (8 * len(mesh)))
    return np.mean(times, axis=0) * si.pico * si.k * KELVIN / (constants.crystal.volume * si.angstrom**3)


def main() -> None:
    """Print η of each kind of strain."""
    ions = Path(__file__).resolve().parents[1] / "dynamics" / "ions.py"
    lines = "table linear 2000", [f"{pair[0]} {pair[1]} SrO.table pair{pair}" for pair in ("11", "12", "22")]
    settings = {
        "md": {"supercell": BOX, "timestep": 1000 * TIMESTEP},
        "npt": {"interval": 2},
        "fit": {"cutoffs": [9.0, 7.5, 4.0]},  # a strain weighs each triplet by its length, so all must be there
        "nvt": {"frames": 150},
        "kappa": {
            "mesh": [8, 8, 8],
            "classical": True,
            "scattering": ["3ph", "4ph"],
            "spectra": False,
            "insight": False,
        },
        "sample": {"sampler": "md"},
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        subprocess.run([sys.executable, ions, "SrO", "SrO.table"], check=True)
        forces = api.Forces.from_lammps(*lines, elements=["Sr", "O"])
        (result,) = api.run(bulk("SrO", "rocksalt", a=5.16), forces, KELVIN, settings=settings).results
        box = api.Supercell.build(result.crystal, np.array(BOX)).crystal
        runs = 1e6 * measured(box, Potential.parse(*lines)[0])
    errors = runs.std(axis=0, ddof=1) / np.sqrt(RUNS)
    rows = [
        [name, f"{mean:#.3g} ± {error:.2g}", *1e6 * predicted(result.force_constants, result, strains[0])]
        for (name, strains), mean, error in zip(STRAINS.items(), runs.mean(axis=0), errors, strict=True)
    ]
    print(f"σ_anh is {result.sigma_anh:.2f}")
    print(tabulate(rows, ["η (μPa s)", "dynamics", "sharp", "broad", "with the energy kept"], floatfmt=".3g"))


if __name__ == "__main__":
    main()
