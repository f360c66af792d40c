"""Born charges and ε∞: our JSON, TDEP's `infile.lotosplitting`, and phonopy's `BORN` and YAML files."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_mctheat.core import FormatError, warn
from aiida_mctheat.core.crystal import Crystal, find_symmetry, primitive
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.formats.lines import MOST_ATOMS, Block, blaming, open_lines
from aiida_mctheat.formats.text import listing, open_text, plain_name


def as_json(born: BornCharges) -> dict[str, Any]:
    """The charges with their structure, as JSON values."""
    crystal, names = born.crystal, ("cell", "positions", "numbers", "magnetic_moments")
    return {
        "formula": crystal.formula,
        "chemical_formula": crystal.chemical_formula,
        **{name: values.tolist() for name in names if (values := getattr(crystal, name)) is not None},
        "born_charges": born.charges.tolist(),
        "dielectric": born.dielectric.tolist(),
    }


def from_json(values: dict[str, Any], crystal: Crystal | None = None) -> BornCharges:
    """The inverse of `as_json`. Values with no structure belong to `crystal`. Any `warnings` are repeated."""
    if "cell" in values or not crystal:
        moments = np.array(values["magnetic_moments"], float) if "magnetic_moments" in values else None
        crystal = Crystal.of(values["cell"], np.reshape(values["positions"], (-1, 3)), values["numbers"], moments)
    for text in values.get("warnings", ()):
        warn(text)
    return BornCharges(crystal, np.array(values["born_charges"], float), np.array(values["dielectric"], float))


def read_born(path: Path | str, crystal: Crystal | None = None) -> BornCharges:
    """Read Born charges and ε∞.

    Args:
        path: our JSON, TDEP's `infile.lotosplitting`, or phonopy's `BORN` or YAML file.
        crystal: for a file with no structure, the cell whose atoms it lists, or a supercell of that.

    Returns:
        The charges in e as the file has them. `BornCharges.on` makes them neutral and symmetric.
    """
    path = Path(path)
    if plain_name(path).endswith((".yaml", ".yml")):
        from aiida_mctheat.formats.phonopy.yaml import PhonopyYaml

        if born := PhonopyYaml.load(path).born():
            return born
        raise FormatError(f"{path} has no Born charges")
    with open_text(path) as stream:
        text = stream.read(400 * MOST_ATOMS)
    with blaming(path):
        if (values := text.lstrip().startswith("{") and json.loads(text)) and (crystal or "cell" in values):
            return from_json(values, crystal)
        if not crystal:
            raise FormatError(f"{path} does not say which atom has which charge: give its structure (--structure)")
        with open_lines(path) as lines:
            block = lines.up_to(3 * MOST_ATOMS)
        if len(block.lines) < 2:
            raise FormatError(f"{path} is truncated: it needs ε∞ and then the Born charges")
        try:
            born = _of_rows(block, crystal)
        except FormatError:
            if not crystal.is_magnetic:
                raise
            born = _of_rows(block, replace(crystal, magnetic_moments=None))  # the charges are even in the spins
        if len(born.crystal) < len(crystal):
            check_order(born, path)
        return born


def _of_rows(block: Block, crystal: Crystal) -> BornCharges:
    """The charges of a crystal or of its primitive cell, from rows of nine numbers or of three."""
    small = primitive(crystal)[0]
    if len(block.lines[1][1].split()) >= 9:
        return _independent(block, small)
    tensors = block.numbers(3, "a row of ε∞ or of a Born charge")
    owner = next((each for each in (crystal, small) if len(tensors) == 3 + 3 * len(each)), None)
    if not owner:
        raise block.error(-1, f"ε∞ and the charges of {len(crystal)} atoms take {3 + 3 * len(crystal)} rows")
    return BornCharges(owner, tensors[3:].reshape(-1, 3, 3), tensors[:3])


def check_order(born: BornCharges, path: Path) -> None:
    """Say which atom has which charge, where the order of a primitive cell was inferred from a larger cell's.

    Raises `FormatError` if the charges lack the crystal's symmetry in that order.
    """
    symmetry = find_symmetry(born.crystal)
    turns = symmetry.cartesian[:, None]
    off = np.abs(turns @ born.charges @ turns.swapaxes(2, 3) - born.charges[symmetry.images]).max()
    means = np.trace(born.charges, axis1=1, axis2=2) / 3
    told = listing((f"{symbol} {mean:+.2f}" for symbol, mean in zip(born.crystal.symbols, means, strict=True)), 12)
    if off > 0.1 * max(1.0, np.abs(born.charges).max()):
        raise FormatError(
            f"{path}: in the order in which the structure first has each atom ({told}), the Born charges miss its "
            f"symmetry by {off:.2f} e: put them in that order"
        )
    warn(f"the Born charges in {path.name} are taken in the order in which the structure first has each atom: {told}")


def _independent(block: Block, crystal: Crystal) -> BornCharges:
    """phonopy's layout: a line of units or a comment, ε∞, and one line for each atom that symmetry does not give."""
    skipped = len(block.lines[0][1].split("#")[0].split()) != 9
    tensors = Block(block.path, block.lines[skipped:]).numbers(9, "ε∞ or a Born charge").reshape(-1, 3, 3)
    dielectric, charges = tensors[0], tensors[1:]
    if len(charges) != len(crystal):
        symmetry = find_symmetry(crystal)
        independent, which = np.unique(symmetry.images.min(axis=0), return_inverse=True)
        if len(charges) != len(independent):
            raise block.error(-1, f"the crystal has {len(independent)} independent atoms, and the file {len(charges)}")
        turns = symmetry.cartesian[(symmetry.images[:, independent[which]] == np.arange(len(crystal))).argmax(axis=0)]
        charges = turns @ charges[which] @ turns.swapaxes(1, 2)
    return BornCharges(crystal, charges, dielectric)
