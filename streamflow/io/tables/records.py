"""Every kind of table as one thing: names, and rows of cells in text."""

import json
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.tables.containers import optional_module, reading_errors
from streamflow.io.tables.dialects import Dialect
from streamflow.io.tables.layout import SPACES, Kind, Layout, kind_of, split
from streamflow.io.tables.lines import Line, Lines
from streamflow.io.tables.options import HEAD_LINES, MAX_COLUMNS, MAX_JSON_DEPTH

_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum(me)?|average|avg|mean|min(imum)?|max(imum)?)\s*:?\s*", re.IGNORECASE)
_TOTAL_LETTER = re.compile("[amAM]")  # each of those words has one, and few times do
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_PARQUET_BATCH_CELLS = 1 << 16
_JSON_START = re.compile(r'\s*(\{\s*("|\}|$)|\[\s*($|[{\[]|[-+\d."nNtf][^\]]*\]\s*,?\s*$))')


class Record(NamedTuple):
    number: int
    cells: list[str]


class Records:
    """Rows as wide as `names`. `head` holds the first of them, which `next` gives out too."""

    unit = "line"
    form: str
    """The kind of table, in a few words."""
    names: list[str]
    head: list[Record]
    has_header = True
    decimal: str | None = "."
    """The mark to assume where no number shows it."""
    step_s: float | None = None
    """The time between rows, if the file states it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.counts: Counter[str] = Counter()

    def next(self, wait_s: float) -> Record | None:
        raise NotImplementedError

    def __iter__(self) -> Iterator[Record]:
        """The rest of a file."""
        while record := self.next(0.0):
            yield record

    def column(self, index: int) -> list[str]:
        """One column of the head."""
        return [record.cells[index] for record in self.head]

    def unit_of(self, index: int) -> str:
        """What a row of units says of a column."""
        return ""


class _TextRecords(Records):
    dialect = Dialect()

    def __init__(self, lines: Lines, head: Sequence[Line], names: list[str]) -> None:
        super().__init__(lines.name)
        self.lines, self.names = lines, names
        self.head = [record for record in map(self._record, head) if record]
        self._waiting = deque(head)
        self.counts.clear()

    def next(self, wait_s: float) -> Record | None:
        while self._waiting:
            if record := self._record(self._waiting.popleft()):
                return record
        while line := self.lines.next(wait_s):
            text = self.dialect.rewritten(line.text)
            if text and (record := self._record(line if text is line.text else Line(line.number, text))):
                return record
        return None

    def _record(self, line: Line) -> Record | None:
        raise NotImplementedError


class DelimitedRecords(_TextRecords):
    def __init__(self, lines: Lines, head: Sequence[Line], layout: Layout, dialect: Dialect) -> None:
        self.dialect, self.form = (
            dialect,
            dialect.name or f"text with {_SEPARATORS.get(layout.separator, layout.separator)} between cells",
        )
        self.layout, self.has_header = layout, layout.header is not None
        self.decimal = "," if layout.separator == ";" else None
        first = split(head[layout.first_row].text, layout.separator)[0]
        self._usual_width = 3 if layout.names[:3] == ["entity_id", "state", "last_changed"] else layout.usual_width
        """Home Assistant writes further cells only for the entities that have them."""
        self._labelled = kind_of(first) is Kind.TEXT
        super().__init__(lines, head[layout.first_row :], layout.names)

    def unit_of(self, index: int) -> str:
        return "".join(self.layout.units[index : index + 1])

    def can_look_ahead(self) -> bool:
        """Whether the next rows are the lines that are ready, as they stand."""
        return not self._waiting and self.lines.ready > 0 and type(self.dialect).rewritten is Dialect.rewritten

    def split_columns(self, texts: list[str]) -> tuple[Sequence[Sequence[str]], Array]:
        """The cells of these lines by column, and whether each line is beyond doubt a row with just those cells."""
        separator, width = self.layout.separator, len(self.names)
        joined = separator.join(texts)
        bare = '"' not in joined and len(separator) == 1 and separator != SPACES
        columns: Sequence[Sequence[str]]
        if bare and set(map(str.count, texts, repeat(separator))) == {width - 1}:
            cells = joined.split(separator)
            columns = [cells[k::width] for k in range(width)]
        else:
            rows, blank = map(split, texts, repeat(separator)), [""] * width
            fitted = (row[:width] if len(row) >= width and not any(row[width:]) else blank for row in rows)
            columns = list(zip(*fitted, strict=True))
        first, header = columns[0], self.layout.header
        is_row = np.ones(len(texts), bool)
        if header in texts or not all(map(str.strip, first)):
            is_row &= [text != header and bool(cell.strip()) for text, cell in zip(texts, first, strict=True)]
        if not self._labelled and _TOTAL_LETTER.search("".join(first)):
            is_row &= [not _TOTAL.fullmatch(cell) for cell in first]
        return columns, is_row

    def _record(self, line: Line) -> Record | None:
        cells, width = split(line.text, self.layout.separator), len(self.names)
        if not any(map(str.strip, cells)) and (width > 1 or len(cells) > 1):
            return None
        footer = len(cells) < width and all(kind_of(cell) is Kind.TEXT for cell in cells)
        if footer or line.text == self.layout.header or (not self._labelled and _TOTAL.fullmatch(cells[0])):
            self.counts["skipped_lines"] += 1
            return None
        if any(map(str.strip, cells[width:])):
            raise InputError(
                f"{self.name}, line {line.number}: {len(cells)} cells, where the table has {width} column(s). "
                "A cell that holds the separator needs quotation marks"
            )
        if len(cells) < width:
            if len(cells) < self._usual_width:
                self.counts["short_rows"] += 1
            cells += [""] * (width - len(cells))
        return Record(line.number, cells)


def is_json(first_line: str) -> bool:
    return bool(_JSON_START.match(first_line[:2000] + "]" * (len(first_line) > 2000)))


def flattened(value: Any, name: str = "", depth: int = 0) -> dict[str, Any]:
    """The leaves of a JSON value under dotted names. The items of an array are numbered from 1."""
    if not isinstance(value, dict | list):
        return {name or "1": value}
    if depth >= MAX_JSON_DEPTH:
        raise InputError(f"the JSON is nested deeper than the limit of {MAX_JSON_DEPTH}")
    leaves: dict[str, Any] = {}
    for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
        leaves.update(flattened(item, f"{name}.{key}" if name else str(key), depth + 1))
        if len(leaves) > MAX_COLUMNS:
            raise InputError(f"the JSON has more than the limit of {MAX_COLUMNS:,} fields")
    return leaves


class JsonRecords(_TextRecords):
    """JSON Lines. The columns are the fields that occur in the head."""

    form = "JSON Lines"

    def __init__(self, lines: Lines, head: Sequence[Line]) -> None:
        self.name = lines.name
        names = list(dict.fromkeys(name for line in head for name in self._fields(line) or ()))
        if len(names) > MAX_COLUMNS:
            raise InputError(f"{self.name} has more than the limit of {MAX_COLUMNS:,} fields")
        super().__init__(lines, head, names)

    def _fields(self, line: Line) -> dict[str, Any] | None:
        text = line.text.strip().removesuffix(",")
        if text in ("[", "]"):
            return None
        try:
            value = json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
            if isinstance(value, list) and value and isinstance(value[0], dict | list):
                raise InputError("this is one JSON array of records. Write one record a line: jq -c '.[]' does that")
            return {key.encode(errors="replace").decode(): item for key, item in flattened(value).items()}
        except RecursionError:
            cause = f"the JSON is nested deeper than the limit of {MAX_JSON_DEPTH}"
        except json.JSONDecodeError as error:
            cause = f"not JSON ({error.msg}, at character {error.colno}). JSON Lines has one whole record a line"
        except InputError as error:
            cause = str(error)
        raise InputError(f"{self.name}, line {line.number}: {cause}")

    def _record(self, line: Line) -> Record | None:
        fields = self._fields(line)
        return None if fields is None else Record(line.number, [str(fields.get(name, "")) for name in self.names])


class ArrayRecords(Records):
    """An .npy file, mapped into memory: (rows,), (rows, columns), or rows with named fields."""

    unit, form = "row", "NumPy array"

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # NumPy evaluates the header, and lets many kinds of error through
            raise InputError(f"{path} is not an .npy array of numbers that can be read: {error}") from None
        fields = array.dtype.names
        kinds = [array.dtype[name].kind for name in fields] if fields else [array.dtype.kind]
        if not 1 <= array.ndim <= (1 if fields else 2) or not set(kinds) <= set("biufMU" if fields else "biuf"):
            raise InputError(f"{path} holds {array.dtype} shaped {array.shape}: a table is real, and (rows, columns)")
        self.array = array[:, None] if array.ndim == 1 and not fields else array
        if not fields and self.array.shape[1] > MAX_COLUMNS:
            raise InputError(f"{path} is shaped {array.shape}, over the limit of {MAX_COLUMNS:,} columns: transpose it")
        self.names, self.has_header = list(fields or [""] * self.array.shape[1]), bool(fields)
        self.head = [self._record(k) for k in range(min(len(array), HEAD_LINES))]
        self._position = 0

    def _record(self, index: int) -> Record:
        row = self.array[index]
        return Record(index + 1, [str(cell) for cell in (row if self.has_header else row.tolist())])

    def next(self, wait_s: float) -> Record | None:
        self._position += 1
        return self._record(self._position - 1) if self._position <= len(self.array) else None


class ParquetRecords(Records):
    """A Parquet file, read a batch of rows at a time. Nested columns count as text."""

    unit, form = "row", "Parquet"

    def __init__(self, file: IO[bytes], name: str) -> None:
        super().__init__(name)
        self._arrow = optional_module("pyarrow", name, "a Parquet file")
        parquet = optional_module("pyarrow.parquet", name, "a Parquet file")
        with reading_errors(name, "Parquet"):
            table = parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
            self.names = list(table.schema_arrow.names)
            if len(self.names) > MAX_COLUMNS:
                raise InputError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns")
            rows = max(HEAD_LINES, _PARQUET_BATCH_CELLS // max(len(self.names), 1))
            self._batches = table.iter_batches(rows, use_threads=False)
        self._waiting: deque[Record] = deque()
        self._count = 0
        while len(self._waiting) < HEAD_LINES and self._read_batch():
            pass
        self.head = list(self._waiting)[:HEAD_LINES]

    def _read_batch(self) -> bool:
        with reading_errors(self.name, "Parquet"):
            if (batch := next(self._batches, None)) is None:
                return False
            for cells in zip(*map(self._texts, batch.columns), strict=True):
                self._count += 1
                self._waiting.append(Record(self._count, list(cells)))
        return True

    def _texts(self, column: Any) -> list[str]:
        types = self._arrow.types
        if types.is_nested(column.type) or types.is_binary(column.type):
            return ["nested"] * len(column)
        if types.is_duration(column.type):
            return [f"{count} {column.type.unit}" for count in column.cast("int64").to_pylist()]
        return [text or "" for text in column.cast("string").to_pylist()]

    def next(self, wait_s: float) -> Record | None:
        while not self._waiting and self._read_batch():
            pass
        return self._waiting.popleft() if self._waiting else None
