"""Finite stand-ins for endless systems: how far a constant end must be followed before nothing changes any more."""

from dataclasses import replace

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import RunError
from streamflow.lti.systems import StateSpace
from streamflow.timevarying.defects import MAX_SETTLING_STEPS, reachable_part, with_reachable_past
from streamflow.timevarying.diagonal import Diagonal
from streamflow.timevarying.realization import Realization, joined
from streamflow.timevarying.stationary import stationary_inner_outer, stationary_outer_inner

_FORGOTTEN = 1e-17


def memory(*transitions: Array) -> int:
    """A power of two of steps in which the states of each of these matrices die away to under rounding."""
    steps = 1
    for a in transitions:
        own = 1
        with np.errstate(over="ignore", invalid="ignore"):
            while not np.linalg.norm(a) <= _FORGOTTEN:
                a, own = a @ a, 2 * own
                if own > MAX_SETTLING_STEPS:
                    raise RunError("a constant end of the system has a pole or a zero on or very near the unit circle")
        steps = max(steps, own)
    return steps


def inverse_memory(system: StateSpace) -> int:
    """The same for a constant system and its Moore-Penrose inverse, in either direction."""
    left, rest = stationary_inner_outer(system)
    outer, right = stationary_outer_inner(rest)
    return memory(system.a, left.a, right.a, outer.a - outer.b @ np.linalg.solve(outer.d, outer.c))


def with_observable_ends(anticausal: Realization) -> Realization:
    """Without the states that the outputs of a constant end do not see. A lossless factor would keep them undamped.

    The last stages must have repeated for as long as their states remember.
    """
    adjoint = with_reachable_past(anticausal.adjoint())
    reduced, basis = reachable_part(adjoint.state_space(-1))
    onto, last = Diagonal.of([basis.conj().T]), adjoint.take(slice(-2, -1))
    last = replace(last, a=onto @ last.a, b=onto @ last.b)
    return joined(adjoint.take(slice(0, -2)), last, Realization.of(reduced)).adjoint()
