"""Readings at any times to values on a grid, one reading at a time."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.io.tables.arranging.options import Frame, Reading
from streamflow.io.timing.time_grid import GAP_STEPS

LONGEST_STILL_FRAMES = 20_000  # between two readings; more than a model is fitted to, so the rest can be left out
_ON_TIME = 0.1  # of a step: a reading this near to a point of the grid was taken at it
_FEW_LEVELS = 8  # a switch, a mode or a setting takes no more values than this
_JUMP_SHARE = 0.25  # of a column's range: a typical change that is larger was not passed through gradually
_EVEN_REACH, _UNEVEN_REACH = 3.5, 10.0  # usual intervals: a longer wait for a reading is an outage


@dataclass(frozen=True)
class Behaviour:
    """What a column does between its readings."""

    holds: bool
    on_change: bool
    """Whether no reading means no change."""
    interval_s: float
    first_interval_s: float
    """The usual one at the start, where the step may be another."""
    change: float
    """The usual size of a change."""
    sparse: bool = False
    """Whether it is left missing where it would be interpolated, so that no made-up value is learned or scored."""


def moves_in_jumps(values: Array) -> bool:
    """Whether a column is a state or a setting, or a load that is switched: such a column is held."""
    changes = np.abs(np.diff(values))
    if len(np.unique(values)) <= _FEW_LEVELS:
        return True
    changes /= changes.max()
    typical_share = changes @ changes / changes.sum() * np.abs(np.diff(values)).max() / np.ptp(values)
    return bool(typical_share > _JUMP_SHARE)


def is_coarse(values: Array) -> bool:
    """Whether a column goes up and down in steps of one size, as a switch does or a reading with a dead band."""
    changes = np.diff(values)
    sizes = np.abs(changes[changes != 0])
    if not len(sizes):
        return True
    both_ways = changes.min() < 0 < changes.max()
    return bool(both_ways and np.mean(sizes <= 1.5 * np.quantile(sizes, 0.1)) >= 0.4)


def never_repeats(rows: Array) -> bool:
    """Of coarse readings, this shows that a row was written only when something had changed."""
    return len(rows) < 2 or np.mean(np.all(rows[1:] == rows[:-1], axis=1)).item() <= 0.02


def behaviour_of(times: Array, values: Array, holds: bool | None, on_change: bool) -> Behaviour:
    known = values[np.abs(values) < 1e150]
    intervals, changes = np.diff(times), np.abs(np.diff(known))
    return Behaviour(
        moves_in_jumps(known) if holds is None else holds,
        on_change,
        float(np.median(intervals[intervals > 0])) if np.any(intervals > 0) else math.inf,
        float(np.median(intervals[:3])) if len(intervals) else math.inf,
        float(np.median(changes[changes > 0])) if changes.any() else 0.0,
    )


class Sampler:
    """One column's value at rising times. `readings` are (seconds, row, value), in order."""

    def __init__(self, readings: Iterator[tuple[float, int, float]], behaviour: Behaviour) -> None:
        self._readings, self.behaviour = readings, behaviour
        self._taken: deque[tuple[float, float]] = deque([(-math.inf, math.nan)] * 3, maxlen=3)
        self.row = 0
        """The row of the latest reading taken."""
        self._next_row, self.next_s, self._next_value = 0, math.inf, math.nan
        self._look_ahead()

    def _look_ahead(self) -> None:
        self.next_s, self._next_row, self._next_value = next(self._readings, (math.inf, 0, math.nan))

    def _take(self) -> None:
        self._taken.append((self.next_s, self._next_value))
        self.row = self._next_row
        self._look_ahead()

    def _reach_s(self, reading: int = -1) -> float:
        """How long after one of the latest readings the next is still expected. A step that has grown counts."""
        before_s = self._taken[reading][0] - self._taken[reading - 1][0]
        usual_s = self.behaviour.interval_s
        reach_s = usual_s * (_UNEVEN_REACH if self.behaviour.on_change else _EVEN_REACH)
        return max(reach_s, GAP_STEPS * (before_s if math.isfinite(before_s) else self.behaviour.first_interval_s))

    def value(self, seconds: float, until_s: float) -> float:
        """For the frame that lasts from `seconds` to `until_s`."""
        return self._held(seconds, until_s) if self.behaviour.holds else self._interpolated(seconds, until_s)

    def _held(self, seconds: float, until_s: float) -> float:
        """The mean over the frame, so that a short pulse keeps its area."""
        slack_s = _ON_TIME * (until_s - seconds)
        while self.next_s <= seconds + slack_s and (self.next_s <= seconds or self._taken[-1][0] < seconds - slack_s):
            self._take()
        read_s, value = self._taken[-1]
        if not self.behaviour.on_change and seconds - read_s > self._reach_s():
            value = math.nan
        if self.next_s >= until_s - slack_s:
            return value
        area = known_s = 0.0
        lowest, highest = math.inf, -math.inf
        while True:
            last = self.next_s >= until_s - slack_s
            end_s = until_s if last else self.next_s
            if not math.isnan(value):
                area, known_s = area + value * (end_s - seconds), known_s + end_s - seconds
                lowest, highest = min(lowest, value), max(highest, value)
            if last:
                return min(max(area / known_s, lowest), highest) if known_s else math.nan
            seconds, value = self.next_s, self._next_value
            self._take()

    def _interpolated(self, seconds: float, until_s: float) -> float:
        """The mean of the readings around that time if there are several, or else the line between two."""
        half_s, total, count = (until_s - seconds) / 2, 0.0, 0
        while self.next_s < seconds + half_s:
            if self.next_s >= seconds - 2 * half_s and not math.isnan(self._next_value):
                total, count = total + self._next_value, count + 1
            self._take()
        if count > 1 or (count and abs(self._taken[-1][0] - seconds) <= 2 * _ON_TIME * half_s):
            return total / count
        if self.behaviour.sparse:
            return total if count else math.nan
        if self._taken[-1][0] > seconds:
            value = self._between(seconds, self._taken[-2], self._taken[-1], self._reach_s(-2))
        else:
            value = self._between(seconds, self._taken[-1], (self.next_s, self._next_value), self._reach_s())
        return total if count and math.isnan(value) else value

    def _between(
        self, seconds: float, before: tuple[float, float], after: tuple[float, float], reach_s: float
    ) -> float:
        (start_s, start), (end_s, end) = before, after
        if math.isnan(end):  # the end of the series, or the sensor says that it has no value
            return start if self.behaviour.on_change and seconds - start_s <= reach_s else math.nan
        stood_still = self.behaviour.on_change and abs(end - start) <= 3 * self.behaviour.change
        if end_s - start_s > reach_s and not stood_still:
            return math.nan
        return start + (end - start) * (seconds - start_s) / (end_s - start_s)


def frames_on_grid(
    samplers: Sequence[Sampler], anchors: Iterator[Reading], span_s: tuple[float, float], step_s: float, max_fill: int
) -> Iterator[Frame]:
    """A frame for each step of the span. The grid passes through the `anchors`, and only those frames have a stamp.

    Frames in which nothing is known are counted as missing before the next.
    """
    anchor, (first_s, last_s) = next(anchors, None), span_s
    origin_s = anchor.seconds if anchor else 0.0
    index = round((first_s - origin_s) / step_s)
    missing = still = row = 0
    while (seconds := origin_s + index * step_s) <= last_s + step_s / 2:
        at = None
        if anchor and anchor.seconds <= seconds + step_s * _ON_TIME:
            at, anchor = anchor, next((later for later in anchors if later.seconds > anchor.seconds), None)
        if anchor and anchor.seconds <= seconds + step_s * GAP_STEPS:
            origin_s, index = anchor.seconds, 0
        else:
            index += 1
        until_s = max(origin_s + index * step_s, math.nextafter(seconds, math.inf))
        before = [sampler.row for sampler in samplers]
        values = [sampler.value(seconds, until_s) for sampler in samplers]
        new_rows = [sampler.row for sampler, was in zip(samplers, before, strict=True) if sampler.row != was]
        row, still = (new_rows[-1], 0) if new_rows else (row, still + 1)
        known = at or not all(map(math.isnan, values))
        if known:
            yield Frame(seconds, at.row if at else row, at.stamp if at else "", values, min(missing, max_fill), step_s)
        missing = 0 if known else missing + 1
        if still >= (LONGEST_STILL_FRAMES if known else 2):
            next_s = min(anchor.seconds if anchor else last_s, *(sampler.next_s for sampler in samplers))
            skipped = max(0, math.floor((next_s - until_s) / step_s) - 1)
            index, missing = index + skipped, missing + skipped * (not known)
