"""Label many configurations, keeping each label as soon as it is known."""

import hashlib
import os
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aiida_mctheat.core.arrays import Progress, silent
from aiida_mctheat.core.errors import MctheatError, SettingsError, warn
from aiida_mctheat.core.team import Team
from aiida_mctheat.md.potential import Potential
from aiida_mctheat.mlip.abinit import Abinit
from aiida_mctheat.mlip.families import make_calculator
from aiida_mctheat.mlip.frames import Label, evaluate, import_object, read_frames, to_text, with_label
from aiida_mctheat.mlip.settings import AbinitReference, AseReference, LammpsReference, Reference
from aiida_mctheat.mlip.store import LabelStore

LARGEST_FAILED_SHARE = 1 / 3
ATTEMPTS = 2
"""A configuration during which so many jobs have died is taken for the cause, and skipped."""
NOTES_FILE = "notes.txt"


class LabellingError(MctheatError):
    """Too many configurations could not be labelled."""

    cause = "LABELLING_FAILED"


def _labeller(reference: Reference, folder: Path, elements: list[str]) -> Callable[[Atoms], Label]:
    """The function that labels by a calculator in this process."""
    if isinstance(reference, LammpsReference):
        return partial(evaluate, calculator=make_calculator(Potential(**reference.potential), folder, elements))
    if not isinstance(reference, AseReference):
        raise SettingsError("an AiiDA process can label only within AiiDA")
    factory = import_object(reference.calculator)
    try:
        return partial(evaluate, calculator=factory(**reference.arguments))
    except Exception as error:  # the user's code
        raise SettingsError(f"{reference.calculator} cannot be set up ({type(error).__name__}: {error})") from None


def label_frames(
    frames: Sequence[Atoms],
    reference: Reference,
    folder: Path,
    store: Path,
    threads: int = 1,
    *,
    progress: Progress = silent,
    skipped: Collection[Path] = (),
) -> tuple[list[Atoms], dict[str, Any]]:
    """The frames that could be labelled, and a summary.

    Args:
        folder: holds the reference's files.
        store: keeps the labels. Those that this very reference has left there are not computed again.
        skipped: as for `LabelStore`.
    """
    elements = list(dict.fromkeys(symbol for atoms in frames for symbol in atoms.symbols))
    progress("setting up", 0, 1)
    kept = LabelStore(store, reference, folder, skipped)
    abinit = Abinit(reference, folder, elements) if isinstance(reference, AbinitReference) else None
    label = abinit.label if abinit else _labeller(reference, folder, elements)
    progress("setting up", 1, 1)
    names = [hashlib.sha256(to_text([atoms]).encode()).hexdigest()[:24] for atoms in frames]
    paths = [kept.path / f"{name}.extxyz" for name in names]
    reused = sum(path.exists() for path in paths)
    if not abinit:
        kept.note_writes()

    def work(index: int) -> Atoms | Exception:
        path = paths[index]
        if path.exists():
            return read_frames(path, labelled=True)[0]
        started = path.with_suffix(".started")
        with started.open("a") as stream:
            stream.write(".")
            attempt = stream.tell()
        try:
            if attempt > ATTEMPTS:
                raise MctheatError(f"{ATTEMPTS} jobs died while labelling it")
            partial_file = path.with_suffix(f".{os.getpid()}-{index}")
            partial_file.write_text(to_text([with_label(frames[index], label(frames[index]))]))
            partial_file.replace(path)
            outcome: Atoms | Exception = read_frames(path, labelled=True)[0]
        except Exception as error:  # any calculator's
            outcome = error
        finally:  # only a death leaves the mark
            started.unlink(missing_ok=True)
        if not abinit:
            kept.note_writes()
        return outcome

    outcomes = []
    progress("labels", 0, len(frames))
    if abinit and reused < len(frames):
        abinit.survey(frames)
    for outcome in Team.form(threads if abinit and abinit.serial else 1, None, None).each(work, range(len(frames))):
        outcomes.append(outcome)
        progress("labels", len(outcomes), len(frames))
    if abinit:
        _repeat_notes(kept.path / NOTES_FILE, abinit.notes)
    labelled, summary = sort_outcomes(outcomes)
    return labelled, {**summary, "reused": reused}


def _repeat_notes(path: Path, notes: set[str]) -> None:
    """Warn of these notes and of those in a file, which keeps them for whoever takes the labels again."""
    notes = notes | set(path.read_text().splitlines() if path.exists() else ())
    path.write_text("\n".join(sorted(notes)))
    for note in sorted(notes):
        warn(note)


def sort_outcomes(outcomes: Sequence[Atoms | Exception]) -> tuple[list[Atoms], dict[str, Any]]:
    """The labelled frames and a summary. A few failures give a warning, and more an error with the first's cause."""
    errors = {index: outcome for index, outcome in enumerate(outcomes) if isinstance(outcome, Exception)}
    messages = {
        index: str(e) if isinstance(e, MctheatError) else f"{type(e).__name__}: {e}" for index, e in errors.items()
    }
    if errors:
        index, first = next(iter(errors.items()))
        message = f"{len(errors)} of {len(outcomes)} labels failed, first that of frame {index + 1}: {messages[index]}"
        if len(errors) > max(1, np.floor(LARGEST_FAILED_SHARE * len(outcomes))) or len(errors) == len(outcomes):
            specific = isinstance(first, MctheatError) and type(first) is not MctheatError
            raise type(first)(message) if specific else LabellingError(message)
        warn(message)
    failures = [{"frame": index, "message": message} for index, message in messages.items()]
    return [outcome for outcome in outcomes if not isinstance(outcome, Exception)], {"failures": failures}
