"""Lanes: 16 float32 or 8 complex64 numbers, which compiled loops handle as one value.

Numba vectorises only long, simple loops, and keeps no array in registers. LLVM maps lanes to the
vector registers of any processor. They add and subtract, and a real or complex number on the left
scales them. `*` between two of them takes each for 16 real numbers.

Arrays must be contiguous along their last axis. As in all compiled code, no index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from recon.compiled import inner

REALS, PAIRS, BYTES = 16, 8, 64

_FLOAT, _INDEX, _FAST = ir.FloatType(), ir.IntType(32), ("fast",)
_VECTOR, _INDICES = ir.VectorType(_FLOAT, REALS), ir.VectorType(_INDEX, REALS)
_ZEROS = _VECTOR([0.0] * REALS)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@inner
def aligned(count: int) -> NDArray:
    """Return `count` empty complex64 numbers that begin on a cache line, where lanes load best."""
    room = np.empty(count + PAIRS, np.complex64)
    first = -np.int64(room.ctypes.data) % BYTES // room.itemsize
    return room[first : first + count]


@intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda context, builder, signature, arguments: _ZEROS


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the lanes that begin at `array[index]`. All must lie within the last axis."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_place(context, builder, signature, arguments)[0], align=4)

    return (_LANES(array, index), build) if _holds_lanes(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write lanes from `array[index]` on. All must lie within the last axis."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _place(context, builder, signature, arguments)[0], align=4)

    return (types.void(array, index, _LANES), build) if _holds_lanes(array) else None


@intrinsic
def load_part(typing: Any, array: Any, index: Any) -> Any:
    """As `load`, with zeros for what lies past the end of the last axis."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, left = _place(context, builder, signature, arguments)
        result = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(builder.icmp_signed(">=", left, left.type(REALS))) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=4), result)
            with part:
                operands = [pointer, _INDEX(4), _mask(builder, left), _ZEROS]
                builder.store(_call(builder, "masked.load.v16f32.p0", _VECTOR, operands), result)
        return builder.load(result)

    return (_LANES(array, index), build) if _holds_lanes(array) else None


@intrinsic
def store_part(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """As `store`, without what lies past the end of the last axis."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, left = _place(context, builder, signature, arguments)
        with builder.if_else(builder.icmp_signed(">=", left, left.type(REALS))) as (whole, part):
            with whole:
                builder.store(arguments[2], pointer, align=4)
            with part:
                operands = [arguments[2], pointer, _INDEX(4), _mask(builder, left)]
                _call(builder, "masked.store.v16f32.p0", ir.VoidType(), operands)

    return (types.void(array, index, _LANES), build) if _holds_lanes(array) else None


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """Return the sum of 16 real numbers."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        for apart in (8, 4, 2, 1):
            sums = builder.fadd(sums, _shuffled(builder, sums, [n ^ apart for n in range(REALS)]))
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(_LANES), build


def _rearrangement(order: list[int], signs: list[float]) -> Any:
    @intrinsic
    def rearranged(typing: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            sources = [2 * pair + source for pair in range(PAIRS) for source in order]
            moved = _shuffled(builder, arguments[0], sources)
            return builder.fmul(moved, _VECTOR(signs * PAIRS))

        return _LANES(_LANES), build

    return rearranged


# Each acts on 8 complex numbers. The real and imaginary parts fill both halves of their pair.
times_i, conjugate = _rearrangement([1, 0], [-1.0, 1.0]), _rearrangement([0, 1], [1.0, -1.0])
_reals, _imaginaries = (_rearrangement([part] * 2, [1.0, 1.0]) for part in (0, 1))


@inner
def times(one: Any, other: Any) -> Any:
    """Return the products of 8 pairs of complex numbers."""
    return _reals(one) * other + _imaginaries(one) * times_i(other)


@intrinsic
def _filled(typing: Any, number: Any) -> Any:
    """Return 16 of one real number."""
    return _LANES(types.float32), lambda context, builder, _, given: _repeated(builder, given[0])


def _define(instruction: str, *operators: Callable) -> None:
    @intrinsic
    def apply(typing: Any, one: Any, other: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FAST)

        return _LANES(_LANES, _LANES), build

    def choose(one, other):  # type: ignore[no-untyped-def]  # Numba compares the signatures.
        if one == other == _LANES:
            return lambda one, other: apply(one, other)
        if other == _LANES and instruction == "fmul" and isinstance(one, types.Float):
            return lambda one, other: apply(_filled(one), other)
        if other == _LANES and instruction == "fmul" and isinstance(one, types.Complex):
            return lambda one, other: one.real * other + one.imag * times_i(other)
        return None

    for function in operators:
        overload(function)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in (types.float32, types.complex64)


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """Return the address of `array[index]`, and the real numbers from there to its row's end."""
    kind, kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    given = zip(cgutils.unpack_tuple(builder, arguments[1]), kinds, strict=True)
    index = [context.cast(builder, value, own, types.intp) for value, own in given]
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    left = builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], index[-1])
    reals = builder.mul(left, left.type(kind.dtype.bitwidth // 32))
    return builder.bitcast(pointer, _VECTOR.as_pointer()), reals


def _mask(builder: Any, count: Any) -> Any:
    counts = _repeated(builder, builder.trunc(count, _INDEX))
    return builder.icmp_signed("<", _INDICES(list(range(REALS))), counts)


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, REALS)(None), value, _INDEX(0))
    return _shuffled(builder, first, [0] * REALS)


def _shuffled(builder: Any, vector: Any, sources: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _INDICES(sources))


def _call(builder: Any, name: str, result: Any, operands: list[Any]) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), operands
    )
