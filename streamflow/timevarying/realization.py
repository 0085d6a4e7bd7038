"""One state recursion, forward or backward in time, and the square-root sweep over it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.varying import algebra, sweeps
from streamflow.lti.systems import StateSpace
from streamflow.timevarying.diagonal import Diagonal, assemble, common_type, concatenate, fresh_steps, workspace

STATE_TOLERANCE = 1e-14  # what is left of a state's column, relative to all of it, when only rounding is left


@dataclass(frozen=True, eq=False)
class Realization:
    """x' = A x + B u, y = C x + D u, where x' goes to the next step, or to the one before if `backward`.

    There may be states at the two ends: those that enter are zero, and those that leave are dropped.
    """

    a: Diagonal
    b: Diagonal
    c: Diagonal
    d: Diagonal
    backward: bool = False

    @staticmethod
    def static(d: Diagonal, backward: bool = False) -> "Realization":
        none = np.zeros_like(d.rows)
        a, b, c = Diagonal.null(none, none), Diagonal.null(none, d.columns), Diagonal.null(d.rows, none)
        return Realization(a, b, c, d, backward)

    @staticmethod
    def of(system: StateSpace) -> "Realization":
        """One step of a time-invariant system."""
        a, b, c, d = (Diagonal.of([matrix]) for matrix in (system.a, system.b, system.c, system.d))
        return Realization(a, b, c, d)

    def state_space(self, step: int) -> StateSpace:
        return StateSpace(*(matrix[step] for matrix in self.matrices))

    @property
    def matrices(self) -> tuple[Diagonal, Diagonal, Diagonal, Diagonal]:
        return self.a, self.b, self.c, self.d

    @property
    def orders(self) -> Array:
        """The number of states before each step in time, and after the last."""
        before, after = (self.a.rows, self.a.columns) if self.backward else (self.a.columns, self.a.rows)
        return np.append(before, after[-1])

    @property
    def extent(self) -> int:
        """A bound on the rows and on the columns of every [A B; C D]."""
        return int(self.orders.max() + max(self.d.rows.max(), self.d.columns.max()))

    def adjoint(self) -> "Realization":
        return Realization(self.a.adjoint(), self.c.adjoint(), self.b.adjoint(), self.d.adjoint(), not self.backward)

    def strict(self) -> "Realization":
        return replace(self, d=Diagonal.null(self.d.rows, self.d.columns))

    def take(self, steps: Array | slice) -> "Realization":
        return Realization(
            self.a.take(steps), self.b.take(steps), self.c.take(steps), self.d.take(steps), self.backward
        )

    def leading_states(self, orders: Array) -> "Realization":
        """Keep the first so many states before each step in time, and after the last."""
        entering, leaving = orders[:-1].copy(), orders[1:].copy()
        if self.backward:
            entering, leaving = leaving, entering
        return replace(
            self, a=self.a.corner(leaving, entering), b=self.b.corner(leaving), c=self.c.corner(None, entering)
        )

    def closed(self) -> "Realization":
        """The same operator without states at its two ends."""
        orders = self.orders
        orders[[0, -1]] = 0
        return self.leading_states(orders)

    def at_leaving(self, entering: Diagonal) -> Diagonal:
        """From a matrix for the state that enters each step of a closed realization, those for the states that leave.

        The empty matrix of one end serves for the other.
        """
        return entering.take(np.roll(np.arange(len(entering)), 1 if self.backward else -1))

    def in_bases(self, bases: Diagonal) -> "Realization":
        """A closed realization with each entering state x replaced by `bases[k]` x. The rows must be orthonormal."""
        leaving = self.at_leaving(bases)
        back = bases.adjoint()
        return replace(self, a=leaving @ self.a @ back, b=leaving @ self.b, c=self.c @ back)

    def beside(self, other: "Realization") -> "Realization":
        """The sum of two realizations that run the same way."""
        for one, two in ((self, other), (other, self)):
            if not (two.a.rows.any() or two.a.columns.any()):
                return replace(one, d=self.d + other.d)
        a, b = assemble([[self.a, None], [None, other.a]]), assemble([[self.b], [other.b]])
        return Realization(a, b, assemble([[self.c, other.c]]), self.d + other.d, self.backward)

    def run(self, signal: Array, state: Array | None = None, d_inverse: Diagonal | None = None) -> tuple[Array, Array]:
        """The response to the columns of `signal`, and the last state. Given `d_inverse`, that of the inverse."""
        d = self.d if d_inverse is None else d_inverse
        kind = np.result_type(common_type(self.a, self.b, self.c, d), signal, 0.0 if state is None else state)
        out, work = np.zeros((d.rows.sum(), signal.shape[1]), kind), np.zeros((3, self.extent, signal.shape[1]), kind)
        if state is not None:
            work[0, : len(state)] = state
        a, b, c, direct = (matrix.packed(kind) for matrix in (self.a, self.b, self.c, d))
        given = np.require(signal, kind, ["C", "W"])
        algebra.run_recursion(a, b, c, direct, self.backward, d_inverse is not None, given, out, work)
        return out, work[0, : self.a.rows[0 if self.backward else -1]]


def joined(*pieces: Realization) -> Realization:
    """Causal realizations, one after another in time."""
    a, b, c, d = (concatenate(*matrices) for matrices in zip(*(piece.matrices for piece in pieces), strict=True))
    return Realization(a, b, c, d)


class InnerOuter(NamedTuple):
    """T = inner outer. [inner, complement] has unitary stages, and `factor` is the Y that the sweep ended with."""

    inner: Realization
    outer: Realization
    complement: Realization
    factor: Array


class Normalized(NamedTuple):
    """T with orthonormal columns [A; C], and the further inputs that complete those to unitary stages.

    `factors` maps each old entering state to the new one. `rest` is [A; C]* [B; D] above complement* [B; D].
    """

    system: Realization
    complement: Realization
    factors: Diagonal
    rest: Diagonal


def inner_outer_sweep(
    system: Realization, floor: float, start: Array | None = None, tolerance: float = STATE_TOLERANCE
) -> InnerOuter:
    """The inner-outer factorization from Y = `start`. An input direction with a response up to `floor` has none."""
    unitary, reduced, entering, factor = _sweep(system, True, True, floor, tolerance, start)
    of_inputs, rest = unitary.adjoint().split_columns(reduced.rows)
    of_states, spare = rest.split_columns(entering)
    (d, b), (c, a), (d_spare, b_spare) = (part.split_rows(system.d.rows) for part in (of_inputs, of_states, spare))
    d_outer, c_outer = reduced.split_columns(system.d.columns)
    return InnerOuter(
        Realization(a, b, c, d, system.backward),
        replace(system, c=c_outer, d=d_outer),
        Realization(a, b_spare, c, d_spare, system.backward),
        factor,
    )


def outer_sweep(system: Realization, floor: float) -> Realization:
    """The outer factor alone. It shares A and B with the system, so it takes one row of numbers a step and input."""
    d, c = _sweep(system, True, False, floor, STATE_TOLERANCE, None)[1].split_columns(system.d.columns)
    return replace(system, c=c, d=d)


def output_normal_sweep(system: Realization) -> Normalized:
    """The output normal form, without the states that never reach an output."""
    system = system.closed()
    unitary, reduced, entering, _ = _sweep(system, False, True, 0.0, STATE_TOLERANCE, None)
    of_states, spare = unitary.adjoint().split_columns(entering)
    (c, a), (d_spare, b_spare) = of_states.split_rows(system.d.rows), spare.split_rows(system.d.rows)
    factors, rest = reduced.split_columns(system.a.columns)
    factors = factors.corner(entering)
    b = system.at_leaving(factors) @ system.b
    return Normalized(
        replace(system, a=a, b=b, c=c), Realization(a, b_spare, c, d_spare, system.backward), factors, rest
    )


def _sweep(
    system: Realization, outer: bool, keep_unitary: bool, floor: float, tolerance: float, start: Array | None
) -> tuple[Diagonal, Diagonal, Array, Array]:
    start = np.zeros((0, 0)) if start is None else start
    kind, steps = np.result_type(common_type(*system.matrices), start), len(system.d)
    heights, widths = system.d.rows + system.a.rows, system.d.columns + system.a.columns
    unitary = Diagonal.unclaimed(steps * keep_unitary, heights @ heights * keep_unitary, kind)
    reduced = Diagonal.unclaimed(steps, (np.minimum(heights, system.d.columns) if outer else heights) @ widths, kind)
    ranks, work = np.empty(steps, np.int64), workspace(2 * system.extent, kind)
    work[0, : len(start), : start.shape[1]] = start
    a, b, c, d = (matrix.packed(kind) for matrix in system.matrices)
    settings = (system.backward, fresh_steps(*system.matrices), outer, float(floor), float(tolerance), len(start))
    rank = sweeps.square_root_sweep(a, b, c, d, *settings, unitary.packed(kind), reduced.packed(kind), ranks, work)
    factor = work[0, :rank, : system.a.columns[-1 if system.backward else 0]].copy()
    return unitary.trimmed(), reduced.trimmed(), ranks, factor
