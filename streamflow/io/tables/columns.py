"""Which columns of a table are read, and how their cells turn into numbers."""

import math
from collections.abc import Sequence

from streamflow.errors import InputError
from streamflow.io.tables.layout import Kind, usual_kind
from streamflow.io.tables.names import find_column, folded, is_named, shown
from streamflow.io.tables.numbers import AmbiguousNumber, decimal_mark, parse_number, parse_state
from streamflow.io.tables.options import TableOptions
from streamflow.io.tables.records import Record, Records
from streamflow.io.tables.roles import counts_rows, names_an_identifier, time_columns
from streamflow.io.tables.times import Clock, DateClock, NumberClock
from streamflow.io.tables.units import ColumnUnit, bare_number, split_quantity

_SAMPLE_ROWS = 40
_MEASURED = (Kind.NUMBER, Kind.QUANTITY, Kind.STATE)


def _joined_stamp(cells: Sequence[str]) -> str:
    return " ".join([cell.strip().removesuffix(" 00:00:00") for cell in cells])


class Columns:
    """The chosen columns of a table whose head has been read."""

    def __init__(self, records: Records, options: TableOptions) -> None:
        self.records, self.options = records, options
        self._missing_words = {folded(word) for word in options.missing}
        self.missing_values = {parse_number(word, ".") for word in options.missing}
        self.kinds = [self._kind(k) for k in range(len(records.names))]
        self.problem: InputError | None = None
        """Why no columns could be chosen. The names that were asked for may yet be those of series."""
        try:
            self.indices = [find_column(wanted, records.names) for wanted in options.columns]
        except InputError as error:
            self.indices, self.problem = [], error
        given = find_column(options.time, records.names) if isinstance(options.time, str) else None
        self.time_indices = [] if options.time is False else time_columns(records, self.kinds, self.indices, given)
        self.time_name = (records.names[self.time_indices[0]] or "time") if self.time_indices else None
        self.left_out: dict[int, str] = {}
        """Columns of numbers that are not read by default, and what they are instead."""
        self.measurements = self._measurements()
        if not options.columns:
            self.indices = self.measurements
            self.problem = None if self.indices else InputError("no column holds numbers")
        self.names = [self.name(k, wanted) for k, wanted in zip(self.indices, options.columns, strict=False)]
        self.names = self.names or [self.name(k) for k in self.indices]
        numeric = [k for k, kind in enumerate(self.kinds) if kind in _MEASURED][:_SAMPLE_ROWS]
        self._numbers = [cell for k in numeric for cell in self._bare_cells(k)]
        self._usual_decimal = decimal_mark(self._numbers) or records.decimal
        self._decimals: dict[int, str | None] = {}
        self.units = {k: ColumnUnit(records.names[k], records.column(k)) for k in self.indices}

    def _kind(self, index: int) -> Kind:
        cells = [cell for cell in self.records.column(index) if cell.strip()]
        if self._missing_words:
            cells = [cell for cell in cells if folded(cell) not in self._missing_words]
        kind = usual_kind(cells[:_SAMPLE_ROWS])
        if kind is Kind.MISSING:
            kind = usual_kind(cells[_SAMPLE_ROWS:])
        if kind in (Kind.TEXT, Kind.NUMBER) and any(parse_state(cell) is not None for cell in cells):
            known = all(parse_state(cell) is not None or parse_number(cell, ".") is not None for cell in cells)
            return Kind.STATE if known else kind
        return kind

    def _bare_cells(self, index: int) -> list[str]:
        cells = self.records.column(index)
        return list(map(bare_number, cells)) if self.kinds[index] is Kind.QUANTITY else cells

    def decimal(self, index: int) -> str | None:
        """1.234 between semicolons has a decimal point, unless some other number shows a decimal comma."""
        if index not in self._decimals:
            cells, usual = self._bare_cells(index), self._usual_decimal
            if usual == "," and not any("," in cell for cell in self._numbers) and any("." in cell for cell in cells):
                usual = "."
            self._decimals[index] = self.options.decimal or decimal_mark(cells) or usual
        return self._decimals[index]

    def name(self, index: int, wanted: str = "") -> str:
        """A column asked for by name keeps the asker's spelling, so the result does not depend on the file's."""
        if wanted and is_named(wanted, self.records.names):
            return wanted
        return (self.records.has_header and self.records.names[index]) or str(index + 1)

    def _measurements(self) -> list[int]:
        names = self.records.names
        labelled = self.records.has_header and not names[0] and len(names) > 1
        found = [k for k, kind in enumerate(self.kinds) if kind in _MEASURED and k not in self.time_indices]
        found = [k for k in found if k or not labelled]
        roles = {k: role for k in found if (role := self._other_role(k))}
        self.left_out = roles if len(roles) < len(found) else {}
        return [k for k in found if k not in self.left_out]

    def _other_role(self, index: int) -> str | None:
        name, cells = self.records.names[index], self.records.column(index)
        if counts_rows(name, cells):
            return "row counter"
        identifies = names_an_identifier(name) or (name == "table" and "result" in self.records.names)
        return "identifier" if identifies and all(cell.strip("' ").isdecimal() for cell in cells) else None

    def clock(self) -> Clock | None:
        """A fresh reader of this table's times."""
        if not self.time_indices:
            return None
        head, index = [self.stamp(record) for record in self.records.head], self.time_indices[0]
        if self.kinds[index] is Kind.NUMBER:
            return NumberClock(f"{self.records.names[index]} {self.records.unit_of(index)}", head)
        if self.kinds[index] is Kind.QUANTITY:
            return NumberClock("", head)
        return DateClock(head, self.options.day_first)

    def stamp(self, record: Record) -> str:
        """The row's time as it was spelled, but that a number gets a decimal point."""
        if len(self.time_indices) != 1:
            return _joined_stamp([record.cells[k] for k in self.time_indices])
        return self._single_stamp(record.cells[self.time_indices[0]])

    def stamps(self, cells: Sequence[Sequence[str]]) -> list[str]:
        """The `stamp` of each row, from cells by column."""
        if not self.time_indices:
            return [""] * len(cells[0])
        if len(self.time_indices) > 1:
            return list(map(_joined_stamp, zip(*(cells[k] for k in self.time_indices), strict=True)))
        index = self.time_indices[0]
        has_commas = self.kinds[index] is Kind.NUMBER and (self.decimal(index) == "," or "," in "".join(cells[index]))
        return list(map(self._single_stamp if has_commas else str.strip, cells[index]))

    def _single_stamp(self, cell: str) -> str:
        text, index = cell.strip(), self.time_indices[0]
        if text and self.kinds[index] is Kind.NUMBER:
            decimal = self.decimal(index) or "."
            if ("," in text or decimal == ",") and (value := parse_number(text, decimal)) is not None:
                return f"{value:.15g}"
        return text

    def values(self, record: Record) -> list[float]:
        return [self.value(record, k, self.units[k]) for k in self.indices]

    def value(self, record: Record, index: int, unit: ColumnUnit) -> float:
        """The number in one cell, NaN if it is missing."""
        cell, decimal = record.cells[index], self.decimal(index)
        try:
            value = self._without_unit(cell, decimal)
            if value is None and (parts := split_quantity(cell)):
                value = unit.converted(parse_number(parts[0], decimal) or 0.0, parts[1])
        except AmbiguousNumber:
            cause = "may have a decimal comma or thousands. Set --decimal to ',' or '.'"
            raise self._error(record, index, cause) from None
        if value is None:
            if self.options.bad_cells == "error":
                what = f"a number in {unit.unit}" if unit.unit and split_quantity(cell) else "a number"
                raise self._error(record, index, f"is not {what}. Mend it, or set --bad-cells to 'missing'")
            self.records.counts["bad_cells"] += 1
        if value is None or not math.isfinite(value) or value in self.missing_values:
            self.records.counts["missing"] += 1
            return math.nan
        return value

    def bare_value(self, cell: str, index: int) -> float | None:
        """The value of a cell that has no unit and is not in doubt, or else None. Nothing is counted."""
        try:
            return self._without_unit(cell, self.decimal(index))
        except AmbiguousNumber:
            return None

    def _without_unit(self, cell: str, decimal: str | None) -> float | None:
        value = parse_number(cell, decimal)
        if value is None:
            return math.nan if folded(cell) in self._missing_words else parse_state(cell)
        return value

    def _error(self, record: Record, index: int, cause: str) -> InputError:
        name = self.records.names[index]
        column = f"'{shown(name)}'" if name else index + 1
        place = f"{self.records.name}, {self.records.unit} {record.number}, column {column}"
        return InputError(f"{place}: '{shown(record.cells[index].strip())}' {cause}")
