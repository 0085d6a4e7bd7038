"""A table as it was read when checkpoints had version 1. A run that goes on from one must get the same columns.

Every row was then a frame, in the order of the file; every column of bare numbers was read, row counters too; and the
first column of dates was the time.
"""

from dataclasses import replace
from pathlib import Path

from streamflow.io.tables.arranging.options import ArrangeOptions
from streamflow.io.tables.arranging.table import PlainTable
from streamflow.io.tables.columns import Columns
from streamflow.io.tables.layout import Kind
from streamflow.io.tables.options import TableOptions
from streamflow.io.tables.reader import TableReader
from streamflow.io.tables.times import is_clock, names_a_time
from streamflow.io.timing.time_grid import usual_rate


def open_as_version_1(path: Path, reading: TableOptions, options: ArrangeOptions) -> PlainTable:
    with TableReader(path, reading, any_names=True) as reader:
        found = reader.file_columns()
    if reading.time is None:
        reading = replace(reading, time=_time(found))
    with TableReader(path, reading) as reader:
        found = reader.file_columns()
    if not reading.columns:
        numbers = [k for k in sorted([*found.measurements, *found.left_out]) if found.kinds[k] is Kind.NUMBER]
        reading = replace(reading, columns=tuple(_name(found, k) for k in numbers))
    table = PlainTable(path, reading, options)
    with TableReader(path, reading) as reader:
        table.rate, found = usual_rate(reader.head_times()), reader.file_columns()
    table.names, table.time_name = found.names, found.time_name
    return table


def _time(columns: Columns) -> str | bool:
    records = columns.records
    dated = [k for k, kind in enumerate(columns.kinds) if kind is Kind.TIME]
    days = [k for k in dated if not any(map(is_clock, records.column(k)))]
    counting = [k for k in columns.time_indices if columns.kinds[k] is Kind.NUMBER and names_a_time(records.names[k])]
    return next((_name(columns, k) for k in (*days, *dated, *counting)), False)


def _name(columns: Columns, index: int) -> str:
    names = columns.records.names
    return columns.name(index) if names.count(names[index]) == 1 else str(index + 1)
