"""The magnetic moments of a magnetic CIF."""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.magnetism import SAME_MOMENT, collinear_if_possible, from_angles
from aiida_mctheat.core.errors import MctheatError, warn
from aiida_mctheat.formats.cif.sites import Sites, column, number_in
from aiida_mctheat.formats.cif.symmetry import Group, Tags


def _table(tags: Tags, *names: str) -> Array | None:
    """(moments, 3) three columns of the loop of moments, if it has them."""
    columns = [column(tags, f"moment_{name}") or [] for name in names]
    if not all(columns):
        return None
    return np.array([[0 if each == "." else number_in(each, "a moment") for each in values] for values in columns]).T


def _listed(tags: Tags, cell: Array) -> Array | None:
    """(moments, 3) Cartesian μ_B, from any of the three forms that they may have."""
    if (along_axes := _table(tags, *(f"crystalaxis_{axis}" for axis in "xyz"))) is not None:
        return along_axes @ (cell / np.linalg.norm(cell, axis=1)[:, None])
    if (spherical := _table(tags, "spherical_modulus", "spherical_polar", "spherical_azimuthal")) is not None:
        return from_angles(*spherical.T)
    return _table(tags, *(f"cartn_{axis}" for axis in "xyz"))


def read_moments(tags: Tags, sites: Sites, group: Group, crystal: Crystal) -> Array | None:
    """Those of all the atoms in μ_B: (atoms,) if they share an axis, and else (atoms, 3). None if there are none."""
    labels = column(tags, "moment_label")
    listed = _listed(tags, crystal.cell)
    if listed is None or not labels:
        if any("_moment" in tag and values != [] for tag, values in tags.items()):
            warn("the CIF's magnetic moments are in a form that is not read, so they are left out")
        return None
    # A moment is an axial vector, which time reversal turns round.
    signs = np.linalg.det(group.rotations) * group.time_signs
    turns = signs[:, None, None] * (crystal.cell.T @ group.rotations @ np.linalg.inv(crystal.cell.T))
    moments = np.zeros((len(crystal), 3))
    for label, moment in zip(map(str, labels), listed, strict=True):
        if label not in sites.labels:
            raise MctheatError(f"it has a magnetic moment for {label}, but no such site")
        position = sites.positions[sites.labels.index(label)]
        atoms, images = crystal.locate(group.rotations @ position + group.translations)[0], turns @ moment
        for atom in np.unique(atoms):
            moments[atom] = images[atoms == atom].mean(axis=0)
        if np.linalg.norm(moments[atoms] - images, axis=1).max() > 2 * SAME_MOMENT:
            warn(f"the moment of {label} lacks the symmetry that the CIF gives its site, so all moments are left out")
            return None
    return collinear_if_possible(moments)
