"""A vector of eight float64 lanes for kernels, where Numba's own vectoriser finds nothing to do.

LLVM keeps one in a register under AVX-512 and splits it into narrower ones elsewhere. Vectors live inside kernels only.
They take `+ - * /` with each other, and can be held in tuples. Every lane is computed with strict arithmetic. `load`,
`store`, `fetch` and `put` count elements from the start of a C-ordered float64 array of any shape, and check no bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from streamflow.arrays import Array
from streamflow.kernels.jit import define

LANES = 8
Vector = Any


def _register_lanes() -> int:
    try:
        return LANES if binding.get_host_cpu_features().get("avx512f") else LANES // 2
    except RuntimeError:  # LLVM cannot tell on every system
        return LANES // 2


NARROW = _register_lanes()
"""The lanes that `load_narrow` and `store_narrow` move. A loop with many live vectors then keeps them in registers."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


vector_type = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no load at a multiple of `LANES` straddles two. Not for kernels."""
    size = math.prod(shape)
    spare = np.zeros(size + LANES)
    start = -spare.ctypes.data // spare.itemsize % LANES
    return spare[start : start + size].reshape(shape)


def aligned_copy(array: Array) -> Array:
    out = aligned_zeros(*array.shape)
    out[:] = array
    return out


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(_element(context, builder, signature, arguments), _VECTOR.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), picks))


def _load(_: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return (vector_type(array, types.intp), generate) if _is_flat(array) else None


def _store(_: Any, array: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.intp, vector_type), generate) if _is_flat(array) and array.mutable else None


def _load_narrow(_: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), NARROW)
        place = builder.bitcast(_element(context, builder, signature, arguments), kind.as_pointer())
        part = builder.load(place, align=8, typ=kind)
        return _shuffle(builder, part, part, [k % NARROW for k in range(LANES)])

    return (vector_type(array, types.intp), generate) if _is_flat(array) else None


def _store_narrow(_: Any, array: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        picks = ir.Constant(ir.VectorType(_INDEX, NARROW), list(range(NARROW)))
        part = builder.shuffle_vector(arguments[2], arguments[2], picks)
        place = builder.bitcast(_element(context, builder, signature, arguments), part.type.as_pointer())
        builder.store(part, place, align=8)
        return context.get_dummy_value()

    return (types.none(array, types.intp, vector_type), generate) if _is_flat(array) and array.mutable else None


def _fetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_element(context, builder, signature, arguments), typ=ir.DoubleType())

    return (types.float64(array, types.intp), generate) if _is_flat(array) else None


def _put(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _element(context, builder, signature, arguments))
        return context.get_dummy_value()

    return (types.none(array, types.intp, types.float64), generate) if _is_flat(array) and array.mutable else None


def _put_pairs(_: Any, array: Any, start: Any, stride: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _element(context, builder, signature, arguments)
        for k in range(LANES):
            pair = builder.shuffle_vector(*arguments[3:], ir.Constant(ir.VectorType(_INDEX, 2), [k, LANES + k]))
            builder.store(pair, builder.bitcast(place, pair.type.as_pointer()), align=8)
            place = builder.gep(place, [arguments[2]])
        return context.get_dummy_value()

    signature = types.none(array, types.intp, types.intp, vector_type, vector_type)
    return (signature, generate) if _is_flat(array) and array.mutable else None


def _broadcast(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], _INDEX(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return vector_type(types.float64), generate


def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        return builder.call(function, arguments)

    return vector_type(vector_type, vector_type, vector_type), generate


def _shift_in(_: Any, before: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], arguments[1], list(range(LANES - 1, 2 * LANES - 1)))

    return vector_type(vector_type, vector_type), generate


def _shift_out(_: Any, value: Any, after: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], arguments[1], list(range(1, LANES + 1)))

    return vector_type(vector_type, vector_type), generate


def _swap(_: Any, value: Any, distance: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], arguments[0], [k ^ distance.literal_value for k in range(LANES)])

    return (vector_type(vector_type, distance), generate) if isinstance(distance, types.IntegerLiteral) else None


def _choice(comparison: str) -> Any:
    def choose(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *arguments), *arguments)

        return vector_type(vector_type, vector_type), generate

    return choose


def _lane(_: Any, value: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(vector_type, types.intp), generate


def _select(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.trunc(arguments[0], ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES))
        return builder.select(bits, arguments[1], arguments[2])

    return vector_type(types.intp, vector_type, vector_type), generate


def _total(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        for distance in (4, 2, 1):
            sums = builder.fadd(sums, _shuffle(builder, sums, sums, [k ^ distance for k in range(LANES)]))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(vector_type), generate


def _define_operator(symbols: tuple[Any, ...], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)

    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda a, b: vector_type if a == b == vector_type else None)
        lower_builtin(symbol, _VectorType, _VectorType)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")
type_callable(operator.neg)(lambda _: lambda a: vector_type if a == vector_type else None)
lower_builtin(operator.neg, _VectorType)(lambda context, builder, signature, arguments: builder.fneg(*arguments))

load: Callable[[Array, int], Vector] = define(_load)
"""`array.flat[start : start + LANES]`."""
store: Callable[[Array, int, Vector], None] = define(_store)
"""`array.flat[start : start + LANES] = value`."""
load_narrow: Callable[[Array, int], Vector] = define(_load_narrow)
"""`array.flat[start : start + NARROW]` in the first lanes. Work on the others is dropped if nothing stores them."""
store_narrow: Callable[[Array, int, Vector], None] = define(_store_narrow)
"""`array.flat[start : start + NARROW] = value[:NARROW]`."""
fetch: Callable[[Array, int], float] = define(_fetch)
"""`array.flat[index]`, without the test for a negative index that keeps a loop from vectorising."""
put: Callable[[Array, int, float], None] = define(_put)
"""`array.flat[index] = value`, likewise."""
put_pairs: Callable[[Array, int, int, Vector, Vector], None] = define(_put_pairs)
"""`put_pairs(array, start, stride, first, second)` puts lane k of the two side by side at `start + k * stride`."""
broadcast: Callable[[float], Vector] = define(_broadcast)
"""The number in every lane."""
multiply_add: Callable[[Vector, Vector, Vector], Vector] = define(_multiply_add)
"""a * b + c, rounded as `jit.fma` rounds it."""
shift_in: Callable[[Vector, Vector], Vector] = define(_shift_in)
"""`shift_in(before, value)` is `[before[-1], *value[:-1]]`: every lane moves up by one."""
shift_out: Callable[[Vector, Vector], Vector] = define(_shift_out)
"""`shift_out(value, after)` is `[*value[1:], after[0]]`: every lane moves down by one."""
swap: Callable[[Vector, int], Vector] = define(prefer_literal=True)(_swap)
"""`swap(value, distance)` has `value[k ^ distance]` in lane k. The distance is a constant."""
maximum: Callable[[Vector, Vector], Vector] = define(_choice(">"))
minimum: Callable[[Vector, Vector], Vector] = define(_choice("<"))
lane: Callable[[Vector, int], float] = define(_lane)
"""`value[index]`, for an index from 0 to `LANES - 1`."""
select: Callable[[int, Vector, Vector], Vector] = define(_select)
"""`select(mask, chosen, other)` takes lane k from `chosen` if bit k of the integer `mask` is set."""
total: Callable[[Vector], float] = define(_total)
"""The sum of the lanes, always in the same order."""
