"""Which statistics pass their thresholds. A set of tails is an integer: bit 2 k is the upper tail of statistic k, and
the next bit is its lower tail."""

import math

from streamflow.kernels.watching import tails as tail_of
from streamflow.kernels.watching.compiling import step
from streamflow.kernels.watching.records import DAY_S, SPANS, STATISTICS, Kind, Record, Records, Scales, Statistic
from streamflow.kernels.watching.statistics import has_cycle

_SIGMA_A_CHANGE = 0.9  # a Gaussian's standard deviation, over the clipped mean change between its samples
_WHITE_GAINS = (1.0, 1.06, 0.25, 0.125, 0.3, 0.15, 0.12, 0.0)
"""Each statistic's standard deviation in white noise of unit variance. That of the noise's logarithm has no unit."""
_NOISE_FACTORS = (math.log(1.25), math.log(2.0))  # beyond the noisiest and the quietest so far: less goes unnoticed
_LEAST_DWELL = 24.0  # rows on one side of the mean, which white noise does once in ten million
_DWELL_FACTOR = 2.0  # times the longest so far: a whole swing is missing
_LEAST_JUMP = 0.5  # mean deviations of the level: less is lost in what the signal does anyway
_FIRST_DAYS_S = 3 * DAY_S  # the fewest with a median
_CALM_ROWS = 8  # under the threshold, and an excursion is over; a slow mean needs half its span
_PLANT_CALM_ROWS = 48  # a changed plant shows only while its inputs move


@step
def _threshold(sensor: Record, tails: Records, statistic: int, side: int, sigmas: float, rounding: float) -> float:
    """The calibrated threshold, or further out if white noise or one step of a coarse sensor could pass that."""
    tail, white = tails[statistic, side], sigmas * _WHITE_GAINS[statistic]
    if statistic == Statistic.NOISE:
        return max(tail.threshold, tail.centre + white, tail.record + _NOISE_FACTORS[side])
    if statistic == Statistic.DWELL:
        return max(tail.threshold, _LEAST_DWELL, _DWELL_FACTOR * tail.record)
    steps = 1.01 if SPANS[statistic] == 1 else sensor.unchanged**2  # noise lets a mean resolve less than a step
    if Statistic.RESIDUAL <= statistic <= Statistic.SLOW_RESIDUAL and sensor.switches and has_cycle(tails):
        steps /= 4  # a state that is on or off can never be more than one step from its timetable
    by_noise = tail.centre + white * _SIGMA_A_CHANGE * sensor.noise
    threshold = max(tail.threshold, by_noise, tail.record + steps * sensor.resolution + rounding)
    if statistic == Statistic.JUMP:
        return max(threshold, tail.centre + _LEAST_JUMP * tails[Statistic.LEVEL, 0].spread)
    return threshold


@step
def _is_ready(sensor: Record, tail: Record, statistic: int, side: int, scales: Scales) -> bool:
    """A timetable takes a few days to show, and so does how quiet the nights are."""
    by_day = Statistic.RESIDUAL <= statistic <= Statistic.SLOW_RESIDUAL or (statistic == Statistic.NOISE and side)
    return bool(tail.rows > scales.warm_up_rows and not (by_day and abs(sensor.now_s - sensor.first_s) < _FIRST_DAYS_S))


@step
def _is_timetabled(sensor: Record, tails: Records, statistic: int) -> bool:
    """Whether the daily profile explains most of what a statistic of the plain readings shows."""
    left, shown = sensor.statistics[Statistic.RESIDUAL], 0.0
    if statistic == Statistic.JUMP:
        left, shown = sensor.last_residual, sensor.statistics[statistic]
    elif statistic == Statistic.READING:
        left, shown = sensor.last_residual, sensor.previous - tails[statistic, 0].centre
    elif statistic <= Statistic.SLOW_LEVEL:
        shown = sensor.statistics[statistic] - tails[statistic, 0].centre
    elif statistic == Statistic.DWELL:
        shown = tails[Statistic.LEVEL, 0].spread
    return abs(left) < abs(shown) / 2 and not math.isnan(sensor.usual) and has_cycle(tails)


@step
def _is_known(sensor: Record, statistic: int) -> bool:
    if Statistic.RESIDUAL <= statistic <= Statistic.SLOW_RESIDUAL:
        return not math.isnan(sensor.usual) and sensor.residuals >= SPANS[statistic] / 2
    return not math.isnan(sensor.statistics[statistic]) and sensor.samples >= SPANS[statistic] / 2


@step
def judge(sensor: Record, tails: Records, scales: Scales, rounding: float) -> tuple[int, int]:
    """The tails that are over their thresholds, and those that have been and are not back yet. The others learn."""
    passed = away = 0
    for k in range(STATISTICS):
        if not _is_known(sensor, k):
            continue
        for side in range(2):
            tail, value = tails[k, side], -sensor.statistics[k] if side else sensor.statistics[k]
            tail.rows += 1
            if value <= tail.centre + tail.spread:
                tail.ordinary_row, tail.ordinary_s = sensor.row, sensor.now_s
            threshold, was_away = tail.threshold, not math.isnan(tail.excursion_peak)
            if value > threshold or was_away:
                threshold = _threshold(sensor, tails, k, side, scales.sigmas, rounding)
            if value > threshold and _is_ready(sensor, tail, k, side, scales) and not _is_timetabled(sensor, tails, k):
                tail_of.extend_excursion(tail, value)
                passed |= 1 << (2 * k + side)
            elif was_away:
                tail.calm_rows += 1
                if tail.calm_rows >= (_PLANT_CALM_ROWS if sensor.kind == Kind.PLANT else max(_CALM_ROWS, SPANS[k] / 2)):
                    tail_of.end_excursion(tail, threshold, scales)
            else:
                tail_of.learn(tail, value, scales.memory_rows)
                if tail.rows >= tail.block_end:
                    tail_of.end_block(tail, SPANS[k] > 1, scales)
            if not math.isnan(tail.excursion_peak):
                away |= 1 << (2 * k + side)
    return passed, away


@step
def holds_now(sensor: Record, tails: Records, bit: int) -> bool:
    """Whether the last few samples bear a tail out. A mean may be over its threshold for what is long past."""
    statistic, sign = bit // 2, 1 - 2 * (bit % 2)
    recent = sensor.statistics[statistic]
    if Statistic.LEVEL <= statistic <= Statistic.SLOW_LEVEL:
        recent = sensor.recent
    elif Statistic.RESIDUAL <= statistic <= Statistic.SLOW_RESIDUAL:
        recent = sensor.recent_residual
    elif statistic == Statistic.NOISE:
        recent = math.log(sensor.recent_roughness + sensor.resolution / 2)
    return bool(sign * recent > tails[statistic, bit % 2].threshold)
