"""Signs that a κ, though it solves the equations on its mesh, is far from that of the crystal."""

import numpy as np

from aiida_mctheat.core.errors import warn
from aiida_mctheat.core.harmonic.phonons import reciprocal_or_zero
from aiida_mctheat.core.transport.solution import Solution


def diagnose(solution: Solution) -> None:
    """Warn of each sign."""
    matrix, shares, noise = solution.matrix, solution.shares, solution.noise
    phonons, statistics, linewidths = matrix.system.phonons, matrix.statistics, matrix.linewidths
    if not phonons.velocities.any():
        warn("no point of this mesh has a group velocity, so only the coherent κ is left: use a finer mesh")
        return
    lowest, thermal = phonons.frequencies[phonons.frequencies > 0].min(), statistics.thermal
    if lowest > thermal and not statistics.classical:
        warn(
            f"the lowest frequency on the mesh, {lowest:.2g} THz, is above kT/h, {thermal:.2g} THz: "
            "the phonons that carry the heat need a much finer mesh"
        )
    if phonons.discarded.max() > 0.05 and not (phonons.mesh.shape % 2).all():
        warn(
            f"bands that meet on the zone boundary cancel {phonons.discarded.max():.0%} of v² along "
            f"{'xyz'[phonons.discarded.argmax()]}, which lowers κ: use odd divisions of the mesh"
        )
    # shares × linewidths weighs the modes by the heat that they would carry at equal lifetimes.
    typical = np.exp(np.average(np.log(linewidths.clip(min=1e-300)), weights=shares * linewidths + 1e-300))
    free = shares[linewidths < 1e-3 * typical].sum()
    squares = phonons.velocities**2
    along = np.einsum("rs,rsa->ra", shares * reciprocal_or_zero(squares.sum(axis=-1)), squares)
    along /= np.maximum(along.sum(axis=0), 1e-6)
    if shares.max() > 0.5:
        iq, branch = np.unravel_index(shares.argmax(), shares.shape)
        warn(
            f"one mode, at {phonons.frequencies[iq, branch]:.3g} THz, carries {shares.max():.0%} of the single-mode "
            "κ: the mesh is too coarse, the smearing too narrow, or a kind of scattering is missing"
        )
    elif along.max() > 0.6:
        axis = along.max(axis=0).argmax()
        warn(
            f"one q-point and its star carry {along.max():.0%} of the single-mode κ along {'xyz'[axis]}, which may be "
            "far off: use a finer mesh"
        )
    elif free > 0.2:
        warn(f"modes that hardly scatter carry {free:.0%} of the single-mode κ: add a kind of scattering")
    spread = sum(float((spread * shares).sum()) for spread in noise.spreads.values())
    if spread > 0.15:
        warn(
            f"the linewidths have a sampling noise of {spread**0.5:.0%}, so κ and its error are rough: use more samples"
        )
