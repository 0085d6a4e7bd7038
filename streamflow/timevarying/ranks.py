"""What rank decisions are relative to, and the test of whether they came out right."""

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.timevarying.operators import Factor, FactoredInverse, Operator
from streamflow.timevarying.realization import InnerOuter, inner_outer_sweep
from streamflow.timevarying.system import TimeVaryingSystem, parts

RANK_TOLERANCE = 1e-12
SINGULAR = 1e-15  # the reciprocal of a condition number at which no digit is left
SOFT_CUTOFF = 1e-6  # its square is the bias, and rounding over it the noise
_EXCESS_GAIN = 30.0  # the response to noise has peaks beyond the gain
_REPRODUCED = 1e-3  # of an input; rounding times the largest condition number that the default tolerance admits


def _noise_response(operator: Operator) -> Array:
    """The response to a fixed noise of size 1. Its peak is about the length of the longest row of the matrix."""
    probe = np.random.default_rng(0).uniform(-1.0, 1.0, operator.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        return operator @ probe


def size_estimate(system: TimeVaryingSystem) -> float:
    """What tolerances are relative to. Refuses a system whose squares would overflow or underflow."""
    parts(system)
    size = float(np.abs(_noise_response(system)).max(initial=0.0))
    if not (size == 0 or 1e-100 < size < 1e100):
        raise InputError(
            f"the system's response has size {size:.3g}, outside 1e-100 to 1e100: it is unstable, or needs scaling"
        )
    return size


def checked_tolerance(tolerance: float) -> float:
    if not isinstance(tolerance, int | float | np.floating) or not 0 <= tolerance < 1:
        raise InputError(f"the tolerance is relative, from 0 up to 1; got {tolerance!r}")
    return float(tolerance)


def decided_inverse(first: list[Factor], left: InnerOuter) -> FactoredInverse:
    """The Moore-Penrose inverse of a factored system, acting after `first`, if the ranks of `left` are right."""
    outer, last = left.outer, []
    if np.any(outer.d.rows != outer.d.columns):
        right = inner_outer_sweep(outer.adjoint(), 0.0)  # the rows are independent: no rank is left to decide
        outer, last = right.outer.adjoint(), [Factor(right.inner)]
    factors = [*first, Factor(left.inner.adjoint()), Factor(outer, outer.d.inverse()), *last]
    return FactoredInverse(factors, int(outer.d.rows.sum()))


def is_credible(inverse: FactoredInverse, system: TimeVaryingSystem, floor: float, size: float) -> bool:
    """Whether the gain is one that the tolerance allows and, if it is high, belongs to T and not to rounding."""
    sample = _noise_response(inverse)
    gain = float(np.abs(sample).max(initial=0.0))
    if gain * size * SOFT_CUTOFF <= 1:
        return True
    return bool(
        gain * floor <= _EXCESS_GAIN and np.abs(inverse @ (system @ sample) - sample).max() <= _REPRODUCED * gain
    )
