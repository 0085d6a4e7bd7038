"""What a user can say about a table, and the limits on what is read."""

from dataclasses import dataclass
from typing import Literal

MAX_LINE_CHARS = 1 << 20
MAX_COLUMNS = 4096
MAX_QUOTED_LINES = 100
MAX_JSON_DEPTH = 16
MAX_WORKBOOK_TEXT_BYTES = 256 << 20
"""A workbook's shared texts and styles are held in memory, unlike its rows."""
MAX_SERIES = 1000
"""Taken each by itself. A few can be chosen by name from `MAX_SERIES_NAMES`."""
MAX_SERIES_NAMES = 100_000
HEAD_LINES = 300
"""The form of a table is judged from this many lines, blank ones and comments aside."""
HEAD_CHARS = 1 << 21


@dataclass(frozen=True)
class TableOptions:
    """Whatever is None is detected."""

    columns: tuple[str, ...] = ()
    """Names, or numbers from 1. None at all means every column of numbers but the time and row labels."""
    time: str | bool | None = None
    """The time column, or False for none."""
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    day_first: bool | None = None
    missing: tuple[str, ...] = ()
    """More spellings of a missing value, such as -999."""
    bad_cells: Literal["error", "missing"] = "error"
    sheet: str | None = None
    """The sheet of a workbook or the file in a zip archive, by name or by number from 1."""
