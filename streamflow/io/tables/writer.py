"""Writing CSV that a spreadsheet opens safely, and picking a file up again where a checkpoint left it."""

import contextlib
import math
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.atomic import PendingFile, write_failure
from streamflow.io.state.journal import write_all
from streamflow.io.tables.reader import is_stream

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]|^[#%\s]|^//|\s$')
_CHUNK = 1 << 20


def text_cell(text: str) -> str:
    """Text as a CSV cell. An apostrophe goes before what a spreadsheet would run as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return text_cell(value)
    return str(value) if math.isfinite(value) else ""


class TableWriter:
    """Rows to a file or to `-`, with every digit needed to read a number back.

    A live table is written in place, so that it can be watched. Any other replaces its file when it is closed whole.
    Either way an existing file is not touched before the first row. To continue one, see `TableLog`.
    """

    def __init__(self, path: Path, live: bool) -> None:
        self.path, self.is_stream = path, is_stream(path)
        self.size = self._checksum = 0
        self._pending = None if live or self.is_stream else PendingFile(path)
        self._file: BinaryIO | None = None
        self._marked = False

    @property
    def needs_header(self) -> bool:
        """False once `write_header` has been called, or a checkpoint has been resumed that is past the header."""
        return not self.size

    def write_header(self, names: Sequence[str]) -> None:
        self._write_lines([self._header_line(names)])

    def _header_line(self, names: Sequence[str]) -> str:
        """Names that look like numbers are quoted, which tells them from data. Excel needs a mark to read UTF-8."""
        line = ",".join(f'"{name}"' if _NUMBER.fullmatch(name) else text_cell(name) for name in names)
        return "\ufeff" * (not line.isascii() and not self.is_stream) + line + "\n"

    def write_rows(self, values: Array, *labels: Sequence[str]) -> None:
        """A missing value is an empty cell, but NaN where the row would otherwise look blank. Labels go first."""
        lines = [",".join([repr(x) if math.isfinite(x) else "" for x in row]) for row in values.tolist()]
        for column in reversed(labels):
            lines = [f"{text_cell(text)},{line}" for text, line in zip(column, lines, strict=True)]
        self._write_lines([line + "\n" if line.strip(",") else line + "NaN\n" for line in lines])

    def write_cells(self, rows: Sequence[Sequence[str | float]]) -> None:
        """Rows in which text and numbers are mixed."""
        self._write_lines([",".join(map(_cell, row)) + "\n" for row in rows])

    @contextlib.contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        try:
            if self._file is None:
                self._file = self._open()
            yield self._file
        except BrokenPipeError:
            raise
        except OSError as error:
            raise write_failure(self.path, error) from None

    def _open(self) -> BinaryIO:
        if self.is_stream:
            return open(os.dup(1) if str(self.path) == "-" else self.path, "wb", buffering=0)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        file = open(self._pending.temporary if self._pending else self.path, "ab", buffering=0)  # noqa: SIM115
        file.truncate(self.size)
        return file

    def _write_lines(self, lines: list[str]) -> None:
        self._append("".join(lines).encode(errors="replace"))

    def _append(self, data: bytes) -> None:
        with self._opened() as file:
            write_all(file, data)
        self.size, self._checksum = self.size + len(data), zlib.crc32(data, self._checksum)

    def mark(self) -> dict[str, Any]:
        """Put what was written on the disk, and return what `resume` needs. A failed run now keeps its partial file."""
        if self.size and not self.is_stream:
            with self._opened() as file:
                os.fsync(file.fileno())
        self._marked = True
        return {"size": self.size, "crc32": self._checksum, "part": self._pending and self._pending.temporary.name}

    def resume(self, mark: Mapping[str, Any]) -> None:
        """Go on from a `mark`, dropping what was written after it. Call this before anything is written."""
        size, checksum = mark["size"], mark["crc32"]
        if self._pending and re.fullmatch(r"\.[^/\\]*\.part", mark["part"] or ""):
            self._pending.discard()
            self._pending.temporary = self._pending.temporary.with_name(mark["part"])
        self._marked = True
        written = self._pending.temporary if self._pending else self.path
        if not size or self.is_stream or starts_with(written, size, checksum):
            self.size, self._checksum = size, checksum
        elif starts_with(self.path, size, checksum):  # the earlier run was stopped in good order
            for chunk in _chunks(self.path, size):
                self._append(chunk)
        else:
            raise InputError(
                f"{self.path} no longer holds the rows written before the checkpoint. "
                "Put it back, or delete the checkpoint to start again"
            )

    def close(self, keep: bool) -> None:
        try:
            if keep:
                self._append(b"")
        finally:
            if self._file:
                self._file.close()
        if self._pending and keep:
            self._pending.commit()
        elif self._pending and not self._marked:
            self._pending.discard()


def _chunks(path: Path, size: int) -> Iterator[bytes]:
    with open(path, "rb") as file:
        while chunk := file.read(min(_CHUNK, size - file.tell())):
            yield chunk


def starts_with(path: Path, size: int, checksum: int) -> bool:
    if not path.is_file() or path.stat().st_size < size:
        return False
    found = 0
    for chunk in _chunks(path, size):
        found = zlib.crc32(chunk, found)
    return found == checksum
