"""TDEP, phono3py and FourPhonon on the reference cases."""

import gzip
import json
import re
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
PHONO3PY_POINTS = """
import json, os, sys, time
import numpy as np
import phono3py
from phonopy.phonon.grid import get_ir_grid_points

source, mesh, count = sys.argv[1], list(map(int, sys.argv[2:5])), 6
if os.path.isdir(source):
    os.chdir(source)
    peer = phono3py.load("phono3py.yaml", fc2_filename="fc2.hdf5", fc3_filename="fc3.hdf5")
else:
    peer = phono3py.load(source)
peer.mesh_numbers = mesh
peer.init_phph_interaction()
peer.run_phonon_solver()
points = peer.grid.grg2bzg[get_ir_grid_points(peer.grid)[0]]


def seconds(chosen):
    start = time.process_time()
    peer.run_thermal_conductivity(temperatures=[300], is_isotope=True, grid_points=chosen)
    return time.process_time() - start


chosen = np.random.default_rng(0).choice(points[1:], count + 1, replace=False)
one, all_chosen = seconds(chosen[:1]), seconds(chosen)
json.dump((all_chosen - one) / count * len(points), open(sys.argv[5], "w"))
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
    run_peer([sys.executable, "-c", PHONO3PY, case], folder)


def extrapolate_phono3py(source: Path, mesh: tuple[int, int, int], folder: Path) -> float:
    """CPU seconds of the relaxation times on a mesh, with tetrahedra, from those of six random irreducible points.

    Loading and the harmonic phonons are left out, and so is the full solution, which would not fit in memory.
    """
    run_peer([sys.executable, "-c", PHONO3PY_POINTS, source, *mesh, folder / "result.json"], folder)
    return float(json.loads((folder / "result.json").read_text()))


def run_fourphonon(program: Path, folder: Path) -> tuple[Cost, float]:
    """Solve our export in a folder on 9³ at 1000 K, with sampled quartets and no isotopes. Returns κ_xx too."""
    control = (folder / "CONTROL").read_text()
    samples = "num_sample_process_4ph=20000, num_sample_process_4ph_phase_space=20000"
    for name, line in {
        r"ngrid\(:\)": "ngrid(:)=9 9 9",
        "T": "T=1000",
        "scalebroad": f"scalebroad=0.5, {samples}",
        "autoisotopes": "autoisotopes=.false., isotopes=.false.",
    }.items():
        control = re.sub(rf"(?m)^  {name}=.*", f"  {line},", control)
    (folder / "CONTROL").write_text(control)
    return run_peer([program], folder), float(np.loadtxt(folder / "BTE.KappaTensorVsT_CONV")[1])
