"""The rows that come next in a file, converted beforehand.

Looking changes nothing and reads no further in the file, so a caller takes just the rows that it can use, and counts,
errors and checkpoints are those of reading row by row.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.io.tables.chunks.conversion import numbers_of, times_of
from streamflow.io.tables.columns import Columns
from streamflow.io.tables.records import DelimitedRecords, Record
from streamflow.io.tables.times import Clock, DateClock
from streamflow.io.timing.time_grid import leading_true

SHORTEST_RUN = 16  # rows; fewer are read sooner one by one than NumPy is called for them
CHUNK_CELLS = 1 << 16  # converted at once: a few megabytes


class Chunk:
    """Consecutive lines as columns of cells. Each conversion is made when it is first needed."""

    def __init__(self, records: DelimitedRecords, columns: Columns, clock: Clock | None, indices: list[int]) -> None:
        self._columns, self._clock, self._indices = columns, clock, indices
        self.first = records.lines.given
        self.numbers, texts = records.lines.upcoming(max(1, CHUNK_CELLS // len(records.names)))
        self.cells, self.is_row = records.split_columns(texts)

    @cached_property
    def stamps(self) -> list[str]:
        return self._columns.stamps(self.cells)

    @cached_property
    def times(self) -> Array:
        return times_of(self.stamps, self._clock) if self._clock else np.empty((len(self.numbers), 0))

    @cached_property
    def values(self) -> tuple[Array, Array]:
        """Shaped (rows, columns), and whether each line is a row whose values could all be read."""
        columns = self._columns
        values, usable = np.empty((len(self.numbers), len(self._indices))), self.is_row.copy()
        for k, index in enumerate(self._indices):
            other = partial(columns.bare_value, index=index)
            values[:, k], readable = numbers_of(self.cells[index], columns.decimal(index), other)
            usable &= readable
        for missing in columns.missing_values - {None}:
            values[values == missing] = np.nan
        return values, usable


class Run(NamedTuple):
    """Consecutive ordinary rows of a chunk."""

    chunk: Chunk
    start: int
    stop: int
    seconds: Array | None = None
    """As the clock would give them, if they were asked for and there is one."""

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def stamps(self) -> list[str]:
        return self.chunk.stamps[self.start : self.stop]

    @property
    def values(self) -> Array:
        return self.chunk.values[0][self.start : self.stop]

    def column(self, index: int) -> Sequence[str]:
        return self.chunk.cells[index][self.start : self.stop]

    def records(self) -> Iterator[Record]:
        rows = zip(*map(self.column, range(len(self.chunk.cells))), strict=True)
        return map(Record, self.chunk.numbers[self.start : self.stop], map(list, rows))

    def last_record(self) -> Record:
        return Record(self.chunk.numbers[self.stop - 1], [column[self.stop - 1] for column in self.chunk.cells])

    def first(self, count: int) -> "Run":
        return Run(self.chunk, self.start, self.start + count, None if self.seconds is None else self.seconds[:count])


class Lookahead:
    """Offers runs of rows. Whenever it offers none, the caller reads one row in the usual way, and asks again.

    `indices` are the columns of values, if those are wanted.
    """

    def __init__(self, columns: Columns, clock: Clock | None, indices: Sequence[int] = ()) -> None:
        self._columns, self._clock, self._indices = columns, clock, list(indices)
        records = columns.records
        self._records = records if isinstance(records, DelimitedRecords) and not records.lines.live else None
        self._chunk: Chunk | None = None
        self._next_look = 0
        """No line before this one is looked at: looks that find little must not slow an untidy file down."""

    def peek(self, most: int = CHUNK_CELLS, *, times: bool = True) -> Run | None:
        """Up to `most` rows, whose values need no more than converting. Nor do their `times`, if those are wanted."""
        records = self._records
        if not records or most < SHORTEST_RUN or records.lines.given < self._next_look or not records.can_look_ahead():
            return None
        chunk, position = self._chunk, records.lines.given
        if chunk is None or position >= chunk.first + len(chunk.numbers):
            chunk = self._chunk = Chunk(records, self._columns, self._clock, self._indices)
        self._next_look = position + SHORTEST_RUN
        start = position - chunk.first
        _, usable = chunk.values
        count, seconds = leading_true(usable[start : start + most]), None
        if count and times and self._clock:
            found = chunk.times[start : start + count]
            if isinstance(self._clock, DateClock):
                seconds = self._clock.seconds_ahead(found)
            else:
                seconds = found[: leading_true(~np.isnan(found[:, 0])), 0]
            count = len(seconds)
        return Run(chunk, start, start + count, seconds) if count else None

    def take(self, run: Run) -> None:
        """Move past the run that was just offered, or past its first rows."""
        if self._records:
            self._records.lines.skip(run.size)
        if missing := int(np.count_nonzero(np.isnan(run.values))):
            self._columns.records.counts["missing"] += missing
        if run.seconds is not None and isinstance(self._clock, DateClock):
            self._clock.move_to(run.chunk.times[run.stop - 1], float(run.seconds[-1]))
