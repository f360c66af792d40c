"""The messages between atoms, summed as they are made, and their derivatives.

A message is a sum of terms: a coefficient × a feature of the sender × a radial weight × a harmonic of the bond. A row
of `terms` has the offsets of the feature, the weight and the sum, the index of the harmonic, and the number of
channels, which are padded to whole registers. A pair (receiver, sender) also sends the other way, where the harmonics
take their `parities`.
"""

import numpy as np

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.kernels.jit import kernel
from aiida_mctheat.core.kernels.lanes import load, splat, store, width


@kernel
def send(
    terms: Array,
    coefficients: Array,
    parities: Array,
    pairs: Array,
    angular: Array,
    radial: Array,
    features: Array,
    sums: Array,
) -> None:
    """Add to `sums` (atoms, outputs) the messages of `features` (atoms, inputs) along pairs (pairs, 2).

    `angular` is (pairs, harmonics) and `radial` is (pairs, weights).
    """
    for pair in range(len(pairs)):
        for way in range(2):
            to, of = pairs[pair, way] * sums.shape[1], pairs[pair, 1 - way] * features.shape[1]
            for term in range(len(terms)):
                source, target, harmonic = of + terms[term, 0], to + terms[term, 2], terms[term, 3]
                weight = pair * radial.shape[1] + terms[term, 1]
                factor = coefficients[term] * angular[pair, harmonic] * parities[way, harmonic]
                factors = splat(sums, factor)
                for channel in range(0, terms[term, 4], width(sums)):
                    message = load(features, source + channel) * load(radial, weight + channel)
                    store(sums, target + channel, load(sums, target + channel) + factors * message)


@kernel
def send_back(
    terms: Array,
    coefficients: Array,
    parities: Array,
    pairs: Array,
    angular: Array,
    radial: Array,
    slopes: Array,
    features: Array,
    by_sums: Array,
    by_features: Array,
    by_bonds: Array,
) -> None:
    """From the derivatives of the energy by the sums of `send`, add those by the features and by the bonds.

    `slopes` are the derivatives of `radial` by the length. `by_bonds` (pairs, harmonics + 1) ends with the length.
    """
    lanes, count = width(features), angular.shape[1]
    totals = np.zeros((count + 1, lanes), features.dtype)
    for pair in range(len(pairs)):
        totals[:] = 0
        stretch = splat(features, 0.0)
        for way in range(2):
            to, of = pairs[pair, way] * by_sums.shape[1], pairs[pair, 1 - way] * features.shape[1]
            for term in range(len(terms)):
                source, target, harmonic = of + terms[term, 0], to + terms[term, 2], terms[term, 3]
                weight = pair * radial.shape[1] + terms[term, 1]
                coefficient = coefficients[term] * parities[way, harmonic]
                factors = splat(features, coefficient * angular[pair, harmonic])
                turn, pull = splat(features, 0.0), splat(features, 0.0)
                for channel in range(0, terms[term, 4], lanes):
                    incoming, feature = load(by_sums, target + channel), load(features, source + channel)
                    weighted = incoming * load(radial, weight + channel)
                    store(by_features, source + channel, load(by_features, source + channel) + factors * weighted)
                    turn = turn + weighted * feature
                    pull = pull + incoming * load(slopes, weight + channel) * feature
                stretch = stretch + factors * pull
                store(totals, harmonic * lanes, load(totals, harmonic * lanes) + splat(features, coefficient) * turn)
        store(totals, count * lanes, stretch)
        for column in range(count + 1):
            for lane in range(lanes):
                by_bonds[pair, column] += totals[column, lane]
