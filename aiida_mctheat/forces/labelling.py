"""Label many configurations, keeping each label as soon as it is known."""

from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ase import Atoms
from threadpoolctl import threadpool_limits

from aiida_mctheat.core import Array, MctheatError, Progress, collected, silent, stage, warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.files import WriteError
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.forces.labels import NOTES, Label, configuration, label_of, with_label
from aiida_mctheat.forces.source import Evaluator, ForceSource
from aiida_mctheat.forces.store import FolderStore, Store

LARGEST_FAILED_SHARE = 1 / 3


class LabellingError(MctheatError):
    """Too many configurations could not be labelled."""

    cause = "LABELLING_FAILED"


@dataclass
class Labeller:
    """A source of forces with its store, so that no cell is computed twice."""

    source: ForceSource
    folder: Path  # Holds the source's files.
    store: Path | None  # The folder that keeps the labels, or None to keep them in memory.
    elements: list[str]
    threads: int = 1
    progress: Progress = silent
    skipped: Collection[Path] = ()  # As for `FolderStore`.
    reused: int = 0  # How many labels have come from the store.
    calls: int = 0  # How many labels a sampler has asked for, with those.

    @cached_property
    def _open(self) -> tuple[Store, Evaluator]:
        with stage(self.progress, "setting up"):
            kept = FolderStore(self.store, self.source, self.folder, self.skipped) if self.store else Store()
            evaluator = self.source.open(self.folder, self.elements)
        kept.note_writes()
        return kept, evaluator

    def label(self, frames: Sequence[Atoms], progress: Progress | None = None) -> list[Atoms | Exception]:
        """Each frame with its label, or why it has none. Any `progress` takes the place of its own."""
        progress = progress or self.progress
        kept, evaluator = self._open
        keys = [kept.key(atoms) for atoms in frames]
        known = sum(map(kept.has, keys))
        self.reused += known
        progress("labels", 0, len(frames))
        if known < len(frames):
            evaluator.survey(frames)
        workers = Workers.available(self.threads if evaluator.parallel else 1, None, None)
        evaluator.threads = max(1, workers.threads // max(1, len(frames)))
        outcomes: list[Atoms | Exception] = []
        with threadpool_limits(limits=1) if evaluator.parallel else nullcontext():  # the threads are ours
            for outcome in workers.each(lambda index: self._one(frames[index], keys[index]), range(len(frames))):
                outcomes.append(outcome)
                progress("labels", len(outcomes), len(frames))
        for note in sorted(kept.with_earlier(evaluator.notes)):
            warn(note)
        return outcomes

    def batch(self, frames: Sequence[Atoms]) -> tuple[list[Atoms], dict[str, Any]]:
        """The frames that could be labelled, and a summary with the `failures` and the `warnings`."""
        before = self.reused
        with collected() as said:
            labelled, summary = sort_outcomes(self.label(frames))
        return labelled, {**summary, "reused": self.reused - before, **self.evaluator.provenance, "warnings": said}

    @property
    def evaluator(self) -> Evaluator:
        """The open source, whose labels pass the store by."""
        return self._open[1]

    def displaced(self, ideal: Crystal, displacements: Array) -> list[Label]:
        """The labels of a cell with each of some displacements (frames, atoms, 3) in Å. None may fail."""
        return self.all_of([configuration(ideal, each) for each in displacements])

    def all_of(self, cells: Sequence[Atoms]) -> list[Label]:
        """The labels of some cells, of which none may fail."""
        self.calls += len(cells)
        return [label_of(atoms) for atoms in sort_outcomes(self.label(cells), tolerant=False)[0]]

    def as_part_of(self, cells: Sequence[Atoms], stage: str, done: int, total: int) -> list[Atoms | Exception]:
        """`label` for a sampler, in a stage of which so many labels are done."""
        self.calls += len(cells)
        return self.label(cells, lambda _, more, __: self.progress(stage, done + more, total))

    def _one(self, atoms: Atoms, key: str) -> Atoms | Exception:
        kept, evaluator = self._open
        is_new = not kept.has(key)
        try:
            labelled = kept.fetch(key, lambda: with_label(atoms, evaluator.label(atoms)))
        except WriteError:  # every further label would be computed and lost
            raise
        except Exception as error:  # any calculator's
            return error
        if is_new and not evaluator.parallel:
            kept.note_writes()
        return labelled


class LabelsWanted(Exception):
    """The work can go on only with labels for these `frames`."""

    def __init__(self, frames: list[Atoms]) -> None:
        self.frames = frames


@dataclass
class SuppliedLabels(Labeller):
    """For a source that runs outside this process. A sampler replays its work on the `known` labels, until they end."""

    known: Sequence[Atoms] = ()

    @property
    def evaluator(self) -> Evaluator:
        """One that knows nothing, since the source cannot be opened here."""
        return Evaluator()

    def label(self, frames: Sequence[Atoms], progress: Progress | None = None) -> list[Atoms | Exception]:
        found = [next((each for each in self.known if _coincide(each, atoms)), None) for atoms in frames]
        if wanted := [atoms for atoms, each in zip(frames, found, strict=True) if each is None]:
            raise LabelsWanted(wanted)
        labelled = [each for each in found if each is not None]
        for note in sorted({note for each in labelled if NOTES in each.info for note in each.info[NOTES].split(" | ")}):
            warn(note)
        return list(labelled)


def _coincide(first: Atoms, second: Atoms) -> bool:
    """To within what another machine's rounding does to a replay."""
    pairs = (first.cell[:], second.cell[:]), (first.positions, second.positions)
    return len(first) == len(second) and all(abs(a - b).max() < 1e-6 for a, b in pairs)


def sort_outcomes(outcomes: Sequence[Atoms | Exception], tolerant: bool = True) -> tuple[list[Atoms], dict[str, Any]]:
    """The labelled frames and a summary. A few failures give a warning, and more an error with the first's cause."""
    errors = {index: outcome for index, outcome in enumerate(outcomes) if isinstance(outcome, Exception)}
    messages = {
        index: str(e) if isinstance(e, MctheatError) else f"{type(e).__name__}: {e}" for index, e in errors.items()
    }
    if errors:
        index, first = next(iter(errors.items()))
        message = f"{len(errors)} of {len(outcomes)} labels failed, first that of frame {index + 1}: {messages[index]}"
        if not tolerant or len(errors) > min(max(1, LARGEST_FAILED_SHARE * len(outcomes)), len(outcomes) - 1):
            specific = isinstance(first, MctheatError) and type(first) is not MctheatError
            raise type(first)(message) if specific else LabellingError(message)
        warn(message)
    failures = [{"frame": index, "message": message} for index, message in messages.items()]
    return [outcome for outcome in outcomes if not isinstance(outcome, Exception)], {"failures": failures}
