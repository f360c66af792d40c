"""Work on irreducible q-points: on this rank's threads, with progress, and through the checkpoint."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from aiida_mctheat.core import Progress, silent
from aiida_mctheat.core.runtime.checkpoint import Checkpoint
from aiida_mctheat.core.runtime.parallel import R, Workers


@dataclass(frozen=True)
class Tasks:
    """By default nothing is shown, and nothing is saved. Two solutions on one mesh need each their own `prefix`."""

    workers: Workers
    progress: Progress = silent
    checkpoint: Checkpoint = field(default_factory=lambda: Checkpoint(None, "", 0))
    prefix: str = ""

    def each(self, stage: str, function: Callable[[int], R], points: Sequence[int]) -> Iterator[tuple[int, R]]:
        """Yield each q-point, and a function of it."""
        if points:
            self.progress(stage, 0, len(points))
        for done, pair in enumerate(zip(points, self.workers.each(function, points), strict=True), start=1):
            yield pair
            self.progress(stage, done, len(points))

    def resumed(
        self, stage: str, function: Callable[[int], R], keys: dict[int, str], kind: type[R], items: str = "q-points"
    ) -> dict[int, R]:
        """A function of each of the `items` in `keys`, unless it is saved. Its results are named tuples of a `kind`."""
        keys = {iq: self.prefix + key for iq, key in keys.items()}
        saved = self.checkpoint.load(set(keys.values()), kind)
        results = {iq: saved[key] for iq, key in keys.items() if key in saved}
        if saved:
            self.progress(f"{stage}: {len(saved)} of {len(keys)} {items} resumed from the checkpoint", 0, 0)
        for iq, result in self.each(stage, function, [iq for iq in keys if iq not in results]):
            results[iq] = result
            self.checkpoint.add(keys[iq], result)
        return results

    def gathered(
        self, stage: str, function: Callable[[int], R], keys: dict[int, str], kind: type[R], most: int
    ) -> list[R]:
        """A `resumed` function of each draw in `keys`, from all ranks, of which each uses `most` threads at most."""
        workers = replace(self.workers, threads=max(1, min(most, self.workers.threads)))
        own = {number: keys[number] for number in workers.share(list(keys))}
        found = workers.gather(replace(self, workers=workers).resumed(stage, function, own, kind, "draws"))
        return [found[number] for number in keys]


def timed(function: Callable[[], R]) -> tuple[R, float]:
    """The result and the seconds of a second call; the first may have compiled."""
    function()
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def seconds_of(function: Callable[[], object]) -> float:
    """The seconds that `timed` finds."""
    return timed(function)[1]
