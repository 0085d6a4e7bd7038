"""Model reduction to an order or a tolerance, by any of three methods."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError, StreamflowWarning, suggest
from streamflow.lti.balancing.square_roots import Unstable, block_poles, looks_continuous, schur_system
from streamflow.lti.continuous import ContinuousSystem
from streamflow.lti.conversion import SystemLike, as_model, model_or_continuous
from streamflow.lti.conversion.objects import as_continuous
from streamflow.lti.conversion.polynomials import without_companion
from streamflow.lti.interconnection import in_parallel
from streamflow.lti.reduction import norms
from streamflow.lti.reduction.continuous import ContinuousDecomposition
from streamflow.lti.reduction.decomposition import Decomposition
from streamflow.lti.reduction.hankel_svd import hankel_svd
from streamflow.lti.reduction.order_search import (
    FIRST_ORDER,
    MAX_STATES,
    Reduction,
    ToleranceNotMet,
    at_target,
    check_count,
    check_target,
)
from streamflow.lti.reduction.truncation import numerical_degree
from streamflow.lti.reduction.unstable import MARGINS, stable_and_rest
from streamflow.lti.systems import Fir, StateSpace, System

__all__ = ["Reduction", "ToleranceNotMet", "hankel_singular_values", "reduce_system"]

Method = Literal["hankel", "hybrid", "balanced"]
Norm = Literal["h2", "hankel"]

_LAST_ORDER = 512  # where the search for a tolerance ends, unless told otherwise
_SEARCH_WORK = 6e9  # the numbers in a response times the order squared, which the time follows
_CHEAP_TRIAL = 2e7  # a response's states times the order squared, up to which a Hankel-norm trial takes about a second
_COSTLY_TRIALS = 3


def reduce_system(
    system: SystemLike,
    order: int | None = None,
    *,
    tolerance: float | None = None,
    method: Method = "hybrid",
    norm: Norm = "h2",
    max_order: int | None = None,
    continuous: bool | None = None,
    keep_unstable: bool = True,
) -> Reduction:
    """A model with few states, of a continuous-time system or of whatever `as_model` takes.

    Give `order` for at most that many states, or `tolerance` for a relative error of at most that much with up to
    `max_order` states: by default 512, or fewer for a response so long that they would take minutes. `norm` says how
    errors are measured: "h2" is the RMS error for white input.

    - "hankel": the optimal Hankel-norm approximation. Its Hankel error is the first singular value dropped.
    - "balanced": square-root balanced truncation.
    - "hybrid": the poles of balanced truncation, with the output matrix that makes the H2 error least.

    The unstable part of a system is kept whole and counts towards the order; without `keep_unstable` it is an error.
    `continuous` says which kind of time plain matrices, polynomials and roots are in; by default, discrete.
    Raises `InputError` for a tolerance that cannot be met.
    """
    given = model_or_continuous(system, continuous)
    source = given if isinstance(given, ContinuousSystem) else given.system
    max_order = _affordable_order(source) if max_order is None else max_order
    check_target(order, tolerance, max_order)
    for name, value, known in (("method", method, get_args(Method)), ("norm", norm, get_args(Norm))):
        if value not in known:
            raise InputError(f"there is no {name} '{value}'. {suggest(value, known)}")
    stable, rest = _parts(source, keep_unstable, ask=continuous is None)
    if rest.order > (allowed := max_order if order is None else order):
        raise InputError(f"the system has {rest.order} unstable state(s), which must be kept: {allowed} are too few")

    def whole(part: Reduction) -> Reduction:
        made = in_parallel([part.system, rest]) if rest.order else part.system
        if isinstance(given, ContinuousSystem):
            return replace(part, system=as_continuous(made), unstable_order=rest.order)
        return replace(part, system=made, unstable_order=rest.order, model=replace(given, system=made))

    reduced: Callable[..., Reduction] = _continuous if isinstance(given, ContinuousSystem) else _discrete
    try:
        return whole(reduced(stable, method, norm, order and order - rest.order, tolerance, max_order - rest.order))
    except ToleranceNotMet as error:
        error.best = whole(error.best)
        raise


def _parts(source: System | ContinuousSystem, keep_unstable: bool, ask: bool) -> tuple[System, StateSpace]:
    """The stable part, prepared if it is discrete-time, and the rest."""
    if isinstance(source, ContinuousSystem):
        _check_size(source.matrices)
        stable, rest = stable_and_rest(source.matrices, continuous=True)
        if rest.order and not keep_unstable:
            raise Unstable(f"the system is unstable: a pole has real part {rest.poles().real.max():.6g}")
        return stable, rest
    with suppress(*[Unstable] if keep_unstable else []):
        whole = prepared(source)
        if isinstance(whole, Fir) or not keep_unstable or np.all(np.abs(block_poles(whole.a)) < 1 - MARGINS[0]):
            return whole, Fir(np.zeros((1, whole.outputs, whole.inputs))).to_state_space()
    matrices = without_companion(source.to_state_space())
    if ask and looks_continuous(matrices.poles()):
        raise InputError(
            "the system is unstable in discrete time, and with no pole in the right half plane it looks "
            "continuous-time: say which it is, with continuous=True or continuous=False"
        )
    stable, rest = stable_and_rest(matrices)
    return schur_system(stable), rest


def _discrete(
    source: System, method: Method, norm: Norm, order: int | None, tolerance: float | None, max_order: int
) -> Reduction:
    decomposition = Decomposition(source)
    if method == "hankel" and tolerance is not None and decomposition.is_long:
        result = _long_hankel_search(decomposition, norm, tolerance, max_order)
    else:
        result = at_target(partial(_reduction, decomposition, method, norm), order, tolerance, max_order)
    if excess := decomposition.excess.get(result.order):
        warnings.warn(
            f"the Hankel error is {excess:.1%} above the optimum: this response is too long and rich to do better",
            StreamflowWarning,
            stacklevel=3,
        )
    return result


def _continuous(
    source: StateSpace, method: Method, norm: Norm, order: int | None, tolerance: float | None, max_order: int
) -> Reduction:
    decomposition = ContinuousDecomposition(source)
    values = frozen_array(decomposition.values, "the Hankel singular values")

    def at(states: int) -> Reduction:
        model = getattr(decomposition, method)(int(states))
        bound = None if method == "hybrid" else 2 * float(values[model.order :].sum())
        error = decomposition.relative_error(model, norm)
        return Reduction(StateSpace(model.a, model.b, model.c, source.d), values, error, bound)

    return at_target(at, order, tolerance, max_order)


def hankel_singular_values(system: SystemLike, count: int | None = None, *, continuous: bool | None = None) -> Array:
    """The Hankel singular values of a stable system, falling: all, or the first `count`. A bulk delay is left out.

    Give `count` for a long response; its Hankel matrix is then never formed.
    """
    if count is not None:
        check_count("count", count)
    given = model_or_continuous(system, continuous)
    if isinstance(given, ContinuousSystem):
        stable = _parts(given, keep_unstable=False, ask=False)[0]
        return ContinuousDecomposition(stable.to_state_space()).values[:count]
    source = prepared(given)
    if isinstance(source, Fir):
        return hankel_svd(source.taps, source.order if count is None else count, accuracy=1e-6)[0]
    return norms.hankel_values(source)[:count]


def _affordable_order(system: System | ContinuousSystem) -> int:
    size = system.taps.size if isinstance(system, Fir) else 0
    return min(_LAST_ORDER, max(FIRST_ORDER, int(math.sqrt(_SEARCH_WORK / max(size, 1)))))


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
    order = min(FIRST_ORDER, max_order)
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
        size, error = decomposition.h2_norm(), decomposition.h2_distance(model)
    else:
        size, error = values.max(initial=0), norms.hankel_distance(source, model)
    bound = 2 * float(values[model.order :].sum()) if method != "hybrid" and decomposition.complete else None
    return Reduction(model, values, float(error / size) if size else 0.0, bound)


def prepared(given: SystemLike) -> System:
    """A response without its trailing zeros, or a stable state-space system in lower Schur form. No bulk delay."""
    system = given if isinstance(given, StateSpace | Fir) else as_model(given).system
    _check_size(system)
    if isinstance(system, Fir):
        return Fir(system.taps[: 1 + np.flatnonzero(system.taps.any(axis=(1, 2))).max(initial=0)])
    return schur_system(without_companion(system))


def _check_size(system: System) -> None:
    if not (system.inputs and system.outputs):
        raise InputError("the system has no inputs or no outputs")
    if isinstance(system, StateSpace) and system.order > MAX_STATES:
        raise InputError(f"the system has {system.order} states; the limit is {MAX_STATES}. Give its response instead")
