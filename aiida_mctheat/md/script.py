"""LAMMPS input for Langevin dynamics with the Grønbech-Jensen–Farago integrator."""

import math

import numpy as np

from aiida_mctheat.core import units
from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.md.potential import Potential
from aiida_mctheat.md.settings import MdSettings

MAIN_SCRIPT = "include system.lmp\ninclude dynamics.lmp\n"
FRAMES_FILE = "frames.dump"
MEANS_FILE = "means.dat"
BAROSTAT_FRICTION = 15.0
"""1/ps. In a skewed box the piston's forces are not conservative, so with little friction it swings itself up."""
MEANS = ("temp", "press", "lx", "ly", "lz", "xy", "xz", "yz")
"""The columns of `MEANS_FILE`, after the step."""


def box_axes(cell: Array) -> tuple[Array, Array]:
    """Split a cell (3, 3) into LAMMPS' lower triangular box and the orthogonal Q with cell = box @ Q."""
    box = np.linalg.cholesky(cell @ cell.T)
    return box, np.linalg.solve(box, cell)


def input_files(crystal: Crystal, potential: Potential, settings: MdSettings) -> dict[str, str]:
    """The files that `MAIN_SCRIPT` reads, by name."""
    ideal = settings.build(crystal).crystal
    files = system_files(ideal, potential, potential.types(crystal.elements))
    return {**files, "dynamics.lmp": _dynamics(ideal, settings)}


def system_files(crystal: Crystal, potential: Potential, types: list[str | None]) -> dict[str, str]:
    """The script that sets up the atoms and the potential, and the data file that it reads, by name."""
    return {
        "structure.data": _data(crystal, types, potential.charges),
        "system.lmp": _system(crystal, types, potential),
    }


def _data(ideal: Crystal, types: list[str | None], charges: dict[str, float]) -> str:
    box = box_axes(ideal.cell)[0]
    lines = [ideal.formula, "", f"{len(ideal)} atoms", f"{len(types)} atom types", ""]
    lines += [f"0 {box[axis, axis]:.12f} {name}lo {name}hi" for axis, name in enumerate("xyz")]
    lines += [f"{box[1, 0]:.12f} {box[2, 0]:.12f} {box[2, 1]:.12f} xy xz yz", "", "Atoms", ""]
    for index, (symbol, (x, y, z)) in enumerate(zip(ideal.symbols, ideal.positions % 1 @ box, strict=True), start=1):
        charge = f" {charges[symbol]}" if charges else ""
        lines.append(f"{index} {types.index(symbol) + 1}{charge} {x:.12f} {y:.12f} {z:.12f}")
    return "\n".join(lines) + "\n"


def _system(ideal: Crystal, types: list[str | None], potential: Potential) -> str:
    # The distribution of positions does not depend on the masses, so one for each element will do.
    weights = dict(zip(ideal.symbols, ideal.masses, strict=True))
    lines = [
        "units metal",
        f"atom_style {'charge' if potential.charges else 'atomic'}",
        "atom_modify map array",
        "boundary p p p",
        "read_data structure.data",
        "neighbor 1.0 bin",
        "neigh_modify every 1 delay 0 check yes",
        *potential.script(),
        *(f"mass {index} {weights.get(name or '', 1.0)}" for index, name in enumerate(types, start=1)),
    ]
    return "\n".join(lines) + "\n"


def _barostat_time(ideal: Crystal, temperature: float) -> float:
    """The Pdamp in ps at which the box of a crystal with a stiffness of 100 GPa swings at 10 rad/ps.

    LAMMPS gives the piston the mass N k T Pdamp² and pushes it with the pressure in bar. A fixed Pdamp would thus
    make a cold or small cell swing faster than the time step can follow.
    """
    energy = (len(ideal) + 1) * units.BOLTZMANN * temperature / units.EV
    return math.sqrt(1e6 / ideal.volume ** (1 / 3) / energy) / 10


def _dynamics(ideal: Crystal, settings: MdSettings) -> str:
    npt, temperature = settings.ensemble != "nvt", settings.temperature
    seeds = np.random.default_rng([settings.seed, npt, round(1000 * temperature)]).integers(1, 800_000_000, 3)
    interval = settings.steps(settings.interval)
    every = next(step for step in range(min(10, interval), 0, -1) if interval % step == 0)
    window = f"{every} {interval // every} {interval}"

    lines = [
        f"timestep {settings.timestep / 1000}",
        f"velocity all create {temperature} {seeds[0]} mom yes dist gaussian loop geom",
        "# Forces are stored before any later fix can add to them.",
        "fix bare all store/force",
        f"fix thermostat all gjf {temperature} {temperature} {settings.thermostat_time} {seeds[1]}",
        *(f"variable {name} equal {name}" for name in (*MEANS, "vol")),
        f"fix overheated all halt 10 v_temp > {3 * temperature + 3000} error hard",
    ]
    if npt:
        bar, damping = 1e4 * settings.pressure, settings.barostat_time or _barostat_time(ideal, temperature)
        lines += [
            f"fix barostat all press/langevin tri {bar} {bar} {damping:.6g} "
            f"temp {temperature} {temperature} {seeds[2]} friction {BAROSTAT_FRICTION} flip no",
            f"fix swollen all halt 10 v_vol > {2 * ideal.volume:.6g} error hard",
        ]
    lines += ["thermo_style custom step temp pe press vol", f"thermo {max(interval, 1000)}"]
    if settings.ensemble == "explore":  # flushed from the start, since the run may well blow up
        lines += [
            f"dump frames all custom {interval} {FRAMES_FILE} id xs ys zs",
            f"dump_modify frames sort id delay {interval} format float %.12g flush yes",
            f"run {interval * (settings.frames + round(settings.equilibration / settings.interval))}",
        ]
        return "\n".join(lines) + "\n"
    lines += [
        f"run {settings.steps(settings.equilibration)} post no",
        "reset_timestep 0",
        f"fix means all ave/time {window} {' '.join(f'v_{name}' for name in MEANS)} file {MEANS_FILE} format ' %.12g'",
    ]
    columns = "xsu ysu zsu f_bare[1] f_bare[2] f_bare[3]"
    if npt:
        lines += [
            "compute sites all property/atom xs ys zs ix iy iz",
            *(f"variable s{axis} atom c_sites[{axis}]+c_sites[{axis + 3}]" for axis in (1, 2, 3)),
            f"fix sites all ave/atom {window} v_s1 v_s2 v_s3",
        ]
        columns = "f_sites[1] f_sites[2] f_sites[3]"
    lines += [
        f"dump frames all custom {interval} {FRAMES_FILE} id {columns}",
        f"dump_modify frames sort id delay {interval} format float %.12g",
        f"run {interval * settings.frames}",
    ]
    return "\n".join(lines) + "\n"
