"""A table as a source: one frame a row, with NaN for what is missing."""

import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.tables import TableOptions, TableReader, is_stream
from streamflow.io.tables.reader import Row
from streamflow.io.time_grid import DisorderPolicy, GapPolicy, TimeGrid, usual_rate, usual_step
from streamflow.io.timestamps import TIMESTAMPS, Stamp, Timestamps
from streamflow.stages.contract import (
    MAX_CHANNELS,
    MAX_RATE,
    OPERATIONAL,
    Context,
    Format,
    ParamError,
    Params,
    ReadPath,
    Stage,
)

_WAIT_S = 0.1
_RATE_TOLERANCE = 0.05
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
    """CSV, TSV, columns between spaces, JSON Lines or `.npy`; `-` is standard input."""
    columns: list[str] = Field([], max_length=MAX_CHANNELS)
    """Names, or numbers from 1. By default, every column of numbers but the time. A pipe needs them."""
    time: Literal[False] | str | None = None
    """The column of timestamps, or false for none. By default it is detected."""
    rate: float | None = Field(None, gt=0, le=MAX_RATE)
    """Rows a second. By default it comes from a file's timestamps; failing that, a row counts as a second."""
    resample: Annotated[Literal["auto", "uniform", "never"], OPERATIONAL] = "auto"
    """Uneven rows go on a grid. `uniform` also puts a table whose step changes on one grid, as a model needs."""
    gaps: GapPolicy = "fill"
    """Where rows are absent: fill in missing values, which a `table_out` leaves out again; ignore it; or stop."""
    max_fill_rows: int = Field(1000, ge=0, le=1_000_000)
    """The most rows filled in for one gap."""
    disorder: DisorderPolicy = "keep"
    """A row whose time repeats or goes back: keep it as the next sample, drop it, or stop."""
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


class TableIn(Stage[TableInParams]):
    """Reads chosen columns of a table. A pipe's rows are passed on as they come."""

    Params = TableInParams
    state_names = ("rows", "grid", "fill", "held")

    def plan(self, inputs: list[Format]) -> Format:
        params, live = self.params, is_stream(self.params.path)
        names, rate, self._step_s, time_name = params.columns, params.rate, None, None
        if live and not names:
            raise ParamError("columns", "a pipe cannot be looked into beforehand", "Name the columns to read.")
        if not live:
            with self._open() as reader:
                times = reader.head_times()
                if reader.columns:
                    names, time_name = reader.columns.names, reader.columns.time_name
            if len(names) > MAX_CHANNELS:
                raise ParamError("columns", f"there are {len(names)} of them", f"Choose at most {MAX_CHANNELS}.")
            self._step_s, rate = usual_step(np.diff(times).tolist()), self._rate(usual_rate(times))
        self.stamps, self._channels = Timestamps(rate, live, time_name), len(names)
        return Format(rate or 1.0, len(names), names=tuple(names), extras={TIMESTAMPS: self.stamps})

    def _rate(self, measured: float | None) -> float | None:
        stated = self.params.rate
        if stated and measured and abs(measured / stated - 1) > _RATE_TOLERANCE:
            message = f"the rows of {self.params.path} are {1 / measured:g} s apart, but are taken as {1 / stated:g} s"
            warnings.warn(message, StreamflowWarning, stacklevel=1)
        return stated or measured

    def _open(self) -> TableReader:
        p = self.params
        options = TableOptions(
            tuple(p.columns), p.time, p.separator, p.decimal, p.encoding, p.day_first, tuple(p.missing), p.bad_cells
        )
        return TableReader(p.path, options)

    def prepare(self, context: Context) -> None:
        self._reader = self._open()
        self._failure: InputError | None = None
        self.grid = TimeGrid(self._step_s, self.params.gaps, self.params.disorder, self.params.max_fill_rows)
        self.rows = 0
        self.held: tuple[list[float], str] | None = None
        """A row that has been read, and follows `fill` more missing frames."""
        self.fill = 0

    def read(self, frames: int) -> Array | None:
        values: list[list[float]] = []
        stamps: list[Stamp] = []
        while len(values) < frames and (self.held or self._hold_next_row(first=not values)):
            if self.fill:
                self.fill -= 1
                values.append([np.nan] * self._channels)
                stamps.append(None)
            elif self.held:
                values.append(self.held[0])
                stamps.append(self.held[1])
                self.held = None
        if not values and self._failure:
            raise self._failure
        if not values and self._reader.ended:
            return None
        if self._reader.columns:
            self.stamps.name = self._reader.columns.time_name
        self.stamps.add(stamps)
        return np.array(values, float).reshape(len(values), self._channels)

    def _hold_next_row(self, first: bool) -> bool:
        """False if there is none now. An error waits until the rows before it have been passed on."""
        try:
            while not self._failure and (row := self._reader.next(_WAIT_S if first else 0.0)):
                self.rows += 1
                if (fill := self._place(row)) is not None:
                    self.held, self.fill = (row.values, row.stamp), fill
                    return True
        except InputError as error:
            self._failure = error
        return False

    def _place(self, row: Row) -> int | None:
        try:
            return self.grid.place(row.seconds)
        except InputError as error:
            raise InputError(f"{self._reader.name}, line {row.number}: {error}") from None

    def flush(self) -> None:
        counts = self.summary()
        if found := [f"{counts[key]} {what}" for key, what in _WORTH_A_WARNING.items() if counts.get(key)]:
            warnings.warn(f"{self._reader.name} has {', '.join(found)}", StreamflowWarning, stacklevel=1)

    def summary(self) -> dict[str, Any]:
        timing = {"step_s": self.grid.step_s, **self.grid.counts} if self.stamps.name else {}
        return {"rows": self.rows, "missing": 0, **self._reader.counts, **timing}

    def get_state(self) -> dict[str, Any]:
        return {**super().get_state(), "last_row": self._reader.last_row}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """A file is read again up to the row reached, which restores the reader's counts too. A pipe just goes on."""
        super().set_state(state)
        if self._reader.live:
            self.grid.last = None  # the new reader counts its seconds from another origin
            return
        self._reader.close()
        self._reader = self._open()
        if not all(self._reader.next() for _ in range(self.rows)) or self._reader.last_row != state["last_row"]:
            raise InputError(f"{self._reader.name} has changed since the checkpoint. Delete that to start again")

    def close(self, keep: bool) -> None:
        self._reader.close()
