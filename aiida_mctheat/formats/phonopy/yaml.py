"""The YAML files of phonopy and phono3py, of any version: their cells and Born charges."""

import gc
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from aiida_mctheat.core import Array, FormatError, MctheatError
from aiida_mctheat.core.crystal import Crystal, Supercell, Symmetry, find_symmetry, primitive
from aiida_mctheat.core.files import write_file
from aiida_mctheat.core.ifc import BornCharges
from aiida_mctheat.core.settings import SYMMETRY_TOLERANCE
from aiida_mctheat.formats.elements import atomic_number
from aiida_mctheat.formats.lines import MOST_ATOMS, blaming
from aiida_mctheat.formats.phonopy.constants import phonopy_supercell
from aiida_mctheat.formats.phonopy.units import Units, find_units
from aiida_mctheat.formats.text import open_text


def _parse(path: Path) -> object:
    import yaml

    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    with open_text(path) as stream:
        # YAML allows no tab in an indentation, and knows no D in an exponent.
        text = re.sub(r"[dD](?<=\d.)(?=[-+]\d)", "e", stream.read().replace("\t", " "))
    collecting = gc.isenabled()
    gc.disable()  # it would sweep the millions of nodes of a large set again and again
    try:
        if "*" in re.sub("#.*", "", text) and any(isinstance(e, yaml.AliasEvent) for e in yaml.parse(text, loader)):
            raise FormatError(f"{path} has YAML aliases, which phonopy does not write")
        return yaml.load(text, loader)
    except (yaml.YAMLError, ValueError) as error:
        raise FormatError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    finally:
        if collecting:
            gc.enable()


@dataclass(frozen=True)
class PhonopyYaml:
    """The contents of a file. `others` has, by order, the file beside it whose supercell is that of the order."""

    path: Path
    content: dict[str, Any]
    reduced: bool = False  # Whether `unit` is made primitive where 'primitive_cell' is not, as without `--pa`.
    others: dict[int, "PhonopyYaml"] = field(default_factory=dict)
    named: Path | None = None  # The user's source.

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a file as plain data: it can name no Python object, and repeat nothing by an alias."""
        content = _parse(path)
        if not isinstance(content, dict):
            raise FormatError(f"{path} is not a file of phonopy or phono3py")
        if "lattice" in content and not {"supercell", "supercell_matrix", "unit_cell"} & set(content):
            content["supercell"] = {key: content.get(key) for key in ("lattice", "points", "atoms")}  # disp*.yaml
        if "phono4py" in content:
            content["phono3py"] = content.pop("phono4py")
        return cls(path, content)

    def load_beside(self, path: Path) -> Self:
        """Read another file of its run. The old `disp*.yaml` are in the units of a calculator that they do not name."""
        other = self.load(path)
        if {"phono3py", "phonopy", "calculator"} & set(other.content):
            return other
        header = self.content.get("phono3py") or {}
        keys = ["phono3py", "calculator", *([] if header.get("calculator") else ["physical_unit"])]
        inherited = {key: self.content[key] for key in keys if key in self.content}
        return replace(other, content=inherited | other.content)

    @property
    def is_phono3py(self) -> bool:
        return "phono3py" in self.content or "first_atoms" in self.content

    @property
    def has_phonon_supercell(self) -> bool:
        """Whether the second order has a supercell of its own."""
        return "phonon_supercell_matrix" in self.content or 2 in self.others

    @property
    def has_atoms(self) -> bool:
        """Whether it lists the atoms of any cell."""
        section = self.content.get(self._smallest, self.content)
        return isinstance(section, dict) and bool(section.get("points") or section.get("atoms"))

    def _points(self, name: str) -> list[dict[str, Any]]:
        section = self.content if name == "unit_cell" and name not in self.content else self.content[name]
        return list(section.get("points") or section["atoms"])

    def _as_written(self, name: str) -> Crystal:
        with blaming(f"{self.path}, '{name}'"):
            points = self._points(name)
            if any("mixture" in point or point.get("weight", 1) != 1 for point in points):
                raise MctheatError("it has partly occupied sites; only ordered crystals can be treated")
            cell = np.array(self.content.get(name, self.content)["lattice"], dtype=float).reshape(3, 3)
            places = [point["position" if "position" in point else "coordinates"] for point in points]
            # YAML takes nobelium for a boolean.
            numbers = [atomic_number("No" if point["symbol"] is False else str(point["symbol"])) for point in points]
            plain = Crystal.of(cell, np.array(places, dtype=float).reshape(len(points), 3), numbers)
            masses = [point.get("mass", mass) for point, mass in zip(points, plain.masses, strict=True)]
            return replace(plain, masses=np.array(masses, dtype=float))

    @property
    def _smallest(self) -> str:
        names = [name for name in ("primitive_cell", "unit_cell", "supercell") if name in self.content]
        return names[0] if names else "unit_cell"

    @property
    def _header(self) -> dict[str, Any]:
        return self.content.get("phono3py") or self.content.get("phonopy") or {}

    @cached_property
    def units(self) -> Units:
        with blaming(self.path):
            return find_units(self.content, self._header, self.path, self._as_written(self._smallest))

    def crystal(self, name: str) -> Crystal:
        """One of its cells. It has the file's symmetry tolerance if that is looser than ours."""
        written = self._as_written(name)
        with blaming(self.path):
            tolerance = float(self._header.get("symmetry_tolerance") or 0) * self.units.length
            cell = written.cell * self.units.length
            return replace(written, cell=cell, symmetry_tolerance=tolerance if tolerance > SYMMETRY_TOLERANCE else None)

    @cached_property
    def _marked(self) -> tuple[Crystal, Array, Array]:
        """The unit cell, with a number (atoms,) for each label such as `Cl1`, and magnetic moments (atoms, 1 or 3)."""
        crystal, points = self.crystal(self._smallest), self._points(self._smallest)
        with blaming(f"{self.path}, '{self._smallest}'"):
            names = [str(point.get("extended_symbol", point["symbol"])) for point in points]
            labels = np.unique(names, return_inverse=True)[1]
            moments = np.array([np.ravel(point.get("magnetic_moment", 0)) for point in points], dtype=float)
            if self.reduced or self._smallest != "primitive_cell":
                small, kept = primitive(replace(crystal, mass_variances=_kinds(labels, moments)))
                return replace(small, mass_variances=None), labels[kept], moments[kept]
        return crystal, labels, moments

    @property
    def unit(self) -> Crystal:
        """The cell to which the force constants refer."""
        return self._marked[0]

    @property
    def kinds(self) -> Array:
        """(atoms,) a number shared by the atoms of `unit` that have one label and one magnetic moment."""
        return _kinds(*self._marked[1:])

    def symmetry(self) -> Symmetry:
        """The operations of `unit` that keep its labels, and its magnetic moments but for a reversal of time."""
        unit, labels, moments = self._marked
        symmetry = find_symmetry(unit, unit.symmetry_tolerance or SYMMETRY_TOLERANCE)
        turned = moments @ symmetry.cartesian.swapaxes(1, 2) if moments.shape[1] == 3 else moments
        misses = [np.abs(moments[symmetry.images] - sign * turned).max(axis=(1, 2)) for sign in (1, -1)]
        return symmetry.subset((np.minimum(*misses) < 1e-3) & (labels[symmetry.images] == labels).all(axis=1))

    def large_cell(self, order: int) -> Crystal:
        """The ideal supercell of an order, as the file has it or else as phonopy builds it."""
        if order in self.others:
            return self.others[order].large_cell(3)
        name = "phonon_supercell" if order == 2 and self.has_phonon_supercell else "supercell"
        if name in self.content or f"{name}_matrix" not in self.content:
            return self.crystal(name)
        with blaming(f"{self.path}, '{name}_matrix'"):
            return _repeat(self.crystal("unit_cell"), np.array(self.content[f"{name}_matrix"], dtype=int).T)

    def supercell(self, order: int) -> Supercell:
        """That of an order, on `unit`."""
        large = self.large_cell(order)
        with blaming(f"{self.path}: the supercell of order {order} does not match '{self._smallest}'"):
            return Supercell.match(self.unit, large)

    def born(self) -> BornCharges | None:
        section = self.content.get("nac", self.content)
        if "nac" not in self.content and "born_effective_charge" not in section:
            return None
        with blaming(f"{self.path}, Born charges"):
            charges = np.array(section["born_effective_charge"], float)
            dielectric = np.array(section["dielectric_constant"], float)
            stated = self.crystal(self._smallest)
            return BornCharges(stated if len(stated) == len(charges) else primitive(stated)[0], charges, dielectric)


def _kinds(labels: Array, moments: Array) -> Array:
    return np.unique(np.column_stack([labels, moments.round(3)]), axis=0, return_inverse=True)[1]


def _repeat(crystal: Crystal, matrix: Array) -> Crystal:
    """A supercell in phonopy's order: that of the box of cells around it, with each site where it first comes."""
    repeats = np.abs(matrix.reshape(3, 3)).sum(axis=0)
    if not round(np.linalg.det(matrix)) or repeats.prod(dtype=float) * len(crystal) > MOST_ATOMS:
        raise MctheatError(f"it must give from 1 to {MOST_ATOMS} atoms")
    box = phonopy_supercell(crystal, repeats)
    sites = Supercell.build(crystal, matrix).index(box.atoms, box.cells)
    kept = np.sort(np.unique(sites, return_index=True)[1])
    return Supercell(crystal, matrix, box.atoms[kept], box.cells[kept]).crystal


def cell_yaml(crystal: Crystal) -> dict[str, object]:
    """A cell as the files have it."""
    atoms = zip(crystal.symbols, crystal.positions.tolist(), crystal.masses.tolist(), strict=True)
    points = [{"symbol": symbol, "coordinates": place, "mass": mass} for symbol, place, mass in atoms]
    return {"lattice": crystal.cell.tolist(), "points": points}


def write_yaml(folder: Path, code: str, content: dict[str, object]) -> None:
    """Write `phonopy.yaml` or `phono3py.yaml`, in eV and Å."""
    import yaml

    text = yaml.safe_dump({code: {"calculator": "vasp"}, **content}, default_flow_style=None, sort_keys=False)
    write_file(folder / f"{code}.yaml", text)
