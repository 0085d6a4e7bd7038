"""The H2 and Hankel norms of the difference between a system and a TIB model.

A state-space system must have `a` in lower Schur form. Everything comes from factors of Gramians, never from a
difference of squares, so an error of 1e-14 is measured as well as one of 0.1.
"""

import math

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.lti.balancing.square_roots import leading_sections, lossless_sections
from streamflow.lti.reduction.hankel_svd import hankel_operator
from streamflow.lti.reduction.lanczos import Operator, partial_svd
from streamflow.lti.reduction.truncation import gramian_factors
from streamflow.lti.systems import StateSpace, System
from streamflow.lti.tib.basis import power_sequence


def hankel_values(triangular: StateSpace) -> Array:
    reach, observe = gramian_factors(triangular)
    return linalg.svdvals(observe.conj().T @ reach, check_finite=False)


def h2_distance(system: System, model: StateSpace, observability: Array | None = None) -> float:
    """The H2 norm of `system - model`. The factor of the system's `observability` Gramian saves most of the work."""
    if isinstance(system, StateSpace):
        difference = _difference(system, model)
        if observability is not None:  # what the model's sections leave undriven is the system with another `b`
            _, columns, rest = leading_sections(difference.a, difference.b, model.order)
            return math.hypot(
                length(difference.c @ columns), length(observability.conj().T @ rest), length(difference.d)
            )
        reached = difference.c @ lossless_sections(difference.a, difference.b)[1]
        return length(np.hstack([reached, difference.d]))
    count = len(system.taps)
    tail = model.c @ np.linalg.matrix_power(model.a, count - 1)  # as long as the rest of a balanced pair's response
    return math.hypot(length(system.taps - model.impulse_response(count)), length(tail))


def hankel_distance(system: System, model: StateSpace) -> float:
    """The Hankel norm of `system - model`. For a finite response it is iterated, to about three digits."""
    if isinstance(system, StateSpace):
        return float(hankel_values(_difference(system, model)).max(initial=0))
    scale = max(np.abs(system.taps[1:]).max(initial=0), np.abs(model.c).max(initial=0))
    if not scale:
        return 0.0
    h = system.impulse_response(max(2, len(system.taps)))[1:] / scale
    difference = _hankel_difference(h, StateSpace(model.a, model.b, model.c / scale))
    return float(scale * partial_svd(difference, 1, 1e-3)[0][0])


def _hankel_difference(h: Array, model: StateSpace) -> Operator:
    """The Hankel matrix of h less the model's, whose endless tails are folded into one row and column a state."""
    finite, r = hankel_operator(h), model.order
    (height, width), far = finite.shape, np.linalg.matrix_power(model.a, len(h))
    reach = np.hstack([power_sequence(model.a, model.b, len(h)).transpose(1, 0, 2).reshape(r, width), far])
    near = power_sequence(model.a.T, model.c.T, len(h)).transpose(0, 2, 1).reshape(height, r)
    observe = np.vstack([near, gramian_factors(model)[1].conj().T @ far])

    def forward(rows: Array) -> Array:
        return np.pad(finite.forward(rows[:, :width]), ((0, 0), (0, r))) - rows @ reach.T @ observe.T

    def backward(rows: Array) -> Array:
        return np.pad(finite.backward(rows[:, :height]), ((0, 0), (0, r))) - (rows.conj() @ observe @ reach).conj()

    return Operator(forward, backward, (height + r, width + r), finite.kind)


def length(array: Array) -> float:
    """The root of the sum of all squares."""
    return float(linalg.norm(array.ravel(), check_finite=False))  # BLAS scales, so no square overflows


def _difference(system: StateSpace, model: StateSpace) -> StateSpace:
    a, b = linalg.block_diag(model.a, system.a), np.vstack([model.b, system.b])
    return StateSpace(a, b, np.hstack([-model.c, system.c]), system.d - model.d)
