"""Judging a file: whether it can be read as it stands, or must be arranged."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamflow.errors import InputError
from streamflow.io.tables.arranging.options import ArrangeOptions
from streamflow.io.tables.arranging.series import candidates, declared_series, series_columns
from streamflow.io.tables.arranging.spacing import Section, find_sections, has_many_gaps, speeds_up
from streamflow.io.tables.arranging.streams import differs, is_on_change
from streamflow.io.tables.arranging.survey import Survey, needs_sorting
from streamflow.io.tables.arranging.table import ArrangedTable, PlainTable, Table, step_notes
from streamflow.io.tables.chunks.lookahead import Lookahead
from streamflow.io.tables.columns import Columns
from streamflow.io.tables.names import find_column
from streamflow.io.tables.options import HEAD_LINES, TableOptions
from streamflow.io.tables.reader import TableReader, is_stream
from streamflow.io.timing.time_grid import usual_rate


def open_table(path: Path, reading: TableOptions, options: ArrangeOptions) -> Table:
    """Look into a file as far as is needed to tell what its frames will be. A pipe is not touched."""
    table = PlainTable(path, reading, options)
    if is_stream(path):
        return table
    with TableReader(path, reading, any_names=True) as reader:
        columns = reader.file_columns()
        table.names, table.time_name = columns.names, columns.time_name
        table.rate = 1 / columns.records.step_s if columns.records.step_s else None
        labels = [_series_column(name, columns) for name in options.series or ()]
        detect = options.series is None and bool(candidates(columns) or declared_series(columns))
        survey = Survey(columns, reader.clock) if not labels and (reader.clock or detect) else None
        if survey and detect:
            labels = series_columns(columns, survey)
        if reader.problem and not labels:
            raise reader.problem
        if options.step_s and not reader.clock:
            table.rate = 1 / options.step_s
        plain = not labels and (not survey or _is_plain(table, columns, survey))
    opened = table if plain else ArrangedTable(path, reading, options, labels)
    only_series = ".".join(columns.records.head[0].cells[k].strip() for k in declared_series(columns))
    if only_series and detect and not labels:
        opened.series = [only_series]
    return opened


def _series_column(name: str, columns: Columns) -> int:
    try:
        return find_column(name, columns.records.names)
    except InputError as error:
        raise InputError(f"{columns.records.name}: {error}") from None


def _is_plain(table: PlainTable, columns: Columns, survey: Survey) -> bool:
    """Whether the rows can be taken as they stand. If so, the table is given their steps."""
    options, times = table.options, survey.times
    if not times:
        return True
    if options.disorder == "sort" or (options.disorder != "error" and needs_sorting(times)):
        return False
    sections, stated_s = find_sections(times), columns.records.step_s
    step_s = sections[0].step_s
    rate = usual_rate(times[:HEAD_LINES])
    if step_s and (not rate or len(set(times[:HEAD_LINES])) > 0.75 * len(times[:HEAD_LINES])):
        rate = 1 / step_s
    uneven = not all(section.even for section in sections)
    if options.resample != "never" and (options.step_s or options.gaps != "error"):
        if uneven or (options.one_step and len(sections) > 1) or differs(options.step_s, rate and 1 / rate):
            return False
        if step_s and has_many_gaps(times, step_s) and _looks_on_change(columns, survey, sections):
            return False
        if step_s and options.one_step and not survey.whole and speeds_up(_all_times(table), step_s):
            return False
    table.sections, table.surveyed = sections[:1] if uneven else sections, len(times)
    if rate and not (stated_s and not differs(stated_s, 1 / rate)):  # a stated step has more digits than the times
        table.rate = rate
    table.notes = step_notes(columns.records.name, table.sections)
    return True


def _all_times(table: Table) -> Iterator[float]:
    with TableReader(table.path, table.reading) as reader, contextlib.suppress(InputError):
        columns, clock = reader.file_columns(), reader.clock
        lookahead = Lookahead(columns, clock)
        for record in columns.records:
            if clock and (seconds := clock.seconds(columns.stamp(record))) is not None:
                yield seconds
            if (run := lookahead.peek()) and run.seconds is not None:
                lookahead.take(run)
                yield from run.seconds.tolist()


def _looks_on_change(columns: Columns, survey: Survey, sections: list[Section]) -> bool:
    with contextlib.suppress(InputError):
        return is_on_change(survey.times, np.array([columns.values(record) for record in survey.records]), sections)
    return False
