"""The LU factorization of a system with one input and one output a step, compiled for each number of states.

`width` is a tuple with an entry for each state, which makes that number a constant: the loops are unrolled, and the
matrices of a step, padded with zeros, live in registers. `lower` and `upper` are the (A, B, C) of the two directions.
"""

import math
from collections.abc import Callable
from typing import Any

from numba import uint64 as unsigned  # an index that needs no test for wrapping round
from numba.core import cgutils, types
from numba.np.arrayobj import populate_array

from streamflow.arrays import Array
from streamflow.kernels.jit import define, flush_subnormals, restore_subnormals
from streamflow.kernels.varying.small import inlined, recursion
from streamflow.kernels.varying.views import Packed

Width = tuple[int, ...]
Direction = tuple[Packed, ...]

_GROWTH = 2.0  # of a pivot over its diagonal entry: at most 1 if positive definite, and 2 if diagonally dominant
_UNDERFLOW = 1e-280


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


local_matrix: Callable[[Width], Array] = define(_local_matrix)
"""A square matrix of zeros on the stack. Its first row serves as a vector."""


@inlined
def _load_matrix(source: Packed, k: int, out: Array) -> None:
    data, start, rows, columns, pitch = source[0], source[1][k], source[2][k], source[3][k], source[4][k]
    n = len(out)
    down, across = (1, pitch) if source[5] else (pitch, 1)
    if rows == n and columns == n:
        for i in range(n):
            for j in range(n):
                out[i, j] = data[unsigned(start + i * down + j * across)]
    else:
        for i in range(n):
            for j in range(n):
                out[i, j] = data[unsigned(start + i * down + j * across)] if i < rows and j < columns else 0.0


@inlined
def _load_vector(source: Packed, k: int, is_row: bool, out: Array) -> None:
    data, start, count = source[0], source[1][k], source[3][k] if is_row else source[2][k]
    stride = 1 if is_row != source[5] else source[4][k]
    if count == len(out):
        for i in range(len(out)):
            out[0, i] = data[unsigned(start + i * stride)]
    else:
        for i in range(len(out)):
            out[0, i] = data[unsigned(start + i * stride)] if i < count else 0.0


@inlined
def _product(left: Array, right: Array, out: Array) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            total = left[i, 0] * right[0, j]
            for k in range(1, len(out)):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@inlined
def _dot(left: Array, row: int, vector: Array) -> float:
    total = left[row, 0] * vector[0, 0]
    for i in range(1, len(vector)):
        total += left[row, i] * vector[0, i]
    return total  # type: ignore[no-any-return]


@inlined
def _advance(a: Array, b: Array, value: float, state: Array, following: Array) -> None:
    """state = a state + b value."""
    for i in range(len(a)):
        following[0, i] = _dot(a, i, state) + b[0, i] * value
    for i in range(len(a)):
        state[0, i] = following[0, i]


@recursion
def factor(width: Width, lower: Direction, upper: Direction, diagonal: Array, pivots: Array, gains: Array) -> bool:
    """T = L U, where L is `lower` with B = gains[k, 0] and D = 1, and U is `upper` with C = gains[k, 1] and the pivot.

    With primes for `upper`, and M the coupling of the two states:

        pivot = D - C M B'    left = (B - A M B') / pivot    right = C' - C M A'    next M = A M A' + left right

    Returns False at a pivot that is zero or has grown.
    """
    n, mode, stable = len(width), flush_subnormals(), True
    a, b, c = local_matrix(width), local_matrix(width), local_matrix(width)
    a_up, b_up, c_up = local_matrix(width), local_matrix(width), local_matrix(width)
    coupling, moved, driven = local_matrix(width), local_matrix(width), local_matrix(width)
    for k in range(len(diagonal)):
        _load_vector(upper[1], k, False, b_up)
        _load_vector(lower[2], k, True, c)
        for i in range(n):
            driven[0, i] = _dot(coupling, i, b_up)
        pivot = pivots[k] = diagonal[k] - _dot(c, 0, driven)
        if not _UNDERFLOW < abs(pivot) <= _GROWTH * abs(diagonal[k]):
            stable = False
            break
        reciprocal = 1.0 / pivot
        _load_matrix(upper[0], k, a_up)
        _product(coupling, a_up, moved)
        _load_vector(upper[2], k, True, c_up)
        for j in range(n):
            for i in range(n):
                c_up[0, j] -= c[0, i] * moved[i, j]
            gains[k, 1, j] = c_up[0, j]
        _load_vector(lower[1], k, False, b)
        _load_matrix(lower[0], k, a)
        _product(a, moved, coupling)
        for i in range(n):
            left = gains[k, 0, i] = (b[0, i] - _dot(a, i, driven)) * reciprocal
            for j in range(n):
                coupling[i, j] += left * c_up[0, j]
    restore_subnormals(mode)
    return stable


@recursion
def substitute(
    width: Width,
    lower: Direction,
    upper: Direction,
    diagonal: Array,
    pivots: Array,
    gains: Array,
    signal: Array,
    work: Array,
) -> tuple[float, float]:
    """Replace `signal` by the solution. `work` is (steps, 2).

    With each equation divided by its diagonal entry, returns the largest residual over the largest term, and the peak
    of the solution for a probe of size 1 whose signs are chosen to make it grow, as in LINPACK's condition estimate.
    """
    n, steps, mode = len(width), len(diagonal), flush_subnormals()
    a, b, c, scratch = local_matrix(width), local_matrix(width), local_matrix(width), local_matrix(width)
    state, probed = local_matrix(width), local_matrix(width)
    for k in range(steps):
        _load_matrix(lower[0], k, a)
        _load_vector(lower[2], k, True, c)
        for i in range(n):
            b[0, i] = gains[k, 0, i]
        carried = -_dot(c, 0, probed)
        size = 0.5 + (k * k * 40503 & 65535) / 131072  # uneven, so that no vector is orthogonal to it by symmetry
        value, probe = signal[k] - _dot(c, 0, state), carried + math.copysign(size * diagonal[k], carried)
        work[k, 0], work[k, 1] = value, probe
        _advance(a, b, value, state, scratch)
        _advance(a, b, probe, probed, scratch)

    state, probed, right, gain, check = local_matrix(width), local_matrix(width), local_matrix(width), 0.0, 0.0
    for k in range(steps - 1, -1, -1):
        _load_matrix(upper[0], k, a)
        _load_vector(upper[1], k, False, b)
        _load_vector(upper[2], k, True, c)
        for i in range(n):
            right[0, i] = gains[k, 1, i]
        reciprocal = 1.0 / pivots[k]
        value = (work[k, 0] - _dot(right, 0, state)) * reciprocal
        probe = (work[k, 1] - _dot(right, 0, probed)) * reciprocal
        work[k, 0], signal[k] = signal[k] - _dot(c, 0, state), value
        gain, check = max(gain, abs(probe)), check + 0.0 * probe
        _advance(a, b, value, state, scratch)
        _advance(a, b, probe, probed, scratch)

    state, residual, largest = local_matrix(width), 0.0, _UNDERFLOW
    for k in range(steps):
        _load_matrix(lower[0], k, a)
        _load_vector(lower[1], k, False, b)
        _load_vector(lower[2], k, True, c)
        reciprocal = 1.0 / diagonal[k]
        wanted, carried = work[k, 0] * reciprocal, _dot(c, 0, state) * reciprocal
        error = wanted - carried - signal[k]
        residual, check = max(residual, abs(error)), check + 0.0 * error  # `max` would lose a NaN
        largest = max(largest, abs(wanted) + abs(carried) + abs(signal[k]))
        _advance(a, b, signal[k], state, scratch)
    restore_subnormals(mode)
    return residual / largest + check, gain
