"""Crystals with a polynomial potential, whose force constants and forces are known in closed form.

Each bond has the energy Σ_k c_k s^k / k!, where s is the relative displacement of its atoms along it. Nothing here
uses the code that finds clusters, symmetry or regressors.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import reduce

import numpy as np
from ase.build import bulk
from ase.neighborlist import neighbor_list

from aiida_mctheat.api import BornCharges, Crystal, ForceConstants, Samples, Supercell
from aiida_mctheat.core.errors import unheard
from aiida_mctheat.core.ifc.constants import Clusters, Term
from aiida_mctheat.core.ifc.ewald import acoustic_excess, split_at
from aiida_mctheat.core.ifc.pairs import impose_acoustic

STRENGTHS = {2: 6.0, 3: -25.0, 4: 90.0}


@dataclass
class Model:
    crystal: Crystal
    cutoff: float
    orders: tuple = (2, 3, 4)

    def strength(self, order, length):
        return STRENGTHS[order] * np.exp(-1.1 * (length - 2.0))

    def force_constants(self):
        terms = {}
        bonds = neighbor_list("ijSD", self.crystal.to_atoms(), self.cutoff)
        for order in self.orders:
            values = defaultdict(float)
            for i, j, cell, vector in zip(*bonds, strict=True):
                length = np.linalg.norm(vector)
                tensor = self.strength(order, length) * reduce(np.multiply.outer, [vector / length] * order)
                ends = (i, 0, 0, 0), (j, *cell)
                for rest in itertools.product((0, 1), repeat=order - 1):
                    values[(ends[0], *(ends[end] for end in rest))] += (-1) ** (order - sum(rest)) * tensor
            sites = np.array(list(values))
            terms[order] = Term(Clusters(sites[..., 0], sites[..., 1:]), np.array(list(values.values())))
        return ForceConstants(self.crystal, terms)

    def forces(self, supercell, displacements):
        i, j, vectors = neighbor_list("ijD", supercell.crystal.to_atoms(), self.cutoff)
        lengths = np.linalg.norm(vectors, axis=1)
        directions = vectors / lengths[:, None]
        stretch = ((displacements[:, j] - displacements[:, i]) * directions).sum(axis=-1)
        pull = sum(self.strength(k, lengths) * stretch ** (k - 1) / math.factorial(k - 1) for k in self.orders)
        forces = np.zeros(displacements.shape)
        np.add.at(forces, (slice(None), i), pull[..., None] * directions)
        return forces

    def samples(self, matrix, frames, seed=0, size=0.05, mirrored=False):
        """Gaussian frames. Mirrored ones come in pairs ±u, which makes odd and even orders orthogonal."""
        supercell = Supercell.build(self.crystal, matrix)
        displacements = np.random.default_rng(seed).normal(0, size, (frames, len(supercell), 3))
        if mirrored:
            displacements[1::2] = -displacements[::2]
        return Samples.from_arrays(supercell, displacements, self.forces(supercell, displacements))


def zincblende(**options):
    return Model(Crystal.from_atoms(bulk("GaP", "zincblende", a=4.8)), 3.5, **options)


def diamond(**options):
    return Model(Crystal.from_atoms(bulk("Si", a=4.8)), 3.5, **options)


def hydride(**options):
    """Its optical bands are flat, and far above the others."""
    return Model(Crystal.from_atoms(bulk("TlH", "zincblende", a=4.8)), 3.5, **options)


def wurtzite(**options):
    return Model(Crystal.from_atoms(bulk("ZnS", "wurtzite", a=3.3, c=5.3, u=0.38)), 3.5, **options)


def triclinic(**options):
    cell = [[2.9, 0.1, 0.3], [0.5, 2.8, -0.2], [-0.3, 0.4, 3.1]]
    return Model(Crystal.of(cell, [[0.02, 0.01, 0.0], [0.45, 0.52, 0.57]], [12, 16]), 3.3, **options)


def large_cell(**options):
    """Twelve atoms with no symmetry."""
    atoms = triclinic().crystal.to_atoms() * (3, 2, 1)
    atoms.rattle(0.03, seed=1)
    return Model(Crystal.from_atoms(atoms), 3.3, **options)


def tetragonal(**options):
    """Body-centred and polar, so that its primitive vectors are not along its axes."""
    cell = np.array([[-1, 1, 1.25], [1, -1, 1.25], [1, 1, -1.25]]) * 1.6
    return Model(Crystal.of(cell, [[0, 0, 0], [0.46, 0.46, 0]], [20, 8]), 3.3, **options)


def by_sites(term):
    """A term as a dictionary from sites to tensors."""
    sites = np.concatenate([term.clusters.atoms[..., None], term.clusters.cells], axis=-1)
    return {cluster.tobytes(): value for cluster, value in zip(sites.astype(np.int64), term.values, strict=True)}


def largest_difference(first, second):
    first, second = by_sites(first), by_sites(second)
    return max(np.abs(first.get(key, 0) - second.get(key, 0)).max() for key in first | second)


def bilayer(**options):
    """Two close-packed planes in vacuum. Central springs give them a stiffness against bending."""
    cell = [[3.0, 0, 0], [-1.5, 1.5 * np.sqrt(3), 0], [0, 0, 18.0]]
    return Model(Crystal.of(cell, [[1 / 3, 2 / 3, 0.44], [2 / 3, 1 / 3, 0.56]], [31, 34]), 3.6, **options)


def born_charges(crystal, seed=0):
    """As anisotropic as the crystal allows, and not symmetric matrices."""
    rng = np.random.default_rng(seed)
    signs = np.where(crystal.numbers == crystal.numbers[0], 1, -1)[:, None, None]
    shear = rng.normal(0, 0.4, (3, 3))
    charges = signs * (1.3 * np.eye(3) + rng.normal(0, 0.2, (3, 3)))
    with unheard():  # they are random on purpose, and `on` gives them the crystal's symmetry
        return BornCharges(crystal, charges, 5 * np.eye(3) + shear + shear.T).on(crystal)


def polar(model):
    """A model's force constants with a dipole term added."""
    constants, dipoles = model.force_constants(), split_at(born_charges(model.crystal), 7.0)
    pairs = impose_acoustic(constants.terms[2], model.crystal, acoustic_excess(model.crystal, dipoles))
    return ForceConstants(model.crystal, {**constants.terms, 2: pairs}, dipoles)
