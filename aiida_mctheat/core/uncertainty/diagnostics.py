"""Signs that a κ, though it solves the equations on its mesh, is far from that of the crystal."""

import numpy as np

from aiida_mctheat.core import calibration, reciprocal_or_zero, warn
from aiida_mctheat.core.settings import SCATTERING, KappaOptions
from aiida_mctheat.core.transport.result import Conductivity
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
    if phonons.discarded.max() > calibration.CANCELLED_VELOCITY and not (phonons.mesh.shape % 2).all():
        warn(
            f"bands that meet on the zone boundary cancel {phonons.discarded.max():.0%} of v² along "
            f"{'xyz'[phonons.discarded.argmax()]}, which lowers κ: use odd divisions of the mesh"
        )
    # shares × linewidths weighs the modes by the heat that they would carry at equal lifetimes.
    typical = np.exp(np.average(np.log(linewidths.clip(min=1e-300)), weights=shares * linewidths + 1e-300))
    free = shares[linewidths < 1e-3 * typical].sum()
    products = phonons.velocities[..., None] * phonons.velocities[..., None, :]
    squares = phonons.mesh.symmetrise(products).diagonal(0, 2, 3)  # the mean over each star
    along = np.einsum("rs,rsa->ra", shares * reciprocal_or_zero(squares.sum(axis=-1)), squares)
    along /= np.maximum(along.sum(axis=0), 1e-6)
    options = matrix.system.options
    if shares.max() > calibration.DOMINANT_MODE:
        iq, branch = np.unravel_index(shares.argmax(), shares.shape)
        warn(
            f"one mode, at {phonons.frequencies[iq, branch]:.3g} THz, carries {shares.max():.0%} of the single-mode "
            f"κ: use a finer mesh, or {remedy_for_free_modes(options)}"
        )
    elif along.max() > calibration.DOMINANT_STAR:
        axis = along.max(axis=0).round(4).argmax()  # the first of equivalent axes
        warn(
            f"one q-point and its star carry {along.max():.0%} of the single-mode κ along {'xyz'[axis]}, which may be "
            "far off: use a finer mesh"
        )
    elif free > calibration.HARDLY_SCATTERED:
        warn(f"modes that hardly scatter carry {free:.0%} of the single-mode κ: {remedy_for_free_modes(options)}")
    spread = sum(float((spread * shares).sum()) for spread in noise.spreads.values())
    if spread > calibration.NOISY_LINEWIDTHS:
        given = [f"'{name}'" for name in ("mc3", "mc4") if getattr(options, name) and options.engine != "time-domain"]
        remedy = f"raise {' and '.join(given)}" if given else "lower 'tolerance'"
        warn(f"the linewidths have a sampling noise of {spread**0.5:.0%}, so κ and its error are rough: {remedy}")


def remedy_for_free_modes(options: KappaOptions) -> str:
    """What is left to try for modes that hardly scatter."""
    scattering = options.scattering or ()
    missing = [f"'{name}'" for name in SCATTERING if name not in scattering]
    remedies = [f"add {' or '.join(missing)} scattering"] * bool(missing)
    remedies += ["widen the smearing"] * (options.integration != "tetrahedron" and not options.has_lines)
    remedies += ["give the sample's size as 'boundary_length'"] * (not options.boundary_length)
    return ", or ".join(remedies) or "shorten 'boundary_length'"


def diagnose_theory(result: Conductivity) -> None:
    """Warn if the crystal is too anharmonic for a κ of the harmonic heat current alone."""
    settings, origin, sigma = result.settings, result.origin, result.sigma_anh or 0.0
    if origin.get("thermal") and origin.get("temperature", 0) <= settings.temperature:
        sigma = max(sigma, origin.get("sigma_anh", 0))  # an estimate knows only the orders that scatter
    if sigma <= calibration.STRONG_ANHARMONICITY or settings.anharmonic_current:
        return
    form, miss = ("with self-consistent lines alone", 50) if settings.has_lines else ("in its one-shot form", 40)
    fourth = "4ph" in (settings.scattering or ())
    nearer = f"The setting 'anharmonic_current'{'' if fourth else ' with four phonons'} comes nearer. "
    warn(
        f"σ_anh is {sigma:.2f}, where the theory fails {form}: {'' if fourth else 'even with four phonons '}it has "
        f"missed κ from dynamics by up to {miss}%, which no error bar includes. "
        f"{'' if result.crystal.is_sheet else nearer}With a LAMMPS potential, `mctheat aemd` can check it"
    )
