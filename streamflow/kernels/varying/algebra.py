"""Step-by-step products, copies and inverses of packed matrices, and the linear recursions over them."""

from streamflow.arrays import Array
from streamflow.kernels.varying.small import (
    clear,
    copy,
    multiply,
    multiply_add,
    recursion,
    set_identity,
    triangularize,
)
from streamflow.kernels.varying.views import Packed, block


@recursion
def add_products(left: Packed, right: Packed, out: Packed, steps: Array) -> None:
    for k in steps:
        multiply_add(block(left, k), block(right, k), block(out, k))


@recursion
def copy_blocks(source: Packed, out: Packed, steps: Array) -> None:
    for k in steps:
        copy(block(source, k), block(out, k))


@recursion
def left_inverses(source: Packed, out: Packed, steps: Array, tolerance: float, work: Array) -> int:
    """Returns the first step whose matrix has dependent columns, or -1."""
    for k in steps:
        given, inverse = block(source, k), block(out, k)
        rows, columns = given.shape
        both = work[0, :rows, : columns + rows]
        copy(given, both)
        set_identity(both[:, columns:])
        triangularize(both, columns, work[1, 0])
        largest = 0.0
        for i in range(columns):
            largest = max(largest, abs(both[i, i]))
        for i in range(columns - 1, -1, -1):
            if not both[i, i].real > tolerance * largest:
                return k
            for j in range(rows):
                total = both[i, columns + j]
                for later in range(i + 1, columns):
                    total -= both[i, later] * inverse[later, j]
                inverse[i, j] = total / both[i, i].real
    return -1


@recursion
def stein_recursion(left: Packed, right: Packed, term: Packed, backward: bool, out: Packed, work: Array) -> None:
    """M' = left M right + term. `out`, zero on entry, receives the M that enters each step."""
    steps = len(out[1])
    for i in range(steps - 1):
        k, following = (steps - 1 - i, steps - 2 - i) if backward else (i, i + 1)
        entering, leaving = block(out, k), block(out, following)
        partial = work[0, : leaving.shape[0], : entering.shape[1]]
        multiply(block(left, k), entering, partial)
        copy(block(term, k), leaving)
        multiply_add(partial, block(right, k), leaving)


@recursion
def run_recursion(
    a: Packed, b: Packed, c: Packed, d: Packed, backward: bool, inverse: bool, signal: Array, out: Array, work: Array
) -> None:
    """x' = A x + B u, y = C x + D u on each column of `signal`, into `out`, which is zero on entry.

    With `inverse`, `d` holds the inverses of D, and the equations are solved for u. `work` is (3, rows, columns); its
    first matrix holds the state, before and after.
    """
    steps = len(d[1])
    read, written = (len(signal), len(out)) if backward else (0, 0)
    for i in range(steps):
        k = steps - 1 - i if backward else i
        transition, direct = block(a, k), block(d, k)
        outputs, inputs = direct.shape
        if backward:
            read, written = read - inputs, written - outputs
        given, made = signal[read : read + inputs, 0:], out[written : written + outputs, 0:]
        if not backward:
            read, written = read + inputs, written + outputs
        state, following = work[i % 2, : transition.shape[1], 0:], work[1 - i % 2, : transition.shape[0], 0:]
        if inverse:
            rest = work[2, :inputs, 0:]
            multiply(block(c, k), state, rest)
            for row in range(inputs):
                for column in range(rest.shape[1]):
                    rest[row, column] = given[row, column] - rest[row, column]
            multiply_add(direct, rest, made)
        else:
            multiply_add(block(c, k), state, made)
            multiply_add(direct, given, made)
        clear(following)
        multiply_add(transition, state, following)
        multiply_add(block(b, k), made if inverse else given, following)
    if steps % 2:
        copy(work[1, 0:, 0:], work[0, 0:, 0:])
