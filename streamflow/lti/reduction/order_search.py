"""The result of a reduction, and the search for the order that meets a tolerance."""

import itertools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.continuous import ContinuousSystem
from streamflow.lti.reduction.truncation import numerical_degree
from streamflow.lti.systems import StateSpace

MAX_STATES = 4096
FIRST_ORDER = 16  # where the search for a tolerance starts
_INTERPOLATIONS = 5

S = TypeVar("S", StateSpace, ContinuousSystem)


@dataclass(frozen=True, eq=False)
class Reduction(Generic[S]):
    """A reduced model, and how good it is. Of an unstable system, the three figures are those of its stable part."""

    system: S
    """With the original's `d`, and real if that is. Stable and discrete-time, it is in TIB coordinates."""
    hankel_values: Array
    """The original's, falling: all of them for state space, and at least to the first one dropped for an FIR."""
    error: float
    """Relative: the norm of the difference over the norm of the original, measured on the model returned."""
    peak_bound: float | None
    """Absolute: twice the sum of the dropped values, which the difference of the frequency responses never exceeds.

    None for the hybrid method, which has no such theorem, and where some of the values were not computed.
    """
    unstable_order: int = 0
    """How many of the states, the last ones, are the original's unstable part."""
    model: ChannelModel | None = None
    """`system` with the original's bulk delay, rate, offsets and names. None in continuous time."""

    @property
    def order(self) -> int:
        return self.system.order


class ToleranceNotMet(InputError):
    """The search ended short of the tolerance, at `best`."""

    best: Reduction


def check_target(order: int | None, tolerance: float | None, max_order: int) -> None:
    if (order is None) == (tolerance is None):
        raise InputError("give an order or a tolerance" + (", not both" if order is not None else ""))
    check_count("max_order", max_order)
    if order is not None:
        check_count("the order", order)
    elif not (isinstance(tolerance, numbers.Real) and 0 < tolerance < math.inf):
        raise InputError(f"the tolerance must be a number above zero, such as 0.01; got {tolerance}")


def at_target(at: Callable[[int], Reduction], order: int | None, tolerance: float | None, max_order: int) -> Reduction:
    """The reduction of that order, or one that meets the tolerance where a state fewer does not."""
    if tolerance is None:
        return at(order or 0)
    failed, failed_error, order = -1, math.inf, min(FIRST_ORDER, max_order)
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


def check_count(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not 0 <= int(value) <= MAX_STATES:
        raise InputError(f"{name} must be a whole number from 0 to {MAX_STATES}; got {value}")
