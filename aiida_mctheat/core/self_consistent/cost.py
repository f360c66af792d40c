"""The memory and the time that self-consistent lines take."""

import math

from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.core.runtime.tasks import seconds_of, timed
from aiida_mctheat.core.self_consistent.bath import Bath
from aiida_mctheat.core.self_consistent.forces import Ensemble, Forces
from aiida_mctheat.core.self_consistent.iteration import SAMPLES, count_draws
from aiida_mctheat.core.self_consistent.lines import sharp_lines
from aiida_mctheat.core.self_consistent.memory import Projector

GROUPS = 4
"""Of the final draws, for a jackknife."""
USUAL_ITERATIONS = 4
LINE_SECONDS = 2e-3
"""For all the quadratures of one mode."""


def require_room_for_lines(bath: Bath) -> float:
    """The bytes that they take in each rank. Raises `TooLargeError` unless one thread has room."""
    workers, (nq, n) = bath.system.workers, bath.system.shape
    kept = 8.0 * (GROUPS + 4) * 6 * nq * n * bath.bins
    least = kept + bath.thread_bytes
    require_memory(least, "the iteration of self-consistent lines", "use a coarser 'line_mesh'", workers.memory)
    return kept + max(bath.thread_bytes, min(min(workers.threads, GROUPS) * bath.thread_bytes, workers.memory / 2))


def seconds_for_lines(bath: Bath) -> float:
    """The wall time on this machine, from that of one draw."""
    ensemble, projector = Ensemble(bath, sharp_lines(bath)), Projector(bath, bath.system.phonons)
    drawn, force = timed(lambda: Forces(ensemble, 0))
    projection = seconds_of(lambda: projector.spectra(drawn, None, []))
    vectors, count = len(bath.directions) * (1 + bath.system.options.anharmonic_current), count_draws(bath, SAMPLES)
    workers = bath.system.workers.threads * bath.system.workers.ranks
    iteration = math.ceil(count / workers) * (1.5 + len(bath.directions)) * force
    draw = (4 + 1.2 * vectors) * force + (2.5 + vectors) * projection
    final = math.ceil(GROUPS / workers) * count_draws(bath, SAMPLES / 2) * draw
    return USUAL_ITERATIONS * iteration + final + LINE_SECONDS * math.prod(bath.system.shape)
