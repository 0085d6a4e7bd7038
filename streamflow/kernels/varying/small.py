"""Products, reflections and rotations of small matrices in place, shared by all the recursions.

Everything in this package is compiled without Numba's memory manager: it cannot allocate, and taking a view costs no
reference count. Callers pass `work`, a stack of square scratch matrices. Matrices are always passed as slices on both
axes, so that each routine compiles once for real numbers and once for complex ones.
"""

import math
from typing import Any, cast

import numba
import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import F, compiled
from streamflow.kernels.simd import broadcast
from streamflow.kernels.varying.views import Packed, add_scaled, block, lane_count, load_lanes, store_lanes

ZERO = cast(int, np.intp(0))  # a literal 0 as an argument would have Numba compile the callee once more
UNDERFLOW = 1e-290  # a sum of squares below this has lost digits, and counts as zero
_ORTHOGONAL = 1e-15  # the cosine between two rows at which Jacobi's method leaves them alone
_MAX_JACOBI_SWEEPS = 40
_jit: Any = numba.jit  # its declared type leaves out the options below
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}


def recursion(function: F) -> F:
    """Compile a loop over steps, to be called from Python."""
    return compiled(function, **_OPTIONS)


def routine(function: F) -> F:
    """Compile a function that only kernels call. It is cached as part of them."""
    return cast(F, _jit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: F) -> F:
    """A `routine` too short to be worth a call."""
    return cast(F, _jit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


@inlined
def square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@routine
def clear(out: Array) -> None:
    for j in range(0, out.shape[1], lane_count(out)):
        for i in range(out.shape[0]):
            store_lanes(out, i, j, broadcast(0.0))


@routine
def set_identity(out: Array) -> None:
    clear(out)
    for i in range(min(out.shape)):
        out[i, i] = 1.0


@routine
def copy(source: Array, out: Array) -> None:
    """Copy into the top left corner of `out`."""
    rows, columns = source.shape
    if columns > 1 and source.strides[1] == source.itemsize:
        target = out[:rows, :columns]
        for j in range(0, columns, lane_count(out)):
            for i in range(rows):
                store_lanes(target, i, j, load_lanes(source, i, j))
    else:
        for j in range(columns):
            for i in range(rows):
                out[i, j] = source[i, j]


@inlined
def keep(source: Array, packed: Packed, k: int, offset: int) -> int:
    """Store matrix k of a result at `offset`, now that its shape is known. Returns the offset of the next."""
    rows, columns = source.shape
    packed[1][k], packed[2][k], packed[3][k], packed[4][k] = offset, rows, columns, columns
    copy(source, block(packed, k))
    return offset + rows * columns


@inlined
def repeat(packed: Packed, k: int, source: int) -> None:
    """Let matrix k of a result share the storage of another."""
    for layout in (packed[1], packed[2], packed[3], packed[4]):
        layout[k] = layout[source]


@routine
def copy_adjoint(source: Array, out: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            out[j, i] = np.conj(source[i, j])


@routine
def multiply_add(left: Array, right: Array, out: Array) -> None:
    """out += left @ right."""
    if out.shape[1] == 1 and len(out) > 2 and left.strides[0] == out.strides[0] == out.itemsize:
        left, right, out = right.T, left.T, out.T  # a column is summed as one row, by lanes
    rows, columns = out.shape
    if columns == 1 or right.strides[1] != right.itemsize:
        for j in range(columns):
            for i in range(rows):
                total = out[i, j]
                for k in range(left.shape[1]):
                    total += left[i, k] * right[k, j]
                out[i, j] = total
        return
    for i in range(0, rows, 2):  # two sums at once hide the latency of each
        below, start = min(i + 1, rows - 1), 0
        while start < left.shape[1] and left[i, start] == 0 and left[below, start] == 0:  # often triangular
            start += 1
        for j in range(0, columns, lane_count(out)):
            first, second = load_lanes(out, i, j), load_lanes(out, below, j)
            for k in range(start, left.shape[1]):
                lanes = load_lanes(right, k, j)
                first = add_scaled(first, left[i, k], lanes)
                second = add_scaled(second, left[below, k], lanes)
            store_lanes(out, i, j, first)
            store_lanes(out, below, j, second)


@routine
def multiply(left: Array, right: Array, out: Array) -> None:
    clear(out)
    multiply_add(left, right, out)


@inlined
def column_energy(matrix: Array, row: int, column: int) -> float:
    """The sum of squares of a column from `row` down."""
    total = 0.0
    for i in range(row, matrix.shape[0]):
        total += square(matrix[i, column])
    return total


@routine
def reflect(matrix: Array, row: int, column: int, first: int, energy: float, scratch: Array) -> None:
    """Gather a column's entries from `row` down, whose `energy` is given, into a positive one, by a reflection.

    Columns before `first` must be zero in these rows. `scratch` is a vector.
    """
    rows, norm, head = matrix.shape[0], math.sqrt(energy), matrix[row, column]
    while rows > row + 1 and matrix[rows - 1, column] == 0:
        rows -= 1
    size = math.sqrt(square(head))
    phase = head / size if size * size > UNDERFLOW else 1.0
    weight = -1.0 / (norm * (norm + size))
    for i in range(row + 1, rows):
        scratch[i] = matrix[i, column]
    width = lane_count(matrix)
    for j in range(first - first % width, matrix.shape[1], width):
        top, below = load_lanes(matrix, row, j), broadcast(0.0)
        for i in range(row + 1, rows):
            below = add_scaled(below, np.conj(scratch[i]), load_lanes(matrix, i, j))
        inner = add_scaled(below, np.conj(head), top)
        store_lanes(matrix, row, j, add_scaled(broadcast(0.0), 1.0 / norm, inner))
        shift = add_scaled(broadcast(0.0), weight, add_scaled(inner, np.conj(phase) * norm, top))
        for i in range(row + 1, rows):
            store_lanes(matrix, i, j, add_scaled(load_lanes(matrix, i, j), scratch[i], shift))
    matrix[row, column] = norm
    for i in range(row + 1, rows):
        matrix[i, column] = 0.0


@routine
def triangularize(matrix: Array, columns: int, scratch: Array) -> None:
    """QR: make the first `columns` columns upper triangular. The others are carried along."""
    for j in range(min(columns, matrix.shape[0])):
        energy = column_energy(matrix, j, j)
        if energy > UNDERFLOW:
            reflect(matrix, j, j, j, energy, scratch)


@routine
def rotate(matrix: Array, i: int, j: int, cosine: complex, sine: complex) -> None:
    """Rows (i, j) become (conj(cosine) i + conj(sine) j, cosine j - sine i)."""
    for column in range(0, matrix.shape[1], lane_count(matrix)):
        upper, lower = load_lanes(matrix, i, column), load_lanes(matrix, j, column)
        turned = add_scaled(add_scaled(broadcast(0.0), np.conj(cosine), upper), np.conj(sine), lower)
        store_lanes(matrix, i, column, turned)
        store_lanes(matrix, j, column, add_scaled(add_scaled(broadcast(0.0), cosine, lower), -sine, upper))


@inlined
def row_energy(matrix: Array, row: int, columns: int) -> float:
    total = 0.0
    for j in range(columns):
        total += square(matrix[row, j])
    return total


@routine
def orthogonalize_rows(matrix: Array, columns: int, floor: float) -> None:
    """Rotate rows until their first `columns` entries are orthogonal, longest first: Jacobi's one-sided SVD.

    Inner products up to `floor` count as zero.
    """
    rows = matrix.shape[0]
    for _ in range(_MAX_JACOBI_SWEEPS):
        done = True
        for i in range(rows - 1):
            for j in range(i + 1, rows):
                upper, lower, inner = 0.0, 0.0, 0.0
                for k in range(columns):
                    upper += square(matrix[i, k])
                    lower += square(matrix[j, k])
                    inner += matrix[j, k] * np.conj(matrix[i, k])
                size = abs(inner)
                if size > floor and size > _ORTHOGONAL * math.sqrt(upper) * math.sqrt(lower):
                    gap = 0.5 * abs(upper - lower) / size
                    tangent = 1.0 / (gap + math.sqrt(1.0 + gap * gap))
                    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                    sine = cosine * tangent
                    if upper < lower:
                        cosine, sine = sine, cosine
                    rotate(matrix, i, j, cosine, inner * (sine / size))
                    done = False
                elif lower > upper * (1.0 + 4 * _ORTHOGONAL):
                    rotate(matrix, i, j, 0.0, inner * 0.0 + 1.0)
                    done = False
        if done:
            return
