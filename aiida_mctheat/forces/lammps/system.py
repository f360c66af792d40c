"""The input that gives LAMMPS a crystal and a potential."""

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.forces.lammps.potential import Potential


def box_axes(cell: Array) -> tuple[Array, Array]:
    """Split a cell (3, 3) into LAMMPS' lower triangular box and the orthogonal Q with cell = box @ Q."""
    box = np.linalg.cholesky(cell @ cell.T)
    return box, np.linalg.solve(box, cell)


def _data(ideal: Crystal, types: list[str | None], potential: Potential) -> str:
    box, charged = box_axes(ideal.cell)[0], potential.atom_style == "charge"
    lines = [ideal.formula, "", f"{len(ideal)} atoms", f"{len(types)} atom types", ""]
    lines += [f"0 {box[axis, axis]:.12f} {name}lo {name}hi" for axis, name in enumerate("xyz")]
    lines += [f"{box[1, 0]:.12f} {box[2, 0]:.12f} {box[2, 1]:.12f} xy xz yz", "", "Atoms", ""]
    for index, (symbol, (x, y, z)) in enumerate(zip(ideal.symbols, ideal.positions % 1 @ box, strict=True), start=1):
        charge = f" {potential.charges.get(symbol, 0.0)}" if charged else ""
        lines.append(f"{index} {types.index(symbol) + 1}{charge} {x:.12f} {y:.12f} {z:.12f}")
    return "\n".join(lines) + "\n"


def system_files(
    crystal: Crystal, potential: Potential, types: list[str | None], state: str | None = None
) -> dict[str, str]:
    """The script that sets up the potential and the atoms, from the file `state` if it exists, and their data file."""
    # LAMMPS has one mass for each type. Classical positions do not depend on it.
    weights = dict(zip(crystal.symbols, crystal.masses, strict=True))
    fresh = "read_data structure.data"
    lines = [
        f"units {potential.units.name}",
        f"atom_style {potential.atom_style}",
        "atom_modify map array",
        "boundary p p p",
        f'if "$(is_file({state}))" then "read_restart {state}" else "{fresh}"' if state else fresh,
        "neighbor 1.0 bin",
        "neigh_modify every 1 delay 0 check yes",
        *potential.script(),
        *(f"mass {index} {weights.get(name or '', 1.0)}" for index, name in enumerate(types, start=1)),
    ]
    return {"structure.data": _data(crystal, types, potential), "system.lmp": "\n".join(lines) + "\n"}
