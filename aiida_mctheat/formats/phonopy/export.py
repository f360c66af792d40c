"""Our force constants for phonopy and phono3py: as their files, or as a live `Phonopy`."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from aiida_mctheat.core import Array, MctheatError, warn
from aiida_mctheat.core.crystal import Supercell, conventional_matrix, primitive
from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.ifc.periodic import fold, holding_supercell
from aiida_mctheat.core.units import COULOMB
from aiida_mctheat.formats.phonopy.constants import DATASETS, full_text, phonopy_supercell
from aiida_mctheat.formats.phonopy.yaml import cell_yaml, write_yaml
from aiida_mctheat.formats.writing import new_hdf5, write_lines

if TYPE_CHECKING:
    from phonopy import Phonopy


def _choose_cells(constants: ForceConstants, orders: list[int]) -> tuple[Supercell, dict[int, Array]]:
    """phonopy's unit cell, ours or the conventional one as suits the first order, and each order's repeats (3,)."""
    crystal = constants.crystal
    bases = [np.eye(3, dtype=int)]
    if not crystal.is_sheet and len(primitive(crystal)[0]) == len(crystal):
        matrix = conventional_matrix(crystal)
        bases.append(matrix * round(np.sign(np.linalg.det(matrix))))
    repeats = {}
    for order in orders:
        index, repeats[order] = holding_supercell(constants, order, bases)
        bases = [bases[index]]
    return Supercell.build(crystal, bases[0]), repeats


def to_phonopy(constants: ForceConstants) -> "Phonopy":
    """Hand the second order to phonopy, which the extra `phonopy` installs.

    Args:
        constants: of any orders. Those above the second are not used.

    Returns:
        A `phonopy.Phonopy` in eV, Å and THz, with the masses, any magnetic moments, and any Born charges as its
        `nac_params`. Its primitive cell is that of `constants`, so reduced wavevectors mean the same in both. Its
        supercell is the smallest that holds the second order whole.
    """
    try:
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms
    except ImportError:
        raise MctheatError("phonopy is not installed: install aiida-mctheat[phonopy]") from None
    block, repeats = _choose_cells(constants, [2])
    unit, supercell = block.crystal, phonopy_supercell(block, repeats[2])
    moments = unit.magnetic_moments if unit.is_magnetic else None
    atoms = PhonopyAtoms(
        unit.symbols, cell=unit.cell, scaled_positions=unit.positions, masses=unit.masses, magnetic_moments=moments
    )
    phonon = Phonopy(atoms, np.diag(repeats[2]), primitive_matrix=np.linalg.inv(block.matrix).T)
    phonon.force_constants = fold(constants, 2, supercell)
    if dipoles := constants.dipoles:
        phonon.nac_params = {"born": dipoles.charges, "dielectric": dipoles.dielectric, "factor": COULOMB}
    return phonon


def write_force_constants(folder: Path, constants: ForceConstants) -> None:
    """Write `phono3py.yaml`, `fc2.hdf5` and `fc3.hdf5`, and for phonopy `phonopy.yaml` and `FORCE_CONSTANTS`."""
    crystal, dipoles = constants.crystal, constants.dipoles
    if 4 in constants.terms:
        warn("phono3py's conductivity has no fourth order, so it is left out")
    if crystal.mass_variances is not None:
        warn(f"phono3py's files have no mass variances: give it --mv '{' '.join(map(str, crystal.mass_variances))}'")
    block, repeats = _choose_cells(constants, [3, 2] if 3 in constants.terms else [2])
    supercells = {order: phonopy_supercell(block, each) for order, each in repeats.items()}
    for order, supercell in supercells.items():
        values = fold(constants, order, supercell)
        with new_hdf5(folder / f"fc{order}.hdf5") as file:
            file.create_dataset(DATASETS[order], data=values, compression="gzip")
            file["p2s_map"] = supercell.first_sites
    write_lines(folder / "FORCE_CONSTANTS", full_text(supercells[2], values))

    shared: dict[str, object] = {
        "physical_unit": {"atomic_mass": "AMU", "length": "angstrom", "force_constants": "eV/angstrom^2"},
        "primitive_matrix": np.linalg.inv(block.matrix).T.tolist(),
        "primitive_cell": cell_yaml(crystal),
        "unit_cell": cell_yaml(block.crystal),
    }
    if dipoles:
        shared["nac"] = {
            "born_effective_charge": dipoles.charges.tolist(),
            "dielectric_constant": dipoles.dielectric.tolist(),
            "unit_conversion_factor": COULOMB,
        }

    def cells(order: int, name: str = "supercell") -> dict[str, object]:
        return {f"{name}_matrix": np.diag(repeats[order]).tolist(), name: cell_yaml(supercells[order].crystal)}

    write_yaml(folder, "phonopy", shared | cells(2))
    if 3 in supercells:
        write_yaml(folder, "phono3py", shared | cells(3) | cells(2, "phonon_supercell"))
