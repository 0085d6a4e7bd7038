"""From a payload to rows of numbers, and back. `docs/mqtt.md` lists the forms."""

import contextlib
import json
import math
import re
import struct
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.tables.names import matching_columns, shown
from streamflow.io.tables.numbers import parse_number

MAGIC = b"SFB1"
MAX_DEPTH = 16
MAX_FIELDS = 1000
_HEADER = struct.Struct("<4sQHcx")  # magic, sequence number, channels, sample type
_SAMPLE_TYPES = {b"f": "<f4", b"d": "<f8", b"h": "<i2", b"i": "<i4"}
_WORDS = dict.fromkeys(("on", "true", "open"), 1.0) | dict.fromkeys(("off", "false", "closed"), 0.0)
_WORDS |= dict.fromkeys(("nan", "null", "none", "unknown", "unavailable"), math.nan)
_WORDS |= dict.fromkeys(("-nan", "inf", "-inf", "infinity", "-infinity", "ovf"), math.nan)  # as C and Arduino print
_SEQUENCE_NAMES, _TIME_NAMES = ("seq", "sequence"), ("time", "timestamp", "ts")
_LAYOUTS_KEPT = 256
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*+"?|[^\s"{}\[\]:,]++|:\s*+(?=[,}])|,\s*+(?=})""", re.DOTALL)
_LITERAL = re.compile(r"true|false|null|-?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][+-]?[0-9]+)?")

Path = tuple[str, ...]
Choice = str | Literal[False] | None
"""A field by name, False for none, or None for the usual names."""


class Malformed(InputError):
    """A payload that holds no reading. The text completes "the payload ..."."""


class Unrelated(Malformed):
    """A payload that does not carry the named field. Under a wildcard, most topics' payloads are like that."""

    def __init__(self, text: str, has_other_fields: bool = False) -> None:
        super().__init__(text)
        self.has_other_fields = has_other_fields


class Nameless(Unrelated):
    """A payload of values without names, where only the named field will do."""


class Reading(NamedTuple):
    rows: list[list[float]]
    sequence: int | None = None
    time: str | None = None
    odd_field: str | None = None
    """Why one of several columns could not be read, and is missing. The text completes "the payload ..."."""


class Decoder:
    """Reads the named columns from payloads of any form."""

    def __init__(self, columns: Sequence[str], sequence: Choice = None, time: Choice = None) -> None:
        self.columns, self._sequence, self._time = list(columns), sequence, time
        numbered = all(name.isascii() and name.isdecimal() and 0 < len(name) < 6 and int(name) for name in columns)
        self._picks = [int(name) - 1 for name in columns] if numbered else None
        self._layouts: dict[tuple[Path, ...], list[Path | None]] = {}

    def decode(self, payload: bytes, named_only: bool = False) -> Reading:
        """With `named_only`, text is a reading only if it has the columns' names."""
        if payload[:4] == MAGIC:
            return self._block(payload)
        text = payload.decode(errors="replace").strip("\ufeff\0 \t\r\n")
        value = _parsed(text) if text[:1] in ("{", "[") else text
        if isinstance(value, dict):
            return self._object(value)
        if named_only and not (isinstance(value, list) and value and isinstance(value[0], dict)):
            raise (Nameless if _is_numeric(value) else Unrelated)(f"has no field '{self.columns[0]}'")
        if isinstance(value, list):
            return self._array(value)
        if "\ufffd" in text:
            raise Malformed("is neither text nor a binary block")
        return Reading([self._chosen([_number(text.strip('"'))])])

    def _chosen(self, row: list[Any]) -> list[Any]:
        """The columns of a row whose values have no names."""
        if self._picks is None and len(row) == len(self.columns):
            return row
        if self._picks is None or max(self._picks) >= len(row):
            raise Malformed(f"has {len(row)} value(s) a row, which does not fit the columns {', '.join(self.columns)}")
        return [row[k] for k in self._picks]

    def _block(self, payload: bytes) -> Reading:
        _, sequence, channels, code = _HEADER.unpack_from(payload.ljust(_HEADER.size, b"\0"))
        kind, size = _SAMPLE_TYPES.get(code), len(payload) - _HEADER.size
        if not kind or not channels or size <= 0 or size % (channels * int(kind[2])):
            raise Malformed("is a binary block whose header does not fit its length")
        frames = np.frombuffer(payload, kind, offset=_HEADER.size).reshape(-1, channels)
        frames = frames[:, self._chosen(list(range(channels)))]
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return Reading(np.where(np.isfinite(frames), frames, np.nan).astype(float).tolist(), sequence)

    def _array(self, items: list[Any]) -> Reading:
        if not items:
            raise Malformed("is an empty array")
        if all(isinstance(item, dict) for item in items):
            readings = [self._object(item) for item in items]
            return readings[0]._replace(rows=[row for reading in readings for row in reading.rows], sequence=None)
        if all(isinstance(item, list) for item in items):
            return Reading([list(map(_number, self._chosen(item))) for item in items])
        if len(self.columns) == 1 and self._picks in (None, [0]):
            return Reading([[_number(item)] for item in items])
        return Reading([list(map(_number, self._chosen(items)))])

    def _object(self, value: dict[str, Any]) -> Reading:
        fields: dict[Path, Any] = {}
        _gather(value, (), fields)
        paths = tuple(fields)
        if (layout := self._layouts.get(paths)) is None:
            layout = self._layout(paths)
        *cells, sequence, time = [fields[path] if path else None for path in layout]
        columns, faults = _columns(cells)
        if len(faults) == sum(path is not None for path in layout[:-2]):
            raise faults[0]
        lengths = {len(column) for column in columns if isinstance(column, list)}
        if len(lengths) > 1:
            raise Malformed("has arrays of unequal length")
        if lengths:
            count = lengths.pop()
            series = [column if isinstance(column, list) else [column] * count for column in columns]
            rows = [list(row) for row in zip(*series, strict=True)]
        else:
            rows = [columns]
        stamp = str(time) if type(time) in (str, int, float) else ""
        fit = 0 < len(stamp) <= 64 and stamp.isprintable()
        return Reading(rows, _count(sequence), stamp if fit else None, str(faults[0]) if faults else None)

    def _layout(self, paths: tuple[Path, ...]) -> list[Path | None]:
        """Where each column is, then the sequence number and the time."""
        names = [".".join(path) for path in paths]

        def find(wanted: str) -> Path | None:
            found = matching_columns(wanted, names)
            if len(found) > 1:
                raise Malformed(f"has several '{wanted}': choose from {_listed([names[k] for k in found])}")
            return paths[found[0]] if found else None

        layout = [find(column) for column in self.columns]
        if not any(layout):
            raise Unrelated(
                f"has no field '{self.columns[0]}', only {_listed(names) or 'an empty object'}", bool(names)
            )
        spare = [path for path in paths if len(path) == 1 and path not in layout]
        for choice, usual in ((self._sequence, _SEQUENCE_NAMES), (self._time, _TIME_NAMES)):
            detected = next((path for path in spare if path[0].lower() in usual), None) if choice is None else None
            layout.append(find(choice) if choice else detected)
        if len(self._layouts) >= _LAYOUTS_KEPT:
            self._layouts.clear()
        self._layouts[paths] = layout
        return layout


def _parsed(text: str) -> Any:
    """JSON, also as firmware writes it with printf: a bare nan, no value at all, a last comma."""
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(text)
    try:
        return json.loads(_TOKEN.sub(_mended, text), strict=False)
    except (ValueError, RecursionError):
        raise Malformed(f"is not valid JSON: '{shown(text)}'") from None


def _mended(token: re.Match[str]) -> str:
    text = token[0]
    if text[0] in ":,":
        return ":null" if text[0] == ":" else ""
    return text if text[0] == '"' or _LITERAL.fullmatch(text) else json.dumps(text)


def _is_numeric(value: str | list[Any]) -> bool:
    return isinstance(value, list) or any(map(str.isdigit, value[:2]))


def _columns(cells: list[Any]) -> tuple[list[Any], list[Malformed]]:
    """Each cell as a number or a list of them, and what was wrong with those that are NaN instead."""
    columns: list[Any] = []
    faults = []
    for cell in cells:
        try:
            if cell == []:
                raise Malformed("has an empty array")
            columns.append(list(map(_number, cell)) if isinstance(cell, list) else _number(cell))
        except Malformed as fault:
            columns.append(math.nan)
            faults.append(fault)
    return columns, faults


def _listed(names: list[str]) -> str:
    return ", ".join(map(shown, names[:12])) + ", ..." * (len(names) > 12)


def _gather(value: dict[str, Any], path: Path, fields: dict[Path, Any]) -> None:
    """The leaves of nested objects. An array is a leaf: it is a block of samples."""
    for key, item in value.items():
        if not isinstance(item, dict):
            fields[*path, key] = item
        elif len(path) + 1 < MAX_DEPTH:
            _gather(item, (*path, key), fields)
        else:
            raise Malformed(f"is nested deeper than the limit of {MAX_DEPTH}")
    if len(fields) > MAX_FIELDS:
        raise Malformed(f"has more than the limit of {MAX_FIELDS} fields")


def _number(value: Any) -> float:
    """NaN for a value that is missing or not finite."""
    number: float | None = None
    if type(value) is float:
        number = value
    elif value is None:
        number = math.nan
    elif isinstance(value, int):
        number = float(value) if value.bit_length() < 1000 else math.nan
    elif not isinstance(value, str):
        raise Malformed("has an array or an object where a number belongs")
    elif (number := _WORDS.get(value.lower())) is None and len(value) < 100 and any(map(str.isdigit, value)):
        with contextlib.suppress(ValueError):  # 1,234 can be read both ways
            number = parse_number(value, None if "," in value else ".")
    if number is None:
        raise Malformed(f"has '{shown(value)}' where a number belongs" if value else "is empty")
    return number if math.isfinite(number) else math.nan


def _count(value: Any) -> int | None:
    if isinstance(value, str) and value.isascii() and value.isdecimal() and len(value) < 21:
        value = int(value)
    return int(value) if type(value) in (int, float) and 0 <= value < 1 << 64 and value == int(value) else None


def encode_block(frames: Array, sequence: int) -> bytes:
    return _HEADER.pack(MAGIC, sequence, frames.shape[1], b"d") + frames.astype("<f8").tobytes()


def encode_object(names: Sequence[str], row: Sequence[float], sequence: int, labels: dict[str, str]) -> bytes:
    values = {name: x if math.isfinite(x) else None for name, x in zip(names, row, strict=True)}
    return json.dumps({"seq": sequence, **labels, **values}, separators=(",", ":")).encode()
