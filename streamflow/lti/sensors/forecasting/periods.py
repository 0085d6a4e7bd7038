"""The period of a signal, from the lags at which it is most like itself.

The measure is the normalised difference function of de Cheveigne and Kawahara, "YIN, a fundamental frequency estimator
for speech and music". It is near 1 for noise, over 1 for a drift, and near 0 at a period.
"""

from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.sensors.records import is_known

SHORTEST_LAG = 12
"""A shorter period is reported as its first multiple from here on."""
_PERIODS_SEEN = 2.2  # in the record, at least: a repeat, and room to see the dip at its lag
_LIKENESS = 0.75  # the normalised difference at a period is below this
_CHANCE = 4.0  # over the root of the length: how far below 1 noise brings the least difference
_AS_GOOD = 0.2  # of the depth of the deepest dip: a fraction of its lag that is shallower by less is the period
_STRAIGHT = 1e-3  # of the range: a series that lies this near to a line has no period
_LEAST_PAIRS = 8  # of known values at one lag; a lag with no more counts as uncorrelated
_GLITCHES = 2  # so many of the highest and of the lowest values are clipped


class Period(NamedTuple):
    rows: float
    measured_over: float
    """The multiple of the period at which it was measured, in rows. The longer, the more exact."""


def find_period(values: Array, smoothing: float = 0.0) -> Period | None:
    """The period of a series with NaN where missing, or None. It needs a little over two periods.

    `smoothing` is the width in rows of a Gaussian low-pass. Means of blocks need it, since their edges alias.
    """
    known = is_known(values)
    longest = int(len(values) / _PERIODS_SEEN)
    if longest <= SHORTEST_LAG + 2 or np.count_nonzero(known) < len(values) / 2:
        return None
    difference = _difference(values, known, longest + longest // 8 + 2, smoothing)
    running_mean = np.cumsum(difference) / np.maximum(np.arange(len(difference)), 1)
    normalised = np.divide(difference, running_mean, out=np.ones(len(difference)), where=running_mean > 0)
    deepest = SHORTEST_LAG + int(np.argmin(normalised[SHORTEST_LAG : longest + 1]))
    depth = 1 - normalised[deepest]
    if depth < max(1 - _LIKENESS, _CHANCE * np.sqrt((1 + 3 * smoothing) / len(values))):
        return None

    lags = np.arange(len(normalised))
    period = float(deepest)
    for parts in range(deepest // SHORTEST_LAG, 1, -1):
        multiples = np.arange(1, parts) * deepest / parts
        if 1 - np.interp(multiples, lags, normalised).mean() > (1 - _AS_GOOD) * depth:
            period = deepest / parts
            break
    lag = _bottom(difference, deepest, period)
    if lag is None:
        return None
    count = round(deepest / period)
    furthest = _bottom(difference, round(int(longest / period) * lag / count), period)
    if furthest and 1 - normalised[round(furthest)] > (1 - _AS_GOOD) * depth:
        lag, count = furthest, int(longest / period)
    return Period(lag / count, lag)


def _without_glitches(values: Array) -> Array:
    ordered = np.sort(values)
    return np.clip(values, ordered[_GLITCHES], ordered[-1 - _GLITCHES])


def _difference(values: Array, known: Array, lags: int, smoothing: float) -> Array:
    """The variance of `x[t] - x[t + lag]` over the known pairs, for the series without its trend and glitches."""
    rows, clipped = np.flatnonzero(known), _without_glitches(values[known])
    clipped = (clipped - clipped[0]) / (np.ptp(clipped) or 1.0)
    centred = rows - rows.mean()
    clipped = _without_glitches(clipped - clipped.mean() - centred * (centred @ clipped) / (centred @ centred))
    if np.ptp(clipped) < _STRAIGHT:
        return np.zeros(lags)
    x = np.zeros(len(values))
    x[rows] = clipped
    if smoothing:
        bell = np.exp(-0.5 * (np.arange(-int(4 * smoothing), int(4 * smoothing) + 1) / smoothing) ** 2)
        x = np.convolve(x, bell, "valid") / np.maximum(np.convolve(known, bell, "valid"), 1e-9)
        known = known[len(bell) // 2 : len(bell) // 2 + len(x)]
        x *= known
    size = 1 << (len(x) + lags).bit_length()
    plain, squares, mask = np.fft.rfft([x, x * x, known], size)
    spectra = [2j * (plain * mask.conj()).imag, 2 * (squares * mask.conj()).real - 2 * abs(plain) ** 2, abs(mask) ** 2]
    sums, sums_of_squares, pairs = np.fft.irfft(spectra, size)[:, :lags]
    variance = sums_of_squares / np.maximum(pairs, 1) - (sums / np.maximum(pairs, 1)) ** 2
    return np.where(pairs > _LEAST_PAIRS, np.maximum(variance, 0), 2 * np.mean(clipped**2))


def _bottom(difference: Array, near: int, period: float) -> float | None:
    """The lag, with its fraction, at the bottom of the dip near this one. None if it is a slope and no dip."""
    reach = max(1, int(period / 16))
    first = max(near - reach, 1)
    lowest = first + int(np.argmin(difference[first : near + reach + 1]))
    if lowest + reach >= len(difference):
        return None
    offsets = np.arange(-reach, reach + 1)
    around = difference[lowest + offsets]
    if min(around[reach - 1], around[reach + 1]) > 1.25 * around[reach]:  # a sharp dip: noise does not matter
        offsets, around = offsets[reach - 1 : reach + 2], around[reach - 1 : reach + 2]
    curvature, slope, _ = np.polyfit(offsets, around, 2)
    return lowest - slope / (2 * curvature) if curvature > 0 and abs(slope) <= 2 * curvature * offsets[-1] else None
