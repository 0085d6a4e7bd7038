"""A column of cells to an array, with the very values that `numbers` and `times` give for each cell."""

import functools
import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from itertools import repeat
from operator import itemgetter, sub

import numpy as np

from streamflow.arrays import Array
from streamflow.io.tables.numbers import LONGEST_NUMBER, parse_number
from streamflow.io.tables.times import LONGEST_DATE, Clock, NumberClock, epoch_for, readings

_SHORTEST_ISO_DATE = len("2024-01-31")
_DATE_AND_CLOCK = re.compile(
    r"((?:\d\d?[-/.]|\d{4}[/.])\d\d?[-/.]\d{1,4}) (\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d{1,9})?))?(?: ([AP])M)?", re.ASCII
)


def numbers_of(cells: Sequence[str], decimal: str | None, other: Callable[[str], float | None]) -> tuple[Array, Array]:
    """The values, NaN where missing, and whether each cell has one. `other` reads what is not a plain number."""
    other, text = functools.cache(other), "".join(cells)
    if "_" in text or (decimal == "," and ("." in text or not text.isascii() or max(map(len, cells)) > LONGEST_NUMBER)):
        found = list(map(other, cells))
    else:
        found = []
        for plain in [cell.replace(",", ".") for cell in cells] if decimal == "," else cells:
            try:
                found.append(float(plain))
            except ValueError:
                found.append(other(cells[len(found)]))
    values = np.array(found, float)
    missing, readable = np.flatnonzero(~np.isfinite(values)), np.ones(len(cells), bool)
    values[missing] = np.nan
    readable[missing] = [found[k] is not None for k in missing.tolist()]
    return values, readable


def times_of(stamps: Sequence[str], clock: Clock) -> Array:
    """Seconds shaped (rows, 2), if the day comes before the month and if it comes after. NaN where not known."""
    if isinstance(clock, NumberClock):
        seconds = _numbered_times(stamps, clock)
    elif (dated := _iso_times(stamps)) is not None:
        seconds = dated
    else:
        return _other_dates(stamps)
    return np.column_stack([seconds, seconds])


def _numbered_times(stamps: Sequence[str], clock: NumberClock) -> Array:
    if clock.packed:
        return np.array(list(map(clock.seconds, stamps)), float)
    values, _ = numbers_of(stamps, ".", lambda cell: parse_number(cell, "."))
    return np.where(np.abs(values) < clock.LARGEST, values, np.nan) * clock.unit_s


def _iso_times(stamps: Sequence[str]) -> Array | None:
    """None unless all are in ISO 8601, and all or none have a zone."""
    lengths = set(map(len, stamps))
    if min(lengths) < _SHORTEST_ISO_DATE or max(lengths) > LONGEST_DATE or set(map(itemgetter(4), stamps)) != {"-"}:
        return None
    try:
        moments = list(map(datetime.fromisoformat, stamps))
        epoch = epoch_for(moments[0])
        return np.fromiter(map(timedelta.total_seconds, map(sub, moments, repeat(epoch))), float, len(moments))
    except (ValueError, TypeError):
        return None


def _other_dates(stamps: Sequence[str]) -> Array:
    """A date in digits is read once for all the rows of its day."""
    midnights = functools.cache(readings)
    pairs: list[float | None] = []
    within_s = []
    for stamp in stamps:
        if match := _DATE_AND_CLOCK.fullmatch(stamp):
            day, hour, minute, second, half = match.groups()
            hours = int(hour) % 12 + 12 * (half == "P") if half else int(hour)
            pairs += midnights(day)
            within_s.append(3600 * hours + 60 * int(minute) + float(second or 0))
        else:
            pairs += readings(stamp)
            within_s.append(0.0)
    return np.array(pairs, float).reshape(-1, 2) + np.array(within_s)[:, None]
