"""Matrices of low grade, as ratios of band matrices and of consecutive subblock products.

Sections 2.6 and 5.1 of Yu's dissertation. The lower grade of a square matrix is the greatest rank of a block
`matrix[k:, :k]`; that of the `a` of a TIB pair is at most its number of inputs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.lti.conversion.factors import MAX_ORDER

_TOLERANCE = 1e-12


class Grades(NamedTuple):
    lower: int
    upper: int


@dataclass(frozen=True, eq=False)
class SubblockProduct:
    """`F[0] F[1] ...`, where `F[k]` is the identity but for the unitary `blocks[k]`, which starts at (k, k)."""

    blocks: Array
    """(size - order, order + 1, order + 1)."""

    @property
    def order(self) -> int:
        return self.blocks.shape[1] - 1

    def to_dense(self) -> Array:
        matrix = np.eye(len(self.blocks) + self.order, dtype=self.blocks.dtype)
        for k, block in enumerate(self.blocks):
            matrix[:, k : k + len(block)] = matrix[:, k : k + len(block)] @ block
        return matrix


@dataclass(frozen=True, eq=False)
class SubblockFraction:
    """`denominator @ matrix = numerator @ triangle`. For a unitary matrix the triangle is the identity."""

    denominator: SubblockProduct
    numerator: SubblockProduct
    triangle: Array
    """Upper triangular, with a real diagonal that is not negative."""


def grades(matrix: ArrayLike, tolerance: float = _TOLERANCE) -> Grades:
    """The lower and upper grade (Definition 5). `tolerance` is relative: to the matrix's largest singular value."""
    m, floor = _checked(matrix, tolerance)
    return Grades(_lower_grade(m, floor), _lower_grade(m.T, floor))


def low_grade_fraction(matrix: ArrayLike, tolerance: float = _TOLERANCE) -> tuple[sparse.csr_array, sparse.csr_array]:
    """L and H of `L @ matrix = H` (Theorem 9), with as many subdiagonals as the lower grade.

    L is lower triangular with ones on its diagonal, and H is no wider than the matrix above its own. `tolerance` is
    relative, as for `grades`. Raises `InputError` where every such L is singular; `subblock_fraction` always exists.
    """
    m, floor = _checked(matrix, tolerance)
    d = _lower_grade(m, floor)
    lower, band = np.eye(len(m), dtype=m.dtype), m.copy()
    for i in range(d + 1, len(m)):
        lower[i, i - d : i] = -np.linalg.lstsq(m[i - d : i, : i - d].T, m[i, : i - d], rcond=tolerance)[0]
        band[i] = lower[i, i - d : i + 1] @ m[i - d : i + 1]
        if np.linalg.norm(band[i, : i - d]) > len(m) * floor:
            raise InputError(
                f"there is no band fraction: left of the band, row {i + 1} is no combination of the {d} above it. "
                "Use subblock_fraction, which always exists"
            )
        band[i, : i - d] = 0
    return sparse.csr_array(lower), sparse.csr_array(band)


def subblock_fraction(matrix: ArrayLike, tolerance: float = _TOLERANCE) -> SubblockFraction:
    """A matrix as a ratio of unitary consecutive subblock products (Definition 8, equation 220), times a triangle.

    Their order is the lower grade. `tolerance` is relative, as for `grades`.
    """
    m, floor = _checked(matrix, tolerance)
    n, d, rest = len(m), _lower_grade(m, floor), m.copy()
    denominator, numerator = (np.tile(np.eye(d + 1, dtype=m.dtype), (n - d, 1, 1)) for _ in range(2))
    for k in range(n - d - 1, 0, -1):  # left of column k these d + 1 rows have rank d, so the last can be cleared
        rows = slice(k, k + d + 1)
        denominator[k] = np.linalg.svd(rest[rows, :k], full_matrices=k <= d)[0].conj().T
        rest[rows] = denominator[k] @ rest[rows]
    for k in range(n - d):  # what is left has d subdiagonals, which a QR decomposition takes a column at a time
        rows = slice(k, k + d + 1)
        q, r = np.linalg.qr(rest[rows, rows])
        numerator[k] = q * np.where(np.diagonal(r) == 0, 1, np.sign(np.diagonal(r)))
        rest[rows] = numerator[k].conj().T @ rest[rows]
    return SubblockFraction(SubblockProduct(denominator), SubblockProduct(numerator), np.triu(rest))


def _checked(matrix: ArrayLike, tolerance: float) -> tuple[Array, float]:
    """The matrix, and the singular value up to which a block's rank is not counted."""
    m = frozen_array(matrix, "the matrix")
    if m.ndim != 2 or not 0 < len(m) == m.shape[1] <= MAX_ORDER:
        raise InputError(f"the matrix must be square, with 1 to {MAX_ORDER} rows; got shape {m.shape}")
    if not 0 <= tolerance < 1:
        raise InputError(f"the tolerance is relative, and must be from 0 to under 1; got {tolerance}")
    return m, tolerance * float(np.linalg.norm(m, 2))


def _lower_grade(m: Array, floor: float) -> int:
    """Each block is the one before less a row and plus a column, so a few columns can stand for all that came."""
    columns, grade = m[:, :0], 0
    for k in range(1, len(m)):
        vectors, values, _ = np.linalg.svd(np.column_stack([columns[1:], m[k:, k - 1]]), full_matrices=False)
        kept = values > floor / len(m)  # all that is dropped on the way adds up to less than the floor
        columns, grade = vectors[:, kept] * values[kept], max(grade, int(np.count_nonzero(values > floor)))
    return grade
