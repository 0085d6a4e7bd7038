"""Least squares and the Moore-Penrose inverse, in time linear in the number of steps."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.timevarying.factorization import made_causal
from streamflow.timevarying.operators import FactoredInverse, checked_signal
from streamflow.timevarying.ranks import (
    RANK_TOLERANCE,
    checked_tolerance,
    decided_inverse,
    gain_of,
    noise,
    norm_estimate,
    size_estimate,
)
from streamflow.timevarying.realization import inner_outer_sweep
from streamflow.timevarying.ridge import ridge_inverse
from streamflow.timevarying.sparse import as_time_varying
from streamflow.timevarying.system import TimeVaryingSystem
from streamflow.timevarying.truncation import truncated_inverse

_LEAST_TOLERANCE = 1e-14  # under this, singular values are rounding
_DROPPED = 1e-13  # of the system's size: the largest response that one step may take for none
_HARMLESS = 1e-7  # what is dropped, over the least singular value that is kept
_MARGIN = 2.0  # for the estimates of two norms, both from below


def pseudo_inverse(
    system: TimeVaryingSystem, regularization: ArrayLike = 0.0, tolerance: float = RANK_TOLERANCE
) -> FactoredInverse:
    """The Moore-Penrose inverse `V* R^-1 U* Q` of `T = Q* U R V`, kept as factors.

    `tolerance` is relative: singular values under that share of the largest count as zero, as in `numpy.linalg.pinv`.
    If some lie within a factor of about two of that cut, they are only partly inverted, with a StreamflowWarning.

    With a positive `regularization` e the result is `T* (T T* + e I)^-1` instead, which needs no decision and whose
    gain is at most `1 / (2 sqrt(e))`. For a causal system e may be one number a step: the variance of the noise on
    that step's outputs, over the variance of the input. There is a warning if e is so small that rounding matters.
    """
    return _inverse_for(as_time_varying(system), None, regularization, tolerance)


def least_squares(
    system: TimeVaryingSystem, signal: ArrayLike, regularization: ArrayLike = 0.0, tolerance: float = RANK_TOLERANCE
) -> Array:
    """The shortest u that minimises `|T u - signal|^2 + regularization |u|^2`. See `pseudo_inverse`."""
    system = as_time_varying(system)
    signal = checked_signal(signal, system.shape[0], "outputs")
    return _inverse_for(system, signal if signal.ndim == 2 else signal[:, None], regularization, tolerance) @ signal


def _inverse_for(
    system: TimeVaryingSystem, columns: Array | None, regularization: ArrayLike, tolerance: float
) -> FactoredInverse:
    """An inverse that is accurate for these signals, or for any."""
    size, tolerance = size_estimate(system), max(checked_tolerance(tolerance), _LEAST_TOLERANCE)
    weights = _checked_weights(regularization, system)
    if weights.any():
        return ridge_inverse(system, weights, size, noise(system.shape[0]) if columns is None else columns)
    first, causal = made_causal(system)
    floor = min(tolerance, _DROPPED) * size
    inverse = decided_inverse(first, inner_outer_sweep(causal, floor))
    if inverse is not None and not inverse.rank:
        return inverse
    # Steps can all look regular in a matrix that is singular as a whole, and rounding can grow until it passes for a
    # response. Either shows as a gain that the tolerance does not allow.
    limit = 1 / (_MARGIN * tolerance * norm_estimate(system, 4))
    if inverse is not None and inverse.rank != min(system.shape):
        limit = min(limit, _HARMLESS / floor)
    if inverse is not None and gain_of(inverse, limit) <= limit:
        return inverse
    inverse, has_gap = truncated_inverse(first, causal, tolerance * norm_estimate(system, 16))
    if not has_gap:
        message = (
            f"the system has singular values near the tolerance, {tolerance:g} of the largest, so they fade out "
            "there and are not cut off: give another tolerance, or a regularization"
        )
        warnings.warn(message, StreamflowWarning, stacklevel=3)
    return inverse


def _checked_weights(regularization: ArrayLike, system: TimeVaryingSystem) -> Array:
    weights = frozen_array(regularization, "the regularization")
    if np.iscomplexobj(weights) or weights.shape not in ((), (system.steps,)) or (weights.any() and weights.min() <= 0):
        raise InputError(
            f"the regularization must be zero, a positive number, or {system.steps} positive numbers, one a step"
        )
    if weights.ndim and weights.any() and not system.is_causal:
        raise InputError("a regularization for each step needs a causal system")
    return weights
