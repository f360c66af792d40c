"""LAMMPS input for Langevin dynamics: classical by Grønbech-Jensen and Farago, or of path integrals."""

import math
from pathlib import Path

from aiida_mctheat.core import units
from aiida_mctheat.core.crystal import Crystal, Supercell, shortest_vector
from aiida_mctheat.forces.lammps.potential import Potential
from aiida_mctheat.forces.lammps.system import box_axes, system_files
from aiida_mctheat.forces.lammps.units import Units
from aiida_mctheat.sampling.dynamics import resume, tether
from aiida_mctheat.sampling.dynamics.settings import MdSettings, RunSettings

MAIN_SCRIPT = "include system.lmp\ninclude dynamics.lmp\n"
FRAMES, MEANS, TYPES = "frames", "means", "types"  # The kinds of record.
DIGITS = "format ' %.12g'"
BAROSTAT_FRICTION = 15.0
"""1/ps. In a skewed box the piston's forces are not conservative, so with little friction it swings itself up."""
COLUMNS = ("temp", "press", "lx", "ly", "lz", "xy", "xz", "yz")  # Those of `MEANS`, after the step.


def bead_tags(beads: int) -> list[str]:
    """What each bead adds to the names of its files."""
    return [f"-{bead}" for bead in range(beads)] if beads > 1 else [""]


def input_files(
    crystal: Crystal, potential: Potential, settings: MdSettings, temperature: float, seconds: float | None = None
) -> dict[str, str]:
    """The files that `MAIN_SCRIPT` reads, by name, for a job that has so many seconds."""
    supercell, tag = settings.build(crystal), "${bead}" if settings.beads > 1 else ""
    ideal, system = supercell.crystal, potential.units
    springs, tables = tether.springs(supercell, settings, temperature, system, box_axes(ideal.cell)[0])
    lines = _dynamics(ideal, settings, temperature, system, springs, tag)
    files = run_files(supercell, potential, settings, lines, seconds, tag) | tables
    if tag:
        files["system.lmp"] = f"variable bead world {' '.join(bead_tags(settings.beads))}\n{files['system.lmp']}"
    return files


def run_files(
    cell: Supercell, potential: Potential, settings: RunSettings, lines: list[str], seconds: float | None, tag: str = ""
) -> dict[str, str]:
    """The files of a resumable run whose dynamics is `lines`, by name. It stops before so many seconds are over."""
    types = potential.types(cell.unit.elements)
    start = [
        f"timestep {potential.units.time(settings.timestep / 1000)}",
        f'print "{" ".join(name or "NULL" for name in types)}" file {resume.record_file(TYPES + tag)} screen no',
    ]
    if seconds and not tag:  # the beads' clocks could stop them at different steps, so they run until they are killed
        start.append(f"timer timeout {math.ceil(max(seconds / 2, seconds - max(15, 0.03 * seconds)))} every 10")
    files = system_files(cell.crystal, potential, types, resume.state_file(tag))
    files["dynamics.lmp"] = "\n".join([*start, *lines]) + "\n"
    return files | {resume.SAVE_FILE: resume.save_script(settings, tag)}


def start_lines(temperature: float, seed: str, hottest: float) -> list[str]:
    """The lines that give a new run its velocities, and stop any run that blows up."""
    return [
        f'if "$(step) == 0" then "velocity all create {temperature} {seed} mom yes dist gaussian loop geom"',
        "variable heat equal temp",
        f"fix overheated all halt 10 v_heat > {3 * hottest + 3000} error hard",
        "thermo_style custom step temp pe press vol",
        "thermo 1000",
    ]


def window(settings: RunSettings) -> str:
    """The arguments with which LAMMPS averages over each interval."""
    every = next(step for step in range(min(10, settings.stride), 0, -1) if settings.stride % step == 0)
    return f"{every} {settings.stride // every} {settings.stride}"


def _barostat_time(ideal: Crystal, temperature: float) -> float:
    """The Pdamp in ps at which the box of a crystal with a stiffness of 100 GPa swings at 10 rad/ps.

    LAMMPS gives the piston the mass N k T Pdamp² and pushes it with the pressure in bar. A fixed Pdamp would thus
    make a cold or small cell swing faster than the time step can follow.
    """
    energy = (len(ideal) + 1) * units.BOLTZMANN * temperature / units.EV
    length = shortest_vector(ideal.cell, ideal.periodic) if ideal.is_sheet else ideal.volume ** (1 / 3)
    return math.sqrt(1e6 / length / energy) / 10


def _classical(ideal: Crystal, settings: MdSettings, temperature: float, system: Units, seeds: list[str]) -> list[str]:
    temperatures, bar = f"{temperature} {temperature}", system.pressure(settings.pressure)
    lines = [f"fix thermostat all gjf {temperatures} {system.time(settings.thermostat_time)} {seeds[1]}"]
    if settings.has_barostat:
        # LAMMPS converts neither the piston's mass nor its force, so Pdamp has to make up for their units.
        damping = (settings.barostat_time or _barostat_time(ideal, temperature)) * system.ps
        target = f"{bar} {bar} {damping * math.sqrt(system.bar / system.ev):.6g}"
        # The keyword xy moves the tilt yz, and the reverse. Naming all three is right whether or not that is mended.
        names = ("x", "y", "xy", "xz", "yz") if ideal.is_sheet else ("tri",)
        fix = f"fix barostat all press/langevin {' '.join(f'{name} {target}' for name in names)}"
        lines.append(f"{fix} temp {temperatures} {seeds[2]} friction {BAROSTAT_FRICTION / system.ps} flip no")
    return [*lines, *_columns(system, "temp", "press")]


def _pimd(ideal: Crystal, settings: MdSettings, temperature: float, system: Units, seeds: list[str]) -> list[str]:
    ensemble = "npt" if settings.has_barostat else "nvt"
    fix = f"fix thermostat all pimd/langevin method nmpimd integrator obabo ensemble {ensemble} temp {temperature}"
    fix += f" thermostat PILE_L {seeds[1]} tau {system.time(settings.thermostat_time)}"
    if settings.has_barostat:
        names = ("x", "y") if ideal.is_sheet else ("aniso",)
        strains = " ".join(f"{name} {system.pressure(settings.pressure)}" for name in names)
        fix += f" barostat BZP {strains} taup {system.time(settings.barostat_time or 1.0)}"
    # Each bead moves at beads × T. The tenth output is the centroid-virial pressure.
    return [fix, *_columns(system, f"temp/{settings.beads}", "f_thermostat[10]")]


def _columns(system: Units, temperature: str, pressure: str) -> list[str]:
    """The lines that define `COLUMNS`, in K, bar and Å, given the formulas of the first two."""
    formulas = {"temp": temperature, "press": f"{pressure}/{system.bar}"}
    return [f"variable {name} equal {formulas.get(name, name)}" for name in COLUMNS]


def _dynamics(
    ideal: Crystal, settings: MdSettings, temperature: float, system: Units, springs: list[str], tag: str
) -> list[str]:
    moving_box, steps = settings.ensemble != "nvt", settings.steps
    seeds, hot = resume.seeds(settings, temperature, moving_box), settings.beads * temperature
    lines = [
        *start_lines(hot, seeds[0], hot),
        "# Forces are stored before any later fix can add to them.",
        "fix bare all store/force",
        *(f"variable f{axis} atom f_bare[{axis}]/{system.ev}" for axis in (1, 2, 3)),
        *springs,
        *(_pimd if tag else _classical)(ideal, settings, temperature, system, seeds),
    ]
    if moving_box:
        lines += ["variable vol equal vol", f"fix swollen all halt 10 v_vol > {2 * ideal.volume:.6g} error hard"]
    if settings.ensemble == "explore":  # from the start, since the run may well blow up
        columns, first = "xs ys zs", 0
    else:
        columns, first = "xsu ysu zsu v_f1 v_f2 v_f3", steps[0]
        values = " ".join(f"v_{name}" for name in COLUMNS)
        lines += [f"fix means all ave/time {window(settings)} {values} file {resume.record_file(MEANS + tag)} {DIGITS}"]
    if settings.ensemble == "npt":
        columns = "f_sites[1] f_sites[2] f_sites[3]"
        lines += [
            "compute sites all property/atom xs ys zs ix iy iz",
            *(f"variable s{axis} atom c_sites[{axis}]+c_sites[{axis + 3}]" for axis in (1, 2, 3)),
            f"fix sites all ave/atom {window(settings)} v_s1 v_s2 v_s3",
        ]
    return [
        *lines,
        f"dump frames all custom {settings.stride} {resume.record_file(FRAMES + tag)} id {columns}",
        f"dump_modify frames sort id delay $(ternary(step>{first},step,{first})+1) format float %.12g",
        resume.run_until(steps[-1], settings),
    ]


def write(folder: Path, files: dict[str, str]) -> None:
    """Write texts by name."""
    for name, text in files.items():
        (folder / name).write_text(text)
