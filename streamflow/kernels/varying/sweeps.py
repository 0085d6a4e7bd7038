"""The square-root recursions. Each runs against the direction of the state, carrying a factor Y from step to step."""

import math

from streamflow.arrays import Array
from streamflow.kernels.varying.small import (
    UNDERFLOW,
    ZERO,
    clear,
    column_energy,
    copy,
    keep,
    multiply,
    multiply_add,
    orthogonalize_rows,
    recursion,
    reflect,
    repeat,
    rotate,
    routine,
    row_energy,
    square,
    triangularize,
)
from streamflow.kernels.varying.views import Packed, block

_SHORT_COLUMN = 10  # up to this length a reflection is quicker than rotations, fill and all
_SETTLED = 2e-15  # a change in Y, relative to its column, that is rounding and no more


@routine
def _eliminate_inputs(matrix: Array, inputs: int, floor: float, scratch: Array) -> int:
    """Compress the first `inputs` columns into as few rows as their rank, taking the longest column each time."""
    for rank in range(min(inputs, matrix.shape[0])):
        pivot, largest = ZERO - 1, max(floor * floor, UNDERFLOW)
        for j in range(inputs):
            energy = column_energy(matrix, rank, j)
            if energy > largest:
                pivot, largest = j, energy
        if pivot < 0:
            clear(matrix[rank:, :inputs])
            return rank
        # A reflection would fill the matrix. Rotations from the bottom up leave a triangular Y A nearly triangular.
        end = matrix.shape[0]
        while end > rank + _SHORT_COLUMN:
            end -= 1
            upper, lower = matrix[end - 1, pivot], matrix[end, pivot]
            if square(lower) > UNDERFLOW:
                scale = 1.0 / math.sqrt(square(upper) + square(lower))
                rotate(matrix, end - 1, end, upper * scale, lower * scale)
            matrix[end, pivot] = 0.0
        reflect(matrix, rank, pivot, ZERO, column_energy(matrix, rank, pivot), scratch)
    return min(inputs, matrix.shape[0])


@routine
def _eliminate_states(matrix: Array, top: int, first: int, count: int, tolerance: float, scratch: Array) -> int:
    """Bring `count` columns from `first` on to echelon form below row `top`, and return their rank there.

    What is left of a column is judged against the whole column, so that the scaling of the states does not matter.
    """
    row = top
    for j in range(first, first + count):
        if row == matrix.shape[0]:
            break
        energy = column_energy(matrix, row, j)
        if energy > UNDERFLOW and energy > tolerance * tolerance * column_energy(matrix, ZERO, j):
            reflect(matrix, row, j, j, energy, scratch)
            row += 1
        else:
            clear(matrix[row:, j : j + 1])
    return row - top


@routine
def _unchanged(old: Array, new: Array) -> bool:
    if old.shape != new.shape:
        return False
    for j in range(old.shape[1]):
        allowed = _SETTLED * _SETTLED * column_energy(new, ZERO, j)
        for i in range(old.shape[0]):
            if square(new[i, j] - old[i, j]) > allowed:
                return False
    return True


@recursion
def square_root_sweep(
    a: Packed,
    b: Packed,
    c: Packed,
    d: Packed,
    backward: bool,
    fresh: Array,
    outer: bool,
    floor: float,
    tolerance: float,
    rank: int,
    unitary: Packed,
    reduced: Packed,
    ranks: Array,
    work: Array,
) -> int:
    """One QR factorization a step, with W unitary and Y' of full row rank:

        outer:      W [D C; YB YA] = [Do Co; 0 Y'; 0 0]     `reduced` receives [Do Co], with Do of full row rank
        otherwise:  W [C D; YA YB] = [Y' *; 0 *]            `reduced` receives all of it

    `unitary` receives W, unless it has no steps, and `ranks` the rows of Y'. Y is the first `rank` rows of work[0],
    before and after; its last rank is returned. `fresh` marks the steps that differ from the one before. While the
    stages repeat and Y has settled, the results are shared instead of computed.
    """
    steps, scratch = len(ranks), work[3, 0]
    unitary_end = reduced_end = ZERO
    settled = False
    for i in range(steps):
        k, previous = (i, i - 1) if backward else (steps - 1 - i, steps - i)
        same = i > 0 and not fresh[max(k, previous)]
        if same and settled:
            ranks[k] = rank
            repeat(reduced, k, previous)
            if len(unitary[1]):
                repeat(unitary, k, previous)
            continue
        (leaving, n), (p, m) = block(a, k).shape, block(d, k).shape
        at_states, at_inputs = (m, 0) if outer else (0, n)
        height = p + rank
        extra = height if len(unitary[1]) else 0
        y, stage, matrix = work[0, :rank, :leaving], work[1, :leaving, : m + n], work[2, :height, : m + n + extra]
        if not same:
            copy(block(a, k), stage[:, at_states:])
            copy(block(b, k), stage[:, at_inputs:])
        clear(matrix)
        copy(block(c, k), matrix[:, at_states:])
        copy(block(d, k), matrix[:, at_inputs:])
        multiply_add(y, stage, matrix[p:, : m + n])
        for j in range(extra):
            matrix[j, m + n + j] = 1.0

        top = _eliminate_inputs(matrix, m, floor, scratch) if outer else 0
        rank = ranks[k] = _eliminate_states(matrix, top, at_states, n, tolerance, scratch)
        following = matrix[top : top + rank, at_states : at_states + n]
        settled = same and _unchanged(y, following)
        copy(following, work[0, 0:, 0:])

        reduced_end = keep(matrix[: top if outer else height, : m + n], reduced, k, reduced_end)
        if len(unitary[1]):
            unitary_end = keep(matrix[:, m + n :], unitary, k, unitary_end)
    return rank


@recursion
def singular_sweep(a: Packed, c: Packed, backward: bool, bases: Packed, values: Array, work: Array) -> None:
    """The SVD [C; Y A] = U S V*, with Y' = S V*. `bases` receives V*, and each row of `values` the diagonal of S."""
    steps = len(values)
    rank = end = ZERO
    for i in range(steps):
        k = i if backward else steps - 1 - i
        (leaving, n), p = block(a, k).shape, block(c, k).shape[0]
        stage, matrix = work[1, :leaving, :n], work[2, : p + rank, :n]
        copy(block(a, k), stage)
        copy(block(c, k), matrix)
        multiply(work[0, :rank, :leaving], stage, matrix[p:, 0:])
        triangularize(matrix, n, work[3, 0])
        matrix = matrix[: min(n, p + rank), 0:]
        orthogonalize_rows(matrix, n, UNDERFLOW)
        rank = ZERO
        while rank < len(matrix) and row_energy(matrix, rank, n) > math.sqrt(UNDERFLOW):
            rank += 1
        copy(matrix[:rank, 0:], work[0, 0:, 0:])
        for row in range(rank):
            values[k, row] = math.sqrt(row_energy(matrix, row, n))
            for j in range(n):
                matrix[row, j] /= values[k, row]
        end = keep(matrix[:rank, 0:], bases, k, end)
