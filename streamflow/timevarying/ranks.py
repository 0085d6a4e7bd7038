"""Estimates of size and gain, which rank decisions are relative to and are tested by."""

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.timevarying.operators import Factor, FactoredInverse, Operator
from streamflow.timevarying.realization import InnerOuter, inner_outer_sweep
from streamflow.timevarying.system import TimeVaryingSystem, parts

RANK_TOLERANCE = 1e-12
ROUNDING = float(np.finfo(float).eps)
SINGULAR = 1e-15  # the reciprocal of a condition number at which no digit is left
WARNED_ERROR = 1e-6  # the estimated relative error of a result from which it comes with a warning
_LARGEST = 1e150  # of a number that is to be squared


def noise(length: int, columns: int = 1) -> Array:
    """Fixed Gaussian noise, so that every estimate repeats."""
    return np.random.default_rng(0).standard_normal((length, columns))


def peaks(columns: Array) -> Array:
    return np.asarray(np.abs(columns).max(axis=0, initial=0.0))


def size_estimate(system: TimeVaryingSystem) -> float:
    """About the length of the longest row. Refuses a system whose squares would overflow or underflow."""
    parts(system)
    with np.errstate(over="ignore", invalid="ignore"):
        size = float(peaks(system @ np.random.default_rng(0).uniform(-1.0, 1.0, system.shape[1])))
    if not (size == 0 or 1e-100 < size < 1e100):
        raise InputError(
            f"the system's response has size {size:.3g}, outside 1e-100 to 1e100: it is unstable, or needs scaling"
        )
    return size


def norm_estimate(operator: Operator, passes: int) -> float:
    """The largest singular value from below, by power iteration. Infinite if the response overflows."""
    vector, norm, both = noise(operator.shape[1]), 0.0, (operator, operator.adjoint())
    for k in range(passes):
        if not vector.any():
            return 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            vector = both[k % 2] @ (vector / np.linalg.norm(vector))
        if not peaks(vector) < _LARGEST:
            return np.inf
        norm = float(np.linalg.norm(vector))
    return norm


def checked_tolerance(tolerance: float) -> float:
    if not isinstance(tolerance, int | float | np.floating) or not 0 <= tolerance < 1:
        raise InputError(f"the tolerance is relative, from 0 up to 1; got {tolerance!r}")
    return float(tolerance)


def decided_inverse(first: list[Factor], left: InnerOuter) -> FactoredInverse | None:
    """The Moore-Penrose inverse of a factored system, acting after `first`. None if a step of it is singular."""
    outer, last = left.outer, []
    if np.any(outer.d.rows != outer.d.columns):
        right = inner_outer_sweep(outer.adjoint(), 0.0)  # the rows are independent: no rank is left to decide
        outer, last = right.outer.adjoint(), [Factor(right.inner)]
    try:
        factors = [*first, Factor(left.inner.adjoint()), Factor(outer, outer.d.inverse()), *last]
    except InputError:
        return None
    return FactoredInverse(factors, int(outer.d.rows.sum()))


def gain_of(inverse: FactoredInverse | None, limit: float) -> float:
    """The norm of an inverse, as closely as is needed to compare it with `limit`."""
    if inverse is None:
        return np.inf
    rough = norm_estimate(inverse, 2)  # short by the fourth root of the length, and by a thousand with very bad luck
    return rough if 1e3 * rough < limit or rough > limit else norm_estimate(inverse, 10)
