"""κ by `--sampler displacements`, against phono3py's own relaxed cell, displacements and sums with the same forces.

python displacements.py
"""

import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lammpslib import LAMMPSlib
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from phono3py import Phono3py
from phonopy.structure.atoms import PhonopyAtoms
from tabulate import tabulate

from aiida_mctheat import api

CASES = [
    (bulk("Si"), ("tersoff", "* * Si.tersoff Si"), [[-2, 2, 2], [2, -2, 2], [2, 2, -2]], [9, 9, 9], 0.1),
    (bulk("Cu"), None, [[-2, 2, 2], [2, -2, 2], [2, 2, -2]], [11, 11, 11], 0.1),
    (bulk("GaN", "wurtzite", a=3.19, c=5.19), ("sw", "* * GaN.sw Ga N"), np.diag([3, 3, 2]).tolist(), [7, 7, 5], 0.3),
]
"""The crystal, its LAMMPS potential or else EMT, the supercell, the mesh, and the Gaussians' width in THz."""


def ours(atoms: Atoms, potential: tuple | None, supercell: list, mesh: list, sigma: float) -> dict:
    """The summary at 300 K."""
    kappa = {"mesh": mesh, "mc3": mesh, "sigma": sigma, "scattering": ["3ph"]}
    settings = {"sample": {"sampler": "displacements", "supercell": supercell}, "kappa": kappa}
    forces = api.Forces.from_lammps(*potential) if potential else EMT()
    return api.run(atoms, forces, [300], "fast", settings).summaries[0]


def theirs(atoms: Atoms, potential: tuple | None, supercell: list, mesh: list, sigma: float, folder: Path) -> tuple:
    """The diagonal of κ at 300 K in the relaxation-time approximation, and the number of displaced cells."""
    atoms.calc = calculator = EMT()
    if potential:
        api.Forces.from_lammps(*potential).to_folder(folder)
        lines = [f"pair_style {potential[0]}", f"pair_coeff {potential[1].replace('* * ', f'* * {folder}/')}"]
        types = {element: number for number, element in enumerate(potential[1].split()[3:], start=1)}
        atoms.calc = calculator = LAMMPSlib(lmpcmds=lines, atom_types=types, keep_alive=True)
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
            found, (wanted, calls) = ours(*case), theirs(*case, Path(scratch))
        rows.append(
            [found["formula"], *np.diagonal(found["kappa_sma"])[::2], *wanted[::2], found["force_calls"], calls]
        )
    print(tabulate(rows, ["", "xx", "zz", "phono3py xx", "zz", "calls", "phono3py's"], floatfmt=".5g"))
