"""Whether a model or a calculator gets dispersion forces."""

from collections.abc import Mapping
from typing import TypeVar

from aiida_mctheat.core import SettingsError, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.crystal.layers import is_loosely_bound
from aiida_mctheat.forces.dispersion import CalculatorSource
from aiida_mctheat.forces.source import ForceSource
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.protocols.check import Steps

Source = TypeVar("Source", bound=ForceSource)


def choose_dispersion(source: Source, crystal: Crystal, choice: str, overrides: Steps) -> Source:
    """The source with the D3 of a `choice`: `auto`, `none`, `d3`, or such as `d3:pbesol` for another damping.

    `auto` gives it to a model of PBE whose lattice relaxes, and to any crystal of layers, chains or molecules.
    """
    kind, _, functional = choice.lower().partition(":")
    if kind not in ("auto", "none", "d3") or (functional and kind != "d3"):
        raise SettingsError(f"the dispersion must be auto, none, d3, or such as d3:pbesol, not {choice!r}")
    if not isinstance(source, CalculatorSource):
        if kind == "d3":
            raise SettingsError("D3 is added to a model or an ASE calculator: give any other forces their own")
        return source
    if kind != "auto":
        functional = functional or source.dispersion or source.functional or "pbe"
        return source.updated(dispersion=functional if kind == "d3" else None)
    crystal = standard_crystal(crystal)
    if source.dispersion or crystal.is_sheet or not source.is_model:
        return source
    is_free = all(
        group.get("cell", "relaxed") == "relaxed" for group in overrides.values() if isinstance(group, Mapping)
    )
    if (is_free and source.functional == "pbe") or (source.functional and is_loosely_bound(crystal)):
        return source.updated(dispersion=source.functional)
    if not source.functional and is_loosely_bound(crystal):
        warn(
            "dispersion forces hold this crystal together, and it is not known whether the model has them: if it was "
            "trained on PBE alone, give --dispersion d3, and else --dispersion none"
        )
    return source
