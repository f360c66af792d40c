"""The kinds of potential that can be trained, behind one protocol."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

from ase import Atoms

from aiida_mctheat.core.arrays import Progress
from aiida_mctheat.md.library import LammpsCalculator
from aiida_mctheat.md.pair_lines import PairLine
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
        progress: Progress = ...,
    ) -> Potential:
        """Fit to labelled frames and write the files into `folder`. `start` holds those of an earlier potential."""


def get_family(name: str) -> Family:
    """Import a family, and with it any optional package that it needs."""
    family: Any = importlib.import_module(f"{__package__}.{name}")
    return family


def mtp_file(pair_style: str, pair_coeff: Sequence[str] = ("* *",)) -> str | None:
    """The file of a Moment Tensor Potential, if that is what the style is. It may be in either line."""
    return PairLine.all_of(pair_style, list(pair_coeff))[0].mtp_file if "hybrid" not in pair_style else None


def make_calculator(potential: Potential, folder: Path, elements: list[str]) -> Any:
    """An ASE calculator for a potential whose files are in `folder`."""
    potential = potential.in_folder(folder)
    if line := potential.mtp:
        from aiida_mctheat.mlip.mtp import MtpCalculator

        return MtpCalculator(folder / str(line.mtp_file), potential.types(elements), line.mtp_species)
    return LammpsCalculator(potential, folder, elements)
