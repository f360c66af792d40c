"""Other codes' files, written by those codes where they are Python, and else by hand from their manuals."""

import itertools

import ase.io
import h5py
import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr, Rydberg
from phono3py import Phono3py
from phono3py.file_IO import write_FORCES_FC2, write_FORCES_FC3
from phonopy import Phonopy
from phonopy.file_IO import write_FORCE_CONSTANTS, write_FORCE_SETS
from phonopy.structure.atoms import PhonopyAtoms

from aiida_mctheat import api


def arrays(samples):
    displacements, forces = map(np.concatenate, zip(*samples.chunks(), strict=True))
    return displacements - displacements.mean(axis=1, keepdims=True), forces


def images(samples):
    """The frames as ASE's atoms with forces."""
    frames = []
    for move, forces in zip(*arrays(samples), strict=True):
        atoms = samples.supercell.crystal.to_atoms()
        atoms.positions += move
        atoms.arrays["forces"] = forces
        frames.append(atoms)
    return frames


def write_ase(path, frames):
    frames = [atoms.copy() for atoms in frames]
    for atoms in frames:
        atoms.calc = SinglePointCalculator(atoms, forces=atoms.arrays.pop("forces"), energy=0.0)
    ase.io.write(path, frames)


def numbers(values):
    return " ".join(f"{value:.12E}" for value in np.ravel(values))


def write_dump(path, frames, columns="x y z", named=True, seed=0):
    """In LAMMPS' axes, and in another order in each frame."""
    rng, lines = np.random.default_rng(seed), []
    for step, atoms in enumerate(frames):
        box = np.linalg.cholesky(atoms.cell[:] @ atoms.cell[:].T)
        scaled, turn = atoms.get_scaled_positions(wrap=False), np.linalg.solve(atoms.cell[:], box)
        xy, xz, yz = box[1, 0], box[2, 0], box[2, 1]
        tilts = [0, xy, xz, xy + xz]
        bounds = [min(tilts), box[0, 0] + max(tilts), xy], [min(0, yz), box[1, 1] + max(0, yz), xz], [0, box[2, 2], yz]
        lines += ["ITEM: TIMESTEP", str(10 * step), "ITEM: NUMBER OF ATOMS", str(len(atoms))]
        lines += ["ITEM: BOX BOUNDS xy xz yz pp pp pp", *map(numbers, bounds)]
        lines += [f"ITEM: ATOMS id type {'element ' * named}{columns} fx fy fz"]
        types = np.unique(atoms.numbers, return_inverse=True)[1] + 1
        table = np.hstack([scaled if "s" in columns else scaled @ box, atoms.arrays["forces"] @ turn])
        lines += [
            f"{i + 1} {types[i]} {atoms.symbols[i] * named} {numbers(table[i])}" for i in rng.permutation(len(atoms))
        ]
    path.write_text("\n".join(lines) + "\n")


def write_vasprun(path, frames, energies=(-1.0, -1.0), learned=()):
    """Each step has these electronic `energies`, of which three are allowed, unless it is one of the `learned`."""

    def table(name, values):
        return [f'<varray name="{name}" >', *(f"<v> {numbers(row)} </v>" for row in values), "</varray>"]

    def structure(atoms, name=""):
        places = table("positions", atoms.get_scaled_positions())
        return [
            f"<structure{name}>",
            "<crystal>",
            *table("basis", atoms.cell[:]),
            "</crystal>",
            *places,
            "</structure>",
        ]

    lines = [
        '<?xml version="1.0" encoding="ISO-8859-1"?>',
        "<modeling>",
        '<parameters><i name="EDIFF">1e-6</i><i type="int" name="NELM">3</i></parameters>',
        "<atominfo>",
        '<array name="atoms" >',
        "<set>",
    ]
    lines += [f"<rc><c>{symbol:2}</c><c>   1</c></rc>" for symbol in frames[0].symbols]
    lines += ["</set>", "</array>", "</atominfo>", *structure(frames[-1], ' name="initialpos"')]
    for index, atoms in enumerate(frames):
        loop = [f'<scstep><energy><i name="e_fr_energy">{energy}</i></energy></scstep>' for energy in energies]
        step = [*structure(atoms), *table("forces", atoms.arrays["forces"])]
        lines += step if index in learned else ["<calculation>", *loop, *step, "</calculation>"]
    path.write_text("\n".join([*lines, *structure(frames[-1], ' name="finalpos"'), "</modeling>", ""]))


def write_outcar(path, frames, learned=()):
    """With any `learned` steps, each of the others starts with a wrong prediction of the force field."""
    kinds = [(symbol, len(list(same))) for symbol, same in itertools.groupby(frames[0].symbols)]
    lines = [" vasp.6.3.0", *(f" POTCAR:    PAW_PBE {symbol}_d 06Sep2000" for symbol, _ in 2 * kinds)]
    lines.append("   ions per type = " + " ".join(str(count) for _, count in kinds))
    for index, atoms in enumerate(frames):
        blocks = [(" (ML)", 1)] if index in learned else [(" (ML)", 0.5), ("", 1)] if learned else [("", 1)]
        for mark, scale in blocks:
            lines.append("      direct lattice vectors                 reciprocal lattice vectors")
            lines += ["".join(f"{x:13.9f}" for x in row) for row in np.hstack([atoms.cell, atoms.cell.reciprocal()])]
            lines += [f" POSITION{'':39}TOTAL-FORCE (eV/Angst){mark}", " " + "-" * 83]
            lines += map(numbers, np.hstack([atoms.positions, scale * atoms.arrays["forces"]]))
            lines.append(" " + "-" * 83)
    path.write_text("\n".join([*lines, " General timing and accounting informations for this job:", ""]))


def write_simulation(path, samples):
    """TDEP's `pack_simulation`."""
    displacements, forces = arrays(samples)
    cells = {"unitcell": samples.supercell.unit, "supercell": samples.supercell.crystal}
    with h5py.File(path, "w") as file:
        file.attrs.update(temperature_thermostat=[300.0], is_simulation_alloy=[0])
        file["positions"] = cells["supercell"].positions + displacements @ np.linalg.inv(cells["supercell"].cell)
        file["forces"] = forces
        for name, crystal in cells.items():
            file[f"{name}_latticevectors"], file[f"{name}_positions"] = crystal.cell, crystal.positions
            file[f"{name}_atomic_numbers"] = crystal.numbers


def _espresso_table(constants, repeats):
    term, values = constants.terms[2], np.zeros((*[len(constants.crystal)] * 2, *repeats, 3, 3))
    cells = -term.clusters.cells[:, 1] % repeats
    np.add.at(values, (*term.clusters.atoms.T, *cells.T), term.values * Bohr**2 / Rydberg)
    return values


def write_espresso_xml(path, constants, repeats):
    """The XML of `q2r.x` for a polar crystal, in which each atom is a species."""

    def tag(name, *content, keys=""):
        return "\n".join([f"<{name}{keys}>", *map(str, content), f"</{name}>"])

    def matrix(name, values):
        return tag(name, *map(numbers, values.T))

    crystal, dipoles, values = constants.crystal, constants.dipoles, _espresso_table(constants, repeats)
    length, atoms = 2 * np.pi / dipoles.split, range(1, len(crystal) + 1)
    counts = {"NUMBER_OF_TYPES": len(atoms), "NUMBER_OF_ATOMS": len(atoms), "BRAVAIS_LATTICE_INDEX": 0}
    geometry = [f"<{name}>{count}</{name}>" for name, count in {**counts, "SPIN_COMPONENTS": 1}.items()]
    geometry += [tag("CELL_DIMENSIONS", f"{length / Bohr} 0 0 0 0 0"), matrix("AT", crystal.cell.T / length)]
    geometry += [matrix("BG", np.linalg.inv(crystal.cell) * length)]
    geometry += [f"<UNIT_CELL_VOLUME_AU>{abs(np.linalg.det(crystal.cell / Bohr))}</UNIT_CELL_VOLUME_AU>"]
    for i, symbol, mass in zip(atoms, crystal.symbols, crystal.masses, strict=True):
        geometry += [f"<TYPE_NAME.{i}>{symbol}</TYPE_NAME.{i}>", f"<MASS.{i}>{mass}</MASS.{i}>"]
    for i, symbol, place in zip(atoms, crystal.symbols, crystal.cartesian / length, strict=True):
        geometry.append(f'<ATOM.{i} SPECIES="{symbol}" INDEX="{i}" TAU="{numbers(place)}"/>')
    polar = (
        matrix("EPSILON", dipoles.dielectric),
        tag("ZSTAR", *(matrix(f"Z_AT_.{i}", dipoles.charges[i - 1]) for i in atoms)),
    )
    blocks = [
        tag(f"s_s1_m1_m2_m3.{i + 1}.{j + 1}.{x + 1}.{y + 1}.{z + 1}", matrix("IFC", values[i, j, x, y, z]))
        for i, j, z, y, x in np.ndindex(len(atoms), len(atoms), *repeats[::-1])
    ]
    parts = [
        tag("GEOMETRY_INFO", *geometry, "<NUMBER_OF_Q>1</NUMBER_OF_Q>"),
        tag("DIELECTRIC_PROPERTIES", *polar, keys=' epsil="true" zstar="true" raman="false"'),
        tag("INTERATOMIC_FORCE_CONSTANTS", tag("MESH_NQ1_NQ2_NQ3", " ".join(map(str, repeats))), *blocks),
    ]
    path.write_text(f'<?xml version="1.0" encoding="UTF-8"?>\n{tag("Root", *parts)}\n')


def write_espresso(path, constants, repeats):
    """`q2r.x`, with ibrav = 0: the first atom of a pair is in the cell that the line names."""
    crystal, dipoles = constants.crystal, constants.dipoles
    length = 2 * np.pi / dipoles.split if dipoles else 5.0
    lines = [
        f"{len(crystal)} {len(crystal)} 0 {length / Bohr:.10f} 0.0 0.0 0.0 0.0 0.0",
        *map(numbers, crystal.cell / length),
    ]
    lines += [f"{i + 1} '{symbol:3}' {911.444243 * crystal.masses[i]:.9f}" for i, symbol in enumerate(crystal.symbols)]
    lines += [f"{i + 1} {i + 1} {numbers(place / length)}" for i, place in enumerate(crystal.cartesian)]
    lines += [" T", *map(numbers, dipoles.dielectric)] if dipoles else [" F"]
    for atom, charges in enumerate(dipoles.charges if dipoles else ()):
        lines += [str(atom + 1), *map(numbers, charges)]
    values = _espresso_table(constants, repeats)
    lines.append(" ".join(map(str, repeats)))
    for a, b, i, j in itertools.product(range(3), range(3), range(len(crystal)), range(len(crystal))):
        lines.append(f"{a + 1} {b + 1} {i + 1} {j + 1}")
        lines += [
            f"{x + 1} {y + 1} {z + 1} {values[i, j, x, y, z, a, b]:.11E}" for z, y, x in np.ndindex(*repeats[::-1])
        ]
    path.write_text("\n".join(lines) + "\n")


def _forces(model, large, moves, length=1.0):
    supercell = api.Supercell.match(
        model.crystal, api.Crystal.of(length * large.cell, large.scaled_positions, large.numbers)
    )
    return model.forces(supercell, length * np.array(moves))


def _cell(crystal, length=1.0):
    return PhonopyAtoms(
        crystal.symbols, cell=crystal.cell / length, scaled_positions=crystal.positions, masses=crystal.masses
    )


def write_phonopy(folder, model, kind):
    """Second order from Quantum ESPRESSO, in its units: as `sets`, `random`, `text`, `compact` or `within` the YAML."""
    peer = Phonopy(_cell(model.crystal, Bohr), [3, 3, 3], primitive_matrix=np.eye(3), calculator="qe")
    peer.generate_displacements(
        is_plusminus=True, **({"number_of_snapshots": 2, "random_seed": 1} if kind == "random" else {})
    )
    moves = [cell.positions - peer.supercell.positions for cell in peer.supercells_with_displacements]
    peer.save(folder / "phonopy_disp.yaml")
    peer.forces = _forces(model, peer.supercell, moves, Bohr) * Bohr / Rydberg
    if kind in ("sets", "random"):
        return write_FORCE_SETS(peer.dataset, folder / "FORCE_SETS")
    peer.produce_force_constants(calculate_full_force_constants=kind == "text")
    if kind == "within":
        return peer.save(folder / "phonopy_params.yaml", settings={"force_constants": True, "force_sets": False})
    return write_FORCE_CONSTANTS(peer.force_constants, folder / "FORCE_CONSTANTS", peer.primitive.p2s_map)


def write_phono3py(folder, model, within):
    """Finite displacements in two supercells, with their forces `within` the YAML file or in files of their own."""
    peer = Phono3py(_cell(model.crystal), [2, 2, 2], primitive_matrix=np.eye(3), phonon_supercell_matrix=[3, 3, 3])
    peer.generate_displacements()
    peer.generate_fc2_displacements(is_plusminus=True)
    if not within:
        peer.save(folder / "phono3py_disp.yaml")
    moves = [cell.positions - peer.supercell.positions for cell in peer.supercells_with_displacements]
    peer.forces = _forces(model, peer.supercell, moves)
    peer.phonon_forces = _forces(model, peer.phonon_supercell, peer.phonon_displacements)
    if within:
        return peer.save(folder / "phono3py_params.yaml")
    write_FORCES_FC2(peer.phonon_dataset, filename=folder / "FORCES_FC2")
    return write_FORCES_FC3(peer.dataset, filename=folder / "FORCES_FC3")
