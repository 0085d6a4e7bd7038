"""Causal systems on the whole time axis that are constant towards both ends.

Dewilde and van der Veen, "Inner-outer factorization and the inversion of locally finite systems of equations",
section 5.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.systems import StateSpace, System
from streamflow.timevarying.channels import MAX_FRAMES
from streamflow.timevarying.defects import factors_to_both_ends
from streamflow.timevarying.doubling import stein_sum
from streamflow.timevarying.matrices import whole_number
from streamflow.timevarying.operators import checked_signal
from streamflow.timevarying.realization import Realization, joined
from streamflow.timevarying.stationary import stable_state_space
from streamflow.timevarying.system import TimeVaryingSystem, causal_realization, system_of


class EndlessSystem:
    """`before` at every step under 0, then the steps of a causal `middle` if there is one, then `after` for ever.

    The state is handed on as it is, so `middle` starts with the states of `before` and ends with those of `after`.
    Both ends must be stable. A range of steps is given as `first` and `end`, and excludes `end`.
    """

    def __init__(self, before: System, after: System, middle: TimeVaryingSystem | None = None) -> None:
        past, future = (Realization.of(stable_state_space(system)) for system in (before, after))
        between = future if middle is None else causal_realization(middle, "an EndlessSystem")
        if (between.orders[0], between.orders[-1]) != (before.order, after.order):
            ends = "" if middle is None else f", but the middle goes from {between.orders[0]} to {between.orders[-1]}"
            raise InputError(
                f"`before` has {before.order} state(s) and `after` has {after.order}{ends}: "
                "give a middle that leads from the one number to the other"
            )
        self._stages, self._first = joined(past, between, future), -1  # the two outer stages repeat

    @property
    def before(self) -> StateSpace:
        return self._stages.state_space(0)

    @property
    def after(self) -> StateSpace:
        return self._stages.state_space(-1)

    @property
    def middle(self) -> range:
        """The steps outside which the system is `before` or `after`."""
        return range(self._first + 1, self._first + len(self._stages.d) - 1)

    def section(self, first: int, end: int) -> TimeVaryingSystem:
        """The finite block of the matrix whose inputs and outputs are those of these steps."""
        return system_of(self._window(*_checked_range(first, end)))

    def inner_outer(self) -> tuple["EndlessSystem", "EndlessSystem"]:
        """(U, To) with T = U To, as `inner_outer` gives for a finite system.

        The recursion starts from the time-invariant solution of `after`, and runs back into `before` until it settles.
        """
        return self._factors[0], self._factors[1]

    def outer_inner(self) -> tuple["EndlessSystem", "EndlessSystem"]:
        """(To, V) with T = To V, by the recursion that runs forward from the solution of `before`."""
        inner, outer = self._mirror.inner_outer()
        return outer._mirror, inner._mirror

    def left_kernel(self) -> "EndlessSystem":
        """The causal K with K* K = I and K* T = 0 whose columns span the unreachable outputs that have a beginning."""
        return self._factors[2]

    def kernel(self) -> "EndlessSystem":
        """The causal K with K K* = I and T K* = 0 whose rows span the lost inputs that have an end."""
        return self._mirror.left_kernel()._mirror

    def left_defect_space(self, first: int, end: int) -> Array:
        """These steps of orthonormal columns q with T* q = 0 that reach back for ever: the rest of the left kernel."""
        return self._factors[3]._all_columns(*_checked_range(first, end), adjoint=False)

    def defect_space(self, first: int, end: int) -> Array:
        """These steps of orthonormal columns q with T q = 0 that go on for ever: the rest of the kernel."""
        return self._mirror._factors[3]._mirror._all_columns(*_checked_range(first, end), adjoint=True)

    def least_squares(self, signal: ArrayLike, first: int, end: int) -> Array:
        """These steps of the Moore-Penrose solution, for a flat `signal` on these steps that is zero outside them.

        What happens outside the range is summed exactly, so the identity gives a block of the infinite inverse.
        """
        first, end = _checked_range(first, end)
        left, rest = self.inner_outer()
        outer, right = rest.outer_inner()
        low, high = min(first, outer.middle.start) - 1, max(end, outer.middle.stop) + 1
        u, r, v = left._window(low, high).adjoint(), outer._window(low, high), right._window(low, high).adjoint()
        before, inside, after = (int(sizes.sum()) for sizes in np.split(u.d.columns, [first - low, end - low]))
        given = checked_signal(signal, inside, "outputs")
        projected, state = u.run(np.pad(given if given.ndim == 2 else given[:, None], ((before, after), (0, 0))))
        inverse = r.d.inverse()
        gain = r.b[0] @ inverse[0]
        state = stein_sum(r.a[0] - gain @ r.c[0], gain @ u.c[0], u.a[0]) @ state
        undone, state = r.run(projected, state, inverse)
        gain = -inverse[-1] @ r.c[-1]
        state = stein_sum(v.a[-1], v.b[-1] @ gain, r.a[-1] + r.b[-1] @ gain) @ state
        solution = _steps_of(v.run(undone, state)[0], v.d.rows, first - low, end - low)
        return solution if given.ndim == 2 else solution[:, 0]

    def __repr__(self) -> str:
        return f"<EndlessSystem, constant under step {self.middle.start} and from step {self.middle.stop} on>"

    @cached_property
    def _factors(self) -> list["EndlessSystem"]:
        """The inner factor, the outer factor, the left kernel and the left defect space."""
        factors = factors_to_both_ends(self._stages)
        return [_endless(stages, self._first + len(self._stages.d) - len(stages.d)) for stages in factors]

    @cached_property
    def _mirror(self) -> "EndlessSystem":
        """The adjoint with time reversed, which is causal again."""
        stages = replace(self._stages.adjoint().take(slice(None, None, -1)), backward=False)
        return _endless(stages, 1 - self._first - len(stages.d))

    def _window(self, first: int, end: int) -> Realization:
        return self._stages.take(np.clip(np.arange(first, end) - self._first, 0, len(self._stages.d) - 1))

    def _all_columns(self, first: int, end: int, adjoint: bool) -> Array:
        """Some steps of the columns of a system whose inputs all lie in its middle."""
        low, high = min(first, self.middle.start), max(end, self.middle.stop)
        window = self._window(low, high).adjoint() if adjoint else self._window(low, high)
        return _steps_of(window.run(np.eye(window.d.columns.sum()))[0], window.d.rows, first - low, end - low)


def _endless(stages: Realization, first: int) -> EndlessSystem:
    system = object.__new__(EndlessSystem)
    system._stages, system._first = stages, first
    return system


def _steps_of(signal: Array, sizes: Array, first: int, end: int) -> Array:
    return signal[sizes[:first].sum() : sizes[:end].sum()]


def _checked_range(first: int, end: int) -> tuple[int, int]:
    first = whole_number(first, "the first step", -MAX_FRAMES, MAX_FRAMES)
    return first, whole_number(end, "the end", first + 1, MAX_FRAMES)
