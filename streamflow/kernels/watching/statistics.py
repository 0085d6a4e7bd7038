"""The statistics of a signal that are watched: its level, its departure from the daily profile, and its noise."""

import math

import numpy as np

from streamflow.kernels.watching import tails as tail_of
from streamflow.kernels.watching.compiling import step
from streamflow.kernels.watching.records import SPANS, STATISTICS, Kind, Record, Records, Statistic

_RECENT = 2 / 9  # the weight of a mean over 8 rows
_NOISE_ROWS = 512.0
_NOISE_CLIP = 3.0  # mean changes, which hardly touches Gaussian noise and leaves out spikes
_TINY = 1e-300  # marks that there has been a change, without saying how large the noise is
_GLITCH = 100.0  # times the usual variation: a lone reading so far out is an error code, and stays out of the means
_REAL_CYCLE = 0.7  # the profile must leave less than this share of the level's spread: half its variance


@step
def restart(sensor: Record, tails: Records) -> None:
    sensor.samples = sensor.residuals = sensor.dwell = sensor.burst_peak = 0.0
    sensor.noise = sensor.roughness = sensor.recent_roughness = sensor.unchanged = sensor.resolution = 0.0
    sensor.recent_residual = sensor.last_residual = sensor.residual_before = 0.0
    sensor.passed_sample = sensor.jumped_sample = -np.inf
    for k in range(STATISTICS):
        sensor.statistics[k] = 0.0
        for side in range(2):
            tail_of.restart(tails[k, side])


@step
def has_cycle(tails: Records) -> bool:
    level, residual = tails[Statistic.LEVEL, 0], tails[Statistic.RESIDUAL, 0]
    return residual.threshold < np.inf and residual.spread < _REAL_CYCLE * level.spread


@step
def _note_change(sensor: Record, value: float, rounding: float) -> None:
    """Learn the size of the noise, and the sensor's resolution: its smallest step.

    The first change of all may be a step or an event. It is taken for a step if it is at most 1, but for 0 against 1.
    """
    change = abs(value - sensor.previous)
    moved = change > rounding
    switched = change == 1 and value + sensor.previous == 1
    may_be_step = sensor.noise > 0 or (change <= 1 and not switched)
    if moved and may_be_step and (change < sensor.resolution or not sensor.resolution):
        sensor.resolution = change
    if sensor.kind == Kind.NONE or not sensor.noise:
        if sensor.noise and sensor.samples > 3:
            change = min(change, _NOISE_CLIP * sensor.noise + max(sensor.resolution, rounding))
        elif not may_be_step:
            change = min(change, rounding + _TINY)
        weight = 1 / min(sensor.samples, _NOISE_ROWS)
        sensor.noise += weight * (change * moved - sensor.noise)
        sensor.unchanged += weight * ((not moved) - sensor.unchanged)


@step
def _without_glitch(value: float, previous: float, before_previous: float, reach: float) -> float:
    """The value, or the median of the three if it is further than `reach` from that."""
    median = max(min(value, previous), min(max(value, previous), before_previous))
    return median if abs(value - median) > reach else value


@step
def _update_mean(sensor: Record, tails: Records, statistic: int, value: float, recent: float, count: float) -> None:
    """An exponential mean. Far outside its thresholds it follows `recent` home, so that a large event ends on time."""
    mean, high, low = sensor.statistics[statistic], tails[statistic, 0], tails[statistic, 1]
    mean += (value - mean) * max(1 / count, 2 / (SPANS[statistic] + 1))
    far_above = mean - high.centre > 2 * (high.threshold - high.centre) and recent < high.threshold
    far_below = -mean - low.centre > 2 * (low.threshold - low.centre) and -recent < low.threshold
    sensor.statistics[statistic] = mean + _RECENT * (recent - mean) if far_above or far_below else mean


@step
def _update_noise(sensor: Record, steady: float, rounding: float) -> None:
    change, sensor.steady = abs(steady - sensor.steady), steady
    sensor.roughness += (change - sensor.roughness) * max(1 / sensor.samples, 2 / (SPANS[Statistic.NOISE] + 1))
    sensor.recent_roughness += _RECENT * (change - sensor.recent_roughness)
    floor = max(sensor.resolution / 2, rounding)  # what rounding to the resolution hides
    sensor.statistics[Statistic.NOISE] = math.log(sensor.roughness + floor) if sensor.resolution else np.nan


@step
def update(sensor: Record, tails: Records, value: float, rounding: float) -> None:
    """Take in a sample. Changes under `rounding` are the arithmetic's, not the sensor's."""
    if not sensor.samples:
        sensor.previous = sensor.before_previous = sensor.recent = sensor.steady = value
    sensor.samples += 1
    _note_change(sensor, value, rounding)
    sensor.statistics[Statistic.READING] = value
    sensor.statistics[Statistic.JUMP] = value - sensor.recent

    level = tails[Statistic.LEVEL, 0]
    reach = _GLITCH * (sensor.noise + sensor.resolution + level.spread)
    steady = _without_glitch(value, sensor.previous, sensor.before_previous, reach)
    sensor.before_previous, sensor.previous = sensor.previous, value
    sensor.recent += _RECENT * (steady - sensor.recent)
    for statistic in (Statistic.LEVEL, Statistic.SLOW_LEVEL):
        _update_mean(sensor, tails, statistic, steady, sensor.recent, sensor.samples)

    if not math.isnan(sensor.usual):
        sensor.residuals += 1
        residual = _without_glitch(value - sensor.usual, sensor.last_residual, sensor.residual_before, reach)
        sensor.residual_before, sensor.last_residual = sensor.last_residual, value - sensor.usual
        sensor.recent_residual += _RECENT * (residual - sensor.recent_residual)
        for statistic in (Statistic.RESIDUAL, Statistic.SLOW_RESIDUAL):
            _update_mean(sensor, tails, statistic, residual, sensor.recent_residual, sensor.residuals)

    _update_noise(sensor, steady, rounding)
    side = 1.0 if value > level.mean else -1.0
    sensor.dwell = sensor.dwell + side if sensor.dwell * side > 0 else side
    sensor.statistics[Statistic.DWELL] = sensor.dwell
