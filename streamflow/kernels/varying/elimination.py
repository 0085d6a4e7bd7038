"""The LU factorization of a system with one input and one output a step, compiled for each number of states.

`lower` and `upper` are the (A, B, C) of the two directions.
"""

import math

from streamflow.arrays import Array
from streamflow.kernels.jit import flush_subnormals, restore_subnormals
from streamflow.kernels.varying.registers import Width, advance, dot, load_matrix, load_vector, local_matrix, product
from streamflow.kernels.varying.small import recursion
from streamflow.kernels.varying.views import Packed

Direction = tuple[Packed, ...]

_GROWTH = 2.0  # of a pivot over its diagonal entry: at most 1 if positive definite, and 2 if diagonally dominant
_UNDERFLOW = 1e-280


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
        load_vector(upper[1], k, False, b_up)
        load_vector(lower[2], k, True, c)
        for i in range(n):
            driven[0, i] = dot(coupling, i, b_up)
        pivot = pivots[k] = diagonal[k] - dot(c, 0, driven)
        if not _UNDERFLOW < abs(pivot) <= _GROWTH * abs(diagonal[k]):
            stable = False
            break
        reciprocal = 1.0 / pivot
        load_matrix(upper[0], k, False, a_up)
        product(width, coupling, a_up, moved)
        load_vector(upper[2], k, True, c_up)
        for j in range(n):
            for i in range(n):
                c_up[0, j] -= c[0, i] * moved[i, j]
            gains[k, 1, j] = c_up[0, j]
        load_vector(lower[1], k, False, b)
        load_matrix(lower[0], k, False, a)
        product(width, a, moved, coupling)
        for i in range(n):
            left = gains[k, 0, i] = (b[0, i] - dot(a, i, driven)) * reciprocal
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
        load_matrix(lower[0], k, True, a)
        load_vector(lower[2], k, True, c)
        for i in range(n):
            b[0, i] = gains[k, 0, i]
        carried = -dot(c, 0, probed)
        size = 0.5 + (k * k * 40503 & 65535) / 131072  # uneven, so that no vector is orthogonal to it by symmetry
        value, probe = signal[k] - dot(c, 0, state), carried + math.copysign(size * diagonal[k], carried)
        work[k, 0], work[k, 1] = value, probe
        advance(width, a, b, value, state, scratch)
        advance(width, a, b, probe, probed, scratch)

    state, probed, right, gain, check = local_matrix(width), local_matrix(width), local_matrix(width), 0.0, 0.0
    for k in range(steps - 1, -1, -1):
        load_matrix(upper[0], k, True, a)
        load_vector(upper[1], k, False, b)
        load_vector(upper[2], k, True, c)
        for i in range(n):
            right[0, i] = gains[k, 1, i]
        reciprocal = 1.0 / pivots[k]
        value = (work[k, 0] - dot(right, 0, state)) * reciprocal
        probe = (work[k, 1] - dot(right, 0, probed)) * reciprocal
        work[k, 0], signal[k] = signal[k] - dot(c, 0, state), value
        gain, check = max(gain, abs(probe)), check + 0.0 * probe
        advance(width, a, b, value, state, scratch)
        advance(width, a, b, probe, probed, scratch)

    state, residual, largest = local_matrix(width), 0.0, _UNDERFLOW
    for k in range(steps):
        load_matrix(lower[0], k, True, a)
        load_vector(lower[1], k, False, b)
        load_vector(lower[2], k, True, c)
        reciprocal = 1.0 / diagonal[k]
        wanted, carried = work[k, 0] * reciprocal, dot(c, 0, state) * reciprocal
        error = wanted - carried - signal[k]
        residual, check = max(residual, abs(error)), check + 0.0 * error  # `max` would lose a NaN
        largest = max(largest, abs(wanted) + abs(carried) + abs(signal[k]))
        advance(width, a, b, signal[k], state, scratch)
    restore_subnormals(mode)
    return residual / largest + check, gain
