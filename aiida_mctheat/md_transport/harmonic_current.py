"""The harmonic heat current along a run, J = ½ Σ (R_j − R_i) v_i·Φ_ij u_j, with Φ fitted to that run's own frames.

It is the part of the current that the paper keeps (Castellano et al., section II B).
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_mctheat.core import Array, unheard, units
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.harmonic.dynamical import dynamical_matrices
from aiida_mctheat.core.ifc import ForceConstants, Samples
from aiida_mctheat.core.ifc.born import BornCharges
from aiida_mctheat.core.ifc.cutoffs import HELD, Shells
from aiida_mctheat.core.ifc.fit import fit_force_constants
from aiida_mctheat.core.settings import FitSettings
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.system import box_axes
from aiida_mctheat.md_transport.settings import HeatSettings
from aiida_mctheat.sampling.dynamics import resume, script
from aiida_mctheat.sampling.dynamics.output import BINARY, read_binary_frames

MOTION = "motion"
FITTED_FRAMES = 200
MOST_PARAMETERS = 1500
NUMBERS_AT_ONCE = 2**21


def _fitted_steps(settings: HeatSettings) -> range:
    every = max(1, settings.records // FITTED_FRAMES) * settings.stride
    return range(settings.steps[0] // every * every + every, settings.steps[-1] + 1, every)


def dump_lines(settings: HeatSettings) -> list[str]:
    """The lines that record the positions and velocities in each interval, and some frames with their forces."""
    dumps = (MOTION, settings.stride, "vx vy vz"), (script.FRAMES, _fitted_steps(settings).step, "f_bare[*]")
    lines, first = ["fix bare all store/force"], settings.steps[0]
    for name, every, columns in dumps:
        lines += [
            f"dump {name} all custom {every} {resume.record_file(name)}{BINARY} xsu ysu zsu {columns}",
            f"dump_modify {name} sort id delay $(ternary(step>{first},step,{first})+1)",
        ]
    return lines


def _chunks(folder: Path, name: str, steps: range, supercell: Supercell) -> Iterator[tuple[Array, Array]]:
    """Some frames at a time, (frames, sites, 3) the displacements and the other recorded vector, in our axes."""
    frames, axes = read_binary_frames(folder, name, steps, len(supercell), 6), box_axes(supercell.crystal.cell)[1]
    while some := list(itertools.islice(frames, NUMBERS_AT_ONCE // (6 * len(supercell)) + 1)):
        table = np.array(some)
        yield supercell.displacements(table[..., :3]), table[..., 3:] @ axes


class Waves:
    """The wavevectors of a supercell, and the matrices that give its harmonic current at each."""

    def __init__(self, constants: ForceConstants, supercell: Supercell) -> None:
        supercell = Supercell.match(constants.crystal, supercell.crystal)
        cells, atoms = supercell.cells[supercell.atoms == 0], len(supercell.unit)
        qpoints = Supercell.build(supercell.unit, supercell.matrix.T).cells[::atoms] @ np.linalg.inv(supercell.matrix).T
        self.sites = supercell.index(np.arange(atoms), cells[:, None])
        self._phases = (np.exp(-2j * np.pi * qpoints @ cells.T) / np.sqrt(len(cells))).astype(np.complex64)
        roots = np.sqrt(constants.crystal.masses).repeat(3)
        self._slopes = dynamical_matrices(constants, qpoints)[1] * np.outer(roots, roots) / units.EIGENVALUE_TO_THZ2

    def _transform(self, vectors: Array) -> Array:
        """(points, n, frames) from (frames, sites, 3)."""
        by_cell = vectors.astype(np.float32).transpose(1, 2, 0)[self.sites].reshape(len(self.sites), -1)
        return (self._phases @ by_cell).reshape(len(self.sites), -1, len(vectors))

    def current(self, displacements: Array, velocities: Array) -> Array:
        """(frames, 3) eV Å/ps, for displacements in Å and velocities in Å/ps, both (frames, sites, 3)."""
        moments = self._slopes @ self._transform(displacements)[:, None]
        return np.einsum("qjt,qajt->ta", self._transform(velocities).conj(), moments).imag / 2


def harmonic_currents(
    folder: Path, supercell: Supercell, settings: HeatSettings, potential: Potential
) -> tuple[Array, Array, float]:
    """The current (records, 3) in eV Å/ps of the run in a folder, the drifts, and σ_anh of the fit.

    The drifts (records, 3 × atoms of the cell − 3) are each sublattice's velocity against the one before, in Å/ps.
    """
    steps, crystal, reach = _fitted_steps(settings), supercell.unit, HELD * supercell.reach
    born = BornCharges.of_ions(crystal, potential.charges) if potential.is_ionic and not crystal.is_sheet else None

    def chunks() -> Iterator[tuple[Array, Array]]:
        return ((u, f / potential.units.ev) for u, f in _chunks(folder, script.FRAMES, steps, supercell))

    whole_box = FitSettings(cutoffs=(Shells(crystal, reach).near(2, reach, MOST_PARAMETERS),))
    with unheard():  # they are about the theory's κ, which is not sought here
        fit = fit_force_constants(Samples(supercell, len(steps), chunks, born=born), whole_box, threads=1)
    waves, currents, drifts = Waves(fit.force_constants, supercell), [], []
    for displacements, recorded in _chunks(folder, MOTION, settings.steps[1:], supercell):
        velocities = recorded * potential.units.ps
        currents.append(waves.current(displacements, velocities))
        drifts.append(np.diff(velocities[:, waves.sites].mean(axis=1), axis=1).reshape(len(velocities), -1))
    return np.concatenate(currents), np.concatenate(drifts), fit.sigma_anh
