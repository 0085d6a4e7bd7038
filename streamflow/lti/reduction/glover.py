"""The optimal Hankel-norm approximation of Adamjan, Arov and Krein, by Glover's state-space construction.

Glover, "All optimal Hankel-norm approximations of linear multivariable systems and their L-infinity error bounds".
It works in continuous time; the bilinear map keeps both Gramians, and so the Hankel norm.
"""

import math

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.lti.balancing.schur import Triple, upper_schur
from streamflow.lti.balancing.square_roots import schur_system
from streamflow.lti.reduction.stable_subspace import stable_term
from streamflow.lti.reduction.truncation import ROUNDING, balanced_realization, truncated
from streamflow.lti.systems import StateSpace

TOO_SMALL_TO_IMPROVE = 1e-11
"""An error under this share of the largest singular value is so near rounding that truncation does as well."""
_EQUAL = 1e-8  # values this near count as one repeated value: merging costs their gap, parting them rounding / gap
_NEGLIGIBLE = 1e-6  # the share that may be added to the error by leaving the weakest states out of the construction
_MANY_STATES, _FEW_OF = 100, 5  # from this order, and for under a fifth of the poles, iterating beats a Schur form


def hankel_approximant(balanced: StateSpace, values: Array, order: int) -> StateSpace:
    """The stable system of at most `order` states nearest in Hankel norm to a minimal balanced one. `d` is kept.

    The distance is `values[order]`. If that value is repeated before the cut, fewer states already reach it.
    """
    if order >= balanced.order or values[order] < TOO_SMALL_TO_IMPROVE * values[0]:
        return truncated(balanced, values, order)
    values = values[: balanced.order]
    repeated = np.abs(values - values[order]) <= _EQUAL * values[order] + ROUNDING * values[0]
    kept = int(np.argmax(repeated))
    if not kept:
        return truncated(balanced, values, 0)
    root = math.sqrt(values[0])
    a, b, c = _bilinear((balanced.a, balanced.b / root, balanced.c / root), 1)
    # Cut in continuous time, where that keeps the rest exactly balanced.
    tails = 2 * np.cumsum(values[::-1])[::-1]
    n = np.count_nonzero((tails > _NEGLIGIBLE * values[order]) & (values > 10 * ROUNDING * values[0]))
    completion = _all_pass_completion((a[:n, :n], b[:n], c[:, :n]), values[:n] / values[0], repeated[:n])
    a, b, c = _bilinear(_stable_part(completion, kept), -1)
    model = StateSpace(a, b * root, c * root, balanced.d)
    if model.order > kept:  # rounding moved the poles of very weak states across the axis
        return balanced_realization(schur_system(model), kept)[0]
    return model


def _bilinear(system: Triple, way: int) -> Triple:
    """To continuous time by `s = (z - 1) / (z + 1)` (way 1), or back (way -1)."""
    a, b, c = system
    identity = np.eye(len(a))
    inverse = linalg.inv(identity + way * a, check_finite=False)
    return way * (identity - 2 * inverse), math.sqrt(2) * inverse @ b, math.sqrt(2) * c @ inverse


def _all_pass_completion(system: Triple, values: Array, repeated: Array) -> Triple:
    """The system, part stable and part not, whose distance from this one is the repeated value at all frequencies."""
    a, b, c = system
    sigma, s = values[repeated].mean(), values[~repeated]
    a1, b1, c1 = a[np.ix_(~repeated, ~repeated)], b[~repeated], c[:, ~repeated]
    left, weights, right = np.linalg.svd(c[:, repeated] @ b[repeated], full_matrices=False)
    used = weights > ROUNDING * weights[0]
    u = -left[:, used] @ right[used]  # the least solution of B2 = -C2* U, and a contraction whatever the rounding
    gamma = (s - sigma) * (s + sigma)
    columns = np.abs(gamma) ** -0.5  # shared between the two sides, which keeps the result balanced
    rows = (np.sign(gamma) * columns)[:, None]
    return (
        rows * (sigma**2 * a1.conj().T + s[:, None] * a1 * s - sigma * c1.conj().T @ u @ b1.conj().T) * columns,
        rows * (s[:, None] * b1 + sigma * c1.conj().T @ u),
        (c1 * s + sigma * u @ b1.conj().T) * columns,
    )


def _stable_part(system: Triple, expected: int) -> Triple:
    """The term of the completion that holds its poles in the left half plane, of which theory gives the number."""
    few = len(system[0]) >= max(_MANY_STATES, _FEW_OF * expected)
    if few and all(map(np.isrealobj, system)) and (term := stable_term(system, expected)):
        return term
    (t, b, c), count = upper_schur(system, left_first=True)
    if 0 < count < len(t):
        sylvester = linalg.get_lapack_funcs("trsyl", (t,))
        x, scale, _ = sylvester(t[:count, :count], t[count:, count:], t[:count, count:], isgn=-1)
        b = b[:count] + x @ b[count:] / scale
    return t[:count, :count], b[:count], c[:, :count]
