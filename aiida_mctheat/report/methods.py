"""What was computed, for the results of one case: as a table of facts, and as a paragraph with its citations."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aiida_mctheat import __version__
from aiida_mctheat.core.crystal.distortion import direction_text
from aiida_mctheat.core.ifc.origin import Origin
from aiida_mctheat.core.transport.composition import is_alloy
from aiida_mctheat.core.transport.result import unmeasured
from aiida_mctheat.report import origin as words
from aiida_mctheat.report import series
from aiida_mctheat.report.contents import Contents
from aiida_mctheat.report.origin import listed
from aiida_mctheat.report.tables import LEFT_OUT, SOURCES, masses_text

UNKNOWN = "not recorded"
FITS = {
    "successive": "one order after another",
    "orthogonal": "one order after another, each with the lower ones projected out of it",
    "joint": "all orders at once",
}
WORKS = {
    "mctheat": f"The aiida-mctheat developers, aiida-mctheat, version {__version__} (software).",
    "castellano": "A. Castellano, J. P. A. Batista, O. Hellman and M. J. Verstraete, arXiv:2411.14949.",
    "aiida": "S. P. Huber et al., Sci. Data 7, 300 (2020), doi:10.1038/s41597-020-00638-4.",
    "lammps": "A. P. Thompson et al., Comput. Phys. Commun. 271, 108171 (2022), doi:10.1016/j.cpc.2021.108171.",
    "abinit": "X. Gonze et al., Comput. Phys. Commun. 248, 107042 (2020), doi:10.1016/j.cpc.2019.107042.",
    "nequix": "T. Koker, M. Kotak and T. Smidt, arXiv:2508.16067.",
    "pft": "T. Koker, A. Gangan, M. Kotak, J. Marian and T. Smidt, arXiv:2601.07742.",
    "d3": "S. Grimme, J. Antony, S. Ehrlich and H. Krieg, J. Chem. Phys. 132, 154104 (2010), doi:10.1063/1.3382344.",
    "bj": "S. Grimme, S. Ehrlich and L. Goerigk, J. Comput. Chem. 32, 1456 (2011), doi:10.1002/jcc.21759.",
    "mtp": "A. V. Shapeev, Multiscale Model. Simul. 14, 1153 (2016), doi:10.1137/15M1054183.",
    "pod": "N. C. Nguyen and A. Rohskopf, J. Comput. Phys. 480, 112030 (2023).",
    "tdep": "O. Hellman, I. A. Abrikosov and S. I. Simak, Phys. Rev. B 84, 180301 (2011), "
    "doi:10.1103/PhysRevB.84.180301.",
    "sscha": "I. Errea, M. Calandra and F. Mauri, Phys. Rev. B 89, 064302 (2014), doi:10.1103/PhysRevB.89.064302.",
    "dipoles": "X. Gonze and C. Lee, Phys. Rev. B 55, 10355 (1997), doi:10.1103/PhysRevB.55.10355.",
    "tamura": "S. Tamura, Phys. Rev. B 27, 858 (1983), doi:10.1103/PhysRevB.27.858.",
    "wigner": "M. Simoncelli, N. Marzari and F. Mauri, Nat. Phys. 15, 809 (2019), doi:10.1038/s41567-019-0520-x.",
    "tetrahedra": "P. E. Blöchl, O. Jepsen and O. K. Andersen, Phys. Rev. B 49, 16223 (1994), "
    "doi:10.1103/PhysRevB.49.16223.",
    "sigma": "F. Knoop, T. A. R. Purcell, M. Scheffler and C. Carbogno, Phys. Rev. Materials 4, 083809 (2020), "
    "doi:10.1103/PhysRevMaterials.4.083809.",
}


class Citations:
    """Numbers the works in the order in which a text first cites them."""

    def __init__(self) -> None:
        self.cited: list[str] = []

    def __call__(self, *names: str) -> str:
        """The mark for some of `WORKS`, with a space before it; nothing for none."""
        self.cited += [name for name in names if name not in self.cited]
        return f" [{', '.join(str(self.cited.index(name) + 1) for name in names)}]" if names else ""


def _as_one(study: Contents, texts: Sequence[str | None]) -> str:
    """One text for each result as one, with the states of each if they differ."""
    states: dict[str, list[str]] = {}
    for summary, text in zip(study.summaries, texts, strict=True):
        states.setdefault(text or UNKNOWN, []).append(series.state_text(summary).replace(", ", " and "))
    return "; ".join(f"{text} ({', '.join(where)})" if len(states) > 1 else text for text, where in states.items())


def _span(values: Sequence[float], layout: str = "g") -> str:
    return " to ".join(dict.fromkeys(format(value, layout) for value in (min(values), max(values))))


def _mesh_text(study: Contents) -> str:
    errors = [(row["error_budget"].get("mesh", 0), row["settings"].get("mesh_tolerance", 1)) for row in study.summaries]
    shapes = sorted({tuple(summary["mesh"]) for summary in study.summaries})
    meshes = " to ".join(dict.fromkeys("×".join(map(str, shape)) for shape in (shapes[0], shapes[-1])))
    if not all("mesh" in row["error_budget"] for row in study.summaries):
        return f"{meshes} points, as given"
    text = f"{meshes} points, the last of a series of finer and finer meshes"
    if all((result.weights % 1).any() for result in study.results):  # only graded meshes have such weights
        text += ", with the longest waves extrapolated"
    return text + "; that series has not converged" * any(error is None or error > most for error, most in errors)


def _cell_text(study: Contents) -> str | None:
    origin, held = study.summaries[0]["origin"], _held_temperature(study)
    if origin.get("cell") == "fixed":
        rows = [row for row in study.summaries if row.get("pressure")]
        left = [f"{row['pressure']:.2f} GPa at {held or row['temperature']:g} K" for row in rows]
        return "held at the given lattice" + (f", which leaves a pressure of {listed(left)}" if left else "")
    if origin.get("cell") == "measured":
        return f"held at the given lattice at {origin.get('measured_at', 300):g} K, and under that stress at any other"
    if not (pressures := [f"{each:g}" for each in map(series.pressure_of, study.summaries) if each is not None]):
        return None
    expansion = f"{'with' if origin.get('thermal') else 'without'} thermal expansion"
    axes = [direction_text(np.divide(axis, np.linalg.norm(axis))) for axis in origin.get("held_axes", ())]
    start = f"held along {listed(axes)}, and otherwise " if axes else ""
    return f"{start}relaxed at {listed(pressures)} GPa, {f'at {held:g} K only' if held else expansion}"


def _theory_text(settings: dict[str, Any]) -> str:
    lines = "self-consistent spectral lines" if settings.get("self_consistent") else "sharp phonon lines"
    current = "the harmonic and the anharmonic" if settings.get("anharmonic_current") else "the harmonic"
    return f"{'classical' if settings['classical'] else 'quantum'} statistics, {lines} and {current} heat current"


def _held_temperature(study: Contents) -> float | None:
    """K of the one set of thermal frames, if that serves for other temperatures."""
    return next((row["origin"]["temperature"] for row in study.summaries if series.holds_constants(row)), None)


def facts(study: Contents) -> list[tuple[str, str]]:
    """The name and the text of each."""
    first, crystal = study.summaries[0], study.results[0].crystal
    origins: list[Origin] = [summary["origin"] for summary in study.summaries]
    formula, settings, polar = series.formula_text(first), first["settings"], bool(study.results[0].harmonic.dipoles)
    kind = f", a sheet counted as {settings['thickness']:g} Å thick" if crystal.is_sheet else ""
    boundary = settings["boundary_length"]
    length = f", with a boundary mean free path of {boundary:g} nm" if boundary else ""
    rows = [
        ("Crystal", f"{formula}, with {len(crystal)} atom{'s' * (len(crystal) > 1)} in its cell{kind}"),
        ("Space group", first["space_group"]),
        ("Forces", _as_one(study, [words.forces_text(origin) for origin in origins])),
        ("Sampler", _as_one(study, [words.sampler_text(origin) for origin in origins])),
        ("Cell", _cell_text(study) or UNKNOWN),
        ("Supercell", _as_one(study, [words.supercell_text(origin) for origin in origins])),
        ("Frames", _as_one(study, [origin.get("frames") and str(origin["frames"]) for origin in origins])),
        ("Cutoffs", words.cutoffs_text(origins) or UNKNOWN),
        ("Born charges", "included, with the long-range dipole forces" if polar else "none"),
        ("Atoms", masses_text(first["atoms"])),
        ("Scattering", _scattering_text(settings) + length),
        ("Theory", f"mode coupling, with {_theory_text(settings)}"),
        ("Mesh", _mesh_text(study)),
    ]
    if held := _held_temperature(study):
        rows.insert(8, ("Force constants", f"those of {held:g} K at every temperature"))
    return rows


def _sources(origin: Origin, cite: Citations) -> str:
    """The citations of the programs and the models behind the forces."""
    names = [family.lower()] if (family := origin.get("family")) else []
    for source in origin.get("forces", {}), origin.get("trained_on", {}):
        names += [source["method"]] if source.get("method") in ("lammps", "abinit") else []
        if source.get("family") == "nequix":
            names += ["nequix", *["pft"] * ("pft" in source["model"])]
        names += ["d3", "bj"] if source.get("dispersion") else []
    return cite(*dict.fromkeys(names))


def _constants(study: Contents, cite: Citations) -> Iterator[str]:
    """The sentences on the forces, the frames and the fit."""
    origin, origins = study.summaries[0]["origin"], [summary["origin"] for summary in study.summaries]
    cutoffs = words.cutoffs_text(origins)
    if forces := words.forces_text(origin):
        yield f"The forces were those of {forces}{_sources(origin, cite)}."
    if "frames" not in origin:
        yield "The force constants were taken as given" + (f", and reach {cutoffs}." if cutoffs else ".")
        return
    thermal = origin.get("thermal") and origin.get("method") != "joint"
    kind = f"Temperature-dependent effective force constants{cite('tdep')}" if thermal else "Force constants"
    counts, sites = ([each[key] for each in origins if key in each] for key in ("frames", "sites"))
    frames = f"{_span(counts)} configurations" + (f" of a supercell of {_span(sites)} atoms" if sites else "")
    if words.sampler_text(origin):
        works = {"md": ["lammps"], "stochastic": ["sscha"]}.get(origin["sampler"], [])
        frames += f", which came from {_as_one(study, list(map(words.sampler_text, origins)))}{cite(*works)}"
    yield f"{kind} were fitted to {frames}."
    if origin.get("method") in FITS:
        weights = ", and weighted the force on each mode by its mean square amplitude" * bool(origin.get("weighted"))
        yield f"The fit took {FITS[origin['method']]}{weights}."
    if origin.get("centred"):
        yield "The mean force on each atom was taken off the forces and off each term of the fit."
    yield f"The range of the force constants was {cutoffs}."
    if cell := _cell_text(study):
        yield f"The cell was {cell}."
    if held := _held_temperature(study):
        yield f"The force constants of {held:g} K were used at every temperature."
    if corrected := [series.state_text(row) for row in study.summaries if row["origin"].get("correction")]:
        where = f" at {'; '.join(corrected)}" * (len(corrected) < len(origins))
        yield f"The constants{where} were corrected by the potential's reference, on some of those configurations."


def _scattering_text(settings: series.Summary) -> str:
    return listed([series.PROCESSES.get(name, name) for name in series.scattering_of(settings)])


def _conductivity(study: Contents, cite: Citations) -> Iterator[str]:
    """The sentences on the scattering, the transport equation and the mesh."""
    settings = study.summaries[0]["settings"]
    if study.results[0].harmonic.dipoles:
        yield f"Long-range dipole forces were included through Born effective charges and ε∞{cite('dipoles')}."
    yield f"Phonon linewidths include {_scattering_text(settings)} scattering, with {_theory_text(settings)}."
    if "4ph" in settings["scattering"]:
        yield "The four-phonon occupation factors are those that obey detailed balance, as in the program's manual."
    if any(atom["mass_variance"] for atom in study.summaries[0]["atoms"]):
        masses = masses_text(study.summaries[0]["atoms"])
        yield f"Mass disorder was treated in Tamura's approximation{cite('tamura')} ({masses})."
    if is_alloy(settings.get("composition")):
        yield "The alloy was a virtual crystal with the mean mass, and with the cell and force constants of its host."
    yield f"The linearised Boltzmann equation was solved in full, and the coherent term{cite('wigner')} was added."
    if settings["boundary_length"]:
        yield f"The boundary mean free path was {settings['boundary_length']:g} nm."
    if thicknesses := [row["settings"]["thickness"] for row in study.summaries if row["settings"]["thickness"]]:
        yield f"The conductivity refers to a sheet thickness of {_span(thicknesses, '.2f')} Å."
    engines = study.summaries[0].get("engines", {})
    if in_time := [series.PROCESSES[name] for name, engine in engines.items() if engine == "time-domain"]:
        yield f"The {listed(in_time)} linewidths were found from the spectrum of the forces in the time domain."
    yield from () if settings.get("self_consistent") else [_integration(settings, engines, cite)]
    yield f"The wavevector mesh had {_mesh_text(study)}."


def _integration(settings: dict[str, Any], engines: dict[str, str], cite: Citations) -> str:
    width = f"a standard deviation of {settings['sigma']:g} THz" if settings["sigma"] else "adaptive widths"
    if settings.get("integration") != "tetrahedron":
        return f"Energy conservation was represented by Gaussians with {width}."
    smeared = ["three-phonon scattering above the three lowest branches"] * (engines.get("3ph") == "time-domain")
    smeared += ["four-phonon scattering"] * ("4ph" in settings["scattering"])
    others = f", except for {listed(smeared)}, which took Gaussians with {width}" if smeared else ""
    return f"Energy conservation was integrated by linear tetrahedra{cite('tetrahedra')}{others}."


def _errors(study: Contents, cite: Citations) -> Iterator[str]:
    budgets = [summary["error_budget"] for summary in study.summaries]
    covered = [text for name, text in SOURCES.items() if all(budget.get(name) is not None for budget in budgets)]
    left = [LEFT_OUT[name] for budget in budgets for name in unmeasured(budget)]
    left += ["the errors of the forces", "those of the theory"]
    if any(map(series.known_error, study.summaries)):
        yield f"The stated errors are one standard error due to {listed(covered)}. They leave out {listed(left)}."
    else:
        yield f"No error is stated. What is unmeasured is {listed(left)}."
    if sigmas := [summary["sigma_anh"] for summary in study.summaries if summary.get("sigma_anh")]:
        yield f"The anharmonicity measure{cite('sigma')} was {_span(sigmas, '.2f')}."


def paragraph(study: Contents, cite: Citations) -> str:
    """The methods of one case, with the marks of its citations."""
    formula, group = series.formula_text(study.summaries[0]), study.summaries[0]["space_group"]
    opening = f"The lattice thermal conductivity of {formula}, space group {group}, was computed "
    opening += f"by mode-coupling theory{cite('castellano')} with aiida-mctheat{cite('mctheat')}"
    opening += f", in an AiiDA workflow{cite('aiida')}." if "UUIDs" in study.methods else "."
    sentences = [opening, *_constants(study, cite), *_conductivity(study, cite), *_errors(study, cite)]
    if warnings := replace(study, dynamics=[]).warnings():
        sentences.append("The program gave these warnings.")
        sentences += [f"({number}) {text}." for number, text in enumerate(warnings, start=1)]
    return " ".join(sentences)
