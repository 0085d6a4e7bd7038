"""The form of a delimited table, judged from its first lines: the separator, the header and where the data starts."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import pairwise

from streamflow.errors import InputError
from streamflow.io.tables.names import is_named
from streamflow.io.tables.numbers import parse_number, parse_state
from streamflow.io.tables.options import MAX_COLUMNS, TableOptions
from streamflow.io.tables.times import is_clock, names_a_time, readings
from streamflow.io.tables.units import is_quantity

SPACES = " "
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_LINES, _SAMPLE_CHARS = 24, 2000
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_LOOSE_NUMBER = re.compile(r"(?<![\w^/*.-])-?\d+(?![\d/])")  # in "about 20", not in "m3/h" or "1/s"
_GUARDED = re.compile(r"^'(?=[=+\-@])")


class Kind(Enum):
    """A quantity is a number with its unit. States, such as open and closed, are known only by their whole column."""

    NUMBER, TIME, MISSING, TEXT, QUANTITY, STATE = range(6)


_VALUES = (Kind.NUMBER, Kind.TIME, Kind.QUANTITY)


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]
    """One for each column; "" where it has none."""
    first_row: int
    """The index of the first line of data."""
    header: str | None
    """The line that the names came from, if it was not a comment."""
    units: list[str]
    """The cells of a further line of heading below the names."""
    usual_width: int
    """Rows may leave out the columns after these, such as one for notes."""


def kind_of(cell: str) -> Kind:
    value = parse_number(cell, ".")
    if value is not None:
        return Kind.MISSING if math.isnan(value) else Kind.NUMBER
    if readings(cell) != (None, None):
        return Kind.TIME
    return Kind.QUANTITY if is_quantity(cell) else Kind.TEXT


def usual_kind(cells: Sequence[str]) -> Kind:
    """What most of a column's cells are, missing ones aside. On a tie the later rows count."""
    kinds = Counter(kind for kind in map(kind_of, reversed(cells)) if kind is not Kind.MISSING)
    return kinds.most_common(1)[0][0] if kinds else Kind.MISSING


def split(text: str, separator: str) -> list[str]:
    if '"' not in text:
        return text.split() if separator == SPACES else text.split(separator)
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(text)]
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a line break outside quotes or an enormous cell: this is not its separator
        return [text]


def detect_layout(lines: Sequence[str], comment: str, options: TableOptions) -> Layout | None:
    """The layout, or None if these lines hold no row of data. `comment` is the one just above them."""
    declared = re.fullmatch(r'"?sep=([^\w"])"?\W*', lines[0]) if lines else None
    separator = options.separator or (declared[1] if declared else _separator(lines, options))
    rows = [_trimmed(split(line, separator)) for line in lines]
    if any(len(row) > MAX_COLUMNS for row in rows):
        raise InputError(f"a row has more than the limit of {MAX_COLUMNS:,} columns")
    sample = [row for row in rows if any(kind_of(cell) in _VALUES for cell in row)]
    sample = sample[len(sample) // 2 :][-_SAMPLE_LINES:]
    if not sample:
        return _only_states(lines, rows, separator)
    width = max(Counter(map(len, sample)).most_common(), key=lambda pair: (pair[1], pair[0]))[0]
    kinds = [usual_kind([row[k] for row in sample if k < len(row)]) for k in range(width)]
    first = _first_row(lines, rows, kinds, separator)
    if first is None:
        return None
    above = [k for k in range(bool(declared), first) if rows[k]]
    header = _header([k for k in above if not _is_dated(rows[k], kinds)], lines, separator, width, options.columns)
    if header is not None:
        first = next((k for k in above if k > header and not _is_units(rows[k], kinds)), first)
    else:
        first = next((k for k in above if all(kind_of(cell) is Kind.MISSING for cell in rows[k])), first)
    data = [row for row in rows[first:] if row]
    if header is not None:
        names = _names(lines[header], separator, width)
        if len(split(lines[first], separator)) > len(names) and _time_is_one_further(names, kinds):
            names = ["", *names]
        names = _aligned(names, data, kinds, separator)
    else:
        names = _names(comment.lstrip("#%/ "), separator, width)
        names = names if len(names) == width else []
    if header is None or len(names) < width:
        width = max(width, *map(len, data))
    names += [""] * (width - len(names))
    if header is None:
        return Layout(separator, names, first, None, [], len(kinds))
    return Layout(separator, names, first, lines[header], rows[header + 1] if header + 1 < first else [], len(kinds))


def _only_states(lines: Sequence[str], rows: list[list[str]], separator: str) -> Layout | None:
    """A table with no number or time at all, only a header over words such as open and closed."""
    cells = [cell for row in rows[1:] for cell in row if kind_of(cell) is not Kind.MISSING]
    if not cells or any(parse_state(cell) is None for cell in cells):
        return None
    names = _names(lines[0], separator, len(rows[0]))
    return Layout(separator, names, 1, lines[0], [], len(names))


def _is_dated(row: list[str], kinds: list[Kind]) -> bool:
    return any(kind is Kind.TIME and kind_of(cell) is Kind.TIME for cell, kind in zip(row, kinds, strict=False))


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _separator(lines: Sequence[str], options: TableOptions) -> str:
    """The separator that most lines hold and that leaves the least text unread."""
    sample = [line[:_SAMPLE_CHARS] for line in lines if any(map(str.isdigit, line[:_SAMPLE_CHARS]))]
    sample = sample[len(sample) // 2 :][-_SAMPLE_LINES:]
    rows = {separator: [split(line, separator) for line in sample] for separator in (*_SEPARATORS, SPACES)}
    unread = {
        separator: sum(len(cell.strip()) for row in table for cell in row if kind_of(cell) is Kind.TEXT)
        for separator, table in rows.items()
    }
    present = [s for s in _SEPARATORS if 2 * sum(len(row) > 1 for row in rows[s]) > len(sample)]
    if present == [","] and _is_one_column_of_decimal_commas(lines, sample, options):
        return ";"
    if not present:
        lone_names = not any(len(split(line, SPACES)) > 1 and not is_quantity(line) for line in sample)
        return next((s for s in _SEPARATORS if s in lines[0]), ";") if lone_names and lines else SPACES
    best = min(present, key=unread.__getitem__)
    spaced = all(len(row) > 1 for row in rows[SPACES])
    return SPACES if spaced and unread[best] and not unread[SPACES] else best


def _is_one_column_of_decimal_commas(lines: Sequence[str], sample: Sequence[str], options: TableOptions) -> bool:
    """12,5 under a header of one name is one number."""
    if options.decimal == "." or not all(re.fullmatch(r"\s*[+-]?\d+(,\d+)?\s*", line) for line in sample):
        return False
    words = [line for line in lines if kind_of(line) is Kind.TEXT]
    return options.decimal == "," or (bool(words) and "," not in words[-1] and "2" not in options.columns)


def _first_row(lines: Sequence[str], rows: list[list[str]], kinds: list[Kind], separator: str) -> int | None:
    """The first row with values where the columns have them."""
    valued = [k for k, kind in enumerate(kinds) if kind in _VALUES]
    full = [index for index, row in enumerate(rows) if row]
    for index, following in pairwise([*full, None]):
        row, line = rows[index or 0], lines[index or 0]
        found = [kind_of(row[k]) if k < len(row) else Kind.MISSING for k in valued]
        if index == full[0]:  # 10 cm above plain numbers is a name
            found = [
                Kind.TEXT if kind is Kind.QUANTITY is not kinds[k] else kind
                for k, kind in zip(valued, found, strict=True)
            ]
        values = sum(kind in _VALUES for kind in found)
        texts = [row[k] for k, kind in zip(valued, found, strict=True) if kind is Kind.TEXT]
        if any(kind is Kind.NUMBER and "." in row[k] for k, kind in zip(valued, found, strict=True)):
            texts = [text for text in texts if not _LOOSE_NUMBER.search(text)]  # a spoilt number is no name
        if not values or values <= len(texts) or len(split(line, separator)) < len(kinds):
            continue
        if found[0] is Kind.TEXT and kinds[0] in _VALUES and not _LOOSE_NUMBER.search(row[0]):  # time,1,2,3
            continue
        # Names that are numbers are quoted, where the numbers below them are not.
        named = all(f'"{cell}"' in line and cell.isdecimal() for cell in row)
        named &= following is None or '"' not in lines[following]
        counted = len(row) > 2 and row == ["", *map(str, range(len(row) - 1))]  # as pandas heads unnamed columns
        if index != full[0] or not (named or counted):
            return index
    return None


def _names(line: str, separator: str, width: int) -> list[str]:
    cells = split(line, separator)
    if separator == SPACES and '"' not in line:  # names may have spaces in them
        wide, bracketed = (re.split(pattern, line.strip()) for pattern in (r"\s{2,}|\t", r"\s+(?![\s(\[])"))
        ways = [way for way in (cells, wide, bracketed) if len(way) == width]
        stamped = len(wide) == width - 1 > 1 and "time" in wide[0].lower() and "date" not in wide[0].lower()
        cells = wide if stamped else next(iter(ways), cells)  # a timestamp is two cells under one name
    return [_GUARDED.sub("", cell.strip()) for cell in _trimmed(cells)]


def _header(above: list[int], lines: Sequence[str], separator: str, width: int, wanted: Sequence[str]) -> int | None:
    """Of the rows above the data: the one with most wanted names, the fullest, one naming a time, the first."""
    merit = {}
    for index in above:
        names = _names(lines[index], separator, width)
        words = sum(kind_of(name) in (Kind.TEXT, Kind.QUANTITY) or name.isdecimal() for name in names)
        hits = sum(is_named(name, names) for name in wanted if not name.isdecimal())
        fits = len(names) >= max(width - 1, min(width, 2)) and (separator != SPACES or len(names) <= width)
        if hits or (fits and words):
            units = sum(name[:1] in "([" for name in names if name)
            timed = index in above[-2:] and any(map(names_a_time, names))
            merit[index] = (hits, min(words, width) - units, timed, index if width == 1 else -index)
    return max(merit, key=merit.__getitem__, default=None)


def _is_units(row: list[str], kinds: list[Kind]) -> bool:
    """Whether a row between the header and the first plain row of values is a further line of heading."""
    cells = [cell for cell, kind in zip(row, kinds, strict=False) if kind in _VALUES]
    if _is_dated(row, kinds) or any(_LOOSE_NUMBER.search(cell) for cell in cells):
        return False
    return any(kind_of(cell) is Kind.TEXT for cell in cells) or Kind.TIME in kinds or set(row) <= {"", "-"}


def _time_is_one_further(names: list[str], kinds: list[Kind]) -> bool:
    """Whether the one name for a time stands just before the dates, which shows row labels in front."""
    timed = [k for k, name in enumerate(names) if names_a_time(name)]
    return len(timed) == 1 and Kind.TIME in kinds and kinds.index(Kind.TIME) == timed[0] + 1


def _aligned(names: list[str], data: list[list[str]], kinds: list[Kind], separator: str) -> list[str]:
    """A header one name short leaves out the clock beside a date, the row labels, or else the last column."""
    if len(names) != len(kinds) - 1:
        return names
    for k in range(1, len(data[0])):
        if separator == SPACES and is_clock(data[0][k]) and kind_of(data[0][k - 1]) is Kind.TIME:
            return [*names[:k], "", *names[k:]]
    labels = [row[0].strip() for row in data]
    counting = all(label.isdecimal() and len(label) < 19 for label in labels)
    counting = counting and all(int(a) < int(b) for a, b in pairwise(labels))
    unnamed_time = kinds[0] is Kind.TIME and not re.search("time|date", names[0].lower())
    return ["", *names] if counting or unnamed_time or kinds[0] is Kind.TEXT else names
