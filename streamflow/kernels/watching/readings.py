"""What is decided from the readings as they come: silence, a stuck value, and whether they are a counter's."""

import math

import numpy as np

from streamflow.kernels.jit import kernel
from streamflow.kernels.watching.compiling import step
from streamflow.kernels.watching.log import note
from streamflow.kernels.watching.records import DAY_S, LAST_INTERVALS, Kind, Phase, Record, Records, Scales

_PATIENCE = 3.5  # times the longest usual interval: two lost readings in a row are no alarm, and three are
_EARLY_INTERVALS = 8.0  # after so many, the longest is trusted to within a factor of two
_FEWEST_INTERVALS = 3
_FIRST_SUNDAY_S = 3 * DAY_S  # of Unix time
_LATEST_S = 1e13  # 300,000 years: the count of slots up to a later time could overflow
_NEW_STEP = 0.25  # of the step: a smaller change is jitter
_UNKNOWN_PATIENCE_S = DAY_S + 3600  # even a sensor on a battery reports once a day
_INTERVAL_MEMORY = 1000.0  # in longest intervals
_RUN_MEMORY_ROWS = 100_000.0
_EARLY_RUNS = 32.0  # after so many, the longest is trusted to within a factor of two
_ROWS_WITHOUT_TIMES = 20
_LEAST_RUN = 8  # equal readings; noise of one step of the resolution gives that once in 10,000 rows
_RUN_FACTOR = 3.0  # times the longest so far
_COUNTER_RISES = 12  # with no fall: white noise does that less than once in a billion tries
_RISES_A_FALL = 20  # a counter may glitch that often


@kernel
def patience_s(longest_s: float, intervals: float) -> float:
    """How long a sensor may give no reading."""
    if intervals < _FEWEST_INTERVALS:
        return max(_UNKNOWN_PATIENCE_S, _PATIENCE * longest_s) if intervals else np.inf
    return _PATIENCE * longest_s * (1 + _EARLY_INTERVALS / intervals)


@kernel
def longest_after(longest_s: float, intervals: float, interval_s: float) -> float:
    """The longest usual interval, which fades with time. An outage counts for no more than the patience it broke."""
    if not longest_s:
        return interval_s
    faded = longest_s * max(0.5, 1 - interval_s / (_INTERVAL_MEMORY * longest_s))
    return max(faded, min(interval_s, patience_s(longest_s, intervals)))


@step
def advance(sensor: Record, row: float, seconds: float) -> None:
    """A row whose time is unreadable or absurd stays at the time of the row before."""
    sensor.row = row
    if abs(seconds) < _LATEST_S:
        sensor.now_s = seconds
        sensor.first_s = seconds if math.isnan(sensor.first_s) else sensor.first_s


@step
def keep(sensor: Record, value: float) -> None:
    sensor.switches = (value == 0 or value == 1) and (sensor.switches or not sensor.readings)
    sensor.last = value
    sensor.readings += 1


@step
def _is_summer_time(sensor: Record, waited_s: float) -> bool:
    """Whether a gap is the hour that local clocks skip, early on a Sunday."""
    into_sunday_s = (sensor.heard_s - _FIRST_SUNDAY_S) % (7 * DAY_S)
    return abs(waited_s - sensor.step_s - 3600) < sensor.step_s / 2 and into_sunday_s < 3 * 3600


@step
def check_silence(sensor: Record, settings: Record, heard: bool, log: Records) -> None:
    """By the times of the rows, or by their count if they have none."""
    waited_s = sensor.now_s - sensor.heard_s
    patience = settings.silent_s
    if math.isnan(patience):
        patience = patience_s(sensor.longest_s, sensor.intervals)
    overdue = waited_s > patience >= 0 and not (heard and _is_summer_time(sensor, waited_s))
    if not heard and (not sensor.readings or (math.isnan(waited_s) and patience >= 0)) and settings.silent_s != np.inf:
        overdue = sensor.row - sensor.heard_row >= max(_ROWS_WITHOUT_TIMES, _PATIENCE * sensor.longest_rows)
    if overdue and not sensor.silent:
        sensor.silent = True
        note(log, Phase.RAISED, Kind.SILENT, np.nan, np.nan, sensor.step_s, sensor.heard_row, sensor.heard_s)
    if heard and sensor.silent:
        sensor.silent = False
        note(log, Phase.OVER, Kind.SILENT, np.nan, np.nan, sensor.step_s, sensor.heard_row, sensor.heard_s)


@step
def note_interval(sensor: Record) -> float:
    """Learn from the time since the reading before. Returns it in steps, at least one."""
    interval_s, rows = sensor.now_s - sensor.heard_s, sensor.row - sensor.heard_row
    sensor.heard_row, sensor.heard_s = sensor.row, sensor.now_s
    if sensor.readings:
        sensor.longest_rows = max(sensor.longest_rows, min(rows, _ROWS_WITHOUT_TIMES + sensor.longest_rows))
    if not interval_s > 0:
        return rows if math.isnan(interval_s) else 1.0
    sensor.longest_s = longest_after(sensor.longest_s, sensor.intervals, interval_s)
    sensor.last_intervals[int(sensor.intervals) % LAST_INTERVALS] = interval_s
    sensor.intervals += 1
    if not sensor.intervals % LAST_INTERVALS:
        median = _median(sensor.last_intervals)
        if not abs(median - sensor.step_s) < _NEW_STEP * sensor.step_s:
            sensor.step_s = median
    return max(1.0, np.rint(interval_s / sensor.step_s)) if sensor.step_s > 0 else 1.0


@step
def _median(values: Record) -> float:
    """Of a few values, an odd number of them."""
    for candidate in values:
        under = over = 0
        for other in values:
            under += other < candidate
            over += other > candidate
        if max(under, over) <= len(values) // 2:
            return candidate
    return np.nan


@step
def run_is_unusual(sensor: Record) -> bool:
    return bool(sensor.run_rows > (1 if sensor.counter else _RUN_FACTOR) * sensor.longest_run + 1)


@step
def check_stuck(sensor: Record, value: float, scales: Scales, log: Records) -> None:
    """A reading is stuck when it repeats far longer than it ever has. One that has never changed is not.

    A run that was an alarm is learned only in part, unless it was at zero or in the first days, like a night's rest.
    """
    if value != sensor.last:
        if sensor.stuck:
            note(log, Phase.OVER, Kind.STUCK, value, np.nan, np.nan, sensor.run_row, sensor.run_s)
        usual = max(_LEAST_RUN, _RUN_FACTOR * sensor.longest_run)
        faded = sensor.longest_run * math.exp(-sensor.run_rows / _RUN_MEMORY_ROWS)
        at_rest = sensor.last == 0 or sensor.readings - sensor.run_rows < scales.young_rows
        sensor.longest_run = max(
            faded, min(sensor.run_rows, usual) if sensor.stuck and not at_rest else sensor.run_rows
        )
        sensor.stuck, sensor.run_rows, sensor.run_row, sensor.run_s = False, 1.0, sensor.row, sensor.now_s
        return
    sensor.run_rows += 1
    runs = sensor.rises + sensor.falls
    usual = _RUN_FACTOR * sensor.longest_run * (1 + _EARLY_RUNS / max(1.0, runs))
    if (
        sensor.readings >= scales.warm_up_rows
        and not sensor.stuck
        and runs
        and sensor.run_rows >= max(_LEAST_RUN, usual)
    ):
        declare_stuck(sensor, log)


@step
def declare_stuck(sensor: Record, log: Records) -> None:
    """An event that began during the run was its first sign, and becomes it."""
    sensor.stuck, phase = True, Phase.RAISED
    if sensor.announced and sensor.samples - sensor.event_samples < sensor.run_rows:
        sensor.kind, sensor.announced, phase = Kind.NONE, False, Phase.LASTING
    event = note(log, phase, Kind.STUCK, sensor.last, np.nan, sensor.longest_run, sensor.run_row, sensor.run_s)
    event.per_step = sensor.counter


@step
def counts_up(sensor: Record, value: float) -> bool:
    """Whether the readings so far are a counter's: they rise, but for resets to under half the count."""
    if value > sensor.last:
        sensor.rises += 1
    elif value < sensor.last and not (0 <= value < sensor.last / 2 and sensor.counter):
        sensor.falls += 1
    if sensor.counter:
        return sensor.falls <= 1 + sensor.rises / _RISES_A_FALL
    return value >= 0 and sensor.rises >= _COUNTER_RISES + _RISES_A_FALL * sensor.falls


@step
def increase(sensor: Record, value: float) -> float:
    """Since the reading before; NaN across a reset or a roll-over, and where a count returns from a false zero."""
    before_reset, sensor.before_reset = sensor.before_reset, np.nan
    if value < sensor.last:
        sensor.before_reset = sensor.last
        return np.nan
    if value == sensor.last:
        sensor.before_reset = before_reset
    return np.nan if value >= before_reset else value - sensor.last
