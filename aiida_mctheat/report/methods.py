"""What was computed, for the results of one case: as a table of facts, and as a paragraph for a paper."""

from collections.abc import Iterator, Sequence
from typing import Any

from ase.geometry import cell_to_cellpar

from aiida_mctheat.core.crystal.symmetry import conventional_matrix
from aiida_mctheat.core.transport.composition import is_alloy
from aiida_mctheat.core.transport.result import Conductivity, unmeasured
from aiida_mctheat.report import origin as words
from aiida_mctheat.report.citations import Citations
from aiida_mctheat.report.origin import Origin, listed
from aiida_mctheat.report.series import formula_text, pressure_of, processes_of, state_text
from aiida_mctheat.report.study import Study
from aiida_mctheat.report.tables import LEFT_OUT, SOURCES, masses_text

UNKNOWN = "not recorded"
FITS = {
    "successive": "one order after another",
    "orthogonal": "one order after another, each with the lower ones projected out of it",
    "joint": "all orders at once",
}


def _by_state(study: Study, texts: Sequence[str | None]) -> str:
    """One text for each result as one, with the states of each if they differ."""
    states: dict[str, list[str]] = {}
    for summary, text in zip(study.summaries, texts, strict=True):
        states.setdefault(text or UNKNOWN, []).append(state_text(summary).replace(", ", " and "))
    return "; ".join(f"{text} ({', '.join(where)})" if len(states) > 1 else text for text, where in states.items())


def _meshes(study: Study) -> str:
    shapes = sorted({tuple(summary["mesh"]) for summary in study.summaries})
    return " to ".join(dict.fromkeys("×".join(map(str, shape)) for shape in (shapes[0], shapes[-1])))


def _is_limit(study: Study) -> bool:
    """Whether graded meshes were refined. A search for convergence ends in that too."""
    return all("mesh" in summary["error_budget"] for summary in study.summaries)


def _cell_text(study: Study) -> str | None:
    origin = study.summaries[0]["origin"]
    if origin.get("cell") == "fixed":
        left = [f"{row['pressure']:.2f} GPa at {state_text(row)}" for row in study.summaries if row.get("pressure")]
        return "held at the given lattice" + (f", which leaves a pressure of {listed(left)}" if left else "")
    if not (pressures := [f"{each:g}" for each in map(pressure_of, study.summaries) if each is not None]):
        return None
    thermal = origin.get("sampler") != "displacements"
    return f"relaxed at {listed(pressures)} GPa, {'with' if thermal else 'without'} thermal expansion"


def _theory_text(settings: dict[str, Any]) -> str:
    lines = "self-consistent spectral lines" if settings.get("self_consistent") else "sharp phonon lines"
    current = "the harmonic and the anharmonic" if settings.get("anharmonic_current") else "the harmonic"
    return f"{'classical' if settings['classical'] else 'quantum'} statistics, {lines} and {current} heat current"


def _held_temperature(study: Study) -> float | None:
    """K of the one set of thermal frames, if that serves for other temperatures."""
    held = {
        row["origin"].get("temperature") for row in study.summaries if row["origin"].get("sampler") != "displacements"
    }
    return held.pop() if len(held) == 1 and held != {row["temperature"] for row in study.summaries} else None


def facts(study: Study) -> list[tuple[str, str]]:
    """The name and the text of each."""
    first, crystal = study.summaries[0], study.results[0].crystal
    origins: list[Origin] = [summary["origin"] for summary in study.summaries]
    settings, polar = first["settings"], bool(study.results[0].harmonic.dipoles)
    kind = f", a sheet counted as {settings['thickness']:g} Å thick" if crystal.is_sheet else ""
    length = (
        f", with a boundary mean free path of {settings['boundary_length']:g} nm" if settings["boundary_length"] else ""
    )
    mesh = f"the limit of fine meshes, from {_meshes(study)}" if _is_limit(study) else f"{_meshes(study)}, as given"
    rows = [
        ("Crystal", f"{formula_text(first)}, with {len(crystal)} atom{'s' * (len(crystal) > 1)} in its cell{kind}"),
        ("Space group", first["space_group"]),
        ("Forces", _by_state(study, [words.forces_text(origin) for origin in origins])),
        ("Sampler", _by_state(study, [words.sampler_text(origin) for origin in origins])),
        ("Cell", _cell_text(study) or UNKNOWN),
        ("Supercell", _by_state(study, [words.supercell_text(origin) for origin in origins])),
        ("Frames", _by_state(study, [origin.get("frames") and str(origin["frames"]) for origin in origins])),
        ("Cutoffs", words.cutoffs_text(origins) or UNKNOWN),
        ("Born charges", "included, with the long-range dipole forces" if polar else "none"),
        ("Atoms", masses_text(first["atoms"])),
        ("Scattering", listed(processes_of(settings)) + length),
        ("Theory", f"mode coupling, with {_theory_text(settings)}"),
        ("Mesh", mesh),
    ]
    if held := _held_temperature(study):
        rows.insert(8, ("Force constants", f"those of {held:g} K at every temperature"))
    return rows


def lattice_of(result: Conductivity) -> list[float]:
    """a, b, c in Å and α, β, γ in degrees, of the conventional cell; or of a sheet's own."""
    crystal = result.crystal
    return cell_to_cellpar(crystal.cell if crystal.is_sheet else conventional_matrix(crystal) @ crystal.cell).tolist()


def _sources(origin: Origin, cite: Citations) -> str:
    """The citations of the programs and the models behind the forces."""
    names = [family.lower()] if (family := words.trained_family(origin)) else []
    for source in origin.get("forces", {}), origin.get("trained_on", {}):
        names += [source["method"]] if source.get("method") in ("lammps", "abinit") else []
        if source.get("family") == "nequix":
            names += ["nequix", *["pft"] * ("pft" in source["model"])]
    return cite(*dict.fromkeys(names))


def _constants(study: Study, cite: Citations) -> Iterator[str]:
    """The sentences on the forces, the frames and the fit."""
    origin, origins = study.summaries[0]["origin"], [summary["origin"] for summary in study.summaries]
    cutoffs = words.cutoffs_text(origins)
    if forces := words.forces_text(origin):
        yield f"The forces were those of {forces}{_sources(origin, cite)}."
    if "frames" not in origin:
        yield "The force constants were taken as given" + (f", and reach {cutoffs}." if cutoffs else ".")
        return
    counts = sorted({each["frames"] for each in origins if "frames" in each})
    frames = f"{' to '.join(map(str, dict.fromkeys((counts[0], counts[-1]))))} configurations"
    frames += f" of a supercell of {origin['sites']} atoms" if "sites" in origin else ""
    if sampler := words.sampler_text(origin):
        works = {"md": ["lammps"], "stochastic": ["sscha"]}.get(origin["sampler"], [])
        frames += f", which came from {sampler}{cite(*works)}"
    thermal = origin.get("sampler") != "displacements" and origin.get("method") != "joint"
    kind = f"Temperature-dependent effective force constants{cite('tdep')}" if thermal else "Force constants"
    yield f"{kind} were fitted to {frames}."
    way = f" took {FITS[origin['method']]}, and" if origin.get("method") in FITS else ""
    yield f"The fit{way} reached over {cutoffs}."
    if cell := _cell_text(study):
        yield f"The cell was {cell}."
    if held := _held_temperature(study):
        yield f"The force constants of {held:g} K were used at every temperature."
    if origin.get("correction"):
        yield "The constants were corrected by the forces of the potential's reference on some of those configurations."


def _conductivity(study: Study, cite: Citations) -> Iterator[str]:
    """The sentences on the scattering, the transport equation and the mesh."""
    settings = study.summaries[0]["settings"]
    if study.results[0].harmonic.dipoles:
        yield f"Long-range dipole forces were included through Born effective charges and ε∞{cite('dipoles')}."
    yield f"Phonon linewidths include {listed(processes_of(settings))} scattering, with {_theory_text(settings)}."
    if "4ph" in settings["scattering"]:
        yield "The four-phonon occupation factors are those that obey detailed balance, as in the program's manual."
    if any(atom["mass_variance"] for atom in study.summaries[0]["atoms"]):
        masses = masses_text(study.summaries[0]["atoms"])
        yield f"Mass disorder was treated in Tamura's approximation{cite('tamura')} ({masses})."
    if is_alloy(settings.get("composition")):
        yield "The alloy was a virtual crystal with the mean mass, and with the cell and force constants of its host."
    yield f"The linearised Boltzmann equation was solved in full, and the coherent term{cite('wigner')} was added."
    if settings.get("integration") == "tetrahedron":
        others = ", and by Gaussians for four phonons" * ("4ph" in settings["scattering"])
        yield f"Energy conservation was integrated by linear tetrahedra{cite('tetrahedra')}{others}."
    elif not settings.get("self_consistent"):
        width = f"a standard deviation of {settings['sigma']:g} THz" if settings["sigma"] else "adaptive widths"
        yield f"Energy conservation was represented by Gaussians with {width}."
    if _is_limit(study):
        yield f"The wavevector mesh was refined to {_meshes(study)} points, and the longest waves were extrapolated."
    else:
        yield f"The sums ran over a wavevector mesh of {_meshes(study)} points."


def _errors(study: Study, cite: Citations) -> Iterator[str]:
    budgets = [summary["error_budget"] for summary in study.summaries]
    covered = [text for name, text in SOURCES.items() if all(budget.get(name) is not None for budget in budgets)]
    left = [LEFT_OUT[name] for budget in budgets for name in unmeasured(budget)]
    yield (
        f"The stated errors are one standard error due to {listed(covered)}. They leave out "
        f"{listed([*left, 'the errors of the forces', 'those of the theory'])}."
    )
    if sigmas := [summary["sigma_anh"] for summary in study.summaries if summary.get("sigma_anh")]:
        span = " to ".join(dict.fromkeys(f"{value:.2f}" for value in (min(sigmas), max(sigmas))))
        yield f"The anharmonicity measure{cite('sigma')} was {span}."


def paragraph(study: Study, cite: Citations) -> str:
    """The methods of one case, with the marks of its citations."""
    first = study.summaries[0]
    opening = (
        f"The lattice thermal conductivity of {formula_text(first)}, space group {first['space_group']}, was computed "
        f"by mode-coupling theory{cite('castellano')} with aiida-mctheat{cite('mctheat')}"
    )
    opening += f", in an AiiDA workflow{cite('aiida')}." if "UUIDs" in study.methods else "."
    return " ".join([opening, *_constants(study, cite), *_conductivity(study, cite), *_errors(study, cite)])
