"""Folders of ShengBTE and FourPhonon: `CONTROL`, and `FORCE_CONSTANTS_2ND` or `espresso.ifc2`, `_3RD` and `_4TH`."""

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from aiida_mctheat.core import Array, FormatError, warn
from aiida_mctheat.core.crystal import Crystal, choose_shape, find_symmetry
from aiida_mctheat.core.files import write_file
from aiida_mctheat.core.ifc import BornCharges, Clusters, Dipoles, ForceConstants, Term
from aiida_mctheat.core.ifc.constants import average_orderings, difference
from aiida_mctheat.core.ifc.periodic import fold, holding_supercell, unfold_pairs
from aiida_mctheat.formats.elements import atomic_number
from aiida_mctheat.formats.espresso import q2r
from aiida_mctheat.formats.inventory import Inventory, laid_out
from aiida_mctheat.formats.joining import check_one_crystal, on_cell
from aiida_mctheat.formats.lines import FARTHEST_CELL, LARGEST_COUNT, MOST_ATOMS, blaming, open_lines
from aiida_mctheat.formats.namelist import Namelists
from aiida_mctheat.formats.phonopy.cells import text_unit
from aiida_mctheat.formats.phonopy.constants import full_text, phonopy_supercell, read_text
from aiida_mctheat.formats.record import Clue, Format, Rank, Reader, holding, named
from aiida_mctheat.formats.structure import read_structure
from aiida_mctheat.formats.text import beginning, find_file, folder_of, list_files, only_file, plain_name, require_file
from aiida_mctheat.formats.writing import rows_text, write_lines

NAMES = {2: "FORCE_CONSTANTS_2ND", 3: "FORCE_CONSTANTS_3RD", 4: "FORCE_CONSTANTS_4TH"}
BLOCKS_AT_ONCE = 1000


def _is_control(path: Path) -> bool:
    """Whether a file starts like a `CONTROL`, and not like a script that writes one."""
    return bool(re.match(r"(?i)(\s*(!|#(?!!)).*\n)*\s*&allocations\b", beginning(path)))


def _controls(source: Path) -> list[Path]:
    """The named one, or else the file called `CONTROL`, or else those of any name."""
    if source.is_file() and _is_control(source):
        return [source]
    folder = folder_of(source)
    return [path] if (path := find_file(folder, "CONTROL")) else list(filter(_is_control, list_files(folder)))


def _crystal(control: Namelists) -> Crystal:
    atoms = int(control.integers("natoms", (), 1, MOST_ATOMS))
    kinds = int(control.integers("nelements", (), 1, atoms))
    types = control.integers("types", (atoms,), 1, kinds) - 1
    cell = 10 * control.numbers("lfactor", (), "1") * control.numbers("lattvec", (3, 3))
    numbers = control.words("elements", (kinds,)).labels(atomic_number)
    crystal = Crystal.of(cell, control.numbers("positions", (3, atoms)), numbers[types])
    if not control.flag("autoisotopes", True):
        masses = control.numbers("masses", (kinds,))
        variances = control.numbers("gfactors", (kinds,), None if "gfactors" in control else "0")
        crystal = replace(crystal, masses=masses[types], mass_variances=variances[types])
    return crystal if control.flag("isotopes", True) else replace(crystal, mass_variances=np.zeros(atoms))


def _second_order(files: Inventory, control: Namelists, crystal: Crystal) -> tuple[Term, Dipoles | None]:
    if control.flag("tdep", False):
        raise FormatError(f"{control.path} takes its second order from TDEP: name infile.forceconstant as the source")
    repeats = control.integers("scell", (3,), 1, 2 * FARTHEST_CELL)
    if int(repeats.prod()) * len(crystal) > MOST_ATOMS:
        raise FormatError(f"{control.path}: 'scell' makes a supercell of more than {MOST_ATOMS} atoms")
    born = None
    if "born" in control and control.flag("nonanalytic", True):
        charges = control.numbers("born", (3, 3, len(crystal))).swapaxes(1, 2)
        born = BornCharges(crystal, charges, control.numbers("epsilon", (3, 3)))
    supercell = phonopy_supercell(crystal, repeats)
    path = files.take_any(["text"], 2, NAMES[2]) or require_file(files.folder, NAMES[2])
    first, values = read_text(path, supercell)
    return unfold_pairs(supercell, first, values * text_unit(path), born)


def _read_term(path: Path, order: int, crystal: Crystal) -> Term:
    """Each block is its number, the Cartesian cells of all sites but the first, the atoms, and one line a value."""
    period, inverse, parts = order + 1 + 3**order, np.linalg.inv(crystal.cell), []
    axes = np.array(list(itertools.product(range(1, 4), repeat=order)))
    with open_lines(path) as lines:
        count = lines.integer("the number of blocks", 1, LARGEST_COUNT)
        for done in range(0, count, BLOCKS_AT_ONCE):
            size = min(BLOCKS_AT_ONCE, count - done)
            block = lines.take(size * period, f"the {count} blocks that it announces")
            block.fields(period, 0, 1).numbers(1, "the number of a block")
            vectors, entries = block.fields(period, 1, order), block.fields(period, order + 1, period)
            exact = vectors.numbers(3, "a lattice vector") @ inverse
            if (wrong := ((np.abs(exact - np.rint(exact)) > 0.02) | (np.abs(exact) > FARTHEST_CELL)).any(axis=1)).any():
                raise vectors.error(int(wrong.argmax()), "this is no vector of the lattice of the second order, in Å")
            atoms = block.fields(period, order, order + 1).integers(order, "the atoms", 1, len(crystal)) - 1
            table = entries.numbers(order + 1, "the axes and a value").reshape(size, -1, order + 1)
            if (wrong := (table[..., :order] != axes).any(axis=2)).any():
                raise entries.error(int(wrong.argmax()), f"expected the axes {axes[wrong.argmax() % len(axes)]}")
            cells = np.pad(np.rint(exact).astype(int).reshape(size, -1, 3), ((0, 0), (1, 0), (0, 0)))
            parts.append((atoms, cells, table[..., -1].reshape(size, *[3] * order)))
        lines.expect_end(f"the {count} blocks that it announces")
    atoms, cells, values = map(np.concatenate, zip(*parts, strict=True))
    # Finite differences single out one atom, and so do the converters from supercells.
    term = Term(Clusters(atoms, cells), values)
    symmetric = average_orderings(term)
    if (off := difference(term, symmetric)) > 0.01:
        warn(f"{path.name} changes by {off:.0%} of its largest value under an exchange of atoms: it is averaged")
    return symmetric


def _spread(crystal: Crystal, terms: dict[int, Term]) -> float:
    """Σ Ψ² r² of the anharmonic orders, which is least for the positions that their cells refer to."""
    total = 0.0
    for term in terms.values():
        squares = (term.values**2).reshape(len(term.values), -1).sum(axis=1)
        total += squares @ (term.clusters.offsets(crystal) ** 2).sum(axis=(1, 2))
    return float(total)


def _from_espresso(path: Path, crystal: Crystal, terms: dict[int, Term]) -> ForceConstants:
    """ShengBTE takes the positions from this file, so those in `CONTROL` may be others, and often are."""
    found = q2r.read_file(path, crystal)
    own, pairs = found.crystal, found.terms[2]
    if not np.array_equal(own.numbers, crystal.numbers) or np.abs(own.cell - crystal.cell).max() > 0.02:
        raise FormatError(f"{path} and CONTROL differ in their lattice vectors or in their elements")
    offsets, moved = own.positions - crystal.positions, replace(crystal, positions=own.positions)
    shifts = np.rint(offsets).astype(int)
    if np.abs((offsets - shifts) @ own.cell).max() > 0.02:
        if _spread(crystal, terms) < 0.99 * _spread(moved, terms):
            raise FormatError(f"{path} has other positions than CONTROL and the anharmonic force constants")
        warn(f"the positions in CONTROL are not those of {path.name}, which are used")
    elif _spread(crystal, terms) <= _spread(moved, terms):
        moved, pairs = crystal, found.moved_to(crystal, shifts).terms[2]
    return ForceConstants(moved, {2: pairs, **terms}, found.dipoles)


def read_force_constants(source: Path, files: Inventory) -> ForceConstants:
    """Read every order there is. Of the settings in `CONTROL`, only the crystal, its isotopes and its charges count."""
    chosen = only_file(_controls(source), f"{files.folder} has several CONTROL files,", "name the one to read")
    if not chosen:
        raise FormatError(f"{source} has no CONTROL, and no second order of q2r.x, phonopy, TDEP or ALAMODE beside it")
    control = Namelists(chosen)
    paths = {order: files.take_any(["blocks"], order, NAMES[order]) for order in (3, 4)}
    if control.flag("four_phonon", False) and not paths[4]:
        warn(f"CONTROL asks for four phonons, but there is no {NAMES[4]}")
    with blaming(control.path):
        crystal = _crystal(control)
        terms = {order: _read_term(path, order, crystal) for order, path in paths.items() if path}
        of_q2r = files.having(["q2r"], 2)
        if control.flag("espresso", False) or files.named in of_q2r or (of_q2r and not files.having(["text"], 2)):
            path = files.take_any(["q2r"], 2, q2r.USUAL) or require_file(files.folder, q2r.USUAL)
            return _from_espresso(path, crystal, terms)
        pairs, dipoles = _second_order(files, control, crystal)
        return ForceConstants(crystal, {2: pairs, **terms}, dipoles)


def is_loose(files: Inventory) -> bool:
    """Whether the named file is an anharmonic order with no `CONTROL`, so that its folder says what it goes with."""
    named = any(files.named in files.having(["blocks"], order) for order in (3, 4))
    return named and not _controls(files.folder)


def _joined(constants: ForceConstants, path: Path, order: int) -> ForceConstants:
    """The file lacks its cell. That is the one of the other orders, or else the POSCAR from which it was made."""

    def on(cell: Crystal) -> ForceConstants:
        with blaming(path):
            term = on_cell(_read_term(path, order, cell), cell, constants.crystal)
        joined = replace(constants, terms=dict(sorted({**constants.terms, order: term}.items())))
        check_one_crystal(joined, path)
        return joined

    try:
        return on(constants.crystal)
    except FormatError:
        with suppress(FormatError):
            return on(read_structure(require_file(path.parent, "POSCAR")))
        raise


def with_loose_orders(constants: ForceConstants, files: Inventory) -> ForceConstants:
    """Add to another code's force constants the orders that they lack, and that their folder has in this format."""
    if 3 in constants.terms and _controls(files.folder):
        return constants
    for order in (3, 4):
        if order not in constants.terms and (path := files.take_any(["blocks"], order, NAMES[order])):
            with files.joining(path):
                constants = _joined(constants, path, order)
    return constants


def _control_text(constants: ForceConstants, repeats: Array) -> str:
    from aiida_mctheat.core.scattering.isotope import mass_variances

    crystal, dipoles = constants.crystal, constants.dipoles
    atoms = np.column_stack([crystal.numbers, crystal.masses, mass_variances(crystal)])
    kinds, types = np.unique(atoms, axis=0, return_inverse=True)

    def vectors(name: str, values: Array) -> Iterator[str]:
        for index in np.ndindex(values.shape[:-1]):
            subscripts = "".join(f",{each + 1}" for each in reversed(index))
            yield f"{name}(:{subscripts})={rows_text(values[index][None]).strip()}"

    mesh, polar = np.array(choose_shape(crystal, find_symmetry(crystal), 55.0)), []
    if dipoles:
        polar = [*vectors("epsilon", dipoles.dielectric), *vectors("born", dipoles.charges.swapaxes(1, 2))]
    groups = {
        "allocations": [f"nelements={len(kinds)}", f"natoms={len(crystal)}", *vectors("ngrid", mesh)],
        "crystal": [
            "lfactor=0.1",
            *vectors("lattvec", crystal.cell),
            "elements=" + " ".join(f'"{chemical_symbols[int(number)]}"' for number in kinds[:, 0]),
            *vectors("types", types + 1),
            *vectors("positions", crystal.positions),
            *vectors("masses", kinds[:, 1]),
            *vectors("gfactors", kinds[:, 2]),
            *polar,
            *vectors("scell", repeats),
        ],
        "parameters": ["T=300", "scalebroad=1.0"],
        "flags": ["autoisotopes=.false.", f"nonanalytic=.{bool(dipoles)}.".lower()],
    }
    if 4 in constants.terms:  # ShengBTE itself does not know this flag
        groups["flags"].append("four_phonon=.true.")
    bodies = {name: "".join(f"  {line},\n" for line in lines) for name, lines in groups.items()}
    return "".join(f"&{name}\n{body}&end\n" for name, body in bodies.items())


def _blocks_text(term: Term, crystal: Crystal) -> Iterator[str]:
    axes = [" ".join(index) for index in itertools.product("123", repeat=term.clusters.order)]
    yield f"{len(term.values)}\n"
    for index, (atoms, cells) in enumerate(zip(term.clusters.atoms, term.clusters.cells, strict=True)):
        yield f"\n{index + 1}\n{rows_text(cells[1:] @ crystal.cell)}{rows_text(atoms[None] + 1)}"
        values = term.values[index].ravel().tolist()
        yield "".join(f"{names} {value!r}\n" for names, value in zip(axes, values, strict=True))


def write_force_constants(folder: Path, constants: ForceConstants) -> None:
    """Write each order, and a `CONTROL` for 300 K."""
    crystal, repeats = constants.crystal, holding_supercell(constants, 2, [np.eye(3, dtype=int)])[1]
    write_file(folder / "CONTROL", _control_text(constants, repeats))
    supercell = phonopy_supercell(crystal, repeats)
    for order, term in constants.terms.items():
        lines = full_text(supercell, fold(constants, 2, supercell)) if order == 2 else _blocks_text(term, crystal)
        write_lines(folder / NAMES[order], lines)


def _with_control(clue: Clue) -> Clue:
    return lambda source: _controls(source) and clue(source)


# The plain name is phonopy's.
_PAIRS = holding(lambda path: plain_name(path) != "force_constants" and laid_out("text", "q2r")(path))
_CLUES = {
    Rank.ANHARMONIC: _with_control(laid_out("blocks")),
    Rank.NAME: _with_control(_PAIRS),
    Rank.CONTENT: lambda source: source.is_file() and _is_control(source) and source,
    Rank.AUXILIARY: named(r"control|force_constants_(2nd|3rd|4th)"),
    Rank.GUESS: laid_out("blocks"),
}
FORMAT = Format(constants=Reader(read_force_constants, _CLUES), write=write_force_constants)
