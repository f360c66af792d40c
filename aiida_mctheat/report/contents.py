"""All that a report shows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from aiida_mctheat import __version__
from aiida_mctheat.core import Array
from aiida_mctheat.core.crystal import space_group
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.report import series


@dataclass(frozen=True, eq=False)
class Contents:
    """Some crystals, each at some temperatures and pressures."""

    title: str
    results: Sequence[Conductivity]  # By rising pressure and temperature.
    summaries: list[dict[str, Any]]  # For each of those, its entry in a workflow's `results`, with its `origin`.
    dynamics: list[dict[str, Any]] = field(default_factory=list)  # The `results` of any AEMD or Green–Kubo runs.
    training: dict[str, Any] | None = None  # The `results` of any training.
    parity: dict[str, Array] | None = None  # Its `parity` arrays.
    failures: list[str] = field(default_factory=list)  # Why some temperatures have no result.
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)  # Tables of settings, versions and identifiers.
    measured: list[dict[str, Any]] = field(default_factory=list)  # Points of experiments, from `read_measurements`.

    @classmethod
    def of(cls, results: Sequence[Conductivity], known: list[dict[str, Any]] | None = None, **more: Any) -> Self:
        """A study of some conductivities in any order. `known` adds to the summary of each."""
        known = known or [{}] * len(results)
        results = [_knowing(result, extra) for result, extra in zip(results, known, strict=True)]
        summaries = [
            {"cell": result.crystal.cell.tolist(), **result.summary(), **extra}
            | {
                "formula": result.crystal.formula,
                "space_group": space_group(result.crystal),
                "polar": bool(result.harmonic.dipoles),
                "origin": result.origin,
                "expected_deviation": result.expected_deviation,  # an older release quoted it for every case
            }
            # The fit's own is that of another temperature, or of small displacements.
            | ({"sigma_anh": float(result.sigma_anh)} if result.sigma_anh else {})
            for result, extra in zip(results, known, strict=True)
        ]
        states = [(series.pressure_of(summary) or 0, summary["temperature"]) for summary in summaries]
        order = sorted(range(len(results)), key=states.__getitem__)
        formulas = map(series.formula_text, [*summaries, *more.get("dynamics", ())])
        title = more.pop("title", None) or ", ".join(dict.fromkeys(formulas)) or "Training"
        study = cls(title, [results[index] for index in order], [summaries[index] for index in order], **more)
        methods, cases = dict[str, dict[str, Any]](), study.cases()
        for name, case in cases.items():
            last = case.summaries[-1]
            own = {key: value for key, value in sorted(last["settings"].items()) if key != "temperature"}
            methods[f"Settings: κ{f' of {name}' * (len(cases) > 1)} at {series.state_text(last)}"] = own
        methods |= study.methods
        if versions := sorted({str(summary.get("package_version", __version__)) for summary in summaries}):
            methods["Versions"] = {**methods.get("Versions", {}), "aiida-mctheat, κ": ", ".join(versions)}
        return replace(study, methods=methods)

    def cases(self) -> dict[str, Self]:
        """The results that may share a curve, by their name."""
        return {
            name: replace(self, results=[self.results[i] for i in own], summaries=[self.summaries[i] for i in own])
            for name, own in series.cases(self.summaries).items()
        }

    def conditions(self) -> list[dict[str, Any]]:
        """For each result, the name of its case as `crystal`, its temperature and its pressure, for a table."""
        names = {index: name for name, own in series.cases(self.summaries).items() for index in own}
        return [
            {"crystal": names[index], "temperature_K": row["temperature"], "pressure_GPa": series.pressure_of(row)}
            for index, row in enumerate(self.summaries)
        ]

    def warnings(self) -> list[str]:
        """Each warning once, after the results that it belongs to unless those are all."""
        cases, places = self.cases(), dict[str, list[str]]()
        named = [(name * (len(cases) > 1), row) for name, case in cases.items() for row in case.summaries]
        named += [(series.METHODS[run["method"]], run) for run in self.dynamics]
        for name, row in named:
            for text in row["warnings"]:
                places.setdefault(text, []).append(f"{name} {series.state_text(row)}".strip())
        for text in (self.training or {}).get("warnings", ()):
            places.setdefault(f"training: {text}", [])
        return [f"{'; '.join(at)}: {text}" if 0 < len(at) < len(named) else text for text, at in places.items()]

    def names(self) -> list[str]:
        """For each result, a distinct name for a folder."""
        pairs = zip(self.conditions(), self.summaries, strict=True)
        texts = (f"{about['crystal']} {series.state_text(row)}" for about, row in pairs)
        return [re.sub(r"[^\w.+-]+", "_", text) for text in texts]


def _knowing(result: Conductivity, summary: dict[str, Any]) -> Conductivity:
    """With the error budget, the warnings and the origin of a workflow's summary, which knows of more steps."""
    return replace(
        result,
        error_budget=summary.get("error_budget", result.error_budget),
        warnings=tuple(summary.get("warnings", result.warnings)),
        origin=result.origin | summary.get("origin", {}),
    )


def mean_of(summary: dict[str, Any], key: str) -> float | None:
    """The mean of a summary's tensor over the axes that conduct, if it has that tensor."""
    if key not in summary:
        return None
    part, whole = (sum(summary[name][axis][axis] for axis in range(3)) for name in (key, "kappa"))
    return float(summary["kappa_mean"] * part / whole) if whole else 0.0
