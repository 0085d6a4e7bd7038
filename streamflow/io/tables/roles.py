"""What a column is for, judged from the head of its table: the time, a count of rows, or a measurement."""

import re
from collections.abc import Sequence
from itertools import pairwise

from streamflow.io.tables.layout import Kind
from streamflow.io.tables.numbers import parse_number
from streamflow.io.tables.records import Records
from streamflow.io.tables.times import UNITS_S, is_clock, is_unix_time, name_words, names_a_time

_COUNTER_WORDS = {"id", "index", "idx", "no", "nr", "number", "seq", "sequence", "row", "record", "sample", "scan"}
_IDENTIFIER_WORDS = {"id", "serial", "mprn", "mpan", "nmi", "esiid", "account"}
_DATE_WORDS = {"time", "timestamp", "ts", "date", "epoch", "at", "changed", "updated", "created"}
_ROWS_TO_SEE_COUNTING = 10


def time_columns(records: Records, kinds: Sequence[Kind], chosen: Sequence[int], given: int | None) -> list[int]:
    """The time column, or a date column and a clock column. `chosen` are read as values."""
    dated = [k for k, kind in enumerate(kinds) if kind is Kind.TIME]
    clocks = [k for k in dated if any(map(is_clock, records.column(k)))]

    def with_clock(k: int) -> list[int]:
        only_dates = k in dated and not any(":" in cell.replace(" 00:00:00", "") for cell in records.column(k))
        return [k, *clocks[:1]] if only_dates else [k]

    if given is not None:
        return with_clock(given)
    if "_time" in records.names:  # InfluxDB's, which follows the constant `_start` and `_stop`
        return [records.names.index("_time")]
    counting = [k for k, kind in enumerate(kinds) if kind is Kind.NUMBER and k not in chosen and _is_time(records, k)]
    ways = [with_clock(k) for k in dated if k not in clocks] + [[k] for k in (*clocks, *counting)]
    distinct = [len(set(zip(*map(records.column, way), strict=True))) for way in ways]
    # The first that tells the rows apart about as well as any: not the day alone, nor the time of the export.
    return next((way for way, count in zip(ways, distinct, strict=True) if 2 * count > max(distinct)), [])


def _is_time(records: Records, index: int) -> bool:
    """Whether a column of numbers is named as a time, and runs one way."""
    name, unit = records.names[index], records.unit_of(index).strip("()[] ").casefold()
    named = names_a_time(name) or name == "X_Value" or (index == 0 and (name.lower() == "second" or unit in UNITS_S))
    if not named and not _DATE_WORDS.intersection(name_words(name)):
        return False
    values = [value for cell in records.column(index) if (value := parse_number(cell, ".")) is not None]
    if values and all(map(is_unix_time, values)):
        return True
    rises = sum(later > earlier for earlier, later in pairwise(values))
    falls = sum(later < earlier for earlier, later in pairwise(values))
    return named and (4 * falls < len(values) or 4 * rises < len(values))


def counts_rows(name: str, cells: Sequence[str]) -> bool:
    """Whether a column of numbers numbers the rows: it moves by one each row, or is named so and only moves one way."""
    values = [parse_number(cell, ".") for cell in cells]
    whole = [value for value in values if value is not None and value.is_integer()]
    if len(whole) < max(len(values), 3):
        return False
    steps = [later - earlier for earlier, later in pairwise(whole)]
    if _COUNTER_WORDS.intersection(name_words(name)[-1:]) or name == "#":
        return max(sum(step > 0 for step in steps), sum(step < 0 for step in steps)) >= 0.9 * len(steps)
    return len(whole) >= _ROWS_TO_SEE_COUNTING and max(steps.count(1), steps.count(-1)) >= 0.9 * len(steps)


def names_an_identifier(name: str) -> bool:
    """Such as `sensor_id` or `Meter Serial Number`. `Id` alone is also a drain current, so its cells must decide."""
    return bool(_IDENTIFIER_WORDS.intersection(name_words(re.sub(r"[(\[,].*", "", name))))
