"""A threshold for one side of one statistic, calibrated from the peaks of its own past.

The threshold clears the highest normal peak by a margin, and lies at least where a tail through the highest peaks
expects one crossing in the wanted number of rows. That is the method of peaks over a threshold (Coles, "An
Introduction to Statistical Modeling of Extreme Values").
"""

import math

import numpy as np

from streamflow.kernels.watching.compiling import step
from streamflow.kernels.watching.records import PEAKS, REPEATS, Record, Scales

BLOCK_ROWS = 16
"""One peak is taken from each block, so that a burst counts once."""
_LEAST_PEAKS = 3
_HELD_SHARE = 8  # a mean's blocks last an eighth of its history
_FEWEST_BLOCKS = 16  # in the memory
_HEAVIEST = 0.5  # the largest tail index believed of eight peaks: that of a variance just infinite


@step
def restart(tail: Record) -> None:
    tail.rows = tail.learned = tail.crossings = tail.side = tail.calm_rows = 0.0
    tail.mean = tail.deviation = tail.held_mean = tail.held_deviation = tail.centre = tail.spread = 0.0
    tail.threshold = tail.record = np.inf
    tail.block_end = BLOCK_ROWS
    tail.block_peak = tail.held_peak = -np.inf
    tail.excursion_peak = np.nan
    for k in range(PEAKS):
        tail.peaks[k] = -np.inf
    for k in range(REPEATS):
        tail.outliers[k] = -np.inf


@step
def _keep(peaks: Record, rows: Record, peak: float, row: float, memory_rows: float) -> int:
    """Put a peak in its place in a falling list, and drop those that are too old. Returns the list's length."""
    count = 0
    for k in range(len(peaks)):
        if peaks[k] > -np.inf and row - rows[k] <= memory_rows:
            peaks[count], rows[count] = peaks[k], rows[k]
            count += 1
    for k in range(count, len(peaks)):
        peaks[k] = -np.inf
    if peak <= peaks[-1]:
        return count
    place = min(count, len(peaks) - 1)
    while place and peaks[place - 1] < peak:
        peaks[place], rows[place] = peaks[place - 1], rows[place - 1]
        place -= 1
    peaks[place], rows[place] = peak, row
    return min(count + 1, len(peaks))


@step
def _return_level(tail: Record, count: int, scales: Scales) -> float:
    """What the peaks pass once in `period_rows`: the higher of an exponential tail's level and a Pareto tail's."""
    lowest, origin = tail.peaks[count - 1], tail.centre - tail.spread
    rarity = scales.period_rows * count / min(tail.rows, scales.memory_rows)
    scale = index = 0.0
    for k in range(count - 1):
        scale += (tail.peaks[k] - lowest) / (count - 1)
        if lowest > origin:
            index += math.log((tail.peaks[k] - origin) / (lowest - origin)) / (count - 1)  # Hill's estimator
    return max(lowest + scale * math.log(rarity), origin + (lowest - origin) * rarity ** min(index, _HEAVIEST))


@step
def _calibrate(tail: Record, peak: float, scales: Scales) -> None:
    """Take in a normal peak, and set the threshold."""
    count = _keep(tail.peaks, tail.peak_rows, peak, tail.rows, scales.memory_rows)
    if count >= _LEAST_PEAKS:
        tail.record = max(tail.peaks[0], tail.outliers[REPEATS - 1])
        margin = scales.margin + scales.early_margin / (1 + tail.crossings)
        tail.threshold = max(_return_level(tail, count, scales), tail.record + margin * tail.spread)


@step
def end_block(tail: Record, delayed: bool, scales: Scales) -> None:
    """A `delayed` tail learns each block only after the next, or its threshold would retreat before a slow drift."""
    peak, length = tail.block_peak, float(BLOCK_ROWS)
    tail.centre, tail.spread = tail.mean, tail.deviation
    if delayed:
        peak, tail.held_peak = tail.held_peak, peak
        tail.centre, tail.held_mean = tail.held_mean, tail.mean
        tail.spread, tail.held_deviation = tail.held_deviation, tail.deviation
        length = max(length, min(tail.rows / _HELD_SHARE, scales.memory_rows / _FEWEST_BLOCKS))
    tail.block_peak, tail.block_end = -np.inf, tail.rows + length
    _keep(tail.outliers, tail.outlier_rows, -np.inf, tail.rows, scales.memory_rows)
    _calibrate(tail, peak, scales)


@step
def learn(tail: Record, value: float, memory_rows: float) -> None:
    """Take in a value that is under the threshold."""
    tail.learned += 1
    weight = 1 / min(tail.learned, memory_rows)
    tail.mean += weight * (value - tail.mean)
    tail.deviation += weight * (abs(value - tail.mean) - tail.deviation)
    tail.block_peak = max(tail.block_peak, value)
    side = 1.0 if value >= tail.mean else -1.0
    tail.crossings += side != tail.side
    tail.side = side


@step
def extend_excursion(tail: Record, value: float) -> None:
    """Take in a value that is over the threshold."""
    if math.isnan(tail.excursion_peak):
        tail.excursion_peak, tail.first_row = value, tail.rows
    tail.excursion_peak, tail.calm_rows = max(tail.excursion_peak, value), 0.0


@step
def end_excursion(tail: Record, threshold: float, scales: Scales) -> None:
    """A peak just over the threshold belongs to the tail. One far beyond must not hide the next event of its size."""
    peak, tail.excursion_peak = tail.excursion_peak, np.nan
    if tail.first_row > scales.young_rows and peak - tail.centre > scales.outlier * (threshold - tail.centre):
        _keep(tail.outliers, tail.outlier_rows, peak, tail.rows, scales.memory_rows)
        peak = -np.inf
    _calibrate(tail, peak, scales)
