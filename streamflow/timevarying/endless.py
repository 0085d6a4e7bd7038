"""Systems on the whole time axis that are constant towards both ends.

Dewilde and van der Veen, "Inner-outer factorization and the inversion of locally finite systems of equations",
section 5; van der Veen, "Time-varying lossless systems and the inversion of large structured matrices", section 2.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.errors import InputError, RunError
from streamflow.lti.conversion import SystemLike
from streamflow.lti.systems import StateSpace
from streamflow.timevarying.channels import MAX_FRAMES
from streamflow.timevarying.defects import factors_to_both_ends
from streamflow.timevarying.doubling import stein_sum
from streamflow.timevarying.ends import inverse_memory, memory, with_observable_ends
from streamflow.timevarying.factorization import feedback_inverse, inner_coprime
from streamflow.timevarying.inversion import least_squares
from streamflow.timevarying.matrices import whole_number
from streamflow.timevarying.operators import checked_signal
from streamflow.timevarying.realization import Realization, joined
from streamflow.timevarying.stationary import stable_state_space
from streamflow.timevarying.system import TimeVaryingSystem, parts, system_of

_TURNING = (
    "the factors never become constant: an end has two zeros of the same modulus outside the unit circle, such as a "
    "complex pair, of which only one is outside at the other end"
)


class EndlessSystem:
    """`before` at every step under 0, then the steps of a causal `middle` if there is one, then `after` for ever.

    The state is handed on as it is, so `middle` starts with the states of `before` and ends with those of `after`.
    Both ends must be stable. With `anticausal` the state runs backward, in `middle` too. Systems combine with `+` and
    `@`. A range of steps is given as `first` and `end`, and excludes `end`.
    """

    def __init__(
        self,
        before: SystemLike,
        after: SystemLike,
        middle: TimeVaryingSystem | None = None,
        *,
        anticausal: bool = False,
    ) -> None:
        past, future = (Realization.of(stable_state_space(system)) for system in (before, after))
        between = future if middle is None else _one_way(middle, anticausal)
        orders = past.orders[0], future.orders[0]
        if (between.orders[0], between.orders[-1]) != orders:
            ends = "" if middle is None else f", but the middle goes from {between.orders[0]} to {between.orders[-1]}"
            raise InputError(
                f"`before` has {orders[0]} state(s) and `after` has {orders[1]}{ends}: "
                "give a middle that leads from the one number to the other"
            )
        self._system = system_of(replace(joined(past, between, future), backward=bool(anticausal)))
        self._first = -1  # the step of the first stage, which repeats, as does the last
        self._constant = True, True  # false for an end that is known only as far as the stages go

    @property
    def before(self) -> StateSpace:
        """The causal part of the early end. For the anticausal part, ask the adjoint."""
        return self._end(0)

    @property
    def after(self) -> StateSpace:
        return self._end(-1)

    @property
    def middle(self) -> range:
        """The steps outside which the system is `before` or `after`."""
        return range(self._first + 1, self._first + self._system.steps - 1)

    @property
    def is_causal(self) -> bool:
        return self._system.is_causal

    def section(self, first: int, end: int) -> TimeVaryingSystem:
        """The finite block of the matrix whose inputs and outputs are those of these steps."""
        return self._section(*_checked_range(first, end))

    def adjoint(self) -> "EndlessSystem":
        return _endless(self._system.adjoint(), self._first, self._constant)

    def __add__(self, other: "EndlessSystem") -> "EndlessSystem":
        if not isinstance(other, EndlessSystem):
            return NotImplemented
        first, end = _span(self, other)
        return _endless(self._section(first, end) + other._section(first, end), first)

    def __matmul__(self, other: "EndlessSystem") -> "EndlessSystem":
        """The product is constant where both have forgotten their middles, and those steps the ends of a section."""
        if not isinstance(other, EndlessSystem):
            return NotImplemented
        (first, end), margin = _span(self, other), max(self._memory(), other._memory())
        left, right = (one._section(first - 2 * margin, end + 2 * margin) for one in (self, other))
        return _endless(_taken(left @ right, slice(margin, -margin)), first - margin)

    def inner_coprime(self) -> tuple["EndlessSystem", "EndlessSystem"]:
        """Causal (Q, R) with T = Q* R and Q unitary, as `inner_coprime` gives for a finite system."""
        (first, end), margin = _span(self), self._memory() + self._stages.extent + parts(self._system)[1].extent
        causal, anticausal = parts(self._section(first - 2 * margin, end + margin))
        anticausal = with_observable_ends(anticausal)
        longer = np.minimum(np.arange(len(causal.d) + 2 * margin), len(causal.d) - 1)
        factors = inner_coprime(_taken(system_of(causal, anticausal), longer))
        q, r = (_endless(_taken(factor, slice(margin, -margin)), first - margin) for factor in factors)
        return q, r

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

    def pseudo_inverse(self) -> "EndlessSystem":
        """The bounded Moore-Penrose inverse `V* R^-1 U* Q`, with the states of all four factors.

        It has an anticausal part wherever a causal inverse would grow without bound.
        """
        if not self.is_causal:
            q, r = self.inner_coprime()
            return r.pseudo_inverse() @ q
        left, rest = self.inner_outer()
        outer, right = rest.outer_inner()
        outer._require_constant_ends()
        return right.adjoint() @ _endless(system_of(feedback_inverse(outer._stages)), outer._first) @ left.adjoint()

    def least_squares(self, signal: ArrayLike, first: int, end: int) -> Array:
        """These steps of the Moore-Penrose solution, for a flat `signal` on these steps that is zero outside them.

        What happens outside the range is summed exactly, so the identity gives a block of the infinite inverse.
        """
        first, end = _checked_range(first, end)
        given = checked_signal(signal, self._window(first, end).d.rows.sum(), "outputs")
        columns = given if given.ndim == 2 else given[:, None]
        if not self.is_causal:
            solution = self._solved_after_coprime(columns, first, end)
        elif all(self._factors[1]._constant) and all(self._factors[1].outer_inner()[0]._constant):
            solution = self._solved_by_factors(columns, first, end)
        else:
            solution = self._solved_in_a_section(columns, first, end)
        return solution if given.ndim == 2 else solution[:, 0]

    def _solved_after_coprime(self, columns: Array, first: int, end: int) -> Array:
        q, r = self.inner_coprime()
        high = max(end, q.middle.stop) + q._memory()
        section = q._section(first, high)
        rotated = section @ np.pad(columns, ((0, section.shape[1] - len(columns)), (0, 0)))
        return r.least_squares(rotated, first, high)[: r._window(first, end).d.columns.sum()]

    def _solved_in_a_section(self, columns: Array, first: int, end: int) -> Array:
        """Far enough out, cutting the system off adds only singular values that are rounding, and are dropped."""
        margin = max(inverse_memory(self.before), inverse_memory(self.after))
        low, high = min(first, self.middle.start) - margin, max(end, self.middle.stop) + margin
        section = self._section(low, high)
        before, _, after = (int(sizes.sum()) for sizes in np.split(section.outputs, [first - low, end - low]))
        solution = least_squares(section, np.pad(columns, ((before, after), (0, 0))))
        return _steps_of(solution, section.inputs, first - low, end - low)

    def _solved_by_factors(self, columns: Array, first: int, end: int) -> Array:
        left, rest = self.inner_outer()
        outer, right = rest.outer_inner()
        low, high = min(first, outer.middle.start) - 1, max(end, outer.middle.stop) + 1
        u, r, v = left._window(low, high).adjoint(), outer._window(low, high), right._window(low, high).adjoint()
        before, _, after = (int(sizes.sum()) for sizes in np.split(u.d.columns, [first - low, end - low]))
        projected, state = u.run(np.pad(columns, ((before, after), (0, 0))))
        inverse = r.d.inverse()
        gain = r.b[0] @ inverse[0]
        state = stein_sum(r.a[0] - gain @ r.c[0], gain @ u.c[0], u.a[0]) @ state
        undone, state = r.run(projected, state, inverse)
        gain = -inverse[-1] @ r.c[-1]
        state = stein_sum(v.a[-1], v.b[-1] @ gain, r.a[-1] + r.b[-1] @ gain) @ state
        return _steps_of(v.run(undone, state)[0], v.d.rows, first - low, end - low)

    def __repr__(self) -> str:
        return f"<EndlessSystem, constant under step {self.middle.start} and from step {self.middle.stop} on>"

    @cached_property
    def _factors(self) -> list["EndlessSystem"]:
        """The inner factor, the outer factor, the left kernel and the left defect space."""
        self._require_causal()
        self._require_constant_ends()
        *factors, defect, settled = factors_to_both_ends(self._stages)
        first = self._first + self._system.steps - len(defect.d)
        return [
            *(_endless(system_of(one), first, (settled, True)) for one in factors),
            _endless(system_of(defect), first),
        ]

    @cached_property
    def _mirror(self) -> "EndlessSystem":
        """The adjoint with time reversed, which is causal again."""
        self._require_causal()
        stages = replace(self._stages.adjoint().take(slice(None, None, -1)), backward=False)
        return _endless(system_of(stages), 1 - self._first - len(stages.d), self._constant[::-1])

    @property
    def _stages(self) -> Realization:
        return parts(self._system)[0]

    def _end(self, side: int) -> StateSpace:
        if not self._constant[side]:
            raise RunError(_TURNING)
        return self._stages.state_space(side)

    def _memory(self) -> int:
        return memory(*(part.a[side] for part in parts(self._system) for side in (0, -1)))

    def _require_causal(self) -> None:
        if not self.is_causal:
            raise InputError("this needs a causal system: take out the anticausal part with inner_coprime first")

    def _require_constant_ends(self) -> None:
        if not all(self._constant):
            raise RunError(f"{_TURNING}. Sections, defect spaces and least_squares can still be had")

    def _section(self, first: int, end: int) -> TimeVaryingSystem:
        known = self.middle
        if (first < known.start and not self._constant[0]) or (end > known.stop and not self._constant[1]):
            raise RunError(f"{_TURNING}. They have been followed from step {known.start} to step {known.stop}")
        return _taken(self._system, np.clip(np.arange(first, end) - self._first, 0, self._system.steps - 1))

    def _window(self, first: int, end: int) -> Realization:
        return parts(self._section(first, end))[0]

    def _all_columns(self, first: int, end: int, adjoint: bool) -> Array:
        """Some steps of the columns of a system whose inputs all lie in its middle."""
        low, high = min(first, self.middle.start), max(end, self.middle.stop)
        window = self._window(low, high).adjoint() if adjoint else self._window(low, high)
        return _steps_of(window.run(np.eye(window.d.columns.sum()))[0], window.d.rows, first - low, end - low)


def _endless(stages: TimeVaryingSystem, first: int, constant: tuple[bool, bool] = (True, True)) -> EndlessSystem:
    system = object.__new__(EndlessSystem)
    system._system, system._first, system._constant = stages, first, constant
    return system


def _span(*systems: EndlessSystem) -> tuple[int, int]:
    """The steps from the last at which all are `before` to the first at which all are `after`."""
    for system in systems:
        system._require_constant_ends()
    return min(system.middle.start for system in systems) - 1, max(system.middle.stop for system in systems) + 1


def _taken(system: TimeVaryingSystem, steps: Array | slice) -> TimeVaryingSystem:
    return system_of(*(part.take(steps) for part in parts(system)))


def _one_way(middle: TimeVaryingSystem, anticausal: bool) -> Realization:
    forward, backward = parts(middle)
    if (forward if anticausal else backward).orders[1:-1].any():
        kind = "an anticausal" if anticausal else "a causal"
        raise InputError(f"the middle must be {kind} system: for both parts, add an EndlessSystem of each kind")
    return replace(backward, d=forward.d) if anticausal else forward


def _steps_of(signal: Array, sizes: Array, first: int, end: int) -> Array:
    return signal[sizes[:first].sum() : sizes[:end].sum()]


def _checked_range(first: int, end: int) -> tuple[int, int]:
    first = whole_number(first, "the first step", -MAX_FRAMES, MAX_FRAMES)
    return first, whole_number(end, "the end", first + 1, MAX_FRAMES)
