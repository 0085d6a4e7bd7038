"""A whole file into a `Store`: the series that were asked for, or every series, or its rows as one series."""

import contextlib
import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

from streamflow.errors import InputError
from streamflow.io.tables.arranging.series import Key, SeriesChoice, series_names, value_column
from streamflow.io.tables.arranging.store import Store
from streamflow.io.tables.chunks.lookahead import Lookahead
from streamflow.io.tables.columns import Columns
from streamflow.io.tables.layout import Kind, kind_of
from streamflow.io.tables.names import listed
from streamflow.io.tables.numbers import parse_state
from streamflow.io.tables.options import MAX_SERIES, MAX_SERIES_NAMES
from streamflow.io.tables.records import Record
from streamflow.io.tables.times import Clock, DateClock, readings
from streamflow.io.tables.units import ColumnUnit

_RUN_ROWS = 512  # looked at together; a series that is not read may end the run at any row


class Track(NamedTuple):
    """One channel of the signal, as a column of a stored series."""

    series: int
    column: int
    name: str


def _label(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip())


class Loaded:
    """`streams` are the signals that the table makes, by name: one, unless each series is taken by itself."""

    def __init__(self, columns: Columns, clock: Clock | None, labels: Sequence[int], by_time: bool) -> None:
        self._columns, self._clock, self._labels = columns, clock, labels
        by_name = columns.problem is not None and columns.options.columns
        self._choices = [SeriesChoice(wanted, columns) for wanted in columns.options.columns] if by_name else []
        self._indices = self._value_columns()
        self._plans: dict[Key, list[tuple[int, ColumnUnit]]] = {}
        """For each series, the columns that are read from its rows."""
        self._numbers: dict[Key, int] = {}
        self._is_text: dict[Key, bool] = {}
        self._head: dict[Key, list[Record]] = defaultdict(list)
        for record in columns.records.head:
            self._head[self._key(record)].append(record)
        self.sizes: Counter[Key] = Counter()
        self.store = Store(self._readings(), by_time)
        self.names = dict(zip(self.sizes, series_names(list(self.sizes)), strict=True))
        self.without_numbers = [self.names[key] for key in self._plans if self._plans[key] and key not in self._numbers]
        self.streams = {"": self._chosen_tracks()} if self._choices else self._each_by_itself()

    def unit_of(self, track: Track) -> str | None:
        key = next(key for key, number in self._numbers.items() if number == track.series)
        return self._plans[key][track.column][1].unit

    def indices_read(self) -> list[int]:
        return sorted({index for plan in self._plans.values() for index, _ in plan})

    def _key(self, record: Record) -> Key:
        return tuple([_label(record.cells[k]) for k in self._labels])

    def _value_columns(self) -> list[int]:
        columns, main = self._columns, value_column(self._columns)
        if columns.options.columns or not self._labels:
            return columns.indices
        others = [k for k in columns.measurements if k not in self._labels]
        alone = main is not None and (main not in others or columns.records.names[main] in ("state", "_value"))
        return [main] if main is not None and alone else others

    def _plan(self, key: Key) -> list[tuple[int, ColumnUnit]]:
        name = self._columns.records.name
        if len(self._plans) >= (MAX_SERIES_NAMES if self._choices else MAX_SERIES):
            advice = "" if self._choices else ": choose some by name, or give --series none"
            raise InputError(f"{name} has more than the limit of {len(self._plans):,} series{advice}")
        wanted = {index for choice in self._choices if (index := choice.column_for(key)) is not None}
        names, head = self._columns.records.names, self._head.get(key, [])
        indices = sorted(wanted) if self._choices else self._indices
        return [(k, ColumnUnit(names[k], [record.cells[k] for record in head])) for k in indices]

    def _readings(self) -> Iterator[tuple[int, float, int, str, list[float]]]:
        columns, clock, counts = self._columns, self._clock, self._columns.records.counts
        lookahead, row = Lookahead(columns, clock, self._indices), 0
        while True:
            if clock and not self._choices and (run := self._run(lookahead, clock, row)):
                yield from run
                row += len(run)
            if not (record := columns.records.next(0.0)):
                return
            row += 1
            key = self._key(record)
            self.sizes[key] += 1
            if (plan := self._plans.get(key)) is None:
                plan = self._plans[key] = self._plan(key)
            if not plan or (self._is_text.get(key, True) and self._holds_text(key, record, plan)):
                continue
            stamp = columns.stamp(record)
            seconds = clock.seconds(stamp) if clock else self.sizes[key]
            if seconds is None:
                counts["unreadable_times"] += 1
                continue
            values = [columns.value(record, index, unit) for index, unit in plan]
            yield (
                self._numbers.setdefault(key, len(self._numbers)),
                seconds + (clock.origin_s if clock else 0),
                row,
                stamp,
                values,
            )

    def _run(self, lookahead: Lookahead, clock: Clock, row: int) -> list[tuple[int, float, int, str, list[float]]]:
        """The readings after this row, for as long as they are ordinary and of series that have had numbers."""
        run = lookahead.peek(_RUN_ROWS)
        if not run or run.seconds is None:
            return []
        labels = [map(_label, run.column(k)) for k in self._labels]
        keys = list(takewhile(self._numbers.__contains__, zip(*labels, strict=True))) if labels else [()] * run.size
        if not keys or keys[0] not in self._numbers:
            return []
        seconds, run = run.seconds[: len(keys)] + clock.origin_s, run.first(len(keys))
        lookahead.take(run)
        self.sizes.update(keys)
        series, rows = [self._numbers[key] for key in keys], range(row + 1, row + 1 + run.size)
        return list(zip(series, seconds.tolist(), rows, run.stamps, run.values.tolist(), strict=True))

    def _holds_text(self, key: Key, record: Record, plan: list[tuple[int, ColumnUnit]]) -> bool:
        """A series that nobody asked for by name is left out until it has a number, and for good once it has text."""
        if self._choices or not self._labels:
            self._is_text[key] = False
        elif key not in self._is_text:
            cells = [record.cells[index] for index, _ in plan]
            kinds = {Kind.STATE if parse_state(cell) is not None else kind_of(cell) for cell in cells}
            if kinds == {Kind.MISSING}:
                return True
            self._is_text[key] = kinds <= {Kind.TEXT, Kind.TIME, Kind.MISSING}
        return self._is_text[key]

    def _chosen_tracks(self) -> list[Track]:
        tracks = []
        for choice in self._choices:
            key = choice.chosen(list(self.sizes), self._columns)
            if key not in self._numbers:
                raise InputError(
                    f"{self._columns.records.name}: no row of '{choice.wanted}' has a time that can be read"
                )
            column = [index for index, _ in self._plans[key]].index(choice.column_for(key))  # type: ignore[arg-type]
            tracks.append(Track(self._numbers[key], column, choice.wanted))
        return tracks

    def _each_by_itself(self) -> dict[str, list[Track]]:
        columns = self._columns
        if not self._numbers:
            series = f" in its series {listed(list(self.names.values()))}" if self._labels else ""
            raise InputError(f"{columns.records.name} has no rows with a time and a number{series}")
        names = columns.names if columns.options.columns else [columns.name(k) for k in self._indices]
        return {
            self.names[key]: [Track(number, k, name) for k, name in enumerate(names)]
            for key, number in self._numbers.items()
        }


def day_comes_first(columns: Columns, clock: Clock | None) -> bool | None:
    """Reads on until a date fits only one order, or else takes the order under which the table spans less time."""
    if not isinstance(clock, DateClock) or columns.stamp(columns.records.head[-1])[4:5] == "-":
        return None
    first_s, last_s = [math.inf] * 2, [-math.inf] * 2
    with contextlib.suppress(InputError):
        for record in columns.records:
            pair = readings(columns.stamp(record))
            if (pair[0] is None) != (pair[1] is None):
                return pair[1] is None
            for order, seconds in enumerate(pair):
                if seconds is not None:
                    first_s[order], last_s[order] = min(first_s[order], seconds), max(last_s[order], seconds)
    return last_s[0] - first_s[0] <= last_s[1] - first_s[1]
