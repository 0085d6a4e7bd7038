"""Model reduction to an order or a tolerance, by any of three methods."""

import itertools
import math
import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError, StreamflowWarning, suggest
from streamflow.lti import norms
from streamflow.lti.balancing import schur_system
from streamflow.lti.decomposition import Decomposition
from streamflow.lti.hankel_svd import hankel_svd
from streamflow.lti.systems import Fir, StateSpace, System, as_system
from streamflow.lti.truncation import numerical_degree

__all__ = ["Reduction", "hankel_singular_values", "reduce_system"]

Method = Literal["hankel", "hybrid", "balanced"]
Norm = Literal["h2", "hankel"]

MAX_STATES = 4096
_FIRST_ORDER = 16  # where the search for a tolerance starts
_LAST_ORDER = 512  # and where it ends, unless told otherwise
_SEARCH_WORK = 6e9  # the numbers in a response times the order squared, which the time follows
_INTERPOLATIONS = 5
_CHEAP_TRIAL = 2e7  # a response's states times the order squared, up to which a Hankel-norm trial takes about a second
_COSTLY_TRIALS = 3


@dataclass(frozen=True, eq=False)
class Reduction:
    """A reduced model, and how good it is."""

    system: StateSpace
    """Stable, in TIB coordinates, with the original's `d`. Real if the original is."""
    hankel_values: Array
    """The original's, falling: all of them for state space, and at least to the first one dropped for an FIR."""
    error: float
    """The norm of the difference over the norm of the original, measured on the model returned."""
    peak_bound: float | None
    """Twice the sum of the dropped values, which the difference of the frequency responses never exceeds.

    None for the hybrid method, which has no such theorem, and where some of the values were not computed.
    """

    @property
    def order(self) -> int:
        return self.system.order


class ToleranceNotMet(InputError):
    """The search ended short of the tolerance, at `best`."""

    best: Reduction


def reduce_system(
    system: System | ArrayLike,
    order: int | None = None,
    *,
    tolerance: float | None = None,
    method: Method = "hybrid",
    norm: Norm = "h2",
    max_order: int | None = None,
) -> Reduction:
    """A model of a stable discrete-time system or a response (time, outputs, inputs), with few states.

    Give `order` for at most that many states, or `tolerance` for a relative error of at most that much with up to
    `max_order` states: by default 512, or fewer for a response so long that they would take minutes. `norm` says how
    errors are measured: "h2" is the RMS error for white input.

    - "hankel": the optimal Hankel-norm approximation. Its Hankel error is the first singular value dropped.
    - "balanced": square-root balanced truncation.
    - "hybrid": the poles of balanced truncation, with the output matrix that makes the H2 error least.

    Raises `InputError` for an unstable or continuous-time system, and for a tolerance that cannot be met.
    """
    system = as_system(system)
    max_order = _affordable_order(system) if max_order is None else max_order
    check_target(order, tolerance, max_order)
    for name, value, known in (("method", method, get_args(Method)), ("norm", norm, get_args(Norm))):
        if value not in known:
            raise InputError(f"there is no {name} '{value}'. {suggest(value, known)}")
    decomposition = Decomposition(prepared(system))
    if method == "hankel" and tolerance is not None and decomposition.is_long:
        result = _long_hankel_search(decomposition, norm, tolerance, max_order)
    else:
        result = at_target(partial(_reduction, decomposition, method, norm), order, tolerance, max_order)
    if excess := decomposition.excess.get(result.order):
        warnings.warn(
            f"the Hankel error is {excess:.1%} above the optimum: this response is too long and rich to do better",
            StreamflowWarning,
            stacklevel=2,
        )
    return result


def hankel_singular_values(system: System | ArrayLike, count: int | None = None) -> Array:
    """The Hankel singular values of a stable system or a response, falling: all, or the first `count`.

    Give `count` for a long response; its Hankel matrix is then never formed.
    """
    if count is not None:
        _check_count("count", count)
    system = prepared(system)
    if isinstance(system, Fir):
        return hankel_svd(system.taps, system.order if count is None else count, accuracy=1e-6)[0]
    return norms.hankel_values(system)[:count]


def _affordable_order(system: System) -> int:
    size = system.taps.size if isinstance(system, Fir) else 0
    return min(_LAST_ORDER, max(_FIRST_ORDER, int(math.sqrt(_SEARCH_WORK / max(size, 1)))))


def check_target(order: int | None, tolerance: float | None, max_order: int) -> None:
    if (order is None) == (tolerance is None):
        raise InputError("give an order or a tolerance" + (", not both" if order is not None else ""))
    _check_count("max_order", max_order)
    if order is not None:
        _check_count("the order", order)
    elif not (isinstance(tolerance, numbers.Real) and 0 < tolerance < math.inf):
        raise InputError(f"the tolerance must be a number above zero, such as 0.01; got {tolerance}")


def at_target(at: Callable[[int], Reduction], order: int | None, tolerance: float | None, max_order: int) -> Reduction:
    """The reduction of that order, or one that meets the tolerance where a state fewer does not."""
    if tolerance is None:
        return at(order or 0)
    failed, failed_error, order = -1, math.inf, min(_FIRST_ORDER, max_order)
    while (best := at(order)).error > tolerance:
        exhausted = order >= numerical_degree(best.hankel_values)
        if exhausted or order == max_order:
            error = ToleranceNotMet(
                f"the tolerance {tolerance:.3g} cannot be met: {best.order} states leave an error of {best.error:.3g}"
                + (", and more would not help" if exhausted else ". Raise the tolerance, or the max order")
            )
            error.best = best
            raise error
        failed, failed_error, order = order, best.error, min(2 * order, max_order)
    # Errors fall about geometrically, so a few interpolations usually end the search. Bisection is sure to.
    for attempt in itertools.count():
        if (span := best.order - failed) <= 1:
            break
        smooth = attempt < _INTERPOLATIONS and failed >= 0 and best.error > 0
        share = math.log(failed_error / tolerance) / math.log(failed_error / best.error) if smooth else 0.5
        order = failed + min(max(round(share * span), 1), span - 1)
        trial = at(order)
        if trial.error <= tolerance:
            best = trial
        else:
            failed, failed_error = order, trial.error
    return best


def _long_hankel_search(decomposition: Decomposition, norm: Norm, tolerance: float, max_order: int) -> Reduction:
    """Where trials are costly, a few of them, upward from an order that is found cheaply. It may leave spare states."""
    at = partial(_reduction, decomposition, "hankel", norm)
    if norm == "h2":
        order = at_target(partial(_reduction, decomposition, "hybrid", norm), None, tolerance, max_order).order
    else:
        order = _least_hankel_order(decomposition, tolerance, max_order)
    if decomposition.source.order * order**2 <= _CHEAP_TRIAL:
        return at_target(at, None, tolerance, max_order)
    trials = 0
    while True:
        result = _reduction(decomposition, "hankel_draft", norm, order) if norm == "h2" else None
        if result is None or result.error <= tolerance:
            result, trials = at(order), trials + 1
        if result.error <= tolerance:
            return result
        if trials == _COSTLY_TRIALS or order >= min(max_order, numerical_degree(result.hankel_values)):
            raise InputError(
                f"the tolerance {tolerance:.3g} cannot be met by the hankel method: {result.order} states leave an "
                f"error of {result.error:.3g}. Use the hybrid method, or give a higher order"
            )
        # The error falls about as the first value dropped does. Aim a little lower, as a miss costs a whole trial.
        values = result.hankel_values
        order = min(int(np.sum(values > 0.95 * values[order] * tolerance / result.error)), max_order)


def _least_hankel_order(decomposition: Decomposition, tolerance: float, max_order: int) -> int:
    """The number of singular values above the tolerance. No model with fewer states has so small a Hankel error."""
    order = min(_FIRST_ORDER, max_order)
    while True:
        values = decomposition.values_to(order)
        if (least := int(np.count_nonzero(values > tolerance * values[0]))) <= order:
            return least
        if order == max_order:
            raise InputError(
                f"the tolerance {tolerance:.3g} cannot be met: {order} states leave an error of at least "
                f"{values[order] / values[0]:.3g}. Raise the tolerance, or the max order"
            )
        order = min(2 * order, max_order)


def _reduction(
    decomposition: Decomposition, method: Method | Literal["hankel_draft"], norm: Norm, order: int
) -> Reduction:
    model = getattr(decomposition, method)(int(order))
    source, values = decomposition.source, frozen_array(decomposition.values, "the Hankel singular values")
    if norm == "h2":
        size, error = decomposition.h2_norm(), norms.h2_distance(source, model)
    else:
        size, error = values.max(initial=0), norms.hankel_distance(source, model)
    bound = 2 * float(values[model.order :].sum()) if method != "hybrid" and decomposition.complete else None
    return Reduction(model, values, float(error / size) if size else 0.0, bound)


def prepared(given: System | ArrayLike) -> System:
    """A response without its trailing zeros, or a stable state-space system in lower Schur form."""
    system = as_system(given)
    if not (system.inputs and system.outputs):
        raise InputError("the system has no inputs or no outputs")
    if isinstance(system, Fir):
        return Fir(system.taps[: 1 + np.flatnonzero(system.taps.any(axis=(1, 2))).max(initial=0)])
    if system.order > MAX_STATES:
        raise InputError(f"the system has {system.order} states; the limit is {MAX_STATES}. Give its response instead")
    return schur_system(system)


def _check_count(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not 0 <= int(value) <= MAX_STATES:
        raise InputError(f"{name} must be a whole number from 0 to {MAX_STATES}; got {value}")
