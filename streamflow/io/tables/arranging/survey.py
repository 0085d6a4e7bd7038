"""A look at the first part of a file, from which its order, its spacing and its series are judged."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from streamflow.errors import InputError
from streamflow.io.tables.chunks.lookahead import Lookahead
from streamflow.io.tables.columns import Columns
from streamflow.io.tables.options import HEAD_LINES
from streamflow.io.tables.records import Record
from streamflow.io.tables.times import Clock

SURVEY_ROWS = 20_000
_SURVEY_CELLS, _SURVEY_CHARS = 400_000, 1 << 23
CLOCK_CHANGE_S = 3600.0


class Survey:
    """The first rows and their times. An error ends it: the run reports that when it gets there."""

    def __init__(self, columns: Columns, clock: Clock | None) -> None:
        self._columns, self._clock = columns, clock
        self._lookahead = Lookahead(columns, clock)
        self._parts: list[Iterable[Record]] = []
        self.seconds: list[float] = []
        """For each record; NaN if it has no time."""
        self.whole = False
        """Whether the file ends here."""
        with contextlib.suppress(InputError):
            self._read(min(SURVEY_ROWS, max(HEAD_LINES, _SURVEY_CELLS // len(columns.kinds))))
        self.times = [seconds for seconds in self.seconds if not math.isnan(seconds)]

    @cached_property
    def records(self) -> list[Record]:
        return list(chain.from_iterable(self._parts))

    def _read(self, most: int) -> None:
        chars, width = 0, len(self._columns.kinds)
        while len(self.seconds) < most and chars <= _SURVEY_CHARS:
            run = self._lookahead.peek(most - len(self.seconds))
            run_chars = sum(len("".join(run.column(k))) for k in range(width)) if run else 0
            if run and chars + run_chars <= _SURVEY_CHARS:
                self._lookahead.take(run)
                self._parts.append(run.records())
                self.seconds += [math.nan] * run.size if run.seconds is None else run.seconds.tolist()
                chars += run_chars
            elif record := self._columns.records.next(0.0):
                self._parts.append([record])
                self.seconds.append(self.time_of(record))
                chars += sum(map(len, record.cells))
            else:
                self.whole = True
                break

    def time_of(self, record: Record) -> float:
        seconds = self._clock.seconds(self._columns.stamp(record)) if self._clock else None
        return math.nan if seconds is None else seconds

    def later_changes(self, indices: Sequence[int]) -> Iterator[tuple[Record, Record]]:
        """Neighbouring rows that differ in these columns, after the survey and as far as the file can be read."""
        before = self.records[-1]
        with contextlib.suppress(InputError):
            while True:
                run = self._lookahead.peek(times=False)
                if run and all(set(run.column(k)) == {before.cells[k]} for k in indices):
                    self._lookahead.take(run)
                    before = run.last_record()
                    continue
                if not (record := self._columns.records.next(0.0)):
                    return
                if any(record.cells[k] != before.cells[k] for k in indices):
                    yield before, record
                before = record


def direction(times: Sequence[float]) -> int:
    """1 if the times mostly rise, -1 if they mostly fall."""
    return -1 if np.sign(np.diff(times)).sum() < 0 else 1


def needs_sorting(times: Sequence[float]) -> bool:
    """Newest first, shuffled, or the latest day first. Clocks going back, and runs that each start at zero, are not."""
    seconds = np.array(times)
    falls = int(np.count_nonzero(seconds[1:] < seconds[:-1]))
    if not falls:
        return False
    if direction(times) < 0:
        return True
    distinct = len(set(times)) >= 0.9 * len(times)
    shuffled = falls > 2 and 4 * falls > len(times)
    far_falls = int(np.count_nonzero(seconds[1:] < seconds[:-1] - CLOCK_CHANGE_S))
    return distinct and (shuffled or (far_falls > 0 and times[-1] < times[0] and falls + (len(times) > 50) > 1))
