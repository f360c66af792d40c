"""Project one leg of real-space force constants on the modes of a q-point, which lowers their order by one."""

from typing import Any

from aiida_mctheat.core.arrays import Array
from aiida_mctheat.core.scattering.kernels.blocks import add_scaled, broadcast_complex, multiply_add, zero_triple
from aiida_mctheat.core.scattering.kernels.jit import helper, kernel
from aiida_mctheat.core.scattering.kernels.lanes import load, splat, store, width


@helper
def contract_leg(source: Array, leg: Any, phases: Array, point: Array, vectors: Array, target: Array) -> None:
    """target[t, s] = Σ source[c, a] exp(i q·R_c) vectors[3 atom_c + a, s], over the clusters c that leave t.

    Args:
        source: (clusters, 3, 2, rest) with real and imaginary parts apart; `rest` is a whole number of registers.
        leg: the `Leg` that says which clusters leave which.
        phases: (3, mesh divisions, lattice offsets) exp(i q·R) along each axis.
        point: (3,) integer coordinates of q.
        vectors: (n, n, 2) scaled eigenvectors at q.
        target: (shorter clusters, n, 2, rest).
    """
    rest, size, lanes = source.shape[3], vectors.shape[1], width(source)
    zero = splat(source, 0.0)
    for kept in range(len(target)):
        base = kept * size * 2 * rest
        for group in range(leg.groups[kept], leg.groups[kept + 1]):
            column = 6 * leg.atoms[group] * size
            for x in range(0, rest, lanes):
                total = zero_triple(source)
                for c in range(leg.members[group], leg.members[group + 1]):
                    z = phases[0, point[0], leg.cells[c, 0]] * phases[1, point[1], leg.cells[c, 1]]
                    z *= phases[2, point[2], leg.cells[c, 2]]
                    at = leg.sources[c] * 6 * rest + x
                    values = (
                        (load(source, at), load(source, at + rest)),
                        (load(source, at + 2 * rest), load(source, at + 3 * rest)),
                        (load(source, at + 4 * rest), load(source, at + 5 * rest)),
                    )
                    total = add_scaled(total, (splat(source, z.real), splat(source, z.imag)), values)
                for s in range(size):
                    at = base + s * 2 * rest + x
                    value = (zero, zero) if group == leg.groups[kept] else (load(target, at), load(target, at + rest))
                    for a in range(3):
                        value = multiply_add(
                            value, broadcast_complex(vectors, column + 2 * (a * size + s), 1), total[a]
                        )
                    store(target, at, value[0])
                    store(target, at + rest, value[1])


@kernel
def contract_first_leg(source: Array, leg: Any, phases: Array, point: Array, vectors: Array, target: Array) -> None:
    """`contract_leg`, for a call from Python."""
    contract_leg(source, leg, phases, point, vectors, target)
