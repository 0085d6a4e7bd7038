"""Realizations whose states come in the order of their Hankel singular values, so that truncating one is balanced
truncation. Section 6.1 of Yu's dissertation.
"""

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.lti.balancing.square_roots import lossless_sections
from streamflow.lti.reduction.hankel_svd import hankel_svd
from streamflow.lti.reduction.hybrid import shift_pair
from streamflow.lti.systems import Fir, StateSpace

ROUNDING = 4e-15
"""A Hankel singular value under this share of the largest is rounding error, whatever the order."""


def gramian_factors(triangular: StateSpace) -> tuple[Array, Array]:
    """The square roots of the reachability and observability Gramians, for `a` in lower Schur form."""
    reach = lossless_sections(triangular.a, triangular.b)[1]
    observe = lossless_sections(triangular.a.conj().T[::-1, ::-1], triangular.c.conj().T[::-1])[1][::-1]
    return reach, observe


def balanced_realization(
    triangular: StateSpace, states: int, factors: tuple[Array, Array] | None = None
) -> tuple[StateSpace, Array]:
    """Up to `states` leading states of the minimal balanced realization, and all the Hankel singular values.

    The square-root method: neither the Gramians nor their product is formed. `a` must be in lower Schur form.
    """
    reach, observe = factors or gramian_factors(triangular)
    u, values, vh = linalg.svd(observe.conj().T @ reach, check_finite=False)
    r = min(states, numerical_degree(values))
    scale = values[:r] ** -0.5
    left, right = (observe @ (u[:, :r] * scale)).conj().T, reach @ (vh[:r].conj().T * scale)
    return StateSpace(left @ triangular.a @ right, left @ triangular.b, triangular.c @ right, triangular.d), values


def projected_realization(response: Fir, states: int, accuracy: float = 1e-2) -> tuple[StateSpace, Array]:
    """The balanced truncation of a finite response, up to a scaling of the states, and `states + 1` singular values.

    The shift register is input balanced, so truncating it is projecting it on the Hankel matrix's right vectors.
    """
    values, vectors = hankel_svd(response.taps, states + 1, accuracy=accuracy)
    v = vectors[:, : min(states, numerical_degree(values))]
    first_row = response.taps[1:].transpose(1, 0, 2).reshape(response.outputs, response.order)
    return StateSpace(*shift_pair(v, response.inputs), first_row @ v, response.taps[0]), values


def numerical_degree(values: Array) -> int:
    """How many of these Hankel singular values stand above rounding."""
    return int(np.count_nonzero(values > max(ROUNDING, len(values) * np.finfo(float).eps) * values.max(initial=0)))


def truncated(ordered: StateSpace, values: Array, order: int) -> StateSpace:
    """The first `order` states. They are stable in theory; where rounding spoils that, the weakest are dropped."""
    r = min(order, ordered.order)
    while r and values[r - 1] < 1e-8 * values[0] and np.abs(np.linalg.eigvals(ordered.a[:r, :r])).max() >= 1 - 1e-13:
        r -= 1
    return StateSpace(ordered.a[:r, :r], ordered.b[:r], ordered.c[:, :r], ordered.d)
