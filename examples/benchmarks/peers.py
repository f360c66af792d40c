"""TDEP and phono3py on the reference cases."""

import gzip
import sys
from pathlib import Path

import h5py
import numpy as np
from measure import Cost, run_peer

PHONO3PY = """
import json, sys, time
import phono3py

folder = sys.argv[1]
peer = phono3py.load(f"{folder}/phono3py.yaml", fc2_filename=f"{folder}/fc2.hdf5", fc3_filename=f"{folder}/fc3.hdf5")
start = time.process_time()
peer.mesh_numbers, peer.sigmas = [19, 19, 19], [0.1]
peer.init_phph_interaction()
peer.run_thermal_conductivity(is_LBTE=True, temperatures=[300])
kappa = float(peer.thermal_conductivity.kappa.ravel()[0])
json.dump([time.process_time() - start, kappa], open("result.json", "w"))
"""


def run_tdep(program: Path, words: list[str], case: Path, folder: Path) -> Cost:
    """Run one of TDEP's programs on an unpacked copy of a case."""
    folder.mkdir(parents=True, exist_ok=True)
    for source in case.iterdir():
        data = source.read_bytes()
        (folder / source.name.removesuffix(".gz")).write_bytes(
            gzip.decompress(data) if source.suffix == ".gz" else data
        )
    return run_peer([program, *words], folder)


def tdep_noise(first: Path, second: Path) -> float:
    """The relative sampling noise of TDEP's single-mode κ, from the folders of two runs with different seeds.

    TDEP samples each irreducible point on its own, so the differences at each give a term of the variance.
    """
    parts = []
    for folder in (first, second):
        with h5py.File(folder / "outfile.thermal_conductivity_grid.hdf5") as file:
            carried = file["harmonic_heat_capacity"][()] * (file["group_velocities"][()] ** 2).sum(axis=-1)
            frequencies = file["frequencies"][()]
            stars = np.unique(np.round(frequencies / frequencies.max(), 7), axis=0, return_inverse=True)[1]
            parts.append(np.bincount(stars, (carried * file["lifetimes"][()]).sum(axis=1)))
    return float(np.sqrt(((parts[0] - parts[1]) ** 2).sum() / 2) / np.mean(parts, axis=0).sum())


def run_phono3py(case: Path, folder: Path) -> None:
    """Solve silicon directly on a 19³ mesh. `result.json` gets the CPU seconds after loading, and κ_xx."""
    folder.mkdir(parents=True, exist_ok=True)
    run_peer([sys.executable, "-c", PHONO3PY, case], folder)
