"""The policy that takes rows with imperfect times as the samples of an even signal, and follows a step that changes.

Each row is judged by its distance from the row before, so a slow drift of the clock never adds up to a gap.
"""

import statistics
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.storable import storable

GapPolicy = Literal["fill", "ignore", "error"]
DisorderPolicy = Literal["keep", "drop", "error"]

JITTER = 0.01  # of a step: less than this is rounding
GAP_STEPS = 1.5  # a longer interval is nearer to two steps than to one
INTERVALS_TO_LEARN = 8  # in a row, which lost readings hardly ever explain
_STEADY = 1.25  # the longest over the shortest of intervals that a timer has made


def usual_step(intervals: Sequence[float]) -> float | None:
    """The median forward interval, as a round number if one lies within the jitter. None if there is none."""
    ordered = np.sort(intervals)
    forward = ordered[(ordered > 1e-13) & (ordered < 1e12)]
    if not len(forward):
        return None
    median = float(forward[(len(forward) - 1) // 2])
    slack = max(1e-4 * median, min(0.02 * median, 3 * float(np.median(np.abs(forward - median)))))
    return next(near for digits in range(1, 7) if abs((near := float(f"{median:.{digits}g}")) - median) <= slack)


def usual_rate(times: Sequence[float]) -> float | None:
    """Rows a second. Where most rows share their time with the one before, the clock is coarser than the rows."""
    intervals = [later - earlier for earlier, later in pairwise(times)]
    step = usual_step(intervals)
    if step is None:
        return None
    ticks = [k for k, interval in enumerate(intervals) if interval]
    return (statistics.median_low(b - a for a, b in pairwise(ticks)) if len(ticks) > 1 else 1) / step


def is_steady(intervals: Sequence[float]) -> bool:
    return max(intervals) <= _STEADY * min(intervals)


def leading_true(flags: Array) -> int:
    """How many flags come before the first that is false."""
    return len(flags) if flags.all() else int(flags.argmin())


@storable(
    "time_grid",
    "step_s gaps disorder max_fill follows last first_intervals off_step step_changes counts",
    steady_step_s="_steady_step_s",
)
class TimeGrid:
    """Places rows one by one, and counts what was irregular.

    With no `step_s`, the first intervals give it. That step, or any with `follow`, gives way to a new one once several
    intervals in a row have all been too long for it, or all too short.
    """

    follows = True
    off_step: Sequence[float] = ()
    """The latest intervals, while they are all on one side of the step."""
    step_changes = 0
    _steady_step_s: float | None = None

    def __init__(
        self,
        step_s: float | None,
        gaps: GapPolicy = "fill",
        disorder: DisorderPolicy = "keep",
        max_fill: int = 1000,
        follow: bool = False,
    ) -> None:
        self.step_s, self.gaps, self.disorder, self.max_fill = step_s, gaps, disorder, max_fill
        self.follows = follow or step_s is None
        self.last: float | None = None
        self.first_intervals: list[float] = []
        self.counts = dict.fromkeys(("jittered", "gaps", "filled", "duplicates", "backwards", "dropped"), 0)

    @property
    def steady_step_s(self) -> float | None:
        """The step, but for changes that merely follow uneven rows: what a model that works row by row holds for."""
        return self._steady_step_s or self.step_s

    def change_step(self, step_s: float, steady: bool = True) -> None:
        self._steady_step_s = None if steady else self.steady_step_s
        self.step_s, self.off_step = step_s, ()
        self.step_changes += 1

    def _follow(self, interval: float, step_s: float) -> float:
        """The step in force for this interval."""
        if step_s / GAP_STEPS <= interval <= step_s * GAP_STEPS:
            self.off_step = ()
            return step_s
        same_side = self.off_step and (self.off_step[0] > step_s) == (interval > step_s)
        self.off_step = [*self.off_step, interval] if same_side else [interval]
        if len(self.off_step) == INTERVALS_TO_LEARN:
            step_s = usual_step(self.off_step) or step_s
            self.change_step(step_s, is_steady(sorted(self.off_step)[1:-1]))
        return step_s

    def place(self, seconds: float | None) -> int | None:
        """How many missing frames go before this row, or None if it is to be dropped.

        A row with no time is the next sample. Under the policy "error" this raises an `InputError`, to which the
        caller adds the place.
        """
        if seconds is None or self.last is None:
            self.last = seconds if self.last is None else self.last + (self.step_s or 0.0)
            return 0
        interval = seconds - self.last
        if interval <= 0:
            return self._out_of_order(seconds, interval)
        self.last = seconds
        if self.step_s is None:
            self.first_intervals = [*self.first_intervals, interval][-INTERVALS_TO_LEARN:]
            if len(self.first_intervals) == INTERVALS_TO_LEARN:
                self.step_s = usual_step(self.first_intervals)
            return 0
        steps = interval / (self._follow(interval, self.step_s) if self.follows else self.step_s)
        if steps <= GAP_STEPS:
            self.counts["jittered"] += abs(steps - 1) > JITTER
            return 0
        if self.gaps == "error":
            raise InputError(f"{interval:g} s have passed since the row before, where the step is {self.step_s:g} s")
        missing = round(min(steps - 1, self.max_fill)) if self.gaps == "fill" else 0
        self.counts["gaps"] += 1
        self.counts["filled"] += missing
        return missing

    def place_on_step(self, seconds: Array) -> int:
        """Place rows for as long as each comes about a step after the one before. Returns how many did."""
        if self.last is None or self.step_s is None:
            return 0
        intervals = seconds - np.concatenate([[self.last], seconds[:-1]])
        steps = intervals / self.step_s
        on_step = (self.step_s / GAP_STEPS <= intervals) & (intervals <= self.step_s * GAP_STEPS) & (steps <= GAP_STEPS)
        if count := leading_true(on_step):
            self.last = float(seconds[count - 1])
            self.counts["jittered"] += int(np.count_nonzero(np.abs(steps[:count] - 1) > JITTER))
            if self.follows:
                self.off_step = ()
        return count

    def _out_of_order(self, seconds: float, interval: float) -> int | None:
        if self.disorder == "error":
            raise InputError(f"the time goes back by {-interval:g} s" if interval else "the time repeats")
        self.counts["backwards" if interval else "duplicates"] += 1
        if self.disorder == "drop":
            self.counts["dropped"] += 1
            return None
        self.last = seconds
        return 0
