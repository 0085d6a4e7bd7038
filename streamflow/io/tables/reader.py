"""Reading a table row by row, from a file or a pipe."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from streamflow.errors import InputError
from streamflow.io.tables.chunks.lookahead import Lookahead, Run
from streamflow.io.tables.columns import Columns
from streamflow.io.tables.containers import unpacked
from streamflow.io.tables.dialects import detect_dialect, stated_step
from streamflow.io.tables.layout import detect_layout
from streamflow.io.tables.lines import Line, Lines
from streamflow.io.tables.names import shown
from streamflow.io.tables.options import HEAD_CHARS, HEAD_LINES, TableOptions
from streamflow.io.tables.records import ArrayRecords, DelimitedRecords, JsonRecords, ParquetRecords, Records, is_json
from streamflow.io.tables.times import Clock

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
    """A file's head is read at once. A pipe's form is judged as soon as a row of data has come, within `next`.

    Rows come in the file's order. With `any_names`, a file need not have the columns that are asked for: see `problem`.
    """

    def __init__(self, path: Path, options: TableOptions, *, any_names: bool = False) -> None:
        self.name = "standard input" if str(path) == "-" else str(path)
        self.options, self.live = options, is_stream(path)
        self.columns: Columns | None = None
        self.ended = False
        self.packing: str | None = None
        """What the table was unpacked from."""
        self.problem: InputError | None = None
        self.cells: list[str] = []
        """Of the latest row."""
        self._any_names = any_names
        self.clock: Clock | None = None
        self._lookahead: Lookahead | None = None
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

    @property
    def encoding(self) -> str | None:
        """That of the text so far, unless it is UTF-8."""
        return "cp1252" if self._lines.guessed_code_page else self._lines.encoding

    def file_columns(self) -> Columns:
        """`columns`, which a file has from the start."""
        if self.columns is None:
            raise InputError(f"{self.name} is a pipe, which cannot be looked into beforehand: save it to a file")
        return self.columns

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
        stamp, self.cells = self.columns.stamp(record), record.cells
        seconds = self.clock.seconds(stamp) if self.clock else None
        if self.clock and seconds is None:
            self.columns.records.counts["unreadable_times"] += 1
        self._last = Row(self.columns.values(record), stamp, seconds, record.number)
        return self._last

    def peek(self, most: int) -> Run | None:
        """Some of the next rows, if they are ordinary and a file's. They stay the next until `take` has them."""
        return self._lookahead.peek(most) if self._lookahead else None

    def take(self, run: Run) -> None:
        """Leaves the reader as if `next` had given these rows."""
        if not self._lookahead or not self.columns:
            return
        self._lookahead.take(run)
        record, seconds = run.last_record(), None if run.seconds is None else float(run.seconds[-1])
        self.cells = record.cells
        self._last = Row(run.values[-1].tolist(), self.columns.stamp(record), seconds, record.number)

    def _start_file(self, path: Path) -> None:
        start = self._file.read(6)
        self._file.seek(0)
        if start == b"\x93NUMPY":
            self._choose_columns(ArrayRecords(path))
        elif start.startswith(b"PAR1\x15"):
            self._choose_columns(ParquetRecords(self._file, self.name))
        else:
            if content := unpacked(self._file, self.name, self.options.sheet):
                self.packing, self._lines.unpack = content.kind, content.read
                self.options = replace(self.options, separator=content.separator or self.options.separator)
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
        dialect, comments = detect_dialect(self._head), self._lines.comments
        head = dialect.head(self._head)
        options = replace(self.options, separator=self.options.separator or dialect.separator)
        try:
            layout = detect_layout([line.text for line in head], comments[-1] if comments else "", options)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if layout is None:
            return None
        records = DelimitedRecords(self._lines, head, layout, dialect)
        records.step_s = dialect.step_s or stated_step([*comments, *(line.text for line in head[: layout.first_row])])
        return records

    def _why_no_rows(self) -> str:
        if not self._head:
            return f"{self.name} is empty"
        where = "" if self._lines.ended else f" in its first {self._head[-1].number} lines"
        return f"{self.name} has no rows of numbers{where}. It starts with '{shown(self._head[0].text)}'"

    def _choose_columns(self, records: Records) -> None:
        if not records.head or not records.names:
            raise InputError(f"{self.name} has no rows of numbers")
        try:
            columns = Columns(records, self.options)
        except InputError as error:
            raise self._placed(error) from None
        self.problem = columns.problem and self._placed(columns.problem)
        if self.problem and not self._any_names:
            raise self.problem
        self.columns, self.clock = columns, columns.clock()
        self._lookahead = Lookahead(columns, self.clock, columns.indices)

    def _placed(self, error: InputError) -> InputError:
        guess = " (The file is not UTF-8 and was read as cp1252: set encoding if that is wrong.)"
        return InputError(f"{self.name}: {error}{guess * self._lines.guessed_code_page}")
