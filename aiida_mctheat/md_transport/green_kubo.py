"""The Green–Kubo formula, κ = 1/(V k T²) ∫ ⟨J(0) J(t)⟩ dt (Castellano et al., section II).

J is LAMMPS' heat flux, which is right for pair potentials only. It may be split into the harmonic current and the
remainder. κ is then the sum of their own integrals and of a cross term.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # its parts load on first use, and take a second that most commands need not spend

from aiida_mctheat.core import Array, units
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.system import box_axes
from aiida_mctheat.forces.lammps.units import Units
from aiida_mctheat.md_transport.harmonic_current import dump_lines, harmonic_currents
from aiida_mctheat.md_transport.settings import HeatSettings
from aiida_mctheat.sampling.dynamics import resume, script
from aiida_mctheat.sampling.dynamics.analysis import Summary, thermal_summary
from aiida_mctheat.sampling.dynamics.output import read_series

FLUXES = "fluxes"
BLOCKS = 5  # Each run is cut into so many, whose scatter gives the error.
LONGEST_LAG = 2000  # Intervals.
PARTS = "harmonic", "remainder", "cross"


def dynamics(ideal: Crystal, settings: HeatSettings, temperature: float, system: Units) -> list[str]:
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
        *(dump_lines(settings) if settings.parts else []),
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


def analyse(
    folder: Path, crystal: Crystal, settings: HeatSettings, temperature: float, potential: Potential | None = None
) -> tuple[dict, Summary]:
    """The `time` (ps) and the running `integrals` (blocks, lags) of the mean κ over the axes in W/m/K; a summary.

    With `settings.parts`, which needs the `potential`, there are such integrals for each of `PARTS` too.
    """
    supercell, spacing = settings.build(crystal), settings.stride * settings.timestep / 1000
    table, ideal = read_series(folder, FLUXES, settings.steps[1:], 4), supercell.crystal
    measured, whole = float(table[:, 3].mean()), table[:, :3] @ box_axes(ideal.cell)[1]
    summary = thermal_summary(folder, measured, temperature, len(ideal))

    def integrate(current: Array) -> Array:
        fluxes = ideal.in_plane(current) * units.EV / (units.BOLTZMANN * measured)
        tensors = running_integrals(fluxes, spacing) * units.KAPPA_TO_SI / ideal.filled_volume(settings.thickness)
        return np.trace(tensors, axis1=2, axis2=3) / ideal.periodic.sum()

    if not (settings.parts and potential):
        arrays = {"integrals": integrate(whole)}
    else:
        harmonic, drifts, summary["sigma_anh"] = harmonic_currents(folder, supercell, settings, potential)
        # Whatever goes with the sublattices' swing against each other has no integral, and only adds noise.
        whole = whole - drifts @ np.linalg.lstsq(drifts, whole)[0]
        currents = {"integrals": whole, "harmonic": harmonic, "remainder": whole - harmonic}
        arrays = {name: integrate(current) for name, current in currents.items()}
        arrays["cross"] = arrays["integrals"] - arrays["harmonic"] - arrays["remainder"]
    return {"time": spacing * np.arange(arrays["integrals"].shape[1]), **arrays}, summary


def combine(times: Array, runs: Sequence[Array], parts: Mapping[str, Sequence[Array]] | None = None) -> dict[str, Any]:
    """The plateau of the running integrals (blocks, lags) of some runs, with its error, and that of any `parts`.

    κ is their mean from t to 2t. That t is twice the first beyond which doubling it changes no more than noise does.
    """
    starts = np.unique(np.rint(2 ** np.arange(0, np.log2(len(times) / 2), 0.25)).astype(int))

    def plateau(start: int, integrals: Sequence[Array] = runs) -> Array:
        return np.concatenate([run[:, start : min(2 * start + 1, len(times))].mean(axis=1) for run in integrals])

    def error(values: Array) -> float:
        return float(values.std(ddof=1) / np.sqrt(len(values)))

    usable = starts[4 * starts < len(times)]
    changes = [plateau(2 * start) - plateau(start) for start in usable]
    flat = np.array([abs(change.mean()) < 1.5 * error(change) for change in changes])
    settled = [start for start in usable if flat[(usable >= start) & (usable <= 1.5 * start)].all()]
    chosen = 2 * settled[0] if settled else starts[-1]

    def measure(integrals: Sequence[Array]) -> dict[str, float]:
        return {"kappa": float(plateau(chosen, integrals).mean()), "kappa_error": error(plateau(chosen, integrals))}

    return {
        **measure(runs),
        **({"parts": {name: measure(each) for name, each in parts.items()}} if parts else {}),
        "window": [float(times[chosen]), float(2 * times[chosen])],
        "warnings": [] if settled else ["the integral has no plateau: lengthen 'duration' or 'interval'"],
    }
