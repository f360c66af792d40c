"""One layer of the network: a convolution between linear maps, a normalisation and a gate."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from aiida_mctheat.core import Array
from aiida_mctheat.forces.nequix.convolution import Backward, Bonds, Convolution, Each, Features
from aiida_mctheat.forces.nequix.radial import silu


@functools.cache
def _silu_spread() -> float:
    """The root mean square of SiLU over the quantiles of a normal distribution by which e3nn divides it."""
    return float(np.sqrt(np.mean(silu(ndtri(np.arange(1, 1_000_002) / 1_000_002))[0] ** 2)))


def _mix(features: Sequence[Array], matrices: Sequence[Array]) -> Features:
    """Mix the channels of each degree that has a matrix."""
    return [np.tensordot(each, matrix, 1) for each, matrix in zip(features, matrices, strict=False)]


def _mix_back(derivatives: Sequence[Array], matrices: Sequence[Array]) -> Features:
    return _mix(derivatives, [matrix.T for matrix in matrices])


def _add(first: Features, second: Features) -> Features:
    return [np.add(a, b) for a, b in itertools.zip_longest(first, second, fillvalue=0)]


@dataclass(frozen=True)
class Layer:
    """The matrices are by degree, and hold their normalisations. Without `gains` the features are not normalised."""

    before: Sequence[Array]
    convolution: Convolution
    after: Sequence[Array]
    skip: Sequence[Array]
    gains: Sequence[Array]

    def __call__(self, features: Features, bonds: Bonds, each: Each) -> tuple[Features, Backward]:
        """The next features, and the way back."""
        sums, before_sums = self.convolution(_mix(features, self.before), bonds, each)
        mixed = _add(_mix(sums, self.after), _mix(features, self.skip))
        normalised, before_norm = self._normalise(mixed)
        gated, before_gate = _gate(normalised)

        def backward(by_gated: Features, by_bonds: Array) -> Features:
            by_mixed = before_norm(before_gate(by_gated))
            by_sent = before_sums(_mix_back(by_mixed, self.after), by_bonds)
            return _add(_mix_back(by_sent, self.before), _mix_back(by_mixed, self.skip))

        return gated, backward

    def _normalise(self, features: Features) -> tuple[Features, Callable[[Features], Features]]:
        """Divide each atom's features by their size, to which every degree adds alike."""
        if not self.gains:
            return features, lambda derivatives: derivatives
        weighted = [each / (len(features) * each.shape[1] ** 2) for each in features]
        scale = (_by_atom(features, weighted) + 1e-12) ** -0.5

        def backward(derivatives: Features) -> Features:
            by_scaled = [each * gain for each, gain in zip(derivatives, self.gains, strict=True)]
            along = _by_atom(features, by_scaled) * scale**3
            return [scale * each - along * weight for each, weight in zip(by_scaled, weighted, strict=True)]

        return [each * gain * scale for each, gain in zip(features, self.gains, strict=True)], backward


def _by_atom(first: Features, second: Features) -> Array:
    """(atoms, 1, 1) the scalar product of two sets of features."""
    return np.sum([(a * b).sum(axis=(1, 2), keepdims=True) for a, b in zip(first, second, strict=True)], axis=0)


def _gate(features: Features) -> tuple[Features, Callable[[Features], Features]]:
    """SiLU of the scalars, the last of which then multiply the channels of the higher degrees."""
    scalars, *tensors = features
    values, slopes = (each / _silu_spread() for each in silu(scalars))
    counts = [each.shape[2] for each in tensors]
    kept, *gates = np.split(values, np.cumsum([scalars.shape[2] - sum(counts), *counts])[:-1], axis=2)

    def backward(derivatives: Features) -> Features:
        by_kept, *by_gated = derivatives
        by_gates = [(a * b).sum(axis=1, keepdims=True) for a, b in zip(by_gated, tensors, strict=True)]
        by_scalars = slopes * np.concatenate([by_kept, *by_gates], axis=2)
        return [by_scalars, *(gate * each for gate, each in zip(gates, by_gated, strict=True))]

    return [kept, *(gate * each for gate, each in zip(gates, tensors, strict=True))], backward
