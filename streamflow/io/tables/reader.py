"""Reading a table row by row, from a file or a pipe."""

import os
from pathlib import Path
from typing import NamedTuple

from streamflow.errors import InputError
from streamflow.io.tables.columns import Columns
from streamflow.io.tables.layout import detect_layout
from streamflow.io.tables.lines import Line, Lines
from streamflow.io.tables.names import shown
from streamflow.io.tables.options import HEAD_CHARS, HEAD_LINES, TableOptions
from streamflow.io.tables.records import ArrayRecords, DelimitedRecords, JsonRecords, Records, is_json
from streamflow.io.tables.times import DateClock, NumberClock

_PATIENCE_ROWS = 4  # rows of a pipe that may pass without the wanted columns: they may be notes above the table


class Row(NamedTuple):
    values: list[float]
    """NaN where missing."""
    stamp: str
    seconds: float | None
    """The time from an arbitrary origin, or None if the row has none."""
    number: int


def is_stream(path: Path) -> bool:
    """Whether the path is `-`, a pipe or a device, which can be read or written only once and in order."""
    return str(path) == "-" or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path))


class TableReader:
    """A file's head is read at once. A pipe's form is judged as soon as a row of data has come, within `next`."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.name = "standard input" if str(path) == "-" else str(path)
        self.options, self.live = options, is_stream(path)
        self.columns: Columns | None = None
        self.ended = False
        self._clock: DateClock | NumberClock | None = None
        self._head: list[Line] = []
        self._last: Row | None = None
        try:
            self._file = open(os.dup(0) if str(path) == "-" else path, "rb", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"{self.name} cannot be read: {error.strerror}") from None
        self._lines = Lines(self._file.fileno(), self.name, options.encoding, self.live)
        try:
            if not self.live:
                self._start_file(path)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "TableReader":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    @property
    def counts(self) -> dict[str, int]:
        """How often each irregularity has been met."""
        return dict(self.columns.records.counts) if self.columns else {}

    @property
    def last_row(self) -> str:
        """The latest row as text, by which a checkpoint recognises its file."""
        return f"{self._last.stamp} {self._last.values}" if self._last else ""

    def head_times(self) -> list[float]:
        """The times of the first rows, in seconds."""
        if not self.columns or not (clock := self.columns.clock()):
            return []
        times = (clock.seconds(self.columns.stamp(record)) for record in self.columns.records.head)
        return [time for time in times if time is not None]

    def next(self, wait_s: float = 0.0) -> Row | None:
        """The next row, or None: the end if `ended`, or else a pipe had nothing more within the wait."""
        if self.columns is None:
            self._read_head(wait_s)
        if self.columns is None:
            return None
        record = self.columns.records.next(wait_s)
        if record is None:
            self.ended = not self.live or self._lines.ended
            return None
        stamp = self.columns.stamp(record)
        seconds = self._clock.seconds(stamp) if self._clock else None
        if self._clock and seconds is None:
            self.columns.records.counts["unreadable_times"] += 1
        self._last = Row(self.columns.values(record), stamp, seconds, record.number)
        return self._last

    def _start_file(self, path: Path) -> None:
        if self._file.read(6) == b"\x93NUMPY":
            self._choose_columns(ArrayRecords(path))
        else:
            self._file.seek(0)
            self._read_head(0.0)

    def _read_head(self, wait_s: float) -> None:
        before, size = len(self._head), sum(len(line.text) for line in self._head)
        while len(self._head) < HEAD_LINES and size < HEAD_CHARS and (line := self._lines.next(wait_s)):
            self._head.append(line)
            size, wait_s = size + len(line.text), 0.0
        whole = self._lines.ended or len(self._head) == HEAD_LINES or size >= HEAD_CHARS
        if len(self._head) == before and not whole:
            return
        records = self._records()
        if records is None or not records.head:
            if whole:
                raise InputError(self._why_no_rows())
            return
        try:
            self._choose_columns(records)
        except InputError:
            if whole or len(records.head) >= _PATIENCE_ROWS:
                raise

    def _records(self) -> Records | None:
        if self._head and is_json(self._head[0].text):
            return JsonRecords(self._lines, self._head)
        try:
            layout = detect_layout([line.text for line in self._head], self._lines.last_comment, self.options)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return DelimitedRecords(self._lines, self._head, layout) if layout else None

    def _why_no_rows(self) -> str:
        if not self._head:
            return f"{self.name} is empty"
        where = "" if self._lines.ended else f" in its first {self._head[-1].number} lines"
        return f"{self.name} has no rows of numbers{where}. It starts with '{shown(self._head[0].text)}'"

    def _choose_columns(self, records: Records) -> None:
        if not records.head or not records.names:
            raise InputError(f"{self.name} has no rows of numbers")
        try:
            self.columns = Columns(records, self.options)
        except InputError as error:
            guess = " (The file is not UTF-8 and was read as cp1252: set encoding if that is wrong.)"
            raise InputError(f"{self.name}: {error}{guess * self._lines.guessed_code_page}") from None
        self._clock = self.columns.clock()
