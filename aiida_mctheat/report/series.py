"""Which results belong on one curve: those of one crystal, one source of forces and one theory."""

import contextlib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aiida_mctheat.core.crystal.distortion import direction_text
from aiida_mctheat.core.crystal.formulas import chemical_formula, hill_formula
from aiida_mctheat.core.transport.axes import along, principal_axes
from aiida_mctheat.core.transport.composition import is_alloy
from aiida_mctheat.report.origin import SAMPLERS, forces_text

Summary = Mapping[str, Any]
METHODS = {"aemd": "AEMD", "green_kubo": "Green–Kubo"}
FEWEST_FOR_A_LAW = 3  # Temperatures. Any two points lie on a power law, so it would say nothing.
PROCESSES = {"3ph": "three-phonon", "4ph": "four-phonon"}


def formula_text(summary: Summary) -> str:
    """The formula as chemists write it, and any composition."""
    formula = chemical_formula(summary.get("formula") or "")
    return f"{formula} ({composition})" if (composition := composition_of(summary)) else formula


def composition_of(summary: Summary) -> str | None:
    """That of the settings, if any."""
    return summary.get("composition") or summary.get("settings", {}).get("composition")


def pressure_of(summary: Summary) -> float | None:
    """GPa, to which the cell was relaxed; None if it was held, or if that is not known."""
    return summary.get("applied_pressure", summary.get("origin", {}).get("pressure"))


def known_error(summary: Summary) -> float | None:
    """The total relative error of κ, or None if it would mislead: nothing is measured, or one error is unknown."""
    return None if None in summary["error_budget"].values() else summary["total_error"] or None


class Direction(NamedTuple):
    """κ along one of a crystal's distinct axes, and its standard error if that is known, in W/m/K."""

    name: str
    axis: list[float]  # A Cartesian unit vector.
    kappa: float
    error: float | None


def directions(summary: Summary) -> list[Direction]:
    """Those that conduct, by name. An earlier release has no names for them, and one error for all."""
    kappa, share = np.array(summary["kappa"]), known_error(summary)
    axes = np.array(summary.get("principal_axes") or principal_axes(kappa))
    values, found = along(kappa, axes).tolist(), dict[str, Direction]()
    names = summary.get("principal_names") or [f"along {direction_text(axis)}" for axis in axes]
    errors = summary.get("kappa_principal_error") or [(share or 0) * value for value in values]
    for name, axis, value, error in zip(names, axes, values, errors, strict=True):
        if round(value, 10) and not any(np.isclose(value, each.kappa, rtol=1e-6) for each in found.values()):
            found[name] = Direction(name, axis.tolist(), value, error if share else None)
    return sorted(found.values())


def state_text(summary: Summary) -> str:
    """The temperature, and any pressure."""
    return f"{summary['temperature']:g} K" + (f", {pressure:g} GPa" if (pressure := pressure_of(summary)) else "")


def scattering_of(settings: Summary) -> list[str]:
    """The kinds of scattering that are turned on, with any of a user's."""
    boundary = ["boundary"] if settings.get("boundary_length") else []
    return [*(settings.get("scattering") or ()), *boundary, *(settings.get("processes") or ())]


def holds_constants(summary: Summary) -> bool:
    """Whether its force constants were fitted to the thermal frames of another temperature."""
    origin = summary.get("origin", {})
    return bool(origin.get("thermal", True)) and origin.get("temperature") not in (None, summary["temperature"])


def _traits(summary: Summary, every: Sequence[Summary]) -> list[str]:
    """All that must agree along a curve, in words, from the most telling on."""
    settings, origin, atoms = summary.get("settings", {}), summary.get("origin", {}), summary.get("atoms") or []
    lines = "self-consistent lines" if settings.get("self_consistent") else "sharp lines"
    held = origin.get("temperature") in {row["origin"]["temperature"] for row in every if holds_constants(row)}
    nuclei = "quantum" if origin.get("beads", 1) > 1 or origin.get("classical") is False else "classical"
    # The default thickness of a sheet changes a little with its temperature.
    own = settings.get("thickness") or 0
    thicknesses = (row.get("settings", {}).get("thickness") or 0 for row in every)
    thickness = next(each for each in thicknesses if abs(each - own) <= 0.03 * each)
    return [
        str(summary.get("formula")),
        str(summary.get("space_group") or ""),
        f"{len(atoms)} atoms a cell",
        forces_text(origin) or "unknown forces",
        f"files {origin.get('files', 'unknown')}",
        "Born charges" if summary.get("polar") else "no Born charges",
        SAMPLERS.get(origin.get("sampler"), "unknown sampler"),
        f"sampling of {nuclei} nuclei",
        f"{origin.get('cell', 'unknown')} cell",
        f"constants of {origin['temperature']:g} K" if held else "constants of each temperature",
        " + ".join(settings.get("scattering") or ()),
        str(settings.get("processes") or "built-in processes"),
        "anharmonic current" if settings.get("anharmonic_current") else lines,
        "classical" if settings.get("classical") else "quantum",
        f"boundary {length:g} nm" if (length := settings.get("boundary_length")) else "no boundary",
        f"{thickness:g} Å thick",
        f"{origin.get('method', 'unknown')} fit",
        "masses " + ", ".join(dict.fromkeys(f"{atom['mass']:g}" for atom in atoms)),
        "g " + ", ".join(dict.fromkeys(f"{atom['mass_variance'] or 0:.3g}" for atom in atoms)),
    ]


def _runs(summaries: Sequence[Summary]) -> list[str]:
    """For results with the same traits, what tells them apart. Two at one temperature and pressure are of two runs."""
    states = [(row["temperature"], pressure_of(row) or 0) for row in summaries]
    sources = [row.get("origin", {}).get("source") if len(set(states)) < len(states) else None for row in summaries]
    placed = list(zip(sources, states, strict=True))
    runs = [(source, placed[:index].count((source, state))) for index, (source, state) in enumerate(placed)]
    return [f"run {list(dict.fromkeys(runs)).index(run) + 1}" for run in runs]


def cases(summaries: Sequence[Summary]) -> dict[str, list[int]]:
    """The indices of the results that differ only in temperature and pressure, by a name that tells them apart."""
    alike, groups = dict[tuple[str, ...], list[int]](), dict[tuple[str, ...], list[int]]()
    for index, summary in enumerate(summaries):
        alike.setdefault(tuple(_traits(summary, summaries)), []).append(index)
    for traits, indices in alike.items():
        for index, run in zip(indices, _runs([summaries[index] for index in indices]), strict=True):
            groups.setdefault((formula_text(summaries[indices[0]]), *traits, run), []).append(index)
    named = {}
    for traits, indices in groups.items():
        words, rivals = [traits[0]], [other for other in groups if other[0] == traits[0]]
        for place, trait in enumerate(traits):
            if len(closer := [other for other in rivals if other[place] == trait]) < len(rivals):
                words, rivals = [*words, trait], closer
        named[", ".join(words)] = indices
    return named


def curves(summaries: Sequence[Summary], against: str = "temperature") -> dict[str, list[Any]]:
    """The results of each curve against `temperature` or `pressure`, in order, by its label. A lone curve has none."""

    def state(summary: Summary) -> tuple[float, float]:
        values = pressure_of(summary) or 0, summary["temperature"]
        return values if against == "temperature" else values[::-1]

    found, every = dict[str, list[Any]](), cases(summaries)
    for name, indices in every.items():
        rows = sorted((summaries[index] for index in indices), key=state)
        several = state(rows[0])[0] != state(rows[-1])[0]
        for row in rows:
            held = f"{state(row)[0]:g} {'GPa' if against == 'temperature' else 'K'}"
            found.setdefault(", ".join([name] * (len(every) > 1) + [held] * several), []).append(row)
    return found


def measurements_of(summaries: Sequence[Summary], measured: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The measured points that name no crystal, or one of these results', by its formula or its composition."""

    def spelling(text: str) -> str:
        if re.fullmatch(r"(\(?[A-Z][a-z]?([1-9]\d*)?(\)\d*)?)+", text):
            with contextlib.suppress(ValueError):
                return hill_formula(text)
        return unicodedata.normalize("NFKC", text)

    # An isotope's measurements may go under the plain formula, but not an alloy's.
    ours = {spelling(row["formula"]) for row in summaries if not is_alloy(composition_of(row))}
    ours |= {spelling(composition_of(summary) or summary["formula"]) for summary in summaries}
    return [point for point in measured if not point.get("formula") or spelling(point["formula"]) in ours]
