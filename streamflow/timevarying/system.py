"""The time-varying system: a block matrix given by one state recursion forward in time and one backward."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Number
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.timevarying.diagonal import Diagonal, assemble, common_type, stein_solution
from streamflow.timevarying.operators import Operator
from streamflow.timevarying.realization import Realization

Matrices = Sequence[ArrayLike] | Array


class TimeVaryingSystem(Operator):
    """`x[k+1] = a[k] x[k] + b[k] u[k]`, `y[k] = c[k] x[k] + d[k] u[k]`, real or complex, from a zero state.

    Each argument is a list of matrices, whose shapes may vary and be zero, or one array shaped (steps, rows, columns).
    With `anticausal`, the state goes from step k to step k - 1. Add a causal and an anticausal system to get a general
    matrix. Systems are immutable, and combine with `+`, `-`, `@` and a scalar `*`.
    """

    _truncation = 0.0  # see `truncation_of`

    def __init__(self, a: Matrices, b: Matrices, c: Matrices, d: Matrices, *, anticausal: bool = False) -> None:
        part = Realization(_diagonal(a, "A"), _diagonal(b, "B"), _diagonal(c, "C"), _diagonal(d, "D"), bool(anticausal))
        _check_shapes(part)
        self._causal, self._anticausal = parts(system_of(part))

    @property
    def steps(self) -> int:
        return len(self._causal.d)

    @property
    def inputs(self) -> Array:
        """The number of inputs at each step."""
        return self._causal.d.columns.copy()

    @property
    def outputs(self) -> Array:
        """The number of outputs at each step."""
        return self._causal.d.rows.copy()

    @property
    def orders(self) -> Array:
        """The number of causal states before each step, and after the last."""
        return self._causal.orders

    @property
    def anticausal_orders(self) -> Array:
        """The number of anticausal states, at the same places."""
        return self._anticausal.orders

    @property
    def is_causal(self) -> bool:
        """Whether there are no anticausal states between steps."""
        return not self._anticausal.orders[1:-1].any()

    @property
    def shape(self) -> tuple[int, int]:
        return int(self._causal.d.rows.sum()), int(self._causal.d.columns.sum())

    @property
    def dtype(self) -> np.dtype[Any]:
        return common_type(*self._causal.matrices, *self._anticausal.matrices)

    def stage(self, step: int, *, anticausal: bool = False) -> tuple[Array, Array, Array, Array]:
        """Copies of (a, b, c, d) at one step. The anticausal part's `d` is zero: the causal part holds the diagonal."""
        if not isinstance(step, int | np.integer) or not -self.steps <= step < self.steps:
            raise InputError(f"there is no step {step}: the system has {self.steps}")
        part = self._anticausal if anticausal else self._causal
        return part.a[step], part.b[step], part.c[step], part.d[step]

    def causal_part(self) -> "TimeVaryingSystem":
        """The block lower triangle, with the diagonal."""
        return system_of(self._causal)

    def anticausal_part(self) -> "TimeVaryingSystem":
        """The block upper triangle, without the diagonal."""
        return system_of(self._anticausal)

    def adjoint(self) -> "TimeVaryingSystem":
        causal, anticausal = self._anticausal.adjoint(), self._causal.adjoint()
        return with_truncation(system_of(replace(causal, d=anticausal.d), anticausal), self._truncation)

    def transpose(self) -> "TimeVaryingSystem":
        """The transpose without conjugation."""
        causal, anticausal = (
            Realization(p.a.transpose(), p.c.transpose(), p.b.transpose(), self._causal.d.transpose(), not p.backward)
            for p in (self._anticausal, self._causal)
        )
        return with_truncation(system_of(causal, anticausal), self._truncation)

    @property
    def T(self) -> "TimeVaryingSystem":
        """The transpose, as NumPy spells it."""
        return self.transpose()

    def _times(self, columns: Array) -> Array:
        out = self._causal.run(columns)[0]
        if self.is_causal:
            return out.astype(np.result_type(out, self.dtype), copy=False)
        return out + self._anticausal.run(columns)[0]

    @overload  # type: ignore[override]
    def __matmul__(self, other: "TimeVaryingSystem") -> "TimeVaryingSystem": ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, TimeVaryingSystem):
            return super().__matmul__(other)
        _require_equal(self.inputs, other.outputs, "compose", "inputs on the left", "outputs on the right")
        return with_truncation(_product(self, other), self._truncation + other._truncation)

    def __add__(self, other: "TimeVaryingSystem") -> "TimeVaryingSystem":
        if not isinstance(other, TimeVaryingSystem):
            return NotImplemented
        _require_equal(self.inputs, other.inputs, "add", "inputs on the left", "on the right")
        _require_equal(self.outputs, other.outputs, "add", "outputs on the left", "on the right")
        total = system_of(self._causal.beside(other._causal), self._anticausal.beside(other._anticausal))
        return with_truncation(total, max(self._truncation, other._truncation))

    def __mul__(self, factor: complex) -> "TimeVaryingSystem":
        if not isinstance(factor, Number):
            return NotImplemented
        factor = frozen_array(factor, "the factor").item()
        causal, anticausal = (replace(part, c=part.c * factor, d=part.d * factor) for part in parts(self))
        return with_truncation(system_of(causal, anticausal), self._truncation)

    __rmul__ = __mul__

    def __neg__(self) -> "TimeVaryingSystem":
        return self * -1.0

    def __sub__(self, other: "TimeVaryingSystem") -> "TimeVaryingSystem":
        return self + -other if isinstance(other, TimeVaryingSystem) else NotImplemented

    def __repr__(self) -> str:
        return (
            f"<TimeVaryingSystem {self.shape[0]} x {self.shape[1]} in {self.steps} steps, "
            f"at most {self.orders.max()} causal and {self.anticausal_orders.max()} anticausal states>"
        )


def system_of(part: Realization, anticausal: Realization | None = None) -> TimeVaryingSystem:
    """The system of one realization in either direction, or of a causal one and the strict part of an anticausal."""
    if anticausal is None:
        other = Realization.static(part.d, not part.backward)
        part, anticausal = (other, part) if part.backward else (part, other)
    system = object.__new__(TimeVaryingSystem)
    system._causal, system._anticausal = part, anticausal.strict()
    return system


def parts(system: TimeVaryingSystem) -> tuple[Realization, Realization]:
    """The causal realization, which holds D, and the strictly anticausal one."""
    if not isinstance(system, TimeVaryingSystem):
        raise InputError(
            f"expected a TimeVaryingSystem, not a {type(system).__name__}: "
            "make one with from_dense, from_banded, from_sparse or from_models"
        )
    return system._causal, system._anticausal


def truncation_of(system: TimeVaryingSystem) -> float:
    """What `from_dense` dropped as rounding, relative to the matrix. A large condition number makes it matter."""
    return system._truncation


def with_truncation(new: TimeVaryingSystem, truncation: float) -> TimeVaryingSystem:
    new._truncation = truncation
    return new


def causal_realization(system: TimeVaryingSystem, purpose: str) -> Realization:
    causal = parts(system)[0]
    if not system.is_causal:
        raise InputError(f"{purpose} needs a causal system: take out the anticausal part with inner_coprime first")
    return causal


def _product(left: TimeVaryingSystem, right: TimeVaryingSystem) -> TimeVaryingSystem:
    """A causal factor times an anticausal one splits into a part of each kind, by a Stein recursion."""
    first, second = parts(left), parts(right)
    d1, d2 = first[0].d, second[0].d
    # coupling[i] is how the state of `right` that runs against direction i shows in that of `left` that runs with it.
    coupling = [
        stein_solution(one.a, two.a, one.b @ two.c, one.backward) for one, two in zip(first, second[::-1], strict=True)
    ]
    driven = [m @ two.b for m, two in zip(coupling, second[::-1], strict=True)]
    d = assemble([[[(d1, d2), (first[0].c, driven[0]), (first[1].c, driven[1])]]])

    def part(i: int) -> Realization:
        one, two = first[i], second[i]
        a = assemble([[one.a, (one.b, two.c)], [None, two.a]])
        b = assemble([[[(one.b, d2), (one.a, driven[i])]], [two.b]])
        c = assemble([[one.c, [(d1, two.c), (first[1 - i].c @ coupling[1 - i], two.a)]]])
        return Realization(a, b, c, d, one.backward)

    return system_of(part(0), part(1))


def _diagonal(matrices: Matrices, name: str) -> Diagonal:
    given: Any = matrices
    if isinstance(given, np.ndarray) and given.ndim == 3:
        given = frozen_array(given, name)
    elif isinstance(given, Sequence) or (isinstance(given, np.ndarray) and given.ndim == 1):
        given = [np.atleast_2d(frozen_array(matrix, f"{name} at step {k}")) for k, matrix in enumerate(given)]
        if any(matrix.ndim > 2 for matrix in given):
            raise InputError(f"{name} must hold one matrix a step")
    else:
        raise InputError(f"{name} must be a list of matrices, or an array shaped (steps, rows, columns)")
    if not len(given):
        raise InputError(f"{name} has no steps")
    return Diagonal.of(given)


def _check_shapes(part: Realization) -> None:
    a, b, c, d = part.matrices
    if not len(a) == len(b) == len(c) == len(d):
        raise InputError(f"A, B, C and D have {len(a)}, {len(b)}, {len(c)} and {len(d)} steps: they must agree")
    wrong = (a.rows != b.rows) | (a.columns != c.columns) | (d.rows != c.rows) | (d.columns != b.columns)
    if wrong.any():
        k = int(wrong.argmax())
        raise InputError(
            f"at step {k}, A {a[k].shape}, B {b[k].shape}, C {c[k].shape} and D {d[k].shape} do not fit together: they "
            "must be (states out, states in), (states out, inputs), (outputs, states in) and (outputs, inputs)"
        )
    before, after = (a.rows, a.columns) if part.backward else (a.columns, a.rows)
    if (wrong := after[:-1] != before[1:]).any():
        k = int(wrong.argmax())
        raise InputError(f"between steps {k} and {k + 1}, one A has {after[k]} state(s) and the other {before[k + 1]}")


def _require_equal(left: Array, right: Array, verb: str, of_left: str, of_right: str) -> None:
    if len(left) != len(right):
        raise InputError(f"cannot {verb} systems of {len(left)} and {len(right)} steps")
    if (wrong := left != right).any():
        k = int(wrong.argmax())
        raise InputError(f"cannot {verb} the systems: step {k} has {left[k]} {of_left} and {right[k]} {of_right}")
