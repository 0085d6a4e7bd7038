"""A table as a source: one frame a row, with NaN for what is missing."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.tables import TableOptions, is_stream
from streamflow.io.tables.arranging.opening import open_table
from streamflow.io.tables.arranging.options import ArrangeOptions, Frame, Frames
from streamflow.io.tables.arranging.streams import differs
from streamflow.io.tables.arranging.table import PlainTable, Table
from streamflow.io.tables.arranging.version_1 import open_as_version_1
from streamflow.io.timing.stream_names import STREAM_NAMES
from streamflow.io.timing.time_grid import GapPolicy
from streamflow.io.timing.timestamps import ROW_NUMBERS, SECONDS, SERIES_NAME, STEPS, TIMESTAMPS, Timestamps
from streamflow.stages.contract import MAX_CHANNELS, OPERATIONAL, Context, Format, ParamError, Params, ReadPath, Stage
from streamflow.storable import from_plain, to_plain

_WAIT_S = 0.1
_SHORTEST_STEP_S = 1e-12  # oscilloscopes sample far faster than any signal that is processed live
_WORTH_A_WARNING = {
    "gaps": "gap(s) in time",
    "duplicates": "repeated time(s)",
    "backwards": "step(s) back in time",
    "unreadable_times": "unreadable time(s)",
    "short_rows": "row(s) cut short",
    "skipped_lines": "skipped line(s) of totals, headings or notes",
    "bad_cells": "cell(s) that are not numbers",
}


class TableInParams(Params):
    path: ReadPath
    """Delimited text or JSON Lines, also compressed; `.xlsx`, Parquet or `.npy`. `-` is standard input."""
    columns: list[str] = Field([], max_length=MAX_CHANNELS)
    """Names of columns or series, or numbers from 1. By default, every measurement. A pipe needs them."""
    time: Literal[False] | str | None = None
    """The column of timestamps, or false for none. By default it is detected."""
    series: Literal[False] | Annotated[list[str], Field(max_length=8)] | None = None
    """The column(s) that name each row's series, or false for none. By default they are detected."""
    rate: float | None = Field(None, gt=0, le=1 / _SHORTEST_STEP_S)
    """Rows a second. By default it comes from a file's timestamps; failing that, a row counts as a second."""
    step_s: float | None = Field(None, ge=_SHORTEST_STEP_S, le=1e10)
    """Put the rows on a grid of this step, by their times. Rows without times are taken to be this far apart."""
    resample: Annotated[Literal["auto", "sparse", "uniform", "never"], OPERATIONAL] = "auto"
    """Uneven rows go on a grid. `sparse` interpolates nothing there; `uniform` also evens out a step that changes."""
    hold: list[str] = Field([], max_length=MAX_CHANNELS)
    """On a grid, these columns keep a value until their next reading. By default, those that move in jumps."""
    interpolate: list[str] = Field([], max_length=MAX_CHANNELS)
    """On a grid, these columns follow the line between their readings. By default, those that move gradually."""
    gaps: GapPolicy = "fill"
    """Where rows are absent: fill in missing values, which a `table_out` leaves out again; ignore it; or stop."""
    max_fill_rows: int = Field(1000, ge=0, le=1_000_000)
    """The most rows filled in for one gap."""
    disorder: Literal["keep", "drop", "sort", "error"] = "keep"
    """A row whose time repeats or goes back: keep it as the next sample, drop it, sort all rows, or stop."""
    missing: list[str] = Field([], max_length=100)
    """More spellings of a missing value, such as -999."""
    bad_cells: Literal["error", "missing"] = "error"
    """What other text in a column of numbers is."""
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    """Between cells; a space stands for any run of white space. By default it is detected."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for numbers such as 1,234 that can be read both ways."""
    day_first: bool | None = None
    """Whether 01/02/2024 is in February. By default the dates themselves decide."""
    encoding: str | None = Field(None, max_length=40)
    """For a file with no byte-order mark. By default UTF-8, and cp1252 for bytes that are not."""
    sheet: str | None = None
    """The sheet of a workbook, or the file in a zip archive. By default the first full sheet, or the only table."""

    @field_validator("series", mode="before")
    @classmethod
    def _one_name_as_a_list(cls, value: Any) -> Any:
        return [value] if type(value) in (str, int) else value

    def open(self, as_version_1: bool = False) -> Table:
        reading = TableOptions(
            tuple(self.columns), self.time, self.separator, self.decimal, self.encoding, self.day_first,
            tuple(self.missing), self.bad_cells, self.sheet,
        )  # fmt: skip
        arranging = ArrangeOptions(
            tuple(self.series) if self.series else False if self.series is False else None,
            self.rate, self.step_s, self.resample, tuple(self.hold), tuple(self.interpolate),
            self.gaps, self.max_fill_rows, self.disorder,
        )  # fmt: skip
        return (open_as_version_1 if as_version_1 else open_table)(self.path, reading, arranging)


class TableIn(Stage[TableInParams]):
    """Reads columns or series of a table, oldest first and on a grid. A pipe's rows are passed on as they come."""

    Params = TableInParams
    _as_version_1 = False

    def recall(self, state: Mapping[str, Any]) -> None:
        """Before `plan`: the state that the run will go on from decides which columns there are."""
        self._as_version_1 = bool(state.get("as_version_1", True)) and not is_stream(self.params.path)

    def plan(self, inputs: list[Format]) -> Format:
        params, self._live = self.params, is_stream(self.params.path)
        if self._live:
            self._check_keys_for_a_pipe()
        table = self._table = self._opened()
        if len(table.names) > MAX_CHANNELS:
            raise ParamError("columns", f"there are {len(table.names)} of them", f"Choose at most {MAX_CHANNELS}.")
        if params.rate and table.rate and differs(params.rate, table.rate):
            apart = f"{1 / table.rate:g} s apart, but are taken as {1 / params.rate:g} s"
            advice = f"Give --step {1 / params.rate:g} to put them on that grid"
            warnings.warn(f"the rows of {params.path} are {apart}. {advice}", StreamflowWarning, stacklevel=1)
        rate, interleaved = params.rate or table.rate, len(table.series) > 1
        self._channels = {
            key: Timestamps(rate, self._live, name)
            for key, name in ((TIMESTAMPS, table.time_name), (ROW_NUMBERS, None), (SECONDS, None), (STEPS, None))
        }
        if interleaved:
            self._channels[STREAM_NAMES] = Timestamps(rate, False, "series")
        extras = {**self._channels, **({SERIES_NAME: table.series[0]} if len(table.series) == 1 else {})}
        return Format(rate or 1.0, len(table.names), names=tuple(table.names), extras=extras, interleaved=interleaved)

    def _opened(self) -> Table:
        if not self._as_version_1:
            return self.params.open()
        table, is_same = self.params.open(as_version_1=True), False
        with contextlib.suppress(InputError), contextlib.closing(self.params.open()) as today:
            is_same = isinstance(today, PlainTable) and (today.names, today.time_name) == (table.names, table.time_name)
        if is_same:
            return self.params.open()
        advice = "Without the checkpoint it is read as `streamflow inspect` shows"
        table.notes = [f"{self.params.path} is read as the checkpoint's older release read it, row by row. {advice}"]
        return table

    def _check_keys_for_a_pipe(self) -> None:
        params = self.params
        if not params.columns:
            raise ParamError("columns", "a pipe cannot be looked into beforehand", "Name the columns to read.")
        whole_file = {"series": params.series, "step_s": params.step_s, "disorder": params.disorder == "sort"}
        for key, given in {**whole_file, "hold": params.hold, "interpolate": params.interpolate}.items():
            if given:
                raise ParamError(key, "a pipe's rows are passed on as they come", "Save them to a file first.")

    def prepare(self, context: Context) -> None:
        for note in self._table.notes:
            warnings.warn(note, StreamflowWarning, stacklevel=1)
        self._table.start()
        self._failure: InputError | None = None
        self._last: Frame | None = None
        self._held: Frame | None = None
        """A frame that has been read, and follows `_fill` more missing ones."""
        self._fill = 0

    def read(self, frames: int) -> Array | None:
        parts = list(self._parts(frames))
        if not parts and self._failure:
            raise self._failure
        if not parts:
            return None if self._table.ended else np.empty((0, len(self._table.names)))
        for seconds, rows, stamps, _, steps, series in parts:
            facts = {TIMESTAMPS: stamps, ROW_NUMBERS: rows, SECONDS: seconds, STEPS: steps, STREAM_NAMES: series}
            for key, channel in self._channels.items():
                channel.add(facts[key])
        self._channels[TIMESTAMPS].name = self._table.time_name
        return np.concatenate([part.values for part in parts], dtype=float)

    def _parts(self, frames: int) -> Iterator[Frames]:
        """Up to so many frames: runs of ordinary rows at once, and those between them one by one."""
        singles: list[Frame] = []
        count = 0
        while count < frames:
            if not self._held and not self._failure and (run := self._table.next_run(frames - count)):
                if singles:
                    yield Frames.of(singles)
                yield run
                singles, self._last = [], run.last()
                count += len(run.rows)
            elif held := self._held or self._hold_next(first=not count):
                if self._fill:
                    singles.append(self._missing_frame(held))
                    self._fill -= 1
                else:
                    singles.append(held)
                    self._held = None
                count += 1
            else:
                break
        if singles:
            yield Frames.of(singles)

    def _missing_frame(self, following: Frame) -> Frame:
        seconds = following.seconds - self._fill * following.step_s
        return following._replace(seconds=seconds, stamp=None, values=[math.nan] * len(following.values))

    def _hold_next(self, first: bool) -> Frame | None:
        """None if there is none now. An error waits until the rows before it have been passed on."""
        try:
            if not self._failure and (frame := self._table.next(_WAIT_S if first else 0.0)):
                self._held = self._last = frame
                self._fill = frame.missing_before
        except InputError as error:
            self._failure = error
        return self._held

    def flush(self) -> None:
        counts, name = self._table.counts(), "standard input" if str(self.params.path) == "-" else self.params.path
        if found := [f"{counts[key]} {what}" for key, what in _WORTH_A_WARNING.items() if counts.get(key)]:
            warnings.warn(f"{name} has {', '.join(found)}", StreamflowWarning, stacklevel=1)

    def summary(self) -> dict[str, Any]:
        table = self._table
        several = {"series": len(table.series)} if len(table.series) > 1 else {}
        step = {"step_s": table.grid.step_s} if table.time_name and (table.rate or not several) else {}
        return {"rows": table.rows, **several, "missing": 0, **step, **table.counts()}

    def _last_row(self) -> str:
        """The latest row as text, by which a checkpoint recognises its file."""
        if isinstance(self._table, PlainTable) and self._table.reader:
            return self._table.reader.last_row
        return f"{self._last.stamp} {self._last.values} {self._last.series}" if self._last else ""

    def get_state(self) -> dict[str, Any]:
        held = self._held and (self._held.values, self._held.stamp)
        state = {"rows": self._table.rows, "grid": self._table.grid, "fill": self._fill, "held": held}
        reading = {"plain": isinstance(self._table, PlainTable), "as_version_1": self._as_version_1}
        return {**to_plain(state), "last_row": self._last_row(), **reading}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """A file is read again up to the row reached, which restores the counts too. A pipe just goes on."""
        if self._live:
            self._table.rows, self._table.grid = state["rows"], from_plain(state["grid"])
            self._table.grid.last = None  # the new reader counts its seconds from another origin
        else:
            self._read_again(state)
        held, self._fill = from_plain(state["held"]), state["fill"]
        before = self._last or Frame(math.nan, state["rows"], "", [], 0, math.nan)
        self._held = before._replace(values=held[0], stamp=held[1]) if held else None

    def _read_again(self, state: Mapping[str, Any]) -> None:
        table, grid = self._table, from_plain(state["grid"])
        if state.get("plain", True) and not isinstance(table, PlainTable) and table.can_go_on_plainly():
            table.close()
            self._table = PlainTable(table.path, table.reading, table.options)
            self._table.names, self._table.time_name = table.names, table.time_name
        self._table.start()
        self._last = self._table.skip_to(state["rows"])
        if self._table.rows != state["rows"] or self._last_row() != state["last_row"]:
            cause = "has changed since the checkpoint, or is now read another way"
            raise InputError(f"{self.params.path} {cause}. Delete the checkpoint to start again")
        if isinstance(self._table, PlainTable):
            self._table.grid = grid

    def close(self, keep: bool) -> None:
        self._table.close()
