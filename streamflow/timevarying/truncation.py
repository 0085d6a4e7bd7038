"""The pseudo-inverse with its singular values cut off at a level, without deciding any rank step by step.

The QR factorization of [T; cut I] has an inner factor whose top block W gives P = W W* = T (T* T + cut^2)^-1 T*. A
singular value s of T is the eigenvalue s^2 / (s^2 + cut^2) of P: over a half if it is to be kept, and under if not. A
polynomial in P that steps from 0 to 1 at a half is thus the projector on the range to keep. The inverse is the
regularised one between that projector and its like for T*. Rounding, which it amplifies by 1 / cut, is projected away.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from streamflow.arrays import Array
from streamflow.timevarying.diagonal import assemble, stein_solution
from streamflow.timevarying.operators import Factor, FactoredInverse, Step
from streamflow.timevarying.ranks import noise
from streamflow.timevarying.realization import Realization
from streamflow.timevarying.ridge import stacked_factors

_SEPARATED = 1e-13  # the most by which the step may miss 0 or 1 at a singular value
_NEARLY_SEPARATED = 1e-7  # the same at the greatest sharpness, which a value 1.8 times from the cut just meets
_SHARPEST, _BLURRED = 48, 8  # the step has degree twice its sharpness, and each degree costs two passes
_RANK_PROBES, _COUNTABLE = 8, 0.03  # the trace of P is off the rank by at most twice that of P (I - P)


@dataclass(frozen=True, eq=False)
class Projector:
    """A Chebyshev series in 2 W W* - I, summed by Clenshaw's recurrence."""

    w: Realization
    coefficients: Array

    @property
    def shape(self) -> tuple[int, int]:
        return (int(self.w.d.rows.sum()),) * 2

    @property
    def dtype(self) -> np.dtype[Any]:
        return Factor(self.w).dtype

    def adjoint(self) -> "Projector":
        return self

    def apply(self, columns: Array) -> Array:
        adjoint, current, previous = self.w.adjoint(), self.coefficients[-1] * columns, np.zeros_like(columns)
        for k in range(len(self.coefficients) - 2, -1, -1):
            reflected = 2 * self.w.run(adjoint.run(current)[0])[0] - current
            current, previous = self.coefficients[k] * columns + (2 if k else 1) * reflected - previous, current
        return current


class Truncated(NamedTuple):
    inverse: FactoredInverse
    has_gap: bool
    """False if singular values lie so near the cut that they are only partly inverted."""


def truncated_inverse(first: list[Factor], causal: Realization, cut: float) -> Truncated:
    """Of the system that `first` makes `causal`, with the singular values under `cut` taken for zero."""
    left, outer = stacked_factors(causal, cut)
    right = stacked_factors(causal.adjoint(), cut)[0]
    separating = _sharpness(left)
    sharpness = separating or _BLURRED

    def step(x: Array) -> Array:
        return np.asarray(special.betainc(sharpness, sharpness, (x + 1) / 2))

    # The regularised inverse has the factor P in it already.
    before = Projector(left, chebyshev.chebinterpolate(lambda x: step(x) / ((x + 1) / 2), 2 * sharpness - 2))
    after = Projector(right, chebyshev.chebinterpolate(step, 2 * sharpness - 1))
    factors: list[Step] = [*first, before, Factor(left.adjoint()), Factor(outer, outer.d.inverse()), after]
    return Truncated(FactoredInverse(factors, _rank(left) if separating else None), separating is not None)


def _sharpness(w: Realization) -> int | None:
    """The least k that separates the singular values, if one does. The step misses by at most (4 P (I - P))^k."""
    missed, project = noise(int(w.d.rows.sum()), 2), Projector(w, np.array([0.5, 0.5])).apply
    for sharpness in range(1, _SHARPEST + 1):
        kept = project(missed)
        missed = 4 * (kept - project(kept))
        if np.linalg.norm(missed) <= _SEPARATED:
            return max(2, sharpness)
    return _SHARPEST if np.linalg.norm(missed) <= _NEARLY_SEPARATED else None


def _rank(w: Realization) -> int | None:
    """The trace of P, from the reachability Gramian of W, if the eigenvalues of P are near enough to 0 and 1."""
    kept = w.adjoint().run(noise(int(w.d.rows.sum()), _RANK_PROBES))[0]
    blur = (np.linalg.norm(kept) ** 2 - np.linalg.norm(w.run(kept)[0]) ** 2) / _RANK_PROBES  # the trace of P (I - P)
    if blur > _COUNTABLE:
        return None
    gramian = stein_solution(w.a, w.a.adjoint(), w.b @ w.b.adjoint(), w.backward)
    return round(assemble([[[(w.c @ gramian, w.c.adjoint()), (w.d, w.d.adjoint())]]]).diagonal().sum().real)
