"""Realizations of SciPy's sparse matrices, from their entries alone. Nothing is factored or rounded."""

import heapq
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.timevarying.diagonal import Diagonal
from streamflow.timevarying.matrices import MAX_STATES, from_banded
from streamflow.timevarying.realization import Realization
from streamflow.timevarying.system import TimeVaryingSystem, parts, system_of

MAX_STEPS = 1 << 26


def from_sparse(matrix: Any) -> TimeVaryingSystem:
    """A SciPy sparse matrix, with one row and one column a step, in time linear in its length.

    A band needs a state for each diagonal. An entry far from the band, a full row and a full column need one each, so
    periodic and bordered matrices stay small. `minimal_form` may find fewer.
    """
    if not sparse.issparse(matrix) or matrix.ndim != 2:
        raise InputError(f"expected a SciPy sparse matrix with two axes, not a {type(matrix).__name__}: see from_dense")
    (height, width), steps = matrix.shape, max(1, *matrix.shape)
    if steps > MAX_STEPS:
        raise InputError(f"the matrix is {height} x {width}, over the limit of {MAX_STEPS} rows or columns")
    entries = sparse.csr_array(matrix, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    i, j = np.repeat(np.arange(height), np.diff(entries.indptr)), entries.indices.astype(np.int64)
    values = frozen_array(entries.data, "the matrix")
    below, above = i > j, i < j
    lower, upper = _carriers(i[below], j[below], steps), _carriers(j[above], i[above], steps)
    bandwidths = int((i - j).max(initial=0)), int((j - i).max(initial=0))
    if bandwidths == (lower.states, upper.states) and width and height <= 2 * width:
        bands = np.zeros((sum(bandwidths) + 1, width), values.dtype)
        bands[bandwidths[1] + i - j, j] = values
        return from_banded(bandwidths, bands, height)
    outputs, inputs = ((np.arange(steps) < count).astype(np.int64) for count in matrix.shape)
    direct = np.zeros((steps, 1, 1), values.dtype)
    direct[i[i == j], 0, 0] = values[i == j]
    d = Diagonal.of(direct).corner(outputs, inputs)
    causal = _lower_triangle(i[below], j[below], values[below], lower, d)
    return system_of(causal, _lower_triangle(j[above], i[above], values[above].conj(), upper, d.adjoint()).adjoint())


def as_time_varying(system: Any) -> TimeVaryingSystem:
    """For the functions that take a sparse matrix in place of a system."""
    if sparse.issparse(system):
        return from_sparse(system)
    parts(system)
    return system


class _Carriers(NamedTuple):
    """The states of a strict lower triangle. One either sums a row until it is due, or remembers a column's input."""

    by_row: Array
    """For each entry, whether its row carries it."""
    of_entry: Array
    """The number of that carrier."""
    starts: Array
    ends: Array
    """For each carrier, the step that first writes it and the one that last reads it."""
    states: int
    """The most that are in use at once."""


def _carriers(i: Array, j: Array, steps: int) -> _Carriers:
    """The best of three ways to share out the entries: to the rows, to the columns, or each to the fuller one."""
    fuller = np.bincount(i, minlength=steps)[i] >= np.bincount(j, minlength=steps)[j]
    ways = (_shared_out(i, j, steps, by_row) for by_row in (np.ones_like(fuller), np.zeros_like(fuller), fuller))
    best = min(ways, key=lambda carriers: carriers.states)
    if best.states > MAX_STATES:
        raise InputError(
            f"the matrix needs {best.states} states, over the limit of {MAX_STATES}: order its rows and columns so "
            "that the entries lie near the diagonal, as scipy.sparse.csgraph.reverse_cuthill_mckee does"
        )
    return best


def _shared_out(i: Array, j: Array, steps: int, by_row: Array) -> _Carriers:
    lines = np.where(by_row, i, steps + j)
    starts, ends = np.full(2 * steps, steps), np.zeros(2 * steps, np.int64)
    np.minimum.at(starts, lines, j)
    np.maximum.at(ends, lines, i)
    used = ends > 0
    starts, ends = starts[used], ends[used]
    in_use = np.cumsum(np.bincount(starts, minlength=steps) - np.bincount(ends, minlength=steps))
    return _Carriers(by_row, (np.cumsum(used) - 1)[lines], starts, ends, int(in_use.max()))


def _places(carriers: _Carriers) -> Array:
    """The entry of the state vector for each carrier, which is free again at the step that last reads it."""
    free = [(0, place) for place in range(carriers.states)]
    places, ends = np.zeros(len(carriers.starts), np.int64), carriers.ends.tolist()
    for carrier in np.argsort(carriers.starts, kind="stable").tolist():
        places[carrier] = place = free[0][1]
        heapq.heapreplace(free, (ends[carrier], place))
    return places


def _lower_triangle(i: Array, j: Array, values: Array, carriers: _Carriers, d: Diagonal) -> Realization:
    """A is the identity, less the entries that are read for the last time. Steps that clear the same share one."""
    steps, n, places = len(d), carriers.states, _places(carriers)
    if not n:
        return Realization.static(d)
    orders, place = np.full(steps, n), places[carriers.of_entry]
    b, c = Diagonal.zeros(orders, d.columns, values.dtype), Diagonal.zeros(d.rows, orders, values.dtype)
    b.data[b.offsets[j] + place] = np.where(carriers.by_row, values, 1)
    c.data[c.offsets[i] + place] = np.where(carriers.by_row, 1, values)
    kept = np.ones((steps, n), bool)
    kept[carriers.ends, places] = False
    _, examples, kinds = np.unique(np.packbits(kept, axis=1).view(f"V{-(-n // 8)}").ravel(), True, True)
    a = Diagonal.diagonals(kept[examples].ravel().astype(float), orders[: len(examples)]).take(kinds)
    return Realization(a, b, c, d).closed()
