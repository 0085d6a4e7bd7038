"""Square matrices of a constant size, padded with zeros, that live in registers. For use inside kernels only.

`width` is a tuple with an entry for each row, which makes the size a constant: loops are unrolled, and a row is one
vector. The first row of such a matrix also serves as a vector.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import uint64 as unsigned  # an index that needs no test for wrapping round
from numba.core import cgutils, types
from numba.np.arrayobj import populate_array

from streamflow.arrays import Array
from streamflow.kernels.jit import define
from streamflow.kernels.varying.small import ZERO, inlined
from streamflow.kernels.varying.views import Packed

Width = tuple[int, ...]
_WORD = ir.IntType(32)


def _local_matrix(_: Any, width: Any) -> Any:
    kind, n = types.Array(types.float64, 2, "C"), len(width)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = context.get_value_type(types.float64)
        data = cgutils.alloca_once(builder, double, size=n * n)
        for entry in range(n * n):
            builder.store(double(0.0), cgutils.gep_inbounds(builder, data, entry))
        shape, strides = ([context.get_constant(types.intp, value) for value in pair] for pair in ((n, n), (8 * n, 8)))
        matrix = context.make_array(kind)(context, builder)
        populate_array(matrix, data, shape, strides, strides[1], meminfo=None)
        return matrix._getvalue()

    return kind(width), generate


def _add_combination(_: Any, width: Any, weights: Any, row: Any, matrix: Any, out: Any) -> Any:
    n = len(width)
    vector = ir.VectorType(ir.DoubleType(), n)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def row_at(argument: int, index: Any) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, arguments[argument]).data
            return builder.bitcast(builder.gep(data, [builder.mul(index, index.type(n))]), vector.as_pointer())

        index, kind = arguments[2], ir.FunctionType(vector, [vector] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{n}f64")
        factors, total = (builder.load(row_at(argument, index), align=8, typ=vector) for argument in (1, 4))
        for k in range(n):
            factor = builder.shuffle_vector(factors, factors, ir.VectorType(_WORD, n)([k] * n))
            total = builder.call(fused, [factor, builder.load(row_at(3, index.type(k)), align=8, typ=vector), total])
        builder.store(total, row_at(4, index), align=8)
        return context.get_dummy_value()

    return types.none(width, weights, types.intp, matrix, out), generate


local_matrix: Callable[[Width], Array] = define(_local_matrix)
"""A matrix of zeros on the stack."""
add_combination: Callable[[Width, Array, int, Array, Array], None] = define(_add_combination)
"""out[row] += weights[row] @ matrix, for the arguments (width, weights, row, matrix, out)."""


@inlined
def load_matrix(source: Packed, k: int, transposed: bool, out: Array) -> None:
    data, start, rows, columns, pitch = source[0], source[1][k], source[2][k], source[3][k], source[4][k]
    n = len(out)
    if rows == n and columns == n:
        if source[5] == transposed:
            for i in range(n):
                for j in range(n):
                    out[i, j] = data[unsigned(start + i * pitch + j)]
        else:
            for i in range(n):
                for j in range(n):
                    out[i, j] = data[unsigned(start + j * pitch + i)]
        return
    down, across = (pitch, 1) if source[5] == transposed else (1, pitch)
    if transposed:
        rows, columns = columns, rows
    for i in range(n):
        for j in range(n):
            out[i, j] = data[unsigned(start + i * down + j * across)] if i < rows and j < columns else 0.0


@inlined
def load_vector(source: Packed, k: int, is_row: bool, out: Array) -> None:
    data, start, count = source[0], source[1][k], source[3][k] if is_row else source[2][k]
    stride = 1 if is_row != source[5] else source[4][k]
    if count == len(out):
        for i in range(len(out)):
            out[0, i] = data[unsigned(start + i * stride)]
    else:
        for i in range(len(out)):
            out[0, i] = data[unsigned(start + i * stride)] if i < count else 0.0


@inlined
def product(width: Width, left: Array, right: Array, out: Array) -> None:
    for i in range(len(width)):
        for j in range(len(width)):
            out[i, j] = -0.0  # which adds nothing, even to the sign
        add_combination(width, left, i, right, out)


@inlined
def dot(left: Array, row: int, vector: Array) -> float:
    total = left[row, 0] * vector[0, 0]
    for i in range(1, len(vector)):
        total += left[row, i] * vector[0, i]
    return total


@inlined
def advance(width: Width, a_transposed: Array, b: Array, value: float, state: Array, scratch: Array) -> None:
    """state = a state + b value. The value, which is the last to be ready, is the last to be needed."""
    for i in range(len(width)):
        scratch[0, i] = -0.0
    add_combination(width, state, ZERO, a_transposed, scratch)
    for i in range(len(width)):
        state[0, i] = scratch[0, i] + b[0, i] * value
