"""All that a report shows."""

from dataclasses import dataclass, field
from typing import Any, Self

from aiida_mctheat import __version__
from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.transport.result import Conductivity

THEORY = {
    "method": "mode-coupling theory: A. Castellano, J. P. A. Batista, O. Hellman, M. J. Verstraete, arXiv:2411.14949",
    "equations": "as in the manual of aiida-mctheat, whose four-phonon occupations differ from the printed ones",
}


@dataclass(frozen=True, eq=False)
class Study:
    """One crystal at some temperatures.

    Attributes:
        results, summaries: by rising temperature, the conductivity and its entry in a workflow's `results`.
        dynamics: the `results` of any AEMD or Green–Kubo runs.
        training, parity: the `results` and the `parity` arrays of any training.
        failures: why some temperatures have no result.
        methods: sections of settings, versions and identifiers, each a table of names and values.
    """

    title: str
    results: list[Conductivity]
    summaries: list[dict[str, Any]]
    dynamics: list[dict[str, Any]] = field(default_factory=list)
    training: dict[str, Any] | None = None
    parity: dict[str, Array] | None = None
    failures: list[str] = field(default_factory=list)
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, results: list[Conductivity], known: list[dict[str, Any]] | None = None, **more: Any) -> Self:
        """A study of some conductivities in any order. `known` adds to the summary of each."""
        summaries = [
            {"warnings": [], "cell": result.crystal.cell.tolist(), **result.summary(), **extra}
            for result, extra in zip(results, known or [{}] * len(results), strict=True)
        ]
        order = sorted(range(len(results)), key=lambda index: summaries[index]["temperature"])
        formulas = [
            *(result.crystal.formula for result in results),
            *(run["formula"] for run in more.get("dynamics", ())),
        ]
        title = more.pop("title", None) or ", ".join(dict.fromkeys(formulas)) or "Training"
        if results:
            last = summaries[order[-1]]
            own = {key: value for key, value in sorted(last["settings"].items()) if key != "temperature"}
            methods = more["methods"] = {
                "Theory": THEORY,
                f"Settings: κ at {last['temperature']:g} K": own,
                **more.get("methods", {}),
            }
            methods["Versions"] = {
                **methods.get("Versions", {}),
                "aiida-mctheat, κ": last.get("package_version", __version__),
            }
        return cls(title, [results[index] for index in order], [summaries[index] for index in order], **more)


def mean_of(summary: dict[str, Any], key: str) -> float | None:
    """The mean of a summary's tensor over the axes that conduct, if it has that tensor."""
    if key not in summary:
        return None
    part, whole = (sum(summary[name][axis][axis] for axis in range(3)) for name in (key, "kappa"))
    return float(summary["kappa_mean"] * part / whole) if whole else 0.0
