"""How readings are spaced in time: evenly, at one step and then another, or unevenly, as when only changes are kept."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.io.tables.options import HEAD_LINES
from streamflow.io.timing.time_grid import GAP_STEPS, INTERVALS_TO_LEARN, is_steady, usual_step

_INTERVALS_TO_JUDGE = 16  # fewer say nothing about how they are spread
_ROWS_A_SECTION = 24  # on average; steps that change more often than this are simply uneven
_ODD_SHARE = 0.05  # of intervals that are neither a step nor a gap, which distort time by about as much
_ONE_STEP = 0.99 * GAP_STEPS  # the longest interval over the shortest, below which no two can be different steps
_GAPPED_SHARE = 0.1  # of intervals; a logger that works loses fewer readings than this
_SUMMARY_STEPS = 4  # how much coarser than the readings after them a leading run of averages is, at least
_FRAMES_A_READING = 10  # at most, on a grid whose step was not given: bursts must not make it needlessly fine
_FRAMES_FOR_A_MODEL = 100  # a coarser grid leaves too few
_ROUND_STEPS_S = (1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600, 7200, 10800, 21600, 43200, 86400)


class Section(NamedTuple):
    start: int
    """The index of its first reading."""
    step_s: float | None
    even: bool


def find_sections(times: Sequence[float]) -> list[Section]:
    """The stretches of readings that each have one step. There is at least one."""
    intervals = np.diff(times)
    ends = 1 + np.flatnonzero(intervals > 0)
    forward = intervals[intervals > 0]
    if len(forward) < max(_INTERVALS_TO_JUDGE, 0.75 * len(intervals)):  # or the clock is coarser than the rows
        return [Section(0, usual_step(intervals[: HEAD_LINES - 1].tolist()) or usual_step(forward.tolist()), True)]
    changes = _step_changes(forward)
    parts = np.split(forward, changes)
    if len(parts) <= max(3, len(forward) // _ROWS_A_SECTION) and all(map(_is_even, parts)):
        return [
            Section(int(start), _even_step(part), True) for start, part in zip([0, *ends[changes]], parts, strict=True)
        ]
    if summaries := _leading_summaries(forward):
        rest = Section(int(ends[summaries]), grid_step(forward[summaries:]), False)
        return [Section(0, _even_step(forward[:summaries]), True), rest]
    return [Section(0, _even_step(forward), True) if _is_even(forward) else Section(0, grid_step(forward), False)]


def _even_step(intervals: Array) -> float | None:
    """From the first rows where they are typical, so that the step of a log stays the same while it grows."""
    first, overall = usual_step(intervals[: HEAD_LINES - 1].tolist()), usual_step(intervals.tolist())
    return first if first and overall and is_steady([first, overall]) else overall


def _is_even(intervals: Array) -> bool:
    """Whether these are one step, but for jitter and for gaps."""
    steps = intervals / np.quantile(intervals, 0.5, method="lower")
    if np.mean((steps > 0.5) & (steps <= GAP_STEPS)) >= 1 - _ODD_SHARE:
        return True
    single, gap = np.abs(steps - 1) <= 0.25, steps > 1.75
    return bool(np.mean(single) >= 0.5 and np.count_nonzero(~single & ~gap) <= max(1, _ODD_SHARE * len(steps)))


def _step_changes(intervals: Array) -> list[int]:
    """Where a steady run of intervals begins whose step is not that of the run before."""
    runs = np.lib.stride_tricks.sliding_window_view(intervals, INTERVALS_TO_LEARN)
    if intervals.max() < intervals.min() * _ONE_STEP:
        return []
    shortest, longest = runs.min(axis=1).tolist(), runs.max(axis=1).tolist()
    changes, step = [], float(np.median(runs[0]))
    for start, extremes in enumerate(zip(shortest, longest, strict=True)):
        if start and is_steady(extremes) and not step / GAP_STEPS < sum(extremes) / 2 < step * GAP_STEPS:
            changes.append(start)
            step = sum(extremes) / 2
    return changes


def _leading_summaries(intervals: Array) -> int:
    """How many intervals of old, averaged data come first, such as the hourly means before Home Assistant's states."""
    step = np.median(intervals[:INTERVALS_TO_LEARN])
    count = int(np.argmax(intervals < step / GAP_STEPS))
    if count < _ROWS_A_SECTION or len(intervals) - count < _ROWS_A_SECTION or not _is_even(intervals[:count]):
        return 0
    return count if step >= _SUMMARY_STEPS * np.median(intervals[count:]) else 0


def grid_step(intervals: Array) -> float:
    """A step for uneven readings: the interval that many have, or else a round number near the usual one."""
    usual = float(np.quantile(intervals, 0.5, method="lower"))
    finest = float(np.minimum(intervals, np.quantile(intervals, 0.99, method="lower")).mean()) / _FRAMES_A_READING
    if usual >= finest and np.mean(np.abs(intervals / usual - 1) < 0.05) >= 0.4:
        return usual_step(intervals[np.abs(intervals / usual - 1) < 0.05].tolist()) or usual
    return round_step(max(usual, finest))


def common_step(times: Sequence[float], sections: Sequence[Section]) -> float:
    """One step for all sections: the longest that covers much of the time, since averaging invents nothing."""
    intervals = np.diff(times)
    if len(sections) > 1 and all(section.even for section in sections):
        spans = [part.sum() for part in np.split(intervals, [section.start - 1 for section in sections[1:]])]
        for step_s in sorted((section.step_s or 0.0 for section in sections), reverse=True):
            covered = sum(span for span, s in zip(spans, sections, strict=True) if (s.step_s or 0) * GAP_STEPS > step_s)
            if 4 * covered >= sum(spans) >= _FRAMES_FOR_A_MODEL * step_s > 0:
                return step_s
    return grid_step(intervals[intervals > 0])


def round_step(seconds: float) -> float:
    """The longest step that people use, and that is no longer than this."""
    if _ROUND_STEPS_S[0] <= seconds < 2 * _ROUND_STEPS_S[-1]:
        return float(max(step for step in _ROUND_STEPS_S if step <= 1.001 * seconds))
    unit = _ROUND_STEPS_S[-1] if seconds > 1 else 1
    decade = math.floor(math.log10(1.001 * seconds / unit))
    return max(step for digit in (1, 2, 5) if (step := unit * float(f"{digit}e{decade}")) <= 1.002 * seconds)


def speeds_up(times: Iterable[float], step_s: float) -> bool:
    """Whether many readings come sooner than the step, so that they cannot pass for its samples."""
    count = soon = 0
    for earlier, later in pairwise(times):
        count, soon = count + 1, soon + (0 < later - earlier < step_s / GAP_STEPS)
    return soon > _ODD_SHARE * count


def has_many_gaps(times: Sequence[float], step_s: float) -> bool:
    return len(times) > _INTERVALS_TO_JUDGE and np.mean(np.diff(times) > GAP_STEPS * step_s).item() >= _GAPPED_SHARE


def duration_text(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= size and seconds % size == 0:
            return f"{seconds / size:g} {unit}"
    return f"{seconds:g} s"
