"""κ by `--sampler displacements`, against phono3py's own relaxed cell, displacements and sums with the same forces.

python displacements.py
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from phono3py import Phono3py
from phonopy.structure.atoms import PhonopyAtoms
from tabulate import tabulate

from aiida_mctheat.forces.lammps.library import make_calculator
from aiida_mctheat.forces.lammps.potential import Potential

CASES = [
    (bulk("Si"), ("tersoff", "* * Si.tersoff Si"), [[-2, 2, 2], [2, -2, 2], [2, 2, -2]], [9, 9, 9], 0.1),
    (bulk("Cu"), None, [[-2, 2, 2], [2, -2, 2], [2, 2, -2]], [11, 11, 11], 0.1),
    (bulk("GaN", "wurtzite", a=3.19, c=5.19), ("sw", "* * GaN.sw Ga N"), np.diag([3, 3, 2]).tolist(), [7, 7, 5], 0.3),
]
"""The crystal, its LAMMPS potential or else EMT, the supercell, the mesh, and the Gaussians' width in THz."""


def ours(atoms: Atoms, potential: tuple | None, supercell: list, mesh: list, sigma: float, folder: Path) -> dict:
    """The results at 300 K."""
    atoms.write(folder / "POSCAR")
    kappa = {"mesh": mesh, "mc3": mesh, "sigma": sigma, "scattering": ["3ph"]}
    (folder / "settings.json").write_text(json.dumps({"sample": {"supercell": supercell}, "kappa": kappa}))
    words = ["POSCAR", "--temperatures", "300", "--protocol", "fast", "--settings", "settings.json", "--json", "-"]
    if potential:
        words += ["--pair-style", potential[0], "--pair-coeff", potential[1]]
    else:
        words += ["--calculator", "ase.calculators.emt.EMT"]
    output = subprocess.check_output(["mctheat", "run", *words, "--sampler", "displacements"], cwd=folder)
    return json.loads(output)["results"][0]


def theirs(atoms: Atoms, potential: tuple | None, supercell: list, mesh: list, sigma: float, folder: Path) -> tuple:
    """The diagonal of κ at 300 K in the relaxation-time approximation, and the number of displaced cells."""
    atoms.calc = calculator = EMT()
    if potential:
        parsed, files = Potential.parse(*potential, (), None)
        for name, path in files.items():
            (folder / name).symlink_to(path)
        atoms.calc = calculator = make_calculator(parsed, folder, list(dict.fromkeys(atoms.symbols)))
    BFGS(FrechetCellFilter(atoms), logfile=None).run(1e-5)
    cell = PhonopyAtoms(atoms.get_chemical_symbols(), cell=atoms.cell[:], scaled_positions=atoms.get_scaled_positions())
    peer = Phono3py(cell, np.transpose(supercell), primitive_matrix=np.eye(3))
    peer.generate_displacements(distance=0.01)
    cells = (Atoms(s.symbols, s.positions, cell=s.cell, pbc=True) for s in peer.supercells_with_displacements)
    peer.forces = np.array([calculator.get_forces(each) for each in cells])
    peer.produce_fc3()
    peer.symmetrize_fc3()
    peer.symmetrize_fc2()
    peer.mesh_numbers, peer.sigmas = mesh, [sigma]
    peer.init_phph_interaction()
    peer.run_thermal_conductivity(temperatures=[300])
    return peer.thermal_conductivity.kappa.ravel()[:3], len(peer.forces)


if __name__ == "__main__":
    rows = []
    for case in CASES:
        with tempfile.TemporaryDirectory() as scratch:
            found, (wanted, calls) = ours(*case, Path(scratch)), theirs(*case, Path(scratch))
        rows.append(
            [found["formula"], *np.diagonal(found["kappa_sma"])[::2], *wanted[::2], found["force_calls"], calls]
        )
    print(tabulate(rows, ["", "xx", "zz", "phono3py xx", "zz", "calls", "phono3py's"], floatfmt=".5g"))
