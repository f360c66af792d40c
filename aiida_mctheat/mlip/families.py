"""The kinds of potential that can be trained, behind one protocol."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

from ase import Atoms

from aiida_mctheat.md.library import LammpsCalculator
from aiida_mctheat.md.potential import Potential
from aiida_mctheat.mlip.settings import PotentialSettings


class Family(Protocol):
    """A module of this package that is named after its family."""

    def fit(
        self,
        frames: Sequence[Atoms],
        elements: list[str],
        settings: PotentialSettings,
        folder: Path,
        start: Path | None,
    ) -> Potential:
        """Fit to labelled frames and write the files into `folder`. `start` holds those of an earlier potential."""


def get_family(name: str) -> Family:
    """Import a family, and with it any optional package that it needs."""
    family: Any = importlib.import_module(f"{__package__}.{name}")
    return family


def mtp_file(pair_style: str) -> str | None:
    """The file of a Moment Tensor Potential, if that is what the style is."""
    words = pair_style.split()
    if words[:1] == ["mtp"] and len(words) == 2:
        return words[1]
    loads = [word.removeprefix("load_from=") for word in words[1:] if word.startswith("load_from=")]
    return loads[0] if words[:1] == ["mlip"] and loads else None


def make_calculator(potential: Potential, folder: Path, elements: list[str]) -> Any:
    """An ASE calculator for a potential whose files are in `folder`."""
    if name := mtp_file(potential.pair_style):
        from aiida_mctheat.mlip.mtp import MtpCalculator

        return MtpCalculator(folder / name, potential.types(elements))
    return LammpsCalculator(potential, folder, elements)
