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
from streamflow.lti.systems import Fir, StateSpace, System
from streamflow.lti.truncation import numerical_degree

__all__ = ["Reduction", "hankel_singular_values", "reduce_system"]

Method = Literal["hankel", "hybrid", "balanced"]
Norm = Literal["h2", "hankel"]

MAX_STATES = 4096
_FIRST_ORDER = 16  # where the search for a tolerance starts
_INTERPOLATIONS = 5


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


def reduce_system(
    system: System | ArrayLike,
    order: int | None = None,
    *,
    tolerance: float | None = None,
    method: Method = "hybrid",
    norm: Norm = "h2",
    max_order: int = 512,
) -> Reduction:
    """A model of a stable discrete-time system or a response (time, outputs, inputs), with few states.

    Give `order` for at most that many states, or `tolerance` for a relative error of at most that much with up to
    `max_order` states. `norm` says how errors are measured: "h2" is the RMS error for white input.

    - "hankel": the optimal Hankel-norm approximation. Its Hankel error is the first singular value dropped.
    - "balanced": square-root balanced truncation.
    - "hybrid": the poles of balanced truncation, with the output matrix that makes the H2 error least.

    Raises `InputError` for an unstable or continuous-time system, and for a tolerance that cannot be met.
    """
    check_target(order, tolerance, max_order)
    for name, value, known in (("method", method, get_args(Method)), ("norm", norm, get_args(Norm))):
        if value not in known:
            raise InputError(f"there is no {name} '{value}'. {suggest(value, known)}")
    decomposition = Decomposition(prepared(system))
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


def _as_system(system: Any) -> System:
    """A system as it is, and an array as the response that it holds."""
    if isinstance(system, StateSpace | Fir):
        return system
    if hasattr(system, "system"):
        raise InputError("expected a system or a response, and got a model: pass its `.system`")
    if hasattr(system, "dt"):
        if system.dt in (None, 0):
            raise InputError("the system is continuous-time or has no sampling time: discretise it first")
        raise InputError("convert the system first, with from_scipy or from_control of streamflow.lti.forms")
    return Fir(system)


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
            raise InputError(
                f"the tolerance {tolerance:.3g} cannot be met: {best.order} states leave an error of {best.error:.3g}"
                + (", and more would not help" if exhausted else ". Raise the tolerance or the largest order")
            )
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


def _reduction(decomposition: Decomposition, method: Method, norm: Norm, order: int) -> Reduction:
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
    system = _as_system(given)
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
