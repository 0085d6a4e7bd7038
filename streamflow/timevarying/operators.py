"""What every time-varying operator can do, and operators kept as a product of factors."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.timevarying.diagonal import Diagonal, common_type
from streamflow.timevarying.realization import Realization

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

MAX_DENSE_ENTRIES = 1 << 28


class Operator(ABC):
    """A matrix that is never formed. A signal is one flat vector, step after step, or a matrix of such columns."""

    __array_ufunc__ = None  # so that `array @ operator` and `scalar * operator` come here

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the matrix: all outputs and all inputs."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype[Any]: ...

    @abstractmethod
    def adjoint(self) -> Self:
        """The conjugate transpose."""

    @abstractmethod
    def _times(self, columns: Array) -> Array: ...

    def __matmul__(self, signal: ArrayLike) -> Array:
        given = checked_signal(signal, self.shape[1], "inputs")
        out = self._times(given if given.ndim == 2 else given[:, None])
        return out if given.ndim == 2 else out[:, 0]

    def __rmatmul__(self, signal: ArrayLike) -> Array:
        given = checked_signal(frozen_array(signal, "the signal").T, self.shape[0], "outputs")
        return (self.adjoint() @ given.conj()).conj().T

    def to_dense(self) -> Array:
        rows, columns = self.shape
        if rows * columns > MAX_DENSE_ENTRIES:
            raise InputError(f"a dense {rows} x {columns} matrix is over the limit of {MAX_DENSE_ENTRIES} entries")
        return self._times(np.eye(columns)) if columns <= rows else self.adjoint()._times(np.eye(rows)).conj().T

    def to_linear_operator(self) -> "LinearOperator":
        """For SciPy's iterative solvers and eigenvalue routines."""
        from scipy.sparse.linalg import LinearOperator

        times, adjoint = self.__matmul__, self.adjoint().__matmul__
        return LinearOperator(self.shape, times, adjoint, matmat=times, dtype=self.dtype, rmatmat=adjoint)


class Step(Protocol):
    """One of the linear maps that make up a factored inverse."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def adjoint(self) -> "Step": ...
    def apply(self, columns: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Factor:
    """A realization, or its inverse if the inverse of its D is given."""

    system: Realization
    d_inverse: Diagonal | None = None

    @property
    def shape(self) -> tuple[int, int]:
        direct = self.system.d if self.d_inverse is None else self.d_inverse
        return int(direct.rows.sum()), int(direct.columns.sum())

    @property
    def dtype(self) -> np.dtype[Any]:
        return common_type(*self.system.matrices)

    def apply(self, columns: Array) -> Array:
        return self.system.run(columns, d_inverse=self.d_inverse)[0]

    def adjoint(self) -> "Factor":
        return Factor(self.system.adjoint(), None if self.d_inverse is None else self.d_inverse.adjoint())


class FactoredInverse(Operator):
    """An inverse kept as its factors, which act on the signal in turn. Apply it with `@`."""

    def __init__(self, factors: Sequence[Step], rank: int | None = None) -> None:
        self._factors = factors  # in the order in which they act
        self._rank = rank

    @property
    def shape(self) -> tuple[int, int]:
        return self._factors[-1].shape[0], self._factors[0].shape[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*(factor.dtype for factor in self._factors))

    @property
    def rank(self) -> int | None:
        """The number of singular values that are inverted. None if regularised, or if some lie near the tolerance."""
        return self._rank

    def adjoint(self) -> "FactoredInverse":
        return FactoredInverse([factor.adjoint() for factor in reversed(self._factors)], self._rank)

    def _times(self, columns: Array) -> Array:
        for factor in self._factors:
            columns = factor.apply(columns)
        return columns

    def __repr__(self) -> str:
        return f"<FactoredInverse {self.shape[0]} x {self.shape[1]}, {len(self._factors)} factors>"


def factors_of(inverse: FactoredInverse) -> Sequence[Step]:
    """In the order in which they act."""
    return inverse._factors


def checked_signal(signal: ArrayLike, length: int, what: str) -> Array:
    given = frozen_array(signal, "the signal")
    if given.ndim not in (1, 2) or len(given) != length:
        advice = ": flatten (frames, channels) with ravel()" if given.size == length else ""
        raise InputError(f"the signal has shape {given.shape}, but the system has {length} {what} in all{advice}")
    return given
