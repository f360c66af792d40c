"""The user's own code as a source of forces: any ASE calculator, or any AiiDA process."""

import contextlib
import sys
from pathlib import Path
from typing import Any, Literal, Self

from ase.calculators.calculator import BaseCalculator
from pydantic import Field, PrivateAttr

from aiida_mctheat.core import SettingsError
from aiida_mctheat.core.lookup import import_object
from aiida_mctheat.forces.source import Evaluator, ForceSource


class AseSource(ForceSource):
    """Any ASE calculator."""

    MOVES_ATOMS = True
    method: Literal["ase"] = "ase"
    calculator: str
    """Import path of a class, a function or a class method that returns the calculator."""
    arguments: dict[str, Any] = Field(default_factory=dict)

    @property
    def import_path(self) -> str:
        return self.calculator

    def open(self, folder: Path, elements: list[str]) -> Evaluator:
        factory = import_object(self.calculator)
        try:
            with contextlib.redirect_stdout(sys.stderr):  # standard output may be our JSON
                calculator = factory(**self.arguments)
        except Exception as error:  # the user's code
            raise SettingsError(f"{self.calculator} cannot be set up ({type(error).__name__}: {error})") from None
        if not hasattr(calculator, "get_forces"):
            raise SettingsError(f"{self.calculator} gives a {type(calculator).__name__}, which is no ASE calculator")
        return Evaluator(calculator)


class LiveSource(AseSource):
    """An ASE calculator that the user has made. Its settings only name its class, so it serves this process alone."""

    _calculator: BaseCalculator = PrivateAttr()

    @classmethod
    def of(cls, calculator: BaseCalculator) -> Self:
        source = cls(calculator=f"{type(calculator).__module__}.{type(calculator).__qualname__}")
        source._calculator = calculator
        return source

    def open(self, folder: Path, elements: list[str]) -> Evaluator:
        return Evaluator(self._calculator)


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
