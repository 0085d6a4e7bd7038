"""Readings sorted by series and time in a temporary file, so that a table of any length needs little memory."""

import contextlib
import math
import sqlite3
import struct
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from streamflow.errors import RunError
from streamflow.io.tables.arranging.options import Reading
from streamflow.io.tables.arranging.survey import CLOCK_CHANGE_S

_CACHE_KB = 16_000
_STRAY_SHARE = 0.05  # of rows; so few that run against the rest are clocks going back, not disorder


@dataclass
class Extent:
    """What is known of one series without reading it."""

    count: int = 0
    first_s: float = math.inf
    last_s: float = -math.inf
    rises: int = 0
    falls: int = 0
    longest_rise_s: float = 0.0
    longest_fall_s: float = 0.0
    latest_s: float = math.nan
    start: int = 0
    """Where its readings begin among the sorted ones."""

    def add(self, seconds: float) -> None:
        interval, self.latest_s = seconds - self.latest_s, seconds
        self.count += 1
        if interval > 0:
            self.rises += 1
            if interval > self.longest_rise_s:
                self.longest_rise_s = interval
        elif interval < 0:
            self.falls += 1
            self.longest_fall_s = max(self.longest_fall_s, -interval)
        if seconds < self.first_s:
            self.first_s = seconds
        if seconds > self.last_s:
            self.last_s = seconds

    @property
    def order(self) -> Literal["oldest first", "newest first", "unordered"]:
        if self.falls <= _STRAY_SHARE * self.count and self.longest_fall_s <= CLOCK_CHANGE_S:
            return "oldest first"
        if self.rises <= _STRAY_SHARE * self.count and self.longest_rise_s <= CLOCK_CHANGE_S:
            return "newest first"
        return "unordered"


@contextlib.contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise RunError(
            f"the table cannot be sorted in a temporary file: {error}. Set TMPDIR to a folder with room"
        ) from None


class Store:
    """Takes (series, seconds, row, stamp, values), with series numbered from 0 as they first occur.

    A series that runs one way keeps its order or is reversed, so that the hour in which clocks go back stays whole.
    Any other is sorted by time, as all are with `by_time`.
    """

    def __init__(self, readings: Iterable[tuple[int, float, int, str, list[float]]], by_time: bool) -> None:
        self.extents: list[Extent] = []
        self._database = database = sqlite3.connect("", check_same_thread=False)  # a file that has no name
        self.close = weakref.finalize(self, database.close)
        try:
            with _disk_errors():
                self._fill(readings, by_time)
        except BaseException:
            self.close()
            raise
        start = 1
        for extent in self.extents:
            extent.start, start = start, start + extent.count

    def _fill(self, readings: Iterable[tuple[int, float, int, str, list[float]]], by_time: bool) -> None:
        self._database.executescript(
            f"PRAGMA journal_mode = OFF; PRAGMA temp_store = FILE; PRAGMA cache_size = -{_CACHE_KB};"
            "CREATE TABLE given (series INTEGER, seconds REAL, row INTEGER, stamp TEXT, numbers BLOB);"
            "CREATE TABLE orders (series INTEGER PRIMARY KEY, sign INTEGER);"
        )
        self._database.executemany("INSERT INTO given VALUES (?, ?, ?, ?, ?)", self._packed(readings))
        signs = {"oldest first": 1, "newest first": -1, "unordered": 0}
        orders = [(k, 0 if by_time else signs[extent.order]) for k, extent in enumerate(self.extents)]
        self._database.executemany("INSERT INTO orders VALUES (?, ?)", orders)
        self._database.executescript(
            "CREATE TABLE sorted AS SELECT seconds, row, stamp, numbers FROM given CROSS JOIN orders USING (series)"
            " ORDER BY series, CASE sign WHEN 0 THEN seconds ELSE sign * row END, row;"
        )

    def _packed(self, readings: Iterable[tuple[int, float, int, str, list[float]]]) -> Iterator[tuple[object, ...]]:
        for series, seconds, row, stamp, values in readings:
            if series == len(self.extents):
                self.extents.append(Extent())
            self.extents[series].add(seconds)
            yield series, seconds, row, stamp, struct.pack(f"{len(values)}d", *values)

    def readings(self, series: int, start: int = 0, stop: int | None = None) -> Iterator[Reading]:
        """Those of one series, oldest first, from index `start` to before `stop`."""
        extent = self.extents[series]
        bounds = extent.start + start, extent.start + min(extent.count, extent.count if stop is None else stop)
        with _disk_errors():
            query = "SELECT * FROM sorted WHERE rowid >= ? AND rowid < ? ORDER BY rowid"
            for seconds, row, stamp, numbers in self._database.execute(query, bounds):
                yield Reading(seconds, row, stamp, memoryview(numbers).cast("d").tolist())  # type: ignore[arg-type]
