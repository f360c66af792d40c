"""Complex arithmetic on lanes. A complex number is a pair of lanes, a triple three of those, a block three triples.

A 3×3 block fills 18 registers, and its update makes 36 multiply-adds of 12 loads.
"""

from typing import Any

from aiida_mctheat.core.kernels.jit import inline
from aiida_mctheat.core.kernels.lanes import broadcast, load, splat, store, width


@inline
def multiply_add(total: Any, a: Any, b: Any) -> Any:
    """total + a b."""
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@inline
def multiply(a: Any, b: Any) -> Any:
    """a b."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def add_scaled(total: Any, factor: Any, triple: Any) -> Any:
    """total + factor × triple."""
    return (
        multiply_add(total[0], factor, triple[0]),
        multiply_add(total[1], factor, triple[1]),
        multiply_add(total[2], factor, triple[2]),
    )


@inline
def zero_triple(like: Any) -> Any:
    """Three zeros in the precision of an array."""
    zero = splat(like, 0.0), splat(like, 0.0)
    return zero, zero, zero


@inline
def load_complex(array: Any, index: int) -> Any:
    """Element `index` of an array laid out as (elements, 2, lanes)."""
    return load(array, 2 * index * width(array)), load(array, (2 * index + 1) * width(array))


@inline
def store_complex(array: Any, index: int, value: Any) -> None:
    """The inverse of `load_complex`."""
    store(array, 2 * index * width(array), value[0])
    store(array, (2 * index + 1) * width(array), value[1])


@inline
def load_triple(array: Any, index: int) -> Any:
    """Three consecutive elements."""
    return load_complex(array, index), load_complex(array, index + 1), load_complex(array, index + 2)


@inline
def store_block(array: Any, index: int, stride: int, block: Any) -> None:
    """Write a block whose rows are `stride` elements apart."""
    for row in range(3):
        for column in range(3):
            store_complex(array, index + row * stride + column, block[row][column])


@inline
def broadcast_complex(array: Any, offset: int, gap: int) -> Any:
    """One number in every lane; its imaginary part stands `gap` after its real part."""
    return broadcast(array, offset), broadcast(array, offset + gap)


@inline
def broadcast_triple(array: Any, offset: int, gap: int) -> Any:
    """Three consecutive numbers, each in every lane."""
    return (
        broadcast_complex(array, offset, gap),
        broadcast_complex(array, offset + 1, gap),
        broadcast_complex(array, offset + 2, gap),
    )
