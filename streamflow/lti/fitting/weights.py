"""Weights that keep a voice or a knock from spoiling a fit."""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.fitting.record import frame_products

_MAX_WEIGHT_STEPS = 16  # each costs two FFTs an iteration
_WEIGHT_RATIO = 8.0  # from one level of weight to the next (9 dB): wider than the swings of undisturbed noise
_SEGMENTS = 256  # in a record: in one of 12 s, each is shorter than a syllable
_SHORTEST_SEGMENT = 64  # frames, in which a power is known to about 1 dB
_TYPICAL_QUANTILE = 0.4  # of the segments' errors: undisturbed even if a voice fills half the record
_LOW_QUANTILE = 0.1  # of them: whatever a prior says, this much of the record keeps its full weight
_PRIOR_MARGIN = 2  # times the prior's error, as the notes may be new ones
_CHANGED_SHARE = 0.01  # of the frames: new weights for fewer would hardly move the fit
_REFIT_GAIN = 0.7  # of the mean residual (-1.5 dB): what new weights must bring it under to be worth a pass


def worth_refitting(weights: Array, before: Array, residual: Array) -> bool:
    """Whether these weights would take a fair part off the residual, and so be worth another pass."""
    if np.count_nonzero(weights != before) <= _CHANGED_SHARE * len(weights):
        return False
    power = frame_products(residual, residual)
    return bool(weights @ power / weights.sum() < _REFIT_GAIN * before @ power / before.sum())


def robust_weights(residual: Array, predicted: Array, usable: Array, prior: Estimate | None, tolerance: float) -> Array:
    """1 where the residual is as it mostly is, and about its inverse power where it is far larger. Few steps."""
    segment = max(_SHORTEST_SEGMENT, len(residual) // _SEGMENTS)
    starts = np.arange(0, max(1, len(residual) - segment + 1), segment)
    sizes = np.diff(starts, append=len(residual))
    error, signal = (np.add.reduceat(usable * frame_products(x, x), starts) / sizes for x in (residual, predicted))
    excess = np.maximum(error / _expected_error(error, signal, prior, tolerance), 1)
    levels = _with_few_steps(np.floor(np.log(excess) / np.log(_WEIGHT_RATIO)))
    if levels.min() == levels.max():
        return usable
    return usable * np.repeat(_WEIGHT_RATIO ** (levels.min() - levels), sizes)


def _expected_error(error: Array, signal: Array, prior: Estimate | None, tolerance: float) -> Array:
    """The power of each segment's error, were it undisturbed. It grows with the amplitude of a loud signal."""
    rising = np.argsort(error)
    cumulative = np.cumsum(np.sqrt(signal[rising]))  # silence says nothing about the error to expect under a signal

    def quantile(share: float) -> float:
        return float(error[rising[np.searchsorted(cumulative, share * cumulative[-1])]])

    negligible = tolerance * signal.mean()
    typical = quantile(_TYPICAL_QUANTILE) + negligible + 1e-300
    typical_signal = np.median(signal[error <= typical]) + 1e-300
    expected: Array = typical * np.maximum(1, signal / typical_signal) ** 0.5
    if prior is not None:  # a disturbance may fill most of the record
        known = _PRIOR_MARGIN * prior.least_error_ratio * np.maximum(signal, signal.mean()) + negligible + 1e-300
        expected = np.minimum(expected, np.maximum(known, quantile(_LOW_QUANTILE)))
    return expected


def _with_few_steps(levels: Array) -> Array:
    """Neighbours take the highest level among them, in ever larger groups."""
    group = 1
    while np.count_nonzero(np.diff(levels)) > _MAX_WEIGHT_STEPS:
        group *= 2
        levels = np.repeat(np.maximum.reduceat(levels, np.arange(0, len(levels), group)), group)[: len(levels)]
    return levels
