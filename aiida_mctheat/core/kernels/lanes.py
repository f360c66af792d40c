"""A SIMD register as a Numba type, in single or double precision.

LLVM's automatic vectoriser gives up on loops whose lengths are known only at run time and nested as deeply as ours,
and Numba's exp is scalar. With explicit registers, one lane a sample, the kernels run at the same rate for any
number of branches. Arrays are addressed as flat memory, whose bounds are checked only with NUMBA_BOUNDSCHECK=1.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from aiida_mctheat.core.kernels.jit import CPU_FEATURES

REGISTER_BYTES = 64 if "+avx512f" in CPU_FEATURES else 32 if "+avx" in CPU_FEATURES else 16
WIDE = 32
"""The floats of `load_wide`, on any CPU."""


class Lanes(types.Type):
    """As many floats as fill a register, or a `count` of them, which LLVM spreads over several."""

    def __init__(self, dtype: Any, count: int | None = None) -> None:
        self.dtype = dtype
        self.count = count or 8 * REGISTER_BYTES // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype}, {self.count})")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.count)

    def constant(self, value: float) -> Any:
        return ir.Constant(self.llvm, [float(value)] * self.count)

    def call(self, builder: Any, name: str, *arguments: Any, flags: tuple[str, ...] = ()) -> Any:
        """Call one of LLVM's own vector functions."""
        signature = ir.FunctionType(self.llvm, [self.llvm] * len(arguments))
        name = f"llvm.{name}.v{self.count}f{self.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, fastmath=flags)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, at: int = 0, count: int = 1) -> Any:
    """The first of `count` elements of the array that is argument `at`, from the offset that is the next argument."""
    array = context.make_array(signature.args[at])(context, builder, arguments[at])
    offset = context.cast(builder, arguments[at + 1], signature.args[at + 1], types.intp)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, offset, builder.sub(array.nitems, offset.type(count - 1)))
    return builder.gep(array.data, [offset], inbounds=True)


def _repeat(builder: Any, lanes: Lanes, scalar: Any) -> Any:
    first = builder.insert_element(lanes.llvm(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.count)(None))


@intrinsic
def width(typing: Any, array: Any) -> Any:
    """Number of lanes for the precision of an array."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, Lanes(array.dtype).count)


def _loading(lanes: Lanes, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature, arguments, count=lanes.count)
        return builder.load(builder.bitcast(first, lanes.llvm.as_pointer()), align=4)

    return lanes(array, offset), generate


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """The consecutive elements from a flat offset."""
    return _loading(Lanes(array.dtype), array, offset)


@intrinsic
def load_wide(typing: Any, array: Any, offset: Any) -> Any:
    """`load` for `WIDE` elements."""
    return _loading(Lanes(array.dtype, WIDE), array, offset)


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write lanes to consecutive elements from a flat offset."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature, arguments, count=value.count)
        builder.store(arguments[2], builder.bitcast(first, value.llvm.as_pointer()), align=4)
        return context.get_dummy_value()

    return (types.none(array, offset, value), generate) if value.dtype == array.dtype else None


@intrinsic
def copy_element(typing: Any, source: Any, offset: Any, target: Any, target_offset: Any) -> Any:
    """Copy one element between flat offsets."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments))
        builder.store(value, _address(context, builder, signature, arguments, 2))
        return context.get_dummy_value()

    return (types.none(source, offset, target, target_offset), generate) if source.dtype == target.dtype else None


def _broadcasting(lanes: Lanes, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, lanes, builder.load(_address(context, builder, signature, arguments)))

    return lanes(array, offset), generate


@intrinsic
def broadcast(typing: Any, array: Any, offset: Any) -> Any:
    """The element at a flat offset, in every lane."""
    return _broadcasting(Lanes(array.dtype), array, offset)


@intrinsic
def broadcast_wide(typing: Any, array: Any, offset: Any) -> Any:
    """`broadcast` to `WIDE` lanes."""
    return _broadcasting(Lanes(array.dtype, WIDE), array, offset)


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """A number in every lane, in the precision of an array, or like other lanes."""
    lanes = like if isinstance(like, Lanes) else Lanes(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, lanes, context.cast(builder, arguments[1], signature.args[1], like.dtype))

    return lanes(like, value), generate


def _operator(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        # `contract` lets LLVM fuse a product and a sum.
        return a(a, b), lambda _, builder, __, pair: getattr(builder, instruction)(*pair, flags=("contract",))

    overload(function, jit_options={"forceinline": True})(
        lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, Lanes) and a == b else None
    )


_operator(operator.add, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    """|a|."""
    return a(a), lambda _, builder, __, arguments: a.call(builder, "fabs", *arguments)


@intrinsic
def smaller(typing: Any, a: Any, b: Any) -> Any:
    """min(a, b)."""
    return a(a, b), lambda _, builder, __, pair: builder.select(builder.fcmp_ordered("<", *pair), *pair)


@intrinsic
def larger(typing: Any, a: Any, b: Any) -> Any:
    """max(a, b)."""
    return a(a, b), lambda _, builder, __, pair: builder.select(builder.fcmp_ordered(">", *pair), *pair)


@intrinsic
def where_less(typing: Any, a: Any, b: Any, value: Any) -> Any:
    """`value` where a < b, and zero elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), arguments[2], a.constant(0))

    return a(a, b, value), generate


@intrinsic
def inverse_root(typing: Any, a: Any) -> Any:
    """1/√a. In single precision LLVM may refine the CPU's estimate, which is as good and much faster."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(a.constant(1), a.call(builder, "sqrt", *arguments, flags=("fast",)), flags=("fast",))

    return a(a), generate


@intrinsic
def any_less(typing: Any, a: Any, b: Any) -> Any:
    """Whether a < b in some lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(a.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), generate


@intrinsic
def exp2_above(typing: Any, exponent: Any, lowest: Any) -> Any:
    """2^exponent to rounding, and zero where exponent ≤ lowest. It holds for −120 < lowest and exponent < 120."""
    lanes = exponent
    bits = lanes.dtype.bitwidth
    mantissa, degree = (23, 5) if bits == 32 else (52, 11)
    nodes = 0.5 * np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    coefficients = np.linalg.solve(np.vander(nodes), 2**nodes)
    integers = ir.VectorType(ir.IntType(bits), lanes.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, floor = arguments
        # Adding 1.5 × 2^mantissa rounds x to an integer, and leaves that in the low bits.
        magic = lanes.constant(1.5 * 2**mantissa)
        shifted = builder.fadd(x, magic)
        fraction = builder.fsub(x, builder.fsub(shifted, magic))
        value = lanes.constant(coefficients[0])
        for coefficient in coefficients[1:]:
            value = lanes.call(builder, "fmuladd", value, fraction, lanes.constant(coefficient))
        power = builder.shl(builder.bitcast(shifted, integers), integers([mantissa] * lanes.count))
        value = builder.bitcast(builder.add(builder.bitcast(value, integers), power), lanes.llvm)
        return builder.select(builder.fcmp_ordered(">", x, floor), value, lanes.constant(0))

    return lanes(exponent, lowest), generate


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    """A zeroed array that starts on a register boundary."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + REGISTER_BYTES, dtype=np.uint8)
    start = -raw.ctypes.data % REGISTER_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)
