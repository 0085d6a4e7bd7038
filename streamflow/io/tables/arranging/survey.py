"""A look at the first part of a file, from which its order, its spacing and its series are judged."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from streamflow.errors import InputError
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
        self.records: list[Record] = []
        self.seconds: list[float] = []
        """For each record; NaN if it has no time."""
        self.whole = False
        """Whether the file ends here."""
        most, chars = min(SURVEY_ROWS, max(HEAD_LINES, _SURVEY_CELLS // len(columns.kinds))), 0
        with contextlib.suppress(InputError):
            for record in columns.records:
                self.records.append(record)
                self.seconds.append(self.time_of(record))
                chars += sum(map(len, record.cells))
                if len(self.records) == most or chars > _SURVEY_CHARS:
                    break
            else:
                self.whole = True
        self.times = [seconds for seconds in self.seconds if not math.isnan(seconds)]

    def time_of(self, record: Record) -> float:
        seconds = self._clock.seconds(self._columns.stamp(record)) if self._clock else None
        return math.nan if seconds is None else seconds

    def rest(self) -> Iterator[Record]:
        """The rows after those of the survey, as far as they can be read."""
        with contextlib.suppress(InputError):
            yield from self._columns.records


def direction(times: Sequence[float]) -> int:
    """1 if the times mostly rise, -1 if they mostly fall."""
    return -1 if sum((later > earlier) - (later < earlier) for earlier, later in pairwise(times)) < 0 else 1


def needs_sorting(times: Sequence[float]) -> bool:
    """Newest first, shuffled, or the latest day first. Clocks going back, and runs that each start at zero, are not."""
    falls = sum(later < earlier for earlier, later in pairwise(times))
    if falls and direction(times) < 0:
        return True
    distinct = len(set(times)) >= 0.9 * len(times)
    shuffled = falls > 2 and 4 * falls > len(times)
    far_falls = sum(later < earlier - CLOCK_CHANGE_S for earlier, later in pairwise(times))
    return distinct and (shuffled or (far_falls > 0 and times[-1] < times[0] and falls + (len(times) > 50) > 1))
