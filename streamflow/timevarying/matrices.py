"""Realizations of dense and banded matrices."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.timevarying.diagonal import Diagonal
from streamflow.timevarying.operators import MAX_DENSE_ENTRIES
from streamflow.timevarying.ranks import RANK_TOLERANCE, checked_tolerance
from streamflow.timevarying.realization import Realization
from streamflow.timevarying.scaling import Scales, dense_scales, power_of_two, scaled
from streamflow.timevarying.system import TimeVaryingSystem, system_of, with_truncation

MAX_STATES = 1024


def from_dense(
    matrix: ArrayLike, inputs: ArrayLike = 1, outputs: ArrayLike = 1, tolerance: float = RANK_TOLERANCE
) -> TimeVaryingSystem:
    """A minimal realization of a matrix whose columns and rows are cut into steps of `inputs` and `outputs`.

    Each is one size for all steps, or a list of sizes; the side that runs out first goes on with size zero. Singular
    values of the Hankel blocks under `tolerance`, relative to the longest row or column, are dropped. Rows and columns
    of very different lengths are first scaled to the same, so that large entries do not hide small ones. For n states
    the cost is about n^2 times the number of entries.
    """
    if sparse.issparse(matrix):
        matrix = _densified(matrix)
    dense, tolerance = frozen_array(matrix, "the matrix"), checked_tolerance(tolerance)
    if dense.ndim != 2:
        raise InputError(f"the matrix must have two axes; got shape {dense.shape}")
    heights, widths = _sizes(outputs, dense.shape[0], "outputs"), _sizes(inputs, dense.shape[1], "inputs")
    steps = max(len(heights), len(widths), 1)
    heights, widths = np.pad(heights, (0, steps - len(heights))), np.pad(widths, (0, steps - len(widths)))
    magnitudes = np.abs(dense)
    scales = dense_scales(magnitudes)
    if scales is None:
        longest = max(np.linalg.norm(dense, axis=axis).max(initial=0.0) for axis in (0, 1))
        return _realized(dense, heights, widths, tolerance, longest or 1.0)
    magnitudes[np.repeat(np.arange(steps), heights)[:, None] == np.repeat(np.arange(steps), widths)] = 0
    scales = _beside_large_diagonal_entries(magnitudes, scales)
    even = scales.rows[:, None] * dense * scales.columns
    return scaled(_realized(even, heights, widths, tolerance, 1.0), scales.inverse())


def _densified(matrix: Any) -> Array:
    if math.prod(matrix.shape) > MAX_DENSE_ENTRIES:
        raise InputError(f"a sparse matrix of shape {matrix.shape} is too large for from_dense: use from_sparse")
    return np.asarray(matrix.toarray())


def _beside_large_diagonal_entries(off_diagonal: Array, scales: Scales) -> Scales:
    """The diagonal blocks are kept as they are, so one large entry there need not shrink its row and its column.

    No line is raised past the usual scale, where rounding in the matrix would pass for structure.
    """

    def raised(lines: Array, across: Array, entries: Array) -> Array:
        largest = (entries * across).max(axis=1)
        usual = np.quantile(lines, 0.5, method="higher")
        return np.maximum(lines, power_of_two(1 / np.maximum(largest, 1 / usual)))

    rows = raised(scales.rows, scales.columns, off_diagonal)
    return Scales(rows, raised(scales.columns, rows, off_diagonal.T))


def _realized(dense: Array, heights: Array, widths: Array, tolerance: float, size: float) -> TimeVaryingSystem:
    """A tolerance over the default asks for an approximation, which is then the matrix that solvers answer for."""
    lower, dropped_below = _lower_triangle(dense, heights, widths, tolerance * size)
    upper, dropped_above = _lower_triangle(dense.conj().T, widths, heights, tolerance * size)
    truncation = max(dropped_below, dropped_above) / size if tolerance <= RANK_TOLERANCE else 0.0
    return with_truncation(system_of(lower, upper.adjoint()), truncation)


def from_banded(bandwidths: tuple[int, int], bands: ArrayLike, rows: int | None = None) -> TimeVaryingSystem:
    """The matrix with `bands[upper + i - j, j]` at (i, j), for `bandwidths = (lower, upper)`, as in `solve_banded`.

    It is square unless `rows` is given. The states are the partial sums of the outputs still to come, so there are
    `lower` causal ones and `upper` anticausal ones, and nothing is factored.
    """
    if np.shape(bandwidths) != (2,):
        raise InputError(f"the bandwidths must be a pair (lower, upper); got {bandwidths!r}")
    lower, upper = (whole_number(width, "a bandwidth", 0, MAX_STATES) for width in bandwidths)
    table = frozen_array(bands, "the bands")
    if table.ndim != 2 or len(table) != lower + upper + 1 or not table.size:
        raise InputError(f"the bands must be shaped ({lower + upper + 1}, columns); got {table.shape}")
    columns = table.shape[1]
    rows = columns if rows is None else whole_number(rows, "rows", 0, 2 * columns + lower)
    steps = max(rows, columns)
    inputs, outputs = np.ones((2, steps), np.int64)
    inputs[columns:] = outputs[rows:] = 0
    starts, pitches = np.minimum(np.arange(steps), columns - 1), np.full(steps, columns)
    d = Diagonal(table[upper].copy(), starts, outputs, inputs, pitches)

    def side(width: int, backward: bool) -> Realization:
        orders = np.full(steps + 1, width)
        if backward:
            orders[:width] = np.arange(width)[: steps + 1]
        else:
            last = max(0, rows - width)
            orders[last:] = np.maximum(rows - np.arange(last, steps + 1), 0)
        orders[[0, -1]] = 0
        entering, leaving = (orders[1:], orders[:-1]) if backward else (orders[:-1], orders[1:])
        bands_outward = (table[:upper][::-1] if backward else table[upper + 1 :]).flatten()
        a = Diagonal.constant(np.eye(width, k=1), leaving, entering)
        b = Diagonal(bands_outward, starts, leaving, inputs, pitches)
        return Realization(a, b, replace(a, data=np.eye(1, width).ravel(), rows=outputs), d, backward)

    return system_of(side(lower, False), side(upper, True))


def whole_number(value: object, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}; got {value!r}")
    return int(value)


def _sizes(given: ArrayLike, total: int, name: str) -> Array:
    sizes = np.asarray(given)
    if sizes.dtype.kind not in "iu" or sizes.ndim > 1 or np.any(sizes < 1 - sizes.ndim):
        raise InputError(f"{name} must be a positive whole number, or a list of whole numbers that may be zero")
    if not sizes.ndim:
        sizes = np.full(total // int(sizes), sizes)
    if sizes.sum() != total:
        raise InputError(f"the {name} of the steps add up to {sizes.sum()}, but the matrix has {total}")
    return sizes.astype(np.int64)


def _lower_triangle(dense: Array, heights: Array, widths: Array, floor: float) -> tuple[Realization, float]:
    """Each Hankel block is O R with orthonormal rows in R. The next one drops rows of O and adds columns, so only
    [O, new columns] is factored, and its right singular vectors are [A B]. Also returns the largest dropped value."""
    stages, top, left, dropped = [], 0, 0, 0.0
    observed = np.zeros((len(dense), 0), dense.dtype)
    for p, m in zip(heights, widths, strict=True):
        both = np.hstack([observed, dense[top:, left : left + m]])
        _, values, right = np.linalg.svd(np.linalg.qr(both[p:], mode="r"), full_matrices=False)
        right = right[values > floor]
        dropped = max(dropped, values[len(right) :].max(initial=0.0))
        stages.append(np.vstack([both[:p], right]))
        observed, top, left = both[p:] @ right.conj().T, top + p, left + m
    packed = Diagonal.of(stages)
    (c, d), (a, b) = (half.split_columns(packed.columns - widths) for half in packed.split_rows(heights))
    return Realization(a, b, c, d), float(dropped)
