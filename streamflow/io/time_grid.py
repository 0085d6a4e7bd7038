"""The policy that puts rows with imperfect times on an even grid. Values are never interpolated.

Each row is judged by its distance from the row before, so a slow drift of the clock never adds up to a gap.
"""

import statistics
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

from streamflow.errors import InputError
from streamflow.storable import storable

GapPolicy = Literal["fill", "ignore", "error"]
DisorderPolicy = Literal["keep", "drop", "error"]

JITTER = 0.01  # of a step: less than this is rounding
_INTERVALS_TO_LEARN = 8


def usual_step(intervals: Sequence[float]) -> float | None:
    """The median forward interval, as a round number if one lies within the jitter. None if there is none."""
    forward = [interval for interval in intervals if 1e-9 < interval < 1e12]
    if not forward:
        return None
    median = statistics.median_low(forward)
    slack = max(1e-4 * median, min(0.02 * median, 3 * statistics.median(abs(x - median) for x in forward)))
    return next(near for digits in range(1, 7) if abs((near := float(f"{median:.{digits}g}")) - median) <= slack)


def usual_rate(times: Sequence[float]) -> float | None:
    """Rows a second. Where most rows share their time with the one before, the clock is coarser than the rows."""
    intervals = [later - earlier for earlier, later in pairwise(times)]
    step = usual_step(intervals)
    if step is None:
        return None
    ticks = [k for k, interval in enumerate(intervals) if interval]
    return (statistics.median_low(b - a for a, b in pairwise(ticks)) if len(ticks) > 1 else 1) / step


@storable("time_grid")
class TimeGrid:
    """Places rows one by one, and counts what was irregular. With no `step_s`, the first intervals give it."""

    def __init__(
        self, step_s: float | None, gaps: GapPolicy = "fill", disorder: DisorderPolicy = "keep", max_fill: int = 1000
    ) -> None:
        self.step_s, self.gaps, self.disorder, self.max_fill = step_s, gaps, disorder, max_fill
        self.last: float | None = None
        self.first_intervals: list[float] = []
        self.counts = dict.fromkeys(("jittered", "gaps", "filled", "duplicates", "backwards", "dropped"), 0)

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
            self.first_intervals = [*self.first_intervals, interval][-_INTERVALS_TO_LEARN:]
            if len(self.first_intervals) == _INTERVALS_TO_LEARN:
                self.step_s = usual_step(self.first_intervals)
            return 0
        steps = interval / self.step_s
        if steps <= 1.5:
            self.counts["jittered"] += abs(steps - 1) > JITTER
            return 0
        if self.gaps == "error":
            raise InputError(f"{interval:g} s have passed since the row before, where the step is {self.step_s:g} s")
        missing = round(min(steps - 1, self.max_fill)) if self.gaps == "fill" else 0
        self.counts["gaps"] += 1
        self.counts["filled"] += missing
        return missing

    def _out_of_order(self, seconds: float, interval: float) -> int | None:
        if self.disorder == "error":
            raise InputError(f"the time goes back by {-interval:g} s" if interval else "the time repeats")
        self.counts["backwards" if interval else "duplicates"] += 1
        if self.disorder == "drop":
            self.counts["dropped"] += 1
            return None
        self.last = seconds
        return 0
