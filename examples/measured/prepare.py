"""Write the structures of the benchmark, and their Born charges from `mctheat born`. Finished crystals are skipped.

python prepare.py FOLDER [JOBS]
"""

import gzip
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path

from ase import Atoms
from ase.build import bulk
from ase.formula import Formula

LATTICES = {
    "rocksalt": "LiH 4.083 LiF 4.027 LiBr 5.501 NaCl 5.640 NaBr 5.977 NaI 6.473 KF 5.347 KI 7.066 RbF 5.652 RbCl 6.581 "
    "RbBr 6.889 RbI 7.342 AgBr 5.774 MgO 4.212 SrO 5.160 BaO 5.539",
    "cesiumchloride": "CsCl 4.123 CsBr 4.295 CsI 4.567",
    "zincblende": "AlAs 5.661 InAs 6.058 ZnS 5.409 ZnTe 6.103 CuCl 5.416 CuBr 5.691 CuI 6.050",
    "fluorite": "CaF2 5.463 SrF2 5.800 CdF2 5.388 SrCl2 6.977",
    "perovskite": "KMgF3 3.989 KZnF3 4.055 SrTiO3 3.905",
}
"""The cubic lattice constant at room temperature, in Å."""
ABINIT = {
    "ecut": 16,
    # PBE closes the gap of InAs at Γ, which these shifted meshes avoid.
    "metal": False,
    "variables": {
        # Abinit chooses the shifted k-mesh whose supercell is 26 bohr wide.
        **{"ngkpt": None, "nshiftk": None, "shiftk": None, "kptrlen": 26},
        **{"tolvrs1": 1e-11, "tolwfr2": 1e-10, "tolvrs3": 1e-4},
    },
}


def build(formula: str, structure: str, a: float) -> Atoms:
    """The primitive cell, for a lattice constant in Å."""
    if structure != "perovskite":
        return bulk(formula, structure, a=a)
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    return Atoms(formula, scaled_positions=sites, cell=[a, a, a], pbc=True)


def add_charges(structure: Path) -> None:
    """Put NAME.born beside a structure, with the PBE PAW sets of the package gpaw-data."""
    if (target := structure.with_suffix(".born")).exists():
        return
    sets, started = {element: f"{element}.xml" for element in Formula(structure.stem).count()}, time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        for element, name in sets.items():
            packed = (files("gpaw_data") / "setups" / f"{element}.PBE.gz").read_bytes()
            Path(folder, name).write_bytes(gzip.decompress(packed))
        Path(folder, "abinit.json").write_text(json.dumps({"pseudopotentials": sets, **ABINIT}))
        command = ["mctheat", "born", str(structure), "--settings", "abinit.json", "--json", "-"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        print(f"{structure.stem} gets no Born charges. {done.stderr.strip().splitlines()[-1]}", flush=True)
    else:
        target.write_text(json.dumps({**json.loads(done.stdout), "seconds": round(time.monotonic() - started)}))
        print(f"{structure.stem} has its Born charges", flush=True)


def main(folder: str, jobs: str = "1") -> None:
    """Fill the folder."""
    paths = []
    Path(folder).mkdir(exist_ok=True)
    for structure, line in LATTICES.items():
        words = line.split()
        for formula, a in zip(words[::2], words[1::2], strict=True):
            paths.append(Path(folder, f"{formula}.vasp").resolve())
            build(formula, structure, float(a)).write(paths[-1])
    with ThreadPoolExecutor(int(jobs)) as pool:
        list(pool.map(add_charges, reversed(paths)))  # the largest cells first


if __name__ == "__main__":
    main(*sys.argv[1:])
