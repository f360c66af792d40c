"""Whether some chains still sample the given crystal, and how often its atoms leave their sites."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from aiida_mctheat.core import Array, NotCrystallineError
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.sampling.canonical.bias import Runs
from aiida_mctheat.sampling.canonical.chain import Chain
from aiida_mctheat.sampling.phases import FROZEN_SHARE, lasting_rms

WATCHED_TIME = (
    24.0  # Of all chains together, over which the atoms may be away in no more than `MOST_AWAY` of the steps.
)
MOST_AWAY = 0.5
MELTED = 0.05  # The share of the atoms that are away at once in a liquid, before its chain is put back.
FROZEN_TIME = 12.0  # Of one chain. In less, a vibration could pass for a lasting displacement.


def _elements(strays: Sequence[Any], supercell: Supercell) -> str:
    symbols = supercell.crystal.symbols
    return " and ".join(sorted({symbols[site] for sites in strays for site in sites}))


def require_solid(chains: Sequence[Chain], step: float, supercell: Supercell, temperature: float) -> None:
    """Raise `NotCrystallineError` if atoms have lately been off their sites in most steps, and stay away."""
    count = round(max(WATCHED_TIME / len(chains), WATCHED_TIME / 2) / step)
    strays = [sites for chain in chains for sites in chain.strays[-count:]]
    away = np.array([len(sites) for sites in strays])
    if (away > 0).sum() <= MOST_AWAY * count * len(chains):
        return
    signs = f"atoms of {_elements(strays, supercell)} are off their sites in {(away > 0).mean():.0%} of the steps"
    signs += f", up to {away.max()} of {len(supercell)} at once"
    state = "has melted" if away.max() > max(MELTED * len(supercell), 3) else "lets atoms diffuse, or is melting,"
    raise NotCrystallineError(f"the crystal {state} at {temperature:g} K: {signs}. The theory needs fixed sites")


def frozen_in(runs: Runs, step: float, supercell: Supercell, temperature: float) -> tuple[str, Array] | None:
    """If much of the displacements lasts through the later half of some chains: that in words, and (sites, 3) in Å."""
    lasting, squares, means = [], [], []
    fewest = math.ceil(FROZEN_TIME / step)
    for run in (run[-max(fewest, len(run) // 2) :] for run in runs if len(run) >= fewest):
        moves = supercell.unit.in_plane(np.array([frame.centroid for frame in run]))
        moves -= moves.mean(axis=1, keepdims=True)
        lasting.append(lasting_rms(*(half.mean(axis=0) for half in np.array_split(moves, 2))) ** 2)
        means.append(moves.mean(axis=0))
        squares.append(3 * np.mean([frame.displacements**2 for frame in run]))
    if sum(lasting) <= FROZEN_SHARE * sum(squares):
        return None
    offset, rms = np.sqrt(np.mean([lasting, squares], axis=1))
    cause = f"the crystal has changed its phase at {temperature:g} K, to one of lower symmetry"
    signs = f"the atoms sit {offset:.2g} Å off their sites, of an rms displacement of {rms:.2g} Å"
    return f"{cause}: {signs}", means[int(np.argmax(lasting))]


def excursions(chains: Sequence[Chain], supercell: Supercell) -> tuple[dict[str, Any], list[str]]:
    """The summary of all steps in which atoms were off their sites, and its warning."""
    strays = [sites for chain in chains for sites in chain.strays]
    left, hops = sum(chain.excursions for chain in chains), sum(chain.hops for chain in chains)
    share = sum(map(len, strays)) / (len(strays) * len(supercell))
    summary = {"excursions": left, "hops": hops, "off_site_share": share}
    if not left:
        return summary, []
    often = f"{left} time{'s' * (left > 1)} in {len(strays)} steps, and came back in {left - hops} of those"
    return summary, [
        f"atoms of {_elements(strays, supercell)} left their sites {often}, so about one atom in {1 / share:.0f} is "
        "away at any time. The theory leaves that out, and so the frames and the error bar do too"
    ]
