"""Label many configurations, keeping each label as soon as it is known."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ase import Atoms

from aiida_mctheat.core.arrays import Array, Progress, silent, stage
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import MctheatError, warn
from aiida_mctheat.core.files import WriteError, naming, write_file
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.forces.labels import NOTES, Label, configuration, label_of, read_frames, to_text, with_label
from aiida_mctheat.forces.source import Evaluator, ForceSource
from aiida_mctheat.forces.store import LabelStore

LARGEST_FAILED_SHARE = 1 / 3
ATTEMPTS = 2
"""A configuration during which so many jobs have died is taken for the cause, and skipped."""
NOTES_FILE = "notes.txt"


class LabellingError(MctheatError):
    """Too many configurations could not be labelled."""

    cause = "LABELLING_FAILED"


@dataclass
class Labeller:
    """A source of forces with its store, so that no cell is computed twice.

    Attributes:
        folder: holds the source's files.
        skipped: as for `LabelStore`.
        reused: how many labels have come from the store.
        calls: how many labels a sampler has asked for, with those.
    """

    source: ForceSource
    folder: Path
    store: Path
    elements: list[str]
    threads: int = 1
    progress: Progress = silent
    skipped: Collection[Path] = ()
    reused: int = 0
    calls: int = 0

    @cached_property
    def _open(self) -> tuple[LabelStore, Evaluator]:
        with stage(self.progress, "setting up"):
            kept = LabelStore(self.store, self.source, self.folder, self.skipped)
            evaluator = self.source.open(self.folder, self.elements)
        kept.note_writes()
        return kept, evaluator

    def label(self, frames: Sequence[Atoms]) -> list[Atoms | Exception]:
        """Each frame with its label, or why it has none."""
        (kept, evaluator), outcomes = self._open, list[Atoms | Exception]()
        paths = [kept.path / f"{hashlib.sha256(to_text([atoms]).encode()).hexdigest()[:24]}.extxyz" for atoms in frames]
        self.reused += sum(path.exists() for path in paths)
        self.progress("labels", 0, len(frames))
        if not all(path.exists() for path in paths):
            evaluator.survey(frames)
        workers = Workers.available(self.threads if evaluator.parallel else 1, None, None)
        for outcome in workers.each(lambda index: self._one(frames[index], paths[index]), range(len(frames))):
            outcomes.append(outcome)
            self.progress("labels", len(outcomes), len(frames))
        _repeat_notes(kept.path / NOTES_FILE, evaluator.notes)
        return outcomes

    @property
    def evaluator(self) -> Evaluator:
        """The open source, whose labels pass the store by."""
        return self._open[1]

    @property
    def provenance(self) -> dict[str, str]:
        """What the open source knows of itself."""
        return self.evaluator.provenance

    def displaced(self, ideal: Crystal, displacements: Array) -> list[Label]:
        """The labels of a cell with each of some displacements (frames, atoms, 3) in Å. None may fail."""
        return self.all_of([configuration(ideal, each) for each in displacements])

    def all_of(self, cells: Sequence[Atoms]) -> list[Label]:
        """The labels of some cells, of which none may fail."""
        self.calls += len(cells)
        return [label_of(atoms) for atoms in sort_outcomes(self.label(cells), tolerant=False)[0]]

    def _one(self, atoms: Atoms, path: Path) -> Atoms | Exception:
        (kept, evaluator), started = self._open, path.with_suffix(".started")
        try:
            if not path.exists():
                with naming(started), started.open("a") as stream:
                    stream.write(".")
                    if stream.tell() > ATTEMPTS:
                        raise MctheatError(f"{ATTEMPTS} jobs died while labelling it")
                write_file(path, to_text([with_label(atoms, evaluator.label(atoms))]))
                if not evaluator.parallel:
                    kept.note_writes()
            return read_frames(path, labelled=True)[0]
        except WriteError:  # every further label would be computed and lost
            raise
        except Exception as error:  # any calculator's
            return error
        finally:  # only a death leaves the mark
            started.unlink(missing_ok=True)


class LabelsWanted(Exception):
    """The work can go on only with labels for these `frames`."""

    def __init__(self, frames: list[Atoms]) -> None:
        self.frames = frames


@dataclass
class SuppliedLabels(Labeller):
    """For a source that runs outside this process. A sampler replays its work on the `known` labels, until they end."""

    known: Sequence[Atoms] = ()

    @property
    def provenance(self) -> dict[str, str]:
        return {}

    def label(self, frames: Sequence[Atoms]) -> list[Atoms | Exception]:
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


def _repeat_notes(path: Path, notes: set[str]) -> None:
    """Warn of these notes and of those in a file, which keeps them for whoever takes the labels again."""
    notes = notes | set(path.read_text("utf-8").splitlines() if path.exists() else ())
    write_file(path, "\n".join(sorted(notes)))
    for note in sorted(notes):
        warn(note)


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
