"""The inverse as a system of its own, with a causal and an anticausal part.

Van der Veen, "Time-varying lossless systems and the inversion of large structured matrices", Proposition 1: each
Hankel block of the inverse has the rank of the same block of the system. Section 3.7 gives the inverse as a product of
factors, which have several times as many states between them; here they are multiplied out and the surplus is dropped.
"""

import warnings

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.timevarying.factorization import feedback_inverse, made_causal
from streamflow.timevarying.forms import truncated
from streamflow.timevarying.operators import Factor, FactoredInverse, factors_of
from streamflow.timevarying.ranks import ROUNDING, WARNED_ERROR, decided_inverse, noise, peaks, size_estimate
from streamflow.timevarying.realization import inner_outer_sweep
from streamflow.timevarying.scaling import Scales, scaled
from streamflow.timevarying.solving import conditioned_solution, square_system, warn_if_inaccurate
from streamflow.timevarying.system import TimeVaryingSystem, parts, system_of

_SURPLUS = 1e-14  # a Hankel singular value, relative to the size of the product, that is only rounding


def inverse(system: TimeVaryingSystem) -> TimeVaryingSystem:
    """The inverse of a square T as a system, which can be added to and multiplied with others.

    If every step has as many inputs as outputs, it has no more states than T in either direction. Raises InputError
    if T is singular to working precision, and warns if it is nearly so.
    """
    system = square_system(system, "inverse", "use pseudo_inverse")
    attempt = conditioned_solution(system, np.zeros((system.shape[0], 0)))
    first, causal = made_causal(attempt.system)
    factored = decided_inverse(first, inner_outer_sweep(causal, 0.0))
    if factored is None:
        raise InputError("the system is singular to working precision: use pseudo_inverse")
    # Where more outputs than inputs have gone by, the inverse must remember the difference as well.
    surplus = np.append(0, np.cumsum(system.outputs - system.inputs))
    result = multiplied_out(factored, (system.orders + surplus, system.anticausal_orders - surplus))
    if attempt.scales is not None:
        result = scaled(result, Scales(attempt.scales.columns, attempt.scales.rows))
    probes = attempt.columns if attempt.scales is None else attempt.columns / attempt.scales.rows[:, None]
    difference = peaks(result @ probes - attempt.solution) / np.maximum(peaks(attempt.solution), 1e-300)
    warn_if_inaccurate(max(ROUNDING * attempt.condition, difference.max()), attempt.truncation_error, "inverse")
    return result


def to_system(factored: FactoredInverse) -> TimeVaryingSystem:
    """What `pseudo_inverse` returned, as a system. That is slower to apply than the factors, but can be multiplied."""
    if not isinstance(factored, FactoredInverse):
        raise InputError(f"expected what pseudo_inverse returns, not a {type(factored).__name__}")
    result, probe = multiplied_out(factored), noise(factored.shape[1])
    expected = factored @ probe
    if peaks(result @ probe - expected) > WARNED_ERROR * peaks(expected):
        message = "the factors cancel so nearly that their product has lost digits: apply them one by one, with @"
        warnings.warn(message, StreamflowWarning, stacklevel=2)
    return result


def multiplied_out(factored: FactoredInverse, most: tuple[Array, Array] | None = None) -> TimeVaryingSystem:
    """`most` bounds the causal and the anticausal orders, before each step and after the last."""
    systems = []
    for factor in factors_of(factored):
        if not isinstance(factor, Factor):
            raise InputError(
                "this inverse cuts off singular values of the whole matrix, so it has no realization with few states: "
                "give a regularization instead"
            )
        systems.append(system_of(factor.system if factor.d_inverse is None else feedback_inverse(factor.system)))
    product = systems[0]
    for following in systems[1:]:
        product = following @ product
    floor = _SURPLUS * size_estimate(product)
    reduced = [truncated(part, floor) for part in parts(product)]
    if most is not None:
        reduced = [
            part.leading_states(np.clip(bound, 0, part.orders)) for part, bound in zip(reduced, most, strict=True)
        ]
    return system_of(*reduced)
