"""A sequence of small matrices in one flat array: the papers' block-diagonal operators A, B, C and D."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.kernels.simd import LANES, aligned_zeros
from streamflow.kernels.varying import algebra
from streamflow.kernels.varying.views import Packed

MAX_NUMBERS = 1 << 31  # in one sequence: 16 GiB of real numbers
_SINGULAR = 1e-15


@dataclass(frozen=True, eq=False)
class Diagonal:
    """Matrix k starts at `offsets[k]`, with `pitches[k]` between its rows (its columns, if `transposed`).

    Steps may share storage, so a stretch that holds still costs one matrix, and parts and transposes are views.
    Nothing is changed once it has been made.
    """

    data: Array
    offsets: Array
    rows: Array
    columns: Array
    pitches: Array
    transposed: bool = False

    @staticmethod
    def zeros(rows: Array, columns: Array, dtype: DTypeLike = float, fresh: Array | None = None) -> "Diagonal":
        """Room for a result. Only the steps marked `fresh` get their own; the others repeat the step before."""
        sizes = rows * columns
        ends = np.cumsum(sizes if fresh is None else sizes * fresh)
        return Diagonal(np.zeros(_within_limit(ends[-1]), dtype), ends - sizes, rows, columns, columns)

    @staticmethod
    def unclaimed(steps: int, capacity: int | Array, dtype: DTypeLike) -> "Diagonal":
        """Room for a result whose shapes a kernel will decide. Pages that it does not reach are never touched."""
        offsets, rows, columns, pitches = np.zeros((4, steps), np.int64)
        return Diagonal(np.empty(_within_limit(capacity), dtype), offsets, rows, columns, pitches)

    @staticmethod
    def constant(matrix: Array, rows: Array, columns: Array) -> "Diagonal":
        """The top left corner of one matrix, at every step."""
        return Diagonal(
            matrix.flatten(), np.zeros(len(rows), np.int64), rows, columns, np.full_like(rows, matrix.shape[1])
        )

    @staticmethod
    def null(rows: Array, columns: Array) -> "Diagonal":
        nowhere = np.zeros(len(rows), np.int64)
        return Diagonal(np.zeros(columns.max() + rows.max()), nowhere, rows, columns, nowhere)

    @staticmethod
    def scalars(values: Array | float, sizes: Array) -> "Diagonal":
        """`values[k]` times the identity of size `sizes[k]`."""
        values = np.broadcast_to(values, sizes.shape)
        fresh = np.append(True, (values[1:] != values[:-1]) | (sizes[1:] != sizes[:-1]))
        out = Diagonal.zeros(sizes, sizes, np.result_type(values, float), fresh)
        for i in range(sizes.max()):
            steps = np.flatnonzero(fresh & (sizes > i))
            out.data[out.offsets[steps] + i * (sizes[steps] + 1)] = values[steps]
        return out

    @staticmethod
    def diagonals(values: Array, sizes: Array) -> "Diagonal":
        """Diagonal matrices of these sizes, whose entries are `values`, step after step."""
        out = Diagonal.zeros(sizes, sizes, values.dtype)
        out.data[out._diagonal_places()] = values
        return out

    @staticmethod
    def of(matrices: Sequence[Array] | Array) -> "Diagonal":
        """From 2-D arrays, or from one 3-D array."""
        if isinstance(matrices, np.ndarray):
            rows, columns = (np.full(len(matrices), size, np.int64) for size in matrices.shape[1:])
            return Diagonal(matrices.flatten(), np.arange(len(matrices)) * matrices[0].size, rows, columns, columns)
        data, shapes = np.concatenate([m.ravel() for m in matrices]), np.array([m.shape for m in matrices])
        rows, columns = shapes[:, 0].astype(np.int64), shapes[:, 1].astype(np.int64)
        return Diagonal(data, np.cumsum(rows * columns) - rows * columns, rows, columns, columns)

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, k: int) -> Array:
        i, j = np.ogrid[: self.rows[k], : self.columns[k]]
        return self.data[self.offsets[k] + (i + j * self.pitches[k] if self.transposed else i * self.pitches[k] + j)]

    def diagonal(self) -> Array:
        """The diagonals of square matrices, step after step."""
        return np.asarray(self.data[self._diagonal_places()])

    def _diagonal_places(self) -> Array:
        steps = np.repeat(np.arange(len(self)), self.rows)
        within = np.arange(len(steps)) - (np.cumsum(self.rows) - self.rows)[steps]
        return np.asarray(self.offsets[steps] + within * (self.pitches[steps] + 1))

    def log_determinant(self) -> float:
        """The sum of log |det| over square matrices; minus infinity if one is singular."""
        total = 0.0
        for size in np.flatnonzero(np.bincount(self.rows)[1:]) + 1:
            steps, (i, j) = np.flatnonzero(self.rows == size)[:, None, None], np.ogrid[:size, :size]
            total += float(np.linalg.slogdet(self.data[self.offsets[steps] + i * self.pitches[steps] + j])[1].sum())
        return total

    def packed(self, dtype: DTypeLike) -> Packed:
        return self.data.astype(dtype, copy=False), self.offsets, self.rows, self.columns, self.pitches, self.transposed

    def take(self, steps: Array | slice) -> "Diagonal":
        offsets, rows, columns, pitches = (
            np.array(values[steps]) for values in (self.offsets, self.rows, self.columns, self.pitches)
        )
        return Diagonal(self.data, offsets, rows, columns, pitches, self.transposed)

    def corner(self, rows: Array | None = None, columns: Array | None = None) -> "Diagonal":
        """The first so many rows and columns of each matrix."""
        return replace(
            self, rows=self.rows if rows is None else rows, columns=self.columns if columns is None else columns
        )

    def split_rows(self, count: Array) -> tuple["Diagonal", "Diagonal"]:
        """The first `count[k]` rows of each matrix, and the rest."""
        offsets = self.offsets + (count if self.transposed else count * self.pitches)
        return self.corner(rows=count), replace(self, offsets=offsets, rows=self.rows - count)

    def split_columns(self, count: Array) -> tuple["Diagonal", "Diagonal"]:
        left, right = self.transpose().split_rows(count)
        return left.transpose(), right.transpose()

    def transpose(self) -> "Diagonal":
        return replace(self, rows=self.columns, columns=self.rows, transposed=not self.transposed)

    def adjoint(self) -> "Diagonal":
        return replace(self.transpose(), data=self.data.conj()) if np.iscomplexobj(self.data) else self.transpose()

    def __mul__(self, factor: complex) -> "Diagonal":
        return replace(self, data=self.data * factor)

    def __abs__(self) -> "Diagonal":
        return replace(self, data=np.abs(self.data))

    def __matmul__(self, other: "Diagonal") -> "Diagonal":
        return assemble([[(self, other)]])

    def __add__(self, other: "Diagonal") -> "Diagonal":
        if not other.data.any():
            return self
        if self._is_laid_out_as(other):
            return replace(self, data=self.data + other.data)
        return assemble([[[self, (Diagonal.scalars(1.0, other.rows), other)]]])

    def _is_laid_out_as(self, other: "Diagonal") -> bool:
        same_order = self.transposed == other.transposed or max(self.rows.max(), self.columns.max()) <= 1
        layouts = (self.offsets, other.offsets), (self.pitches, other.pitches)
        return same_order and len(self.data) == len(other.data) and all(np.array_equal(*pair) for pair in layouts)

    def inverse(self, tolerance: float = _SINGULAR) -> "Diagonal":
        """The left inverse of each matrix, or the right one if they are wide. `tolerance` is relative, for pivots."""
        if np.any(self.rows < self.columns):
            if np.any(self.rows > self.columns):
                raise InputError("the system is not outer: D is tall at some steps and wide at others")
            return self.transpose().inverse(tolerance).transpose()
        fresh, kind = fresh_steps(self), self.data.dtype
        out = Diagonal.zeros(self.columns, self.rows, kind, fresh)
        work = workspace(2 * self.rows.max(), kind)
        step = algebra.left_inverses(self.packed(kind), out.packed(kind), np.flatnonzero(fresh), tolerance, work)
        if step >= 0:
            raise InputError(f"the system is not outer: D does not have full rank at step {step}")
        return out

    def trimmed(self) -> "Diagonal":
        """Give back the room that a kernel left unclaimed."""
        self.data.resize((self.offsets + self.rows * self.columns).max(initial=0), refcheck=False)
        return self


Product = tuple[Diagonal, Diagonal]
Entry = Diagonal | Product | list[Diagonal | Product] | None


def assemble(grid: Sequence[Sequence[Entry]]) -> Diagonal:
    """A block matrix at every step, made in one allocation.

    An entry is None for zero, a matrix, a pair to multiply, or a list of those to add, in which only the first may be
    a lone matrix. Every block row and block column needs an entry.
    """
    terms = [
        (i, j, term if isinstance(term, tuple) else (term,))
        for i, row in enumerate(grid)
        for j, entry in enumerate(row)
        if entry is not None
        for term in (entry if isinstance(entry, list) else [entry])
    ]
    heights = {i: factors[0].rows for i, _, factors in terms}
    widths = {j: factors[-1].columns for _, j, factors in terms}
    operands = [factor for _, _, factors in terms for factor in factors]
    kind, fresh = common_type(*operands), fresh_steps(*operands)
    nothing = np.zeros_like(heights[0])
    out = Diagonal.zeros(sum(heights.values(), nothing), sum(widths.values(), nothing), kind, fresh)
    steps = np.flatnonzero(fresh)
    for i, j, factors in terms:
        top, left = sum(heights[above] for above in range(i)), sum(widths[before] for before in range(j))
        target = replace(out, offsets=out.offsets + top * out.pitches + left, rows=heights[i], columns=widths[j])
        place: Any = algebra.add_products if len(factors) == 2 else algebra.copy_blocks
        place(*(factor.packed(kind) for factor in factors), target.packed(kind), steps)
    return out


def concatenate(*pieces: Diagonal) -> Diagonal:
    """One sequence after another in time."""
    whole = [assemble([[piece]]) for piece in pieces]
    starts = np.cumsum([0] + [len(piece.data) for piece in whole])
    rows, columns = np.concatenate([p.rows for p in whole]), np.concatenate([p.columns for p in whole])
    offsets = np.concatenate([piece.offsets + start for piece, start in zip(whole, starts, strict=False)])
    return Diagonal(np.concatenate([piece.data for piece in whole]), offsets, rows, columns, columns)


def stein_solution(left: Diagonal, right: Diagonal, term: Diagonal, backward: bool) -> Diagonal:
    """The M that enters each step of M' = left M right + term, from zero."""
    if not (left.columns * right.rows).any():
        return Diagonal.null(left.columns, right.rows)
    kind = common_type(left, right, term)
    out = Diagonal.zeros(left.columns, right.rows, kind)
    work = workspace(max(left.rows.max(), right.rows.max()), kind)
    algebra.stein_recursion(left.packed(kind), right.packed(kind), term.packed(kind), backward, out.packed(kind), work)
    return out


def fresh_steps(*sequences: Diagonal) -> Array:
    """True at the first step, and wherever some matrix is not the very one of the step before."""
    fresh = np.zeros(len(sequences[0]), bool)
    fresh[0] = True
    for sequence in sequences:
        fresh[1:] |= (sequence.offsets[1:] != sequence.offsets[:-1]) & (sequence.rows * sequence.columns > 0)[1:]
        if fresh.all():
            break
        for values in (sequence.rows, sequence.columns, sequence.pitches):
            fresh[1:] |= values[1:] != values[:-1]
    return fresh


def common_type(*sequences: Diagonal) -> np.dtype[Any]:
    return np.result_type(*(sequence.data for sequence in sequences))


def workspace(size: int, dtype: DTypeLike) -> Array:
    """Four square scratch matrices for a kernel, with every row on a cache line of its own."""
    size = (int(size) // LANES + 1) * LANES
    return aligned_zeros(4, size, size * np.dtype(dtype).itemsize // 8).view(dtype)


def _within_limit(count: int | Array) -> int:
    if count > MAX_NUMBERS:
        raise InputError(
            f"the result would hold {count:.3g} numbers, over the limit of {MAX_NUMBERS:.3g}: "
            "use fewer steps or fewer states"
        )
    return int(count)
