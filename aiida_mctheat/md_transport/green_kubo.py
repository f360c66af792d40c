"""The Green–Kubo formula, κ = 1/(V k T²) ∫ ⟨J(0) J(t)⟩ dt (Castellano et al., section II).

J is LAMMPS' heat flux, which is right for pair potentials only.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # its parts load on first use, and take a second that most commands need not spend

from aiida_mctheat.core import units
from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.forces.lammps.system import box_axes
from aiida_mctheat.forces.lammps.units import METAL, Units
from aiida_mctheat.md_transport.settings import HeatSettings
from aiida_mctheat.sampling.dynamics import resume, script
from aiida_mctheat.sampling.dynamics.analysis import Summary, thermal_summary
from aiida_mctheat.sampling.dynamics.output import read_series

FLUXES = "fluxes"
BLOCKS = 5
"""Each run is cut into so many, whose scatter gives the error."""
LONGEST_LAG = 2000
"""Intervals."""


def dynamics(ideal: Crystal, settings: HeatSettings, temperature: float, system: Units = METAL) -> list[str]:
    """The script. After the equilibration a thermostat only rescales all velocities, slowly, and scatters no phonon."""
    seeds, steps, target = resume.seeds(settings, temperature, 3), settings.steps, f"{temperature} {temperature}"
    values = "v_flux1 v_flux2 v_flux3 v_heat"
    return [
        *script.start_lines(2 * temperature, seeds[0], temperature),
        "fix motion all nve",
        "compute kinetic all ke/atom",
        "compute potential all pe/atom",
        "compute stress all stress/atom NULL virial",
        "compute flux all heat/flux kinetic potential stress",
        *(f"variable flux{axis} equal c_flux[{axis}]*{system.ps / system.ev}" for axis in (1, 2, 3)),
        f"fix fluxes all ave/time {settings.stride} 1 {settings.stride} {values} file {resume.record_file(FLUXES)}",
        f"fix thermostat all langevin {target} {system.time(settings.thermostat_time)} {seeds[1]} zero yes",
        f"if \"$(step) < {steps[0]}\" then '{resume.run_until(steps[0], settings)}'",
        "unfix thermostat",
        f"fix thermostat all temp/csvr {target} {system.time(10 * settings.thermostat_time)} {seeds[2]}",
        resume.run_until(steps[-1], settings),
    ]


def running_integrals(fluxes: Array, spacing: float) -> Array:
    """(`BLOCKS`, lags, 3, 3) ∫₀ᵗ ⟨J_a(0) J_b(t')⟩ dt', for fluxes (samples, 3) that are `spacing` apart."""
    size = len(fluxes) // BLOCKS
    lags = min(LONGEST_LAG, max(2, size // 2))
    blocks = fluxes[: BLOCKS * size].reshape(BLOCKS, size, 3)
    sums = scipy.signal.fftconvolve(blocks[:, :, :, None], blocks[:, ::-1, None, :], axes=1)
    sums = sums[:, size - 1 : size - 1 + lags]
    correlations = (sums + sums.swapaxes(2, 3)) / (2 * (size - np.arange(lags)))[:, None, None]
    return scipy.integrate.cumulative_trapezoid(correlations, dx=spacing, axis=1, initial=0)


def analyse(folder: Path, crystal: Crystal, settings: HeatSettings, temperature: float) -> tuple[dict, Summary]:
    """The `time` (ps) and the running `integrals` (blocks, lags) of the mean κ over the axes in W/m/K; a summary."""
    ideal, spacing = settings.build(crystal).crystal, settings.stride * settings.timestep / 1000
    table = read_series(folder, FLUXES, settings.steps[1:], 4)
    measured = float(table[:, 3].mean())
    fluxes = table[:, :3] @ box_axes(ideal.cell)[1] * units.EV / (units.BOLTZMANN * measured)
    fluxes = ideal.in_plane(fluxes)
    tensors = running_integrals(fluxes, spacing) * units.KAPPA_TO_SI / ideal.filled_volume(settings.thickness)
    integrals = np.trace(tensors, axis1=2, axis2=3) / ideal.periodic.sum()
    arrays = {"time": spacing * np.arange(integrals.shape[1]), "integrals": integrals}
    return arrays, thermal_summary(folder, measured, temperature, len(ideal))


def combine(times: Array, runs: Sequence[Array]) -> dict[str, Any]:
    """The plateau of the running integrals (blocks, lags) of some runs, with its error.

    κ is their mean from t to 2t. That t is twice the first beyond which doubling it changes no more than noise does.
    """
    integrals = np.concatenate([run[:, : len(times)] for run in runs])
    starts = np.unique(np.rint(2 ** np.arange(0, np.log2(len(times) / 2), 0.25)).astype(int))

    def plateau(start: int) -> Array:
        return integrals[:, start : 2 * start + 1].mean(axis=1)

    def error(values: Array) -> float:
        return float(values.std(ddof=1) / np.sqrt(len(values)))

    usable = starts[4 * starts < len(times)]
    changes = [plateau(2 * start) - plateau(start) for start in usable]
    flat = np.array([abs(change.mean()) < 1.5 * error(change) for change in changes])
    settled = [start for start in usable if flat[(usable >= start) & (usable <= 1.5 * start)].all()]
    chosen = 2 * settled[0] if settled else starts[-1]
    return {
        "kappa": float(plateau(chosen).mean()),
        "kappa_error": error(plateau(chosen)),
        "window": [float(times[chosen]), float(2 * times[chosen])],
        "warnings": [] if settled else ["the integral has no plateau: lengthen 'duration' or 'interval'"],
    }
