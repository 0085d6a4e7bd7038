"""The loop over a block's rows, for one sensor."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.watching import episodes, plant, profile, readings, statistics
from streamflow.kernels.watching.compiling import step
from streamflow.kernels.watching.limits import check_limit
from streamflow.kernels.watching.log import MOST_IN_A_ROW
from streamflow.kernels.watching.records import (
    DAY_S,
    QUIET_ROWS,
    SPANS,
    Kind,
    Phase,
    Record,
    Records,
    Scales,
    Statistic,
)
from streamflow.kernels.watching.thresholds import judge

_LARGEST = 1e37  # the daily profile is held in single precision
_ROUNDING = 1e-12  # of a reading: differences under this are the arithmetic's
_MEMORY_PERIODS, _MEMORY_S = 10.0, 30 * DAY_S  # the longer of ten times the rows between false alarms, and a month
_WHITE_RARITY = 100.0  # white noise gets a hundredth of the false alarms in each tail, so about a tenth in all
_TAILS = 16.0
_YOUNG_S, _YOUNG_ROWS = 2 * DAY_S, 288.0


@step
def _in_rows(rows: float, seconds: float, step_s: float) -> float:
    return seconds / step_s if seconds >= 0 and step_s > 0 else rows


@step
def _scales(settings: Record, step_s: float) -> Scales:
    """Up to the default rate, clearing the highest peak is what keeps false alarms rare. Beyond it the tails are
    extrapolated, and each gets its share of the rate."""
    quiet_rows = max(10.0, _in_rows(settings.quiet_rows, settings.quiet_s, step_s))
    caution = quiet_rows / QUIET_ROWS
    margins = max(0.0, 1 + math.log10(caution))
    return Scales(
        quiet_rows * min(max(1.0, caution), _TAILS),
        max(_MEMORY_PERIODS * quiet_rows, _in_rows(0.0, _MEMORY_S * min(1.0, caution) ** 2, step_s)),
        settings.margin * margins,
        settings.early_margin * margins,
        settings.outlier,
        math.sqrt(2 * math.log(_WHITE_RARITY * quiet_rows)),
        _in_rows(settings.warm_up_rows, settings.warm_up_s, step_s),
        _in_rows(settings.ahead_rows, settings.ahead_s, step_s),
        min(_in_rows(_YOUNG_ROWS, _YOUNG_S, step_s), 2 * _YOUNG_ROWS),
    )


@step
def _follow_counter(sensor: Record, tails: Records, days: Array, regression: Array, value: float, log: Records) -> None:
    """Begin again when the readings turn out to be a counter's, or not to be."""
    counter = readings.counts_up(sensor, value)
    if counter != sensor.counter and (sensor.kind == Kind.NONE or not counter):
        episodes.close(sensor, Phase.OVER, log)
        statistics.restart(sensor, tails)
        plant.forget(regression)
        sensor.counter, sensor.slots, sensor.slot_rows = counter, 0.0, 0.0
        for k in range(len(days)):
            days[k] = np.nan


@step
def _judge_sample(
    sensor: Record, tails: Records, sample: float, scales: Scales, has_inputs: bool, log: Records
) -> bool:
    """True if an event has just been accepted as the new normal."""
    rounding = _ROUNDING * abs(sensor.last)
    statistics.update(sensor, tails, sample, rounding)
    passed, away = judge(sensor, tails, scales, rounding)
    return episodes.follow(sensor, tails, passed, away, has_inputs, log)


@step
def _check_limits(
    sensor: Record,
    tails: Records,
    limits: Records,
    days: Array,
    settings: Record,
    ahead: float,
    work: Array,
    log: Records,
) -> None:
    usual = np.nan
    if sensor.slots and not sensor.counter and statistics.has_cycle(tails):
        slot = profile.slot_at(sensor, sensor.now_s + min(ahead * sensor.step_s, DAY_S / 2))
        usual = profile.usual_at(days, int(sensor.slots), slot, work)[0]
        usual += sensor.offset + sensor.statistics[Statistic.RESIDUAL]
    for side, limit in enumerate((settings.above, settings.below)):
        if not math.isnan(limit):
            check_limit(limits[side], sensor, 1.0 - 2 * side, limit, sensor.last, ahead, usual, log)


@kernel
def watch_rows(
    sensors: Records,
    tails: Records,
    limits: Records,
    days: Array,
    regression: Array,
    all_settings: Records,
    block: Array,
    inputs: int,
    column: int,
    times: Array,
    rows: Array,
    start: int,
    expected: Array,
    log: Records,
) -> int:
    """Judge `block[start:, column]`, whose known inputs are the first columns. Returns the frame reached.

    That is short of the end if `log` is full. A frame whose entry in `rows` is 0 only fills a gap. `expected` gets
    what each reading was expected to be.
    """
    sensor, settings, work = sensors[0], all_settings[0], np.empty(8)
    has_limits = not (math.isnan(settings.above) and math.isnan(settings.below))
    scales = _scales(settings, sensor.step_s)
    if not sensor.row:
        statistics.restart(sensor, tails)
    log[0].frame = 0
    for frame in range(start, len(block)):
        first = int(log[0].frame) + 1
        if first + MOST_IN_A_ROW > len(log):
            return frame
        expected[frame] = np.nan
        if inputs:
            plant.feed_inputs(regression, block[frame, :inputs])
        if not rows[frame]:
            continue
        value = block[frame, column]
        heard = abs(value) < _LARGEST
        readings.advance(sensor, rows[frame], times[frame])
        readings.check_silence(sensor, settings, heard, log)
        if heard:
            step_before = sensor.step_s
            steps = readings.note_interval(sensor)
            if sensor.step_s != step_before and sensor.step_s > 0:
                scales = _scales(settings, sensor.step_s)
            readings.check_stuck(sensor, value, scales, log)
            _follow_counter(sensor, tails, days, regression, value, log)
            sample = readings.increase(sensor, value) / steps if sensor.counter else value
            readings.keep(sensor, value)
            predicted = np.nan
            if inputs and not sensor.stuck and not math.isnan(sample):
                learns = sensor.kind == Kind.NONE or sensor.unexplained != 0
                residual, predicted = plant.residual(regression, sample, learns)
                sensor.unexplained = math.isnan(residual)
                before = int(log[0].frame)
                if not math.isnan(residual) and _judge_sample(sensor, tails, residual, scales, inputs > 0, log):
                    plant.forget(regression)
                for k in range(before + 1, int(log[0].frame) + 1):  # they speak of the residual
                    if log[k].kind != Kind.STUCK:
                        log[k].value, log[k].expected = sample, predicted
            elif not sensor.stuck and not math.isnan(sample):
                sensor.usual = profile.usual_now(sensor, days, sample, work)
                if sensor.samples:
                    predicted = sensor.usual if statistics.has_cycle(tails) else tails[Statistic.LEVEL, 0].mean
                _judge_sample(sensor, tails, sample, scales, inputs > 0, log)
                if sensor.kind == Kind.NONE or sensor.kind == Kind.CYCLE or sensor.samples < scales.young_rows:
                    profile.remember(sensor, sample)
            if sensor.samples > SPANS[Statistic.LEVEL]:
                expected[frame] = value + (predicted - sample) * steps if sensor.counter else predicted
            if has_limits:
                _check_limits(sensor, tails, limits, days, settings, scales.ahead_rows, work, log)
        for k in range(first, int(log[0].frame) + 1):
            log[k].frame, log[k].now_s, log[k].step_s = frame, sensor.now_s, sensor.step_s
    return len(block)
