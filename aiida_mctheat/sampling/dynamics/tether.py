"""Springs that keep the layers or chains of a small supercell from sliding as wholes.

The barrier to sliding grows with a layer's area, so an endless layer never slides, while one of fifty atoms may. A
spring on each body's centre acts on no other mode, and the forces that are fitted do not include it.
"""

from typing import Any

import numpy as np

from aiida_mctheat.core import Array, SettingsError, units
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.crystal.layers import Layers
from aiida_mctheat.core.ifc.samples import SiteGuard, SlidingError
from aiida_mctheat.forces.lammps.units import Units
from aiida_mctheat.sampling.dynamics.settings import MdSettings
from aiida_mctheat.sampling.phases import LARGEST_SLIDE, TETHER_AMPLITUDE, tethered

AXES = 1, 2, 3
LARGEST_FREE_SLIDE = 0.3  # The rms slide in bond lengths up to which a run that must not be tethered is kept.


def springs(
    supercell: Supercell, settings: MdSettings, temperature: float, system: Units, box: Array
) -> tuple[list[str], dict[str, str]]:
    """The lines that add the springs if the settings ask for them, and their files by name. `box` (3, 3) is LAMMPS'."""
    if not settings.tether:
        return [], {}
    layers, ideal = Layers.find(supercell), supercell.crystal
    if not layers:
        raise SettingsError("setting 'tether': the supercell has no layers or chains that could slide")
    amplitude = TETHER_AMPLITUDE * supercell.unit.bond_lengths().min()
    stiffness = units.BOLTZMANN * temperature / units.EV / amplitude**2 * system.ev
    bodies = layers.bodies + 1
    tables = {"body": bodies, "share": 1 / np.bincount(bodies)[bodies]}
    tables |= {f"site{axis}": ideal.positions[:, axis - 1] % 1 for axis in AXES}
    # Offsets are fractional, so that the springs do not resist the barostat.
    back = -ideal.cell @ layers.along @ np.linalg.solve(ideal.cell, box)
    lines = [
        *(f"variable {name} atomfile tether.{name}" for name in tables),
        "variable chunk atom v_body",
        "compute bodies all chunk/atom v_chunk",
        "compute places all property/atom xs ys zs ix iy iz",
        *(f"variable offset{i} atom v_share*(c_places[{i}]+c_places[{i + 3}]-v_site{i})" for i in AXES),
        "compute sums all reduce/chunk bodies sum v_offset1 v_offset2 v_offset3",
        "compute slides all chunk/spread/atom bodies c_sums[1] c_sums[2] c_sums[3]",
    ]
    for axis in AXES:
        terms = "+".join(f"({back[row - 1, axis - 1]:.12g})*c_slides[{row}]" for row in AXES)
        lines.append(f"variable back{axis} atom {terms}")
        lines.append(f"variable pull{axis} atom {stiffness:.12g}*v_share*v_back{axis}")
    lines += [
        "# Bodies that have already slid are put back, since the springs would fling them.",
        'if "$(step) > 0" then "run 0 post no" "displace_atoms all move v_back1 v_back2 v_back3 units box"',
        "fix tether all addforce v_pull1 v_pull2 v_pull3",
    ]
    files = {}
    for name, values in tables.items():
        rows = "".join(f"{site} {value:.12g}\n" for site, value in enumerate(values, start=1))
        files[f"tether.{name}"] = f"{len(values)}\n{rows}"
    return lines, files


class SlideWatch:
    """Follows the frames of a run, and tells the sliding of layers or chains from melting."""

    def __init__(self, supercell: Supercell, settings: MdSettings) -> None:
        self._settings, self._guard, self._layers = settings, SiteGuard(supercell), Layers.find(supercell)
        self._bond = float(supercell.unit.bond_lengths().min())
        self._slides: list[Array] = []
        self._hopped = False

    def check(self, displacements: Array, where: str) -> None:
        """Take a frame (sites, 3) in Å, and raise `NotCrystallineError` if single atoms have left their sites."""
        try:
            self._guard.check(displacements, where)
        except SlidingError:
            self._hopped = True
        if self._layers:
            self._slides.append(self._layers.split(displacements)[0])

    def verdict(self, temperature: float, allowed: Array | None = None) -> dict[str, Any]:
        """What the run's summary says of sliding. If the run must go on with springs, that has `run_on`.

        `allowed` (sites, 3) in Å is a shift of the sites that their symmetry permits, and so is no sliding.
        """
        if not self._layers:
            return {"warnings": []}
        settings, kind, slides = self._settings, self._layers.kind, np.array(self._slides)
        if allowed is not None:
            slides -= self._layers.split(allowed)[0]
        slide = float(np.sqrt((slides**2).sum(axis=2).mean()))
        text = f"whole {kind} slide past each other, by {slide:.2f} Å rms at {temperature:g} K"
        found = {"rms_slide": slide, "warnings": []}
        if settings.tether:
            if self._hopped:
                raise SlidingError(f"{text}, although they are tethered: start from the stacking that is stable")
            return {**found, "warnings": [tethered(kind)]}
        if not self._hopped and slide <= LARGEST_SLIDE * self._bond:
            return found
        if settings.tether is False:
            if not self._hopped and slide <= LARGEST_FREE_SLIDE * self._bond:
                return {**found, "warnings": [f"{text}, which softens their shear modes"]}
            advice = "Hold them with md.tether=true, or widen the supercell along them"
            raise SlidingError(f"{text}, while each stays intact. {advice}, since the barrier grows with their size")
        done = settings.steps[-1] // settings.stride * settings.interval
        run_on = {"tether": True, "equilibration": done + settings.equilibration}
        return {**found, "unsettled": f"{text}, and need a tether (md.tether=true)", "run_on": run_on}
