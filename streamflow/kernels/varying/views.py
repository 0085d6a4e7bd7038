"""Views of packed matrices, and masked vectors of their rows, real or complex. For use inside kernels only.

Rows here are 5 to 50 entries long. LLVM vectorises a loop of that length badly, spending its time on alias checks
and remainders; a masked load needs neither. A matrix read by lanes must be contiguous along its rows.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.np.arrayobj import populate_array

from streamflow.arrays import Array
from streamflow.kernels.jit import define
from streamflow.kernels.simd import LANES, Vector, vector_type

Packed = tuple[Array, Array, Array, Array, Array, bool]
"""A sequence of matrices: data; then offset, rows, columns and pitch of each; and whether they are column-major."""

_WORD = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(_WORD, LANES)


def _keep_loops_plain(builder: Any) -> None:
    """Stop LLVM unrolling and vectorising the calling function: on loops this short the set-up costs more than the
    work, at run time and at compile time."""
    builder.function.attributes.add("optsize")


def _lane_count(_: Any, matrix: Any) -> Any:
    return types.intp(matrix), lambda context, *_: context.get_constant(types.intp, 64 * LANES // matrix.dtype.bitwidth)


def _block(_: Any, packed: Any, k: Any) -> Any:
    kind = types.Array(packed[0].dtype, 2, "A")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _keep_loops_plain(builder)
        *arrays, transposed = cgutils.unpack_tuple(builder, arguments[0])
        data, *layout = (context.make_array(t)(context, builder, a) for t, a in zip(packed, arrays, strict=False))
        offset, rows, columns, pitch = (builder.load(builder.gep(array.data, [arguments[1]])) for array in layout)
        size = pitch.type(kind.dtype.bitwidth // 8)
        pitch = builder.mul(pitch, size)
        strides = [builder.select(transposed, size, pitch), builder.select(transposed, pitch, size)]
        view = context.make_array(kind)(context, builder)
        populate_array(view, builder.gep(data.data, [offset]), [rows, columns], strides, size, meminfo=None)
        return view._getvalue()

    return kind(packed, types.intp), generate


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(empty, value, _WORD(0)), empty, _WORDS([0] * LANES))


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The address of entry (row, column), its alignment, and the mask of the lanes that lie inside the row."""
    _keep_loops_plain(builder)
    kind, (row, column) = signature.args[0], arguments[1:3]
    matrix = context.make_array(kind)(context, builder, arguments[0])
    size = kind.dtype.bitwidth // 8
    offset = builder.add(
        builder.mul(row, builder.extract_value(matrix.strides, 0)), builder.mul(column, column.type(size))
    )
    address = builder.gep(builder.bitcast(matrix.data, ir.IntType(8).as_pointer()), [offset])
    left = builder.mul(builder.sub(builder.extract_value(matrix.shape, 1), column), column.type(size // 8))
    mask = builder.icmp_signed("<", _WORDS(list(range(LANES))), _spread(builder, builder.trunc(left, _WORD)))
    return [builder.bitcast(address, _DOUBLES.as_pointer()), _WORD(8), mask]


def _load_lanes(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, signature, arguments)
        return _call(builder, f"llvm.masked.load.v{LANES}f64.p0", _DOUBLES, [*place, _DOUBLES([0.0] * LANES)])

    return vector_type(matrix, types.intp, types.intp), generate


def _store_lanes(_: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, signature, arguments)
        _call(builder, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), [arguments[3], *place])
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, lanes), generate


def _add_scaled(_: Any, total: Any, scale: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fused(factor: Any, values: Any, start: Any) -> Any:
            return _call(builder, f"llvm.fmuladd.v{LANES}f64", _DOUBLES, [_spread(builder, factor), values, start])

        start, factor, values = arguments
        if not isinstance(scale, types.Complex):
            return fused(factor, values, start)
        swapped = builder.shuffle_vector(values, values, _WORDS([lane ^ 1 for lane in range(LANES)]))
        turned = builder.fmul(swapped, _DOUBLES([-1.0, 1.0] * (LANES // 2)))  # the values times i
        return fused(builder.extract_value(factor, 1), turned, fused(builder.extract_value(factor, 0), values, start))

    return total(total, scale, lanes), generate


block: Callable[[Packed, int], Array] = define(_block)
"""A view of matrix k of a sequence."""
lane_count: Callable[[Array], int] = define(_lane_count)
"""How many entries of this matrix a vector holds, as a constant."""
load_lanes: Callable[[Array, int, int], Vector] = define(_load_lanes)
"""The entries of a row from a column on, with zeros past its end."""
store_lanes: Callable[[Array, int, int, Vector], None] = define(_store_lanes)
add_scaled: Callable[[Vector, complex, Vector], Vector] = define(_add_scaled)
"""total + scale * lanes. With a complex scale the lanes are four complex numbers."""
