"""The heat that the modes of a mesh carry in one form of the theory, from which a `Conductivity` is made."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_mctheat.core import Array
from aiida_mctheat.core.scattering.sums import by_process
from aiida_mctheat.core.settings import SCATTERING
from aiida_mctheat.core.transport.axes import as_tensor
from aiida_mctheat.core.transport.result import Spectra, relative_noise
from aiida_mctheat.core.transport.solution import Solution

Errors = dict[str, Array | None]  # By source, the relative errors along the axes as a tensor (3, 3); None if unknown.


def error_budget(errors: Errors) -> dict[str, float | None]:
    """The error of the worst axis, by source."""
    return {name: None if each is None else float(np.linalg.eigvalsh(each)[-1]) for name, each in errors.items()}


@dataclass(frozen=True, eq=False)
class Heat:
    """The `errors` of a `Conductivity`, and under their own names its fields that depend on the shapes of the lines."""

    mode_kappas: dict[str, Array]
    errors: Errors
    kappa_error: Array
    kappa_bias: Array
    mean_free_displacements: Array
    widths: dict[str, Array]
    normal_widths: dict[str, Array]
    spectra: Spectra | None = None
    kappa_one_shot: Array | None = None

    @classmethod
    def one_shot(cls, solution: Solution, errors: Errors) -> Self:
        """That of sharp lines, with all relative `errors` but that of the sampling."""
        rates, noise, nothing = solution.matrix.rates, solution.noise, np.zeros(solution.matrix.system.shape)
        widths = {name: each.linewidths for name, each in rates.items()}
        normal = {name: each.normal_linewidths for name, each in rates.items() if each.normal_linewidths is not None}
        return cls(
            mode_kappas=solution.modes,
            errors={"sampling": as_tensor(relative_noise(noise.error, solution.kappa), solution.kappa), **errors},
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
