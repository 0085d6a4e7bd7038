"""From statistics that pass their thresholds to one alarm an event, and a notice when it is over."""

import math

import numpy as np

from streamflow.kernels.watching import tails as tail_of
from streamflow.kernels.watching.compiling import step
from streamflow.kernels.watching.log import note
from streamflow.kernels.watching.readings import declare_stuck, run_is_unusual
from streamflow.kernels.watching.records import DAY_S, STATISTICS, Kind, Phase, Record, Records, Statistic
from streamflow.kernels.watching.statistics import has_cycle
from streamflow.kernels.watching.thresholds import holds_now

_HOLD_OFF_ROWS = 48  # after a threshold was last passed: what follows within these is the same burst
_LASTING_ROWS = 24  # after which an event is more than a spike, or than the end of a burst
_HELD_ROWS = 8  # on end, in which the latest samples must bear that out: noise alone does for one or two
_PAUSE_ROWS = 8  # before a spike that is twice the burst's highest counts as news
_ACCEPTED_S, _ACCEPTED_ROWS = 3 * DAY_S, 288.0  # both must have passed: a long weekend goes by first
_JUMPS = 3 << (2 * Statistic.JUMP)
_SINGLE = _JUMPS | 3 << (2 * Statistic.READING)
_NOISIER = 1 << (2 * Statistic.NOISE)
_RESIDUALS = 15 << (2 * Statistic.RESIDUAL)


@step
def _first_tail(tails: int) -> int:
    bit = 0
    while not (tails >> bit) & 1:
        bit += 1
    return bit


@step
def _distance(sensor: Record, tails: Records) -> float:
    return float(abs(sensor.previous - tails[Statistic.READING, 0].centre))


@step
def _kind_of(sensor: Record, tails: Records, passed: int, has_inputs: bool) -> tuple[int, int]:
    """The kind of event that these tails show, and the one that shows it best."""
    sudden = abs(sensor.statistics[Statistic.JUMP]) > _distance(sensor, tails) / 2
    top, bottom = tails[Statistic.READING, 0], tails[Statistic.READING, 1]
    if passed & _RESIDUALS and has_cycle(tails) and -bottom.threshold <= sensor.previous <= top.threshold:
        return Kind.CYCLE, _first_tail(passed & _RESIDUALS)
    if passed & _SINGLE and (sudden or not passed & ~_SINGLE):
        if has_inputs:
            return Kind.PLANT, _first_tail(passed)
        return Kind.SPIKE if sudden or passed & _JUMPS else Kind.SHIFT, _first_tail(passed)
    bit = _first_tail(passed & ~_SINGLE)
    if has_inputs:
        return Kind.PLANT, bit
    offset = abs(sensor.statistics[Statistic.LEVEL] - tails[Statistic.LEVEL, 0].centre)
    if passed & _NOISIER and offset < sensor.roughness:
        return Kind.NOISE, _first_tail(_NOISIER)
    if bit // 2 == Statistic.NOISE:
        return Kind.NOISE, bit
    return Kind.CYCLE if bit // 2 == Statistic.DWELL else Kind.SHIFT, bit


@step
def _tell(sensor: Record, tails: Records, phase: int, kind: int, bit: int, log: Records) -> None:
    statistic, side = bit // 2, bit % 2
    tail, sign = tails[statistic, side], 1.0 - 2 * side
    expected, extent = tails[Statistic.LEVEL, 0].centre, sign * tail.record
    if statistic == Statistic.JUMP:
        expected = sensor.previous - sensor.statistics[statistic]
    elif (1 << bit) & _RESIDUALS:
        expected = sensor.usual
    elif statistic == Statistic.NOISE:
        extent = math.exp(sensor.statistics[statistic] - sign * tail.centre)  # as a multiple of the usual noise
    elif statistic == Statistic.DWELL:
        extent = tail.record
    row, seconds = (sensor.row, sensor.now_s) if kind == Kind.SPIKE else (tail.ordinary_row, tail.ordinary_s)
    event = note(log, phase, kind, sensor.previous, expected, extent, row, seconds)
    event.statistic, event.per_step = bit, sensor.counter
    if phase == Phase.RAISED:
        sensor.event_row, sensor.event_s = row, seconds


@step
def _raise(sensor: Record, tails: Records, kind: int, bit: int, log: Records) -> None:
    """A value that has frozen also moves the means, and is better called stuck."""
    if run_is_unusual(sensor) and kind != Kind.CYCLE and sensor.longest_run and not sensor.switches:
        declare_stuck(sensor, log)
    else:
        sensor.kind, sensor.announced = kind, True
        _tell(sensor, tails, Phase.RAISED, kind, bit, log)


@step
def close(sensor: Record, phase: int, log: Records) -> None:
    if sensor.kind != Kind.NONE and sensor.announced:
        event = note(log, phase, sensor.kind, sensor.previous, np.nan, np.nan, sensor.event_row, sensor.event_s)
        event.per_step = sensor.counter
    sensor.kind, sensor.announced = Kind.NONE, False


@step
def _respond(sensor: Record, tails: Records, passed: int, has_inputs: bool, log: Records) -> None:
    """To thresholds that are passed in this row."""
    pause, distance = sensor.samples - sensor.passed_sample, _distance(sensor, tails)
    doubled = passed & _SINGLE and distance > 2 * sensor.burst_peak and pause > _PAUSE_ROWS
    new_jump = passed & _JUMPS and sensor.samples - sensor.jumped_sample > _HOLD_OFF_ROWS
    sensor.burst_peak = distance if pause > _HOLD_OFF_ROWS else max(distance, sensor.burst_peak)
    sensor.passed_sample = sensor.samples
    if passed & _JUMPS:
        sensor.jumped_sample = sensor.samples

    kind, bit = _kind_of(sensor, tails, passed, has_inputs)
    age = sensor.samples - sensor.event_samples
    sensor.held_rows = sensor.held_rows + 1 if holds_now(sensor, tails, bit) else 0.0
    lasting = age >= _LASTING_ROWS and sensor.held_rows >= _HELD_ROWS
    if sensor.kind == Kind.NONE:
        sensor.event_samples, sensor.event_s = sensor.samples, sensor.now_s
        if pause > _HOLD_OFF_ROWS or doubled:
            _raise(sensor, tails, kind, bit, log)
        else:
            sensor.kind = kind
    elif not sensor.announced:
        if lasting or doubled:
            _raise(sensor, tails, kind, bit, log)
    elif sensor.kind == Kind.SPIKE and kind != Kind.SPIKE and lasting:
        sensor.kind = kind
        _tell(sensor, tails, Phase.LASTING, kind, bit, log)
    elif new_jump and age > _HOLD_OFF_ROWS and sensor.kind != Kind.PLANT and not passed & _NOISIER:
        before = sensor.previous - sensor.statistics[Statistic.JUMP]
        if distance > abs(before - tails[Statistic.READING, 0].centre):  # else it is on its way back
            _tell(sensor, tails, Phase.PASSING, Kind.SPIKE, _first_tail(passed & _JUMPS), log)


@step
def _has_become_normal(sensor: Record) -> bool:
    """An event that outlasts all the history before it is normal sooner."""
    rows = sensor.samples - sensor.event_samples
    long_enough = rows >= sensor.event_samples or not sensor.now_s - sensor.event_s < _ACCEPTED_S
    return bool(rows >= _ACCEPTED_ROWS and long_enough)


@step
def follow(sensor: Record, tails: Records, passed: int, away: int, has_inputs: bool, log: Records) -> bool:
    """Open, name, announce and close the sensor's event. True if it has just been accepted as the new normal."""
    if not away:
        close(sensor, Phase.OVER, log)
        return False
    if passed:
        _respond(sensor, tails, passed, has_inputs, log)
    if sensor.kind == Kind.NONE or not _has_become_normal(sensor):
        return False
    close(sensor, Phase.ACCEPTED, log)
    for k in range(STATISTICS):
        for side in range(2 if (away >> 2 * k) & 3 else 0):
            tail_of.restart(tails[k, side])
    return True
