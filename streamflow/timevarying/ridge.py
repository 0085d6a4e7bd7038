"""The regularised inverse `(T* T + e I)^-1 T* = T* (T T* + e I)^-1`, by whichever factorization keeps its digits."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import StreamflowWarning
from streamflow.timevarying.diagonal import Diagonal, assemble
from streamflow.timevarying.factorization import made_causal
from streamflow.timevarying.operators import Factor, FactoredInverse
from streamflow.timevarying.ranks import ROUNDING, WARNED_ERROR, peaks
from streamflow.timevarying.realization import Realization, inner_outer_sweep, outer_sweep
from streamflow.timevarying.system import TimeVaryingSystem

Form = Callable[[Realization, Array, float], list[Factor]]

_ACCURATE = 1e-12  # a relative error at which no other form is tried
_OTHER_ROUNDING = 0.7310585786300049  # any factor but a power of two changes every rounding error
_NO_RESPONSE = 1e-14  # of the system's size: what rounding leaves of a column that depends on the others
_MAX_INNER_NUMBERS = 1 << 29  # 4 GiB


def ridge_inverse(system: TimeVaryingSystem, weights: Array, size: float, columns: Array) -> FactoredInverse:
    """The form that is most accurate for these signals. Warns if none is accurate.

    Where the weight is small enough for rounding to matter, the error is measured by solving a second time with
    everything multiplied by a constant.
    """
    first, causal = made_causal(system)
    light = FactoredInverse(first + _by_rows(causal, weights, size))
    bound = ROUNDING * size**2 / weights.min()
    if bound <= _ACCURATE:
        return light
    other_first, other = made_causal(system * _OTHER_ROUNDING)
    other_terms = weights * _OTHER_ROUNDING**2, size * _OTHER_ROUNDING

    def error_of(inverse: FactoredInverse, form: Form) -> float:
        solution = inverse @ columns
        again = FactoredInverse(other_first + form(other, *other_terms)) @ (columns * _OTHER_ROUNDING)
        least = np.maximum(peaks(columns) / size * ROUNDING / _ACCURATE, 1e-300)  # for a solution that is zero
        return float(np.nan_to_num(peaks(solution - again) / np.maximum(peaks(solution), least), nan=1).max(initial=0))

    best, error = light, error_of(light, _by_rows)
    fits = np.sum(np.square(causal.orders[1:] + causal.d.rows + causal.d.columns, dtype=float)) <= _MAX_INNER_NUMBERS
    for form in (_by_columns, _by_independent_rows) if fits else ():
        if error <= _ACCURATE:
            break
        inverse = FactoredInverse(first + form(causal, weights, size))
        if (found := error_of(inverse, form)) < error:
            best, error = inverse, found
    if error > WARNED_ERROR:
        message = f"rounding may change the result by {error:.0e} of its size: use a larger regularization, or none"
        warnings.warn(message, StreamflowWarning, stacklevel=4)
    return best


def stacked_factors(causal: Realization, penalty: float) -> tuple[Realization, Realization]:
    """(W, R) with `T = W R`, from the inner-outer factorization of [T; penalty I]."""
    direct = Diagonal.scalars(penalty, causal.d.columns)
    inner, outer, _, _ = inner_outer_sweep(_with_direct_outputs(causal, direct), 0.0)
    return replace(inner, c=inner.c.corner(causal.d.rows), d=inner.d.corner(causal.d.rows)), outer


def _by_rows(causal: Realization, weights: Array, _: float) -> list[Factor]:
    """T* To^-* To^-1, where To is the outer factor of [T, sqrt(e)]. The inner factor, far larger, is not needed.

    What T cannot reach of a signal is amplified by 1 / e, and T* must cancel it again.
    """
    noise = Diagonal.scalars(np.sqrt(weights), causal.d.rows)
    outer = outer_sweep(_with_direct_outputs(causal.adjoint(), noise), 0.0)
    whiten = Factor(outer, _pivot_inverse(outer))
    return [whiten.adjoint(), whiten, Factor(causal.adjoint())]


def _by_columns(causal: Realization, weights: Array, _: float) -> list[Factor]:
    """R^-1 W*: least squares by QR, which is accurate if the columns are independent, however they are scaled."""
    first, even = _evenly_weighted(causal, weights)
    top, outer = stacked_factors(even, float(np.sqrt(weights.min())))
    return [*first, Factor(top.adjoint()), Factor(outer, _pivot_inverse(outer))]


def _by_independent_rows(causal: Realization, weights: Array, size: float) -> list[Factor]:
    """With T = U To, the inverse of To after U*, which drops what T cannot reach before it is amplified."""
    first, even = _evenly_weighted(causal, weights)
    floor = min(_NO_RESPONSE * size, float(np.sqrt(_ACCURATE * weights.min())))
    inner, outer, _, _ = inner_outer_sweep(even, floor)
    return [*first, Factor(inner.adjoint()), *_by_rows(outer, weights.min(), size)]


def _pivot_inverse(outer: Realization) -> Diagonal:
    """The regularization keeps every pivot from zero, so none is refused for being small beside another."""
    return outer.d.inverse(0.0)


def _evenly_weighted(causal: Realization, weights: Array) -> tuple[list[Factor], Realization]:
    """Scale the outputs of each step so that the least weight serves for all."""
    if not weights.ndim:
        return [], causal
    shrink = Diagonal.scalars(np.sqrt(weights.min() / weights), causal.d.rows)
    return [Factor(Realization.static(shrink))], replace(causal, c=shrink @ causal.c, d=shrink @ causal.d)


def _with_direct_outputs(part: Realization, direct: Diagonal) -> Realization:
    c = assemble([[part.c], [Diagonal.null(direct.rows, part.c.columns)]])
    return replace(part, c=c, d=assemble([[part.d], [direct]]))
