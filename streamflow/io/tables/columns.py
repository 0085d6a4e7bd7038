"""Which columns of a table are read, which is the time, and how their cells turn into numbers."""

import math
from itertools import pairwise

from streamflow.errors import InputError
from streamflow.io.tables.layout import Kind, usual_kind
from streamflow.io.tables.names import find_column, folded, matching_columns, shown
from streamflow.io.tables.numbers import AmbiguousNumber, decimal_mark, parse_number
from streamflow.io.tables.options import TableOptions
from streamflow.io.tables.records import Record, Records
from streamflow.io.tables.times import DateClock, NumberClock, is_clock, names_a_time

_SAMPLE_ROWS = 40


class Columns:
    """The chosen columns of a table whose head has been read."""

    def __init__(self, records: Records, options: TableOptions) -> None:
        self.records, self.options = records, options
        self._missing_words = {folded(word) for word in options.missing}
        self._missing_values = {parse_number(word, ".") for word in options.missing}
        self._kinds = [usual_kind(self._cells(k)[:_SAMPLE_ROWS]) for k in range(len(records.names))]
        self.indices = [find_column(wanted, records.names) for wanted in options.columns]
        self.time_indices = self._time_indices()
        self.indices = self.indices or self._all_numbers()
        self.names = [self._name(k, wanted) for k, wanted in zip(self.indices, options.columns, strict=False)]
        self.names = self.names or [self._name(k, "") for k in self.indices]
        self.time_name = (records.names[self.time_indices[0]] or "time") if self.time_indices else None
        numeric = [k for k, kind in enumerate(self._kinds) if kind is Kind.NUMBER][:_SAMPLE_ROWS]
        usual = decimal_mark(cell for k in numeric for cell in self._cells(k)) or records.decimal
        self._decimals = {
            k: options.decimal
            or decimal_mark(self._cells(k))
            or (usual if usual != "," else self._if_comma(k, numeric))
            for k in (*self.indices, *self.time_indices)
        }

    def _if_comma(self, index: int, numeric: list[int]) -> str:
        """1.234 between semicolons has a decimal point, unless some other number shows a decimal comma."""
        commas = any("," in cell for k in numeric for cell in self._cells(k))
        return "," if commas or not any("." in cell for cell in self._cells(index)) else "."

    def _cells(self, index: int) -> list[str]:
        return [record.cells[index] for record in self.records.head]

    def _name(self, index: int, wanted: str) -> str:
        """A column asked for by name keeps the asker's spelling, so the result does not depend on the file's."""
        if wanted and matching_columns(wanted, self.records.names):
            return wanted
        return (self.records.has_header and self.records.names[index]) or str(index + 1)

    def _all_numbers(self) -> list[int]:
        names = self.records.names
        labelled = self.records.has_header and not names[0] and len(names) > 1
        found = [k for k, kind in enumerate(self._kinds) if kind is Kind.NUMBER and k not in self.time_indices]
        found = [k for k in found if k or not labelled]
        if not found:
            raise InputError("no column holds numbers")
        return found

    def _time_indices(self) -> list[int]:
        """The time column, or a date column and a clock column."""
        if self.options.time is False:
            return []
        dated = [k for k, kind in enumerate(self._kinds) if kind is Kind.TIME]
        clocks = [k for k in dated if any(map(is_clock, self._cells(k)[:_SAMPLE_ROWS]))]
        if isinstance(self.options.time, str):
            found = [find_column(self.options.time, self.records.names)]
        else:
            found = [k for k in dated if k not in clocks] or clocks or self._counting_times()
        if found and found[0] in dated and not any(":" in cell for cell in self._cells(found[0])):
            return found[:1] + clocks[:1]
        return found[:1]

    def _counting_times(self) -> list[int]:
        found = []
        for k, name in enumerate(self.records.names):
            if k not in self.indices and self._kinds[k] is Kind.NUMBER and names_a_time(name):
                values = [parse_number(cell, ".") or 0.0 for cell in self._cells(k)]
                if 4 * sum(later < earlier for earlier, later in pairwise(values)) < len(values):
                    found.append(k)
        return found

    def clock(self) -> DateClock | NumberClock | None:
        """A fresh reader of this table's times."""
        if not self.time_indices:
            return None
        head, index = [self.stamp(record) for record in self.records.head], self.time_indices[0]
        if self._kinds[index] is Kind.NUMBER:
            return NumberClock(self.records.names[index], head)
        return DateClock(head, self.options.day_first)

    def stamp(self, record: Record) -> str:
        """The row's time as it was spelled, but that a number gets a decimal point."""
        text = " ".join([record.cells[k].strip() for k in self.time_indices])
        if text and self._kinds[index := self.time_indices[0]] is Kind.NUMBER:
            decimal = self._decimals[index] or "."
            if ("," in text or decimal == ",") and (value := parse_number(text, decimal)) is not None:
                return f"{value:.15g}"
        return text

    def values(self, record: Record) -> list[float]:
        return [self._value(record, k) for k in self.indices]

    def _value(self, record: Record, index: int) -> float:
        cell = record.cells[index]
        try:
            value = parse_number(cell, self._decimals[index])
        except AmbiguousNumber:
            raise self._error(
                record, index, "may have a decimal comma or thousands. Set decimal to ',' or '.'"
            ) from None
        if value is None and folded(cell) not in self._missing_words:
            if self.options.bad_cells == "error":
                raise self._error(record, index, "is not a number. Mend it, or set bad_cells to 'missing'")
            self.records.counts["bad_cells"] += 1
        if value is None or math.isnan(value) or value in self._missing_values:
            self.records.counts["missing"] += 1
            return math.nan
        return value

    def _error(self, record: Record, index: int, cause: str) -> InputError:
        name = self.records.names[index]
        column = f"'{shown(name)}'" if name else index + 1
        place = f"{self.records.name}, {self.records.unit} {record.number}, column {column}"
        return InputError(f"{place}: '{shown(record.cells[index].strip())}' {cause}")
