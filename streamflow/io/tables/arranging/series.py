"""Tables of one row a reading: which columns name the series, and which series a name means."""

import contextlib
import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np

from streamflow.errors import InputError, suggest
from streamflow.io.tables.arranging.survey import CLOCK_CHANGE_S, Survey, direction
from streamflow.io.tables.columns import Columns
from streamflow.io.tables.layout import Kind
from streamflow.io.tables.names import find_column, folded, listed, matching_columns, shown
from streamflow.io.tables.numbers import parse_number
from streamflow.io.tables.roles import names_an_identifier
from streamflow.io.tables.times import UNITS_S, name_words

Key = tuple[str, ...]
"""A series, as its cells in the columns that name it."""

_ALWAYS_SERIES = {"entity_id", "statistic_id", "_field", "_measurement", "topic", "metric", "series", "variable"}
_OFTEN_SERIES = {"sensor", "channel", "device", "name", "tag", "tags", "parameter", "signal", "point", "item", "key"}
_OFTEN_SERIES |= {"node", "station", "meter", "register", "location", "room", "site", "entity", "measurement", "feed"}
_NEVER_SERIES = {"unit", "units", "uom", "note", "notes", "comment", "comments", "result", "table", "_start", "_stop"}
_VALUE_NAMES = ("state", "_value", "value", "reading", "read value", "val", "usage", "mean")
_TIME_PARTS = {*UNITS_S, "hour", "minute", "period", "interval", "slot", "quarter", "index", "sample", "time"}
_MOST_CANDIDATES = 12
_MOST_PARTS = 8  # of a series' name, any choice of which can stand for it


def value_column(columns: Columns) -> int | None:
    """The column that a series' name stands for, where that is plain."""
    for name in _VALUE_NAMES:
        if found := [k for k in matching_columns(name, columns.records.names) if k not in columns.time_indices]:
            return found[0]
    return columns.measurements[0] if len(columns.measurements) == 1 else None


def declared_series(columns: Columns) -> list[int]:
    """The columns whose names leave no doubt that they name series. In InfluxDB's tables every tag does."""
    names = [folded(name) for name in columns.records.names]
    if "_time" in names and "table" in names:
        tags = [k for k, name in enumerate(names) if name and name[0] != "_" and name not in _NEVER_SERIES]
        tags = [k for k in tags if "_value" in names or columns.kinds[k] is Kind.TEXT]
        return [names.index(name) for name in ("_measurement", "_field") if name in names] + tags
    return [k for k, name in enumerate(names) if name in _ALWAYS_SERIES and columns.kinds[k] is Kind.TEXT]


def _is_often_series(name: str) -> bool:
    return bool(_OFTEN_SERIES.intersection(name_words(name))) or names_an_identifier(name)


def candidates(columns: Columns) -> list[int]:
    """The columns that might name series: those of text, and those of whole numbers that are named like it."""
    names, taken, found = columns.records.names, {*columns.indices, *columns.time_indices}, []
    taken = taken if columns.options.columns else set(columns.time_indices)
    value = value_column(columns)
    narrow = value is not None and len(columns.measurements) == 2  # such as time, address, reading
    for k, kind in enumerate(columns.kinds):
        likely = _is_often_series(names[k]) or (narrow and not _TIME_PARTS.intersection(name_words(names[k])))
        numbered = kind is Kind.NUMBER and likely and columns.left_out.get(k) != "row counter"
        labels = kind is Kind.TEXT or (numbered and all(cell.strip().isdecimal() for cell in columns.records.column(k)))
        if labels and k not in taken and folded(names[k]) not in _NEVER_SERIES and k != value:
            found.append(k)
    return found[:_MOST_CANDIDATES]


def series_columns(columns: Columns, survey: Survey) -> list[int]:
    """The columns that name series, or none. This may read the rest of the file."""
    names, declared = columns.records.names, declared_series(columns)
    possible = candidates(columns) if "_time" not in names or not declared else []
    labels = {k: [record.cells[k].strip() for record in survey.records] for k in {*declared, *possible}}
    constant = [k for k in labels if len(set(labels[k])) == 1]
    others = [k for k in possible if k not in declared + constant and 2 * len(set(labels[k])) <= len(survey.records)]
    found = [k for k in declared if k not in constant]
    found += _resolving_overlaps(others, found, labels, survey, names)
    found = found or [k for k in others if _takes_turns(columns, survey, k, labels[k])][:1]
    if columns.problem:
        found += [k for k in labels if k not in found and _holds_a_name(labels[k], columns.options.columns)]
    if not found and constant and not survey.whole:
        found = _changing_later(columns, survey, constant, declared)
    named = [k for k in constant if k in declared or _is_often_series(names[k])]
    return [*declared, *sorted({*found, *named} - {*declared})] if found else []


def _overlapping(keys: Sequence[object], seconds: Sequence[float], sign: int) -> set[int]:
    """The rows whose time their series has reached already."""
    reached: dict[object, float] = {}
    rows = set()
    for row, (key, time) in enumerate(zip(keys, seconds, strict=True)):
        if sign * time <= reached.get(key, -math.inf):
            rows.add(row)
        elif not math.isnan(time):
            reached[key] = sign * time
    return rows


def _resolving_overlaps(
    others: list[int], known: list[int], labels: dict[int, list[str]], survey: Survey, names: Sequence[str]
) -> list[int]:
    """The fewest columns that, with the `known` ones, tell apart the rows that cover the same time."""
    sign, count = direction(survey.times), len(survey.seconds)

    def overlapping(indices: list[int]) -> set[int]:
        return _overlapping(
            list(zip([0] * count, *(labels[k] for k in known + indices), strict=True)), survey.seconds, sign
        )

    if not others or not (before := overlapping([])):
        return []
    kept, fewest = list(others), len(overlapping(others))
    for k in sorted(others, key=lambda k: (_is_often_series(names[k]), -len(set(labels[k])), -k)):
        rest = [other for other in kept if other != k]
        if len(overlapping(rest)) <= fewest + 0.02 * (len(before) - fewest):
            kept = rest
    after = overlapping(kept)
    keys = list(zip([0] * count, *(labels[k] for k in kept), strict=True))
    sizes, resolved = Counter(keys), Counter(keys[row] for row in before - after)
    # A status explains a few repeated times by chance. A series explains nearly all, of the table or of its own rows.
    whole_series = any(n >= max(2, 0.8 * sizes[key]) for key, n in resolved.items())
    return kept if 4 * len(after) < len(before) and (whole_series or 5 * resolved.total() >= count) else []


def _takes_turns(columns: Columns, survey: Survey, index: int, labels: list[str]) -> bool:
    """Whether series that never share a time alternate in this column, by its name or by the jumps in value."""
    turns = np.array([earlier != later for earlier, later in pairwise(labels)])
    if turns.sum() < 2 * len(set(labels)):
        return False
    name, value = columns.records.names[index], value_column(columns)
    named = _is_often_series(name) and (columns.kinds[index] is Kind.TEXT or names_an_identifier(name))
    if named and turns.mean() >= 0.1:
        return True
    if value is None or not (named or matching_columns(columns.records.names[value], _VALUE_NAMES)):
        return False
    if not named and columns.kinds[index] is not Kind.TEXT:  # a switch, which the value may well follow
        return False
    values = np.array([parse_number(record.cells[value], ".") for record in survey.records], float).clip(-1e150, 1e150)
    order = np.argsort(labels, kind="stable")
    across, within = np.abs(np.diff(values))[turns], np.abs(np.diff(values[order]))
    across, within = across[~np.isnan(across)], within[~np.isnan(within)]
    return bool(len(across) and len(within) and np.median(across) > 5 * np.median(within))


def _holds_a_name(labels: list[str], wanted: Sequence[str]) -> bool:
    distinct = sorted(set(labels))[:5000]
    return any(matching_columns(part, distinct) for name in wanted for part in (name, name.rpartition(".")[0]) if part)


def _changing_later(columns: Columns, survey: Survey, constant: list[int], declared: list[int]) -> list[int]:
    """Of the columns that are constant so far, those that change where the next series starts over in time."""
    sign = direction(survey.times)
    for before, record in survey.later_changes(constant):
        changed = [k for k in constant if record.cells[k] != before.cells[k]]
        before_s, now_s = survey.time_of(before), survey.time_of(record)
        if sign * (now_s - before_s) < -_overlap_s(survey) or columns.problem or set(changed) & set(declared):
            return changed
    return []


def _overlap_s(survey: Survey) -> float:
    """A step back that is longer than this is not a clock being set."""
    return min(CLOCK_CHANGE_S, abs(survey.times[-1] - survey.times[0]) / 2) if survey.times else CLOCK_CHANGE_S


def series_names(keys: Sequence[Key]) -> list[str]:
    """The parts in which the series differ, with dots between them."""
    differing = [k for k, parts in enumerate(zip(*keys, strict=True)) if len(set(parts)) > 1]
    return [".".join(key[k] for k in differing or range(len(key)) if key[k]) for key in keys]


class SeriesChoice:
    """What one name in `columns` asks for: `series`, or `series.column` where a row has several values."""

    def __init__(self, wanted: str, columns: Columns) -> None:
        self.wanted = wanted
        self.index = value_column(columns)
        for series, column in _splits(wanted):
            with contextlib.suppress(InputError):
                index = find_column(column, columns.records.names)
                if index in columns.measurements and not column.isdecimal() and len(columns.measurements) > 1:
                    self._readings = [(wanted, self.index), (series, index)]
                    break
        else:
            self._readings = [(wanted, self.index)]

    def column_for(self, key: Key) -> int | None:
        """The column to read from rows of this series, if this name may mean it."""
        found = [index for name, index in self._readings if index is not None and _closeness(name, key)]
        return found[0] if found else None

    def chosen(self, keys: Sequence[Key], columns: Columns) -> Key:
        name = columns.records.name
        for series, index in self._readings:
            closeness = [_closeness(series, key) for key in keys]
            found = [k for k, close in enumerate(closeness) if close == max(closeness) > 0]
            if len(found) > 1:
                choices = listed([series_names(keys)[k] for k in found[:9]])
                raise InputError(f"{name}: '{self.wanted}' could be the series {choices}: give more of its name")
            if found and index is None:
                choices = listed([f"{series}.{columns.name(k)}" for k in columns.measurements])
                raise InputError(f"{name}: the series '{series}' has several columns: choose from {choices}")
            if found:
                return keys[found[0]]
        advice = suggest(self.wanted, [shown(name) for name in series_names(keys)[:5000]])
        raise InputError(f"{name}: there is no series '{self.wanted}'. {advice}")


def _splits(wanted: str) -> list[tuple[str, str]]:
    return [(wanted[:k], wanted[k + 1 :]) for k, char in enumerate(wanted) if char == "."]


def _closeness(wanted: str, key: Key) -> int:
    """3 for the name as it is, 2 if it is written another way, 1 for its first words, and 0 for another series."""
    parts = [part for part in key if part][:_MOST_PARTS]
    spellings = [".".join(choice) for size in range(len(parts)) for choice in combinations(parts, size + 1)]
    if wanted in spellings:
        return 3
    if matching_columns(wanted, [*spellings, *(part.rpartition("/")[2] for part in parts)]):
        return 2
    return int(any(folded(part).startswith(folded(wanted) + " ") for part in parts))
