"""Weights that keep a voice or a knock from spoiling a fit."""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.fitting.knowledge import Estimate

_MAX_WEIGHT_STEPS = 16  # each costs two FFTs an iteration


def worth_refitting(weights: Array, before: Array, residual: Array) -> bool:
    """Whether these weights would take a fair part off the residual, and so be worth another pass."""
    power = np.einsum("to,to->t", residual, residual)
    changed = np.mean(weights != before) > 0.01
    return bool(changed and weights @ power / weights.sum() < 0.7 * before @ power / before.sum())


def robust_weights(residual: Array, predicted: Array, usable: Array, prior: Estimate | None, tolerance: float) -> Array:
    """1 where the residual is as it mostly is, and about its inverse power where it is far larger. Few steps."""
    piece = max(64, len(residual) // 256)
    starts = np.arange(0, max(1, len(residual) - piece + 1), piece)
    sizes = np.diff(starts, append=len(residual))
    error, signal = (np.add.reduceat(usable * np.sum(x**2, axis=1), starts) / sizes for x in (residual, predicted))
    rising = np.argsort(error)
    votes = np.cumsum(np.sqrt(signal[rising]))  # silence says nothing about the error to expect under a signal
    typical = error[rising[np.searchsorted(votes, 0.4 * votes[-1])]] + tolerance * signal.mean() + 1e-300
    expected = typical * np.maximum(1, signal / (np.median(signal[error <= typical]) + 1e-300)) ** 0.5
    if prior is not None:  # a disturbance may fill most of the record
        known = 2 * prior.floor * np.maximum(signal, signal.mean()) + tolerance * signal.mean() + 1e-300
        expected = np.minimum(expected, np.maximum(known, error[rising[np.searchsorted(votes, 0.1 * votes[-1])]]))
    levels = np.floor(np.log(np.maximum(error / expected, 1)) / np.log(8))
    pool = 1
    while np.count_nonzero(np.diff(levels)) > _MAX_WEIGHT_STEPS:
        pool *= 2
        levels = np.repeat(np.maximum.reduceat(levels, np.arange(0, len(levels), pool)), pool)[: len(levels)]
    return usable * np.repeat(8.0 ** (levels.min() - levels), sizes)
