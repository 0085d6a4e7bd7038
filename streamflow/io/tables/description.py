"""How a table is understood, as figures: what `streamflow inspect` shows of it."""

import math
from typing import Any

from streamflow.errors import InputError
from streamflow.io.tables.arranging.options import Frame
from streamflow.io.tables.arranging.table import ArrangedTable, Table
from streamflow.io.tables.columns import Columns
from streamflow.io.tables.layout import Kind
from streamflow.io.tables.reader import TableReader

_KINDS = {Kind.TEXT: "text", Kind.TIME: "another time", Kind.MISSING: "empty"}


class _Signal:
    """What the frames of one series have held."""

    def __init__(self, first: Frame) -> None:
        self.first = self.last = first
        self.frames = 0
        self.known = [0] * len(first.values)
        self.lowest, self.highest = [math.inf] * len(first.values), [-math.inf] * len(first.values)

    def add(self, frame: Frame) -> None:
        self.last, self.frames = frame, self.frames + 1
        for k, value in enumerate(frame.values):
            if not math.isnan(value):
                self.known[k] += 1
                self.lowest[k], self.highest[k] = min(self.lowest[k], value), max(self.highest[k], value)

    def column(self, k: int) -> dict[str, Any]:
        extremes = {"lowest": self.lowest[k], "highest": self.highest[k]} if self.known[k] else {}
        step = {} if math.isnan(self.first.step_s) else {"step_s": self.first.step_s}
        return {"values": self.known[k], "missing": self.frames - self.known[k], **extremes, **step}


def describe_table(table: Table) -> dict[str, Any]:
    """Reads the table to its end. An error in a row is raised as it would be in a run."""
    with TableReader(table.path, table.reading, any_names=True) as reader:
        columns, packing = reader.file_columns(), reader.packing
        encoding = reader.encoding
    signals: dict[str, _Signal] = {}
    table.start()
    while frame := table.next():
        (signals.get(frame.series) or signals.setdefault(frame.series, _Signal(frame))).add(frame)
    if not signals:
        raise InputError(f"{table.path} has no rows that can be used")
    first = min((signal.first for signal in signals.values()), key=lambda frame: frame.seconds)
    last = max((signal.last for signal in signals.values()), key=lambda frame: frame.seconds)
    labels = table.series_columns if isinstance(table, ArrangedTable) else []
    counts = {key: count for key, count in table.counts().items() if count}
    return {
        "form": columns.records.form,
        "unpacked_from": packing,
        "encoding": encoding,
        "first_row": f"{columns.records.unit} {columns.records.head[0].number}",
        "time_column": " and ".join(columns.name(k) for k in columns.time_indices) or None,
        "series_column": " and ".join(labels) or None,
        "from": first.stamp or None,
        "to": last.stamp or None,
        "step_s": table.rate and 1 / table.rate,
        "rate_hz": table.rate,
        "rows": table.rows,
        **counts,
        "notes": table.notes,
        "columns": [
            {"name": _name(series, name, table), **_unit(columns, table, series, k), **signal.column(k)}
            for series, signal in signals.items()
            for k, name in enumerate(table.names)
        ],
        "not_read": _not_read(columns, table, labels),
    }


def _name(series: str, column: str, table: Table) -> str:
    """As it can be asked for."""
    if len(table.series) < 2:
        return column
    return series if len(table.names) == 1 else f"{series}.{column}"


def _unit(columns: Columns, table: Table, series: str, k: int) -> dict[str, str]:
    if isinstance(table, ArrangedTable):
        unit = table.loaded.unit_of(table.loaded.streams[series][k])
    else:
        unit = columns.units[columns.indices[k]].unit
    return {"unit": unit} if unit else {}


def _not_read(columns: Columns, table: Table, labels: list[str]) -> dict[str, str]:
    """The other columns, and what they are."""
    read = table.loaded.indices_read() if isinstance(table, ArrangedTable) else columns.indices
    others = [k for k in range(len(columns.kinds)) if k not in (*read, *columns.time_indices)]
    kinds = {k: columns.left_out.get(k) or _KINDS.get(columns.kinds[k], "numbers") for k in others}
    return {columns.name(k): kind for k, kind in kinds.items() if columns.name(k) not in labels}
