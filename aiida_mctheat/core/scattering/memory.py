"""The memory that a conductivity takes, known before anything large is allocated."""

from collections.abc import Mapping

from aiida_mctheat.core.runtime.machine import require_memory
from aiida_mctheat.core.scattering.sums import Sum
from aiida_mctheat.core.scattering.system import System

INTERPRETER = 2.2e8  # Bytes of Python with its libraries and the compiled kernels.
MOST_UNFOLDED = 3e7  # Elements of a whole mesh's eigenvectors. With more, each batch of samples rotates its own.
SHARED_BYTES = 2e9  # The most that further temperatures may add in a rank, to share their |Ψ|² with the first.


def mesh_bytes(points: float, operations: int, branches: int) -> float:
    """Memory of the tables that cover the whole mesh: its symmetry, and the eigenvectors in each precision."""
    unfolded = 16 * (points * branches**2 <= MOST_UNFOLDED)
    return points * (12 * operations + 700 + (unfolded + 72 / operations) * branches**2 + 50 * branches)


def peak_bytes(system: System, sums: Mapping[str, Sum]) -> float:
    """Expected peak memory of one rank, at one temperature."""
    (nq, n), options = system.shape, system.options
    total = INTERPRETER + mesh_bytes(len(system.mesh), len(system.mesh.symmetry), n)
    total += nq * n * (40 * 3 * 8 + 200 * n + options.spectra * options.spectral_points * 5 * 12)  # 40 Krylov vectors
    return float(total + sum(each.footprint.total for each in sums.values()))


def bytes_per_temperature(system: System, sums: Mapping[str, Sum]) -> float:
    """What a further one adds to `peak_bytes`: its rows, its solution, and its field on the whole mesh."""
    nq, n = system.shape
    rows = sum(each.footprint.per_temperature for each in sums.values())
    return float(rows + 1000 * nq * n + 32 * len(system.mesh) * n)


def temperatures_at_once(system: System, sums: Mapping[str, Sum]) -> int:
    """How many can be solved together."""
    room = min(SHARED_BYTES, 0.8 * system.workers.memory - peak_bytes(system, sums))
    return 1 + int(max(room, 0) / bytes_per_temperature(system, sums))


def require_room(system: System, sums: Mapping[str, Sum]) -> None:
    """Raise `TooLargeError`, naming the setting to change, unless the sums fit."""
    size, remedy = peak_bytes(system, sums), "use a coarser 'mesh'"
    footprints = [each.footprint for each in sums.values()]
    if sum(each.total for each in footprints) > 0.3 * size:
        largest = max(footprints, key=lambda each: each.total)
        remedy = f"{largest.remedy}, {remedy}, or spread the job over more nodes with MPI"
    require_memory(size, "each rank of this κ" if system.workers.ranks > 1 else "this κ", remedy, system.workers.memory)
