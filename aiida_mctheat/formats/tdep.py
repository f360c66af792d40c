"""Folders in TDEP's format: frames and force constants, in Å and eV."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_mctheat.core import Array, FormatError, warn
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.files import naming, write_file
from aiida_mctheat.core.ifc import BornCharges, Clusters, Dipoles, ForceConstants, Samples, Term, frame_slices
from aiida_mctheat.core.units import BOHR
from aiida_mctheat.formats.born import read_born
from aiida_mctheat.formats.hdf5 import load, open_hdf5
from aiida_mctheat.formats.inventory import Inventory, laid_out
from aiida_mctheat.formats.lines import FARTHEST_CELL, LARGEST_COUNT, Lines, blaming, open_lines
from aiida_mctheat.formats.record import Format, Rank, Reader, named
from aiida_mctheat.formats.structure import read_structure, write_poscar
from aiida_mctheat.formats.text import find_file, folder_of, require_file
from aiida_mctheat.formats.writing import rows_text, write_lines

CONSTANTS = {2: "forceconstant", 3: "forceconstant_thirdorder", 4: "forceconstant_fourthorder"}
POLAR = 3  # The one kind of polar block that TDEP still reads: the reciprocal half of an Ewald sum, as ours is.


def _with_isotopes(crystal: Crystal, folder: Path) -> Crystal:
    """`infile.isotopes` has, for each atom, a count and then that many lines of a share and a mass."""
    if not (path := find_file(folder, "infile.isotopes")):
        return crystal
    masses, variances = np.zeros((2, len(crystal)))
    with open_lines(path) as lines:
        for atom in range(len(crystal)):
            block = lines.take(lines.integer(f"the number of isotopes of atom {atom + 1}", 1, 1000), "the isotopes")
            shares, weights = block.numbers(2, "a share and a mass").T
            if shares.min() < 0 or not shares.any() or weights.min() <= 0:
                raise block.error(0, "the shares must not be negative or all zero, and the masses must be positive")
            masses[atom] = np.average(weights, weights=shares)
            variances[atom] = np.average((weights / masses[atom] - 1) ** 2, weights=shares)
        lines.expect_end(f"the {len(crystal)} atoms of the cell")
    return replace(crystal, masses=masses, mass_variances=variances)


def _wrapped(crystal: Crystal) -> tuple[Crystal, Array]:
    """TDEP wraps the atoms as it reads them, and its lattice vectors refer to those. Also what is taken off them."""
    shifts = np.floor(crystal.positions + 1e-10).astype(int)
    return replace(crystal, positions=crystal.positions - shifts), shifts


def _cell(folder: Path, name: str) -> Crystal:
    return read_structure(require_file(folder, f"infile.{name}"), "vasp")


def _match(unit: Crystal, large: Crystal, folder: Path) -> tuple[Supercell, BornCharges | None]:
    with blaming(f"{folder}: the supercell does not match the unit cell"):
        supercell = Supercell.match(_with_isotopes(unit, folder), large)
    path = find_file(folder, "infile.lotosplitting")
    return supercell, read_born(path, unit) if path else None


def _packed(source: Path) -> Path | None:
    """The HDF5 file of frames, if there is one. `pack_simulation` leaves an `outfile`, for which the text may stand."""
    if not source.is_dir():
        return source if "hdf5" in source.name.lower() else None
    fresh = None if find_file(source, "infile.forces") else find_file(source, "outfile.sim.hdf5")
    return find_file(source, "infile.sim.hdf5") or fresh


def read_samples(source: Path) -> Samples:
    """Open `infile.sim.hdf5`, or else `infile.meta`, `positions` and `forces`. Frames are read as they are used."""
    if packed := _packed(source):
        return _read_simulation(packed)
    folder = folder_of(source)
    supercell, born = _match(_cell(folder, "ucposcar"), _cell(folder, "ssposcar"), folder)
    sites = len(supercell)
    with open_lines(require_file(folder, "infile.meta")) as lines:
        lines.integer("the number of atoms in infile.ssposcar", sites, sites)
        frames = lines.integer("the number of frames", 1, LARGEST_COUNT)
        rest = lines.up_to(2)
    temperature = float(rest.numbers(1, "the time step and the temperature")[1, 0]) if len(rest.lines) == 2 else 0.0
    paths = require_file(folder, "infile.positions"), require_file(folder, "infile.forces")

    def vectors(path: Path) -> Iterator[Array]:
        with open_lines(path) as lines:
            for part in frame_slices(frames, sites):
                what = f"frames {part.start + 1} to {part.stop} of the {frames} that infile.meta announces"
                yield lines.take((part.stop - part.start) * sites, what).numbers(3, "a vector").reshape(-1, sites, 3)
            if lines.up_to(1).lines:
                warn(f"{path.name} goes on after the {frames} frames that infile.meta announces: the rest is not used")

    def chunks() -> Iterator[tuple[Array, Array]]:
        for positions, forces in zip(*map(vectors, paths), strict=True):
            yield supercell.displacements(positions), forces

    return Samples(supercell, frames, chunks, temperature if temperature > 0 else None, born)


def _read_simulation(path: Path) -> Samples:
    """The file of `pack_simulation`. As in TDEP, the POSCAR files beside it go before the cells within it."""
    folder = path.parent
    with open_hdf5(path) as file, blaming(path):
        if np.any(file.attrs.get("is_simulation_alloy", 0)):
            raise FormatError(f"{path} is of an alloy; only ordered crystals can be treated")
        if find_file(folder, "infile.ucposcar") and find_file(folder, "infile.ssposcar"):
            unit, large = _cell(folder, "ucposcar"), _cell(folder, "ssposcar")
        else:
            parts = "latticevectors", "positions", "atomic_numbers"
            unit = Crystal.of(*(load(file[f"unitcell_{part}"]) for part in parts))
            large = Crystal.of(*(load(file[f"supercell_{part}"]) for part in parts))
        supercell, born = _match(unit, large, folder)
        if not born and "born_effective_charges" in file and (charges := load(file["born_effective_charges"])).any():
            born = BornCharges(unit, charges, load(file["dielectric_tensor"]))
        frames = len(file["forces"])
        alike = file["forces"].shape == file["positions"].shape == (frames, len(supercell), 3)
        if not (alike and 0 < frames <= LARGEST_COUNT):
            raise FormatError(f"{path}: its forces, {file['forces'].shape}, do not fit its positions or the supercell")
        temperature = float(np.ravel(file.attrs.get("temperature_thermostat", 0.0))[0])

    def chunks() -> Iterator[tuple[Array, Array]]:
        with open_hdf5(path) as file:
            for part in frame_slices(frames, len(supercell)):
                yield supercell.displacements(file["positions"][part]), file["forces"][part]

    return Samples(supercell, frames, chunks, temperature if temperature > 0 else None, born)


def read_force_constants(source: Path, files: Inventory) -> ForceConstants:
    """Read `infile.ucposcar` and each order there is: the `infile.*`, or else the `outfile.*`, unless one is named."""
    folder = files.folder
    crystal = _wrapped(_with_isotopes(_cell(folder, "ucposcar"), folder))[0]
    prefixes = ["infile", "outfile"][:: -1 if source.name.lower().startswith("outfile.") else 1]
    terms, dipoles = {}, None
    for order, name in CONSTANTS.items():
        if path := files.take_any(["tdep"], order, *(f"{prefix}.{name}" for prefix in prefixes)):
            with open_lines(path) as lines, blaming(path):
                terms[order] = _read_term(lines, order, len(crystal))
                if order == 2:
                    dipoles = _read_polar(lines, crystal)
                else:
                    lines.expect_end("the last cluster that it announces")
    if 2 not in terms:
        raise FormatError(f"{folder} has no infile.forceconstant or outfile.forceconstant: run `mctheat fit` first")
    if not dipoles and (path := find_file(folder, "infile.lotosplitting")):
        files.taken.add(path)
        warn("infile.lotosplitting is not used, since the force constants were fitted without it: fit them again")
    return ForceConstants(crystal, terms, dipoles)


def _read_term(lines: Lines, order: int, atoms_in_cell: int) -> Term:
    lines.integer("the number of atoms in infile.ucposcar", atoms_in_cell, atoms_in_cell)
    lines.take(1, "the header").numbers(1, "the cutoff")
    listed = 1 if order == 2 else order  # a pair does not name its first site
    period = 2 * listed + 3 ** (order - 1)
    parts = []
    for atom in range(atoms_in_cell):
        count = lines.integer(f"the number of clusters of atom {atom + 1}", 1, LARGEST_COUNT)
        block = lines.take(count * period, f"the {count} clusters of atom {atom + 1}")
        atoms, cells = np.full((count, order), atom), np.zeros((count, order, 3), dtype=int)
        indices = block.fields(period, 0, listed).integers(1, "an atom's index", 1, atoms_in_cell)
        atoms[:, -listed:] = indices.reshape(count, listed) - 1
        rows = block.fields(period, listed, 2 * listed)
        vectors = rows.integers(3, "a lattice vector", -FARTHEST_CELL, FARTHEST_CELL)
        cells[:, -listed:] = vectors.reshape(count, listed, 3)
        if (wrong := atoms[:, 0] != atom).any():
            raise block.error(period * int(wrong.argmax()), f"the cluster must start on atom {atom + 1}")
        values = block.fields(period, 2 * listed, period).numbers(3, "a row of a tensor")
        parts.append((atoms, cells - cells[:, :1], values.reshape(count, *[3] * order)))
    atoms, cells, values = map(np.concatenate, zip(*parts, strict=True))
    return Term(Clusters(atoms, cells), values)


def _read_polar(lines: Lines, crystal: Crystal) -> Dipoles | None:
    flag = lines.up_to(1)
    kind = flag.integers(1, "the polar flag", 0, 9)[0, 0] if flag.lines else 0
    if not kind:
        return None
    if kind != POLAR:
        raise flag.error(0, f"the polar correction is of type {kind}, and only type {POLAR} is supported")
    dielectric = lines.take(3, "the dielectric tensor").numbers(3, "a row of the dielectric tensor")
    parameter = lines.take(1, "the polar block")
    if not (split := parameter.numbers(1, "the Ewald parameter")[0, 0] / BOHR) > 0:
        raise parameter.error(0, "the Ewald parameter must be positive")
    count = lines.integer("the number of independent components of the Born charges", 0, 9 * len(crystal))
    charges = np.zeros(9 * len(crystal))
    if count:
        values = lines.take(count, "the Born charges").numbers(1, "a component of the Born charges")[:, 0]
        basis = lines.take(len(charges), "the basis of the Born charges").numbers(count, "a row of the basis")
        charges = basis @ values
    born = BornCharges(crystal, charges.reshape(-1, 3, 3).swapaxes(1, 2), dielectric)
    return Dipoles(born.charges, born.dielectric, float(split))


def write_force_constants(folder: Path, constants: ForceConstants) -> None:
    """Write `infile.ucposcar`, each order, and the charges and the isotopes where there are any."""
    constants = constants.moved_to(*_wrapped(constants.crystal))
    crystal, dipoles = constants.crystal, constants.dipoles
    with naming(path := folder / "infile.ucposcar"):
        write_poscar(path, crystal)
    for order in constants.terms:
        write_lines(folder / f"infile.{CONSTANTS[order]}", _term_text(constants, order))
    if dipoles:
        write_file(folder / "infile.lotosplitting", rows_text(np.vstack([dipoles.dielectric, *dipoles.charges])))
    standard = Crystal.of(crystal.cell, crystal.positions, crystal.numbers)
    if crystal.mass_variances is not None or not np.allclose(crystal.masses, standard.masses, rtol=1e-9):
        from aiida_mctheat.core.scattering.isotope import mass_variances

        # Two isotopes in equal shares have any mean and variance.
        pairs = crystal.masses[:, None] * (1 + np.sqrt(mass_variances(crystal))[:, None] * [-1, 1])
        text = "".join("2\n" + rows_text(np.column_stack([[0.5, 0.5], masses])) for masses in pairs)
        write_file(folder / "infile.isotopes", text)


def _term_text(constants: ForceConstants, order: int) -> Iterator[str]:
    crystal, term, dipoles = constants.crystal, constants.terms[order], constants.dipoles
    clusters, first = term.clusters, int(order == 2)
    reach = np.linalg.norm(clusters.offsets(crystal), axis=-1).max()
    yield f"{len(crystal)}  atoms in the cell\n{reach + 1e-5:.8f}  cutoff (A)\n"
    for atom in range(len(crystal)):
        own = np.flatnonzero(clusters.atoms[:, 0] == atom)
        yield f"{len(own)}  clusters of atom {atom + 1}\n"
        for index in own:
            yield "".join(f"{site + 1}\n" for site in clusters.atoms[index, first:])
            yield rows_text(clusters.cells[index, first:]) + rows_text(term.values[index].reshape(-1, 3))
    if order == 2 and dipoles and dipoles.charges.any():
        # All the charges are one component, whose basis vector holds them. TDEP wants them to sum to zero exactly.
        charges = dipoles.charges - dipoles.charges.mean(axis=0)
        yield f"{POLAR}  polar\n{rows_text(dipoles.dielectric)}"
        yield f"{dipoles.split * BOHR:.17g}  Ewald parameter (1/bohr)\n1\n1.0\n"
        yield rows_text(charges.swapaxes(1, 2).reshape(-1, 1)) + rows_text(charges.reshape(-1, 3))
    elif order == 2:
        yield "0  no Born charges\n"


_CELLS = {Rank.AUXILIARY: named(r"infile\.\w+")}
_SAMPLES = {Rank.NAME: named(r"infile\.(sim\.hdf5|positions|forces)"), Rank.CONTENT: named(r".*\.sim\.hdf5"), **_CELLS}
_CONSTANTS = {
    Rank.ANHARMONIC: named(r"(in|out)file\.forceconstant_thirdorder"),
    Rank.NAME: named(r"(in|out)file\.forceconstant(_fourthorder)?"),
    Rank.CONTENT: laid_out("tdep"),
    **_CELLS,
}
FORMAT = Format(Reader(read_samples, _SAMPLES), Reader(read_force_constants, _CONSTANTS), write_force_constants)
