"""The user's own code as a source of forces: any ASE calculator, or any AiiDA process."""

import contextlib
import sys
from pathlib import Path
from typing import Any, Literal, Self

from ase.calculators.calculator import BaseCalculator
from pydantic import Field, PrivateAttr

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.forces.dispersion import CalculatorSource
from aiida_mctheat.forces.source import Evaluator, ForceSource

MODEL_PACKAGES = {"mace", "sevenn", "nequix", "nequip", "calorine", "nep_adapters", "chgnet", "matgl", "mattersim"}
MODEL_PACKAGES |= {"orb_models", "fairchem", "deepmd"}
"""Those whose calculators are machine-learned models. Any other may be DFT, and so gets a small supercell."""


class AseSource(CalculatorSource):
    """Any ASE calculator."""

    method: Literal["ase"] = "ase"
    calculator: str
    """Import path of a class, a function or a class method that returns the calculator."""
    arguments: dict[str, Any] = Field(default_factory=dict)

    @property
    def import_path(self) -> str:
        return self.calculator

    @property
    def is_model(self) -> bool:
        return self.calculator.replace(":", ".").partition(".")[0] in MODEL_PACKAGES

    def open(self, folder: Path, elements: list[str]) -> Evaluator:
        factory = import_object(self.calculator)
        try:
            with contextlib.redirect_stdout(sys.stderr):  # standard output may be our JSON
                calculator = factory(**self.arguments)
        except Exception as error:  # the user's code
            raise SettingsError(f"{self.calculator} cannot be set up ({type(error).__name__}: {error})") from None
        if not hasattr(calculator, "get_forces"):
            raise SettingsError(f"{self.calculator} gives a {type(calculator).__name__}, which is no ASE calculator")
        return self.with_dispersion(Evaluator(calculator))


class LiveSource(AseSource):
    """An ASE calculator that the user has made. Its settings only name its class, so it serves this process alone."""

    _calculator: BaseCalculator = PrivateAttr()

    @classmethod
    def of(cls, calculator: BaseCalculator) -> Self:
        source = cls(calculator=f"{type(calculator).__module__}.{type(calculator).__qualname__}")
        source._calculator = calculator
        return source

    def updated(self, **values: Any) -> Self:
        source = super().updated(**values)
        source._calculator = self._calculator
        return source

    def open(self, folder: Path, elements: list[str]) -> Evaluator:
        return self.with_dispersion(Evaluator(self._calculator))


class ProcessSource(ForceSource):
    """An AiiDA process, through an adapter."""

    method: Literal["process"] = "process"
    adapter: str
    """Import path of a subclass of `ReferenceAdapter`."""
    arguments: dict[str, Any] = Field(default_factory=dict)

    @property
    def import_path(self) -> str:
        return self.adapter

    def open(self, folder: Path, elements: list[str]) -> Evaluator:
        raise SettingsError("an AiiDA process can label only within AiiDA")
