"""The heat that the modes of a mesh carry in one form of the theory, from which a `Conductivity` is made."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.scattering.sums import by_process
from aiida_mctheat.core.settings import SCATTERING
from aiida_mctheat.core.transport.result import Spectra, relative_size
from aiida_mctheat.core.transport.solution import Solution


@dataclass(frozen=True, eq=False)
class Heat:
    """The fields of a `Conductivity` that depend on the shapes of the lines, under the same names."""

    mode_kappas: dict[str, Array]
    error_budget: dict[str, float | None]
    kappa_error: Array
    kappa_bias: Array
    mean_free_displacements: Array
    widths: dict[str, Array]
    normal_widths: dict[str, Array]
    spectra: Spectra | None = None
    kappa_one_shot: Array | None = None

    @classmethod
    def one_shot(cls, solution: Solution, errors: dict[str, float | None]) -> Self:
        """That of sharp lines, with all relative `errors` but that of the sampling."""
        rates, noise, nothing = solution.matrix.rates, solution.noise, np.zeros(solution.matrix.system.shape)
        widths = {name: each.linewidths for name, each in rates.items()}
        normal = {name: each.normal_linewidths for name, each in rates.items() if each.normal_linewidths is not None}
        return cls(
            mode_kappas=solution.modes,
            error_budget={"sampling": relative_size(noise.error, solution.kappa), **errors},
            kappa_error=noise.error,
            kappa_bias=noise.bias.sum(axis=(0, 1)),
            mean_free_displacements=solution.mean_free,
            widths=dict.fromkeys([*SCATTERING, "boundary"], nothing) | by_process(widths),
            normal_widths={"3ph": nothing, "4ph": nothing} | by_process(normal),
        )

    @property
    def scale(self) -> float:
        """κ over that of sharp lines. It also goes for what only those give: κ on other meshes, and with boundaries."""
        if self.kappa_one_shot is None:
            return 1.0
        return trace_ratio(np.sum(list(self.mode_kappas.values()), axis=(0, 1, 2)), self.kappa_one_shot)


def trace_ratio(kappa: Array, other: Array) -> float:
    """That of two tensors (3, 3)."""
    return float(np.trace(kappa) / (np.trace(other) or 1.0))
