"""Bytes to numbered lines of text: encodings, line ends, comments, and pipes that must not be waited on for long."""

import codecs
import os
import re
import select
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from streamflow.errors import InputError
from streamflow.io.tables.options import HEAD_LINES, MAX_LINE_CHARS, MAX_QUOTED_LINES

_CHUNK = 1 << 16
_GROUP_LINES = 128  # checked together, so that one comment sends only these through the checks for each line
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an .xlsx workbook, which is read only as a file of its own",
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password: save the sheet as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip, which is read only as a file of its own: unpack it with zcat",
    b"\x93NUMPY": "an .npy array, which is read only as a file of its own",
    b"PAR1": "Parquet, which is read only as a file of its own",
    b"RIFF": "audio, not a table",
    b"fLaC": "audio, not a table",
    b"OggS": "audio, not a table",
}
_INVISIBLE = re.compile(r"[\0\x1a\ufeff\u200b]|\x1b\[[0-9;]*m")
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_COMMENT = re.compile(r"\s*(#(?!(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!))|%|//|```)")


class Line(NamedTuple):
    number: int
    text: str


class Lines:
    """The lines of an open file that hold something. A quoted cell may span lines."""

    def __init__(self, descriptor: int, name: str, encoding: str | None, live: bool) -> None:
        self.descriptor, self.name, self.encoding, self.live = descriptor, name, encoding, live
        self.ended = False
        self.guessed_code_page = False
        self.comments: deque[str] = deque(maxlen=HEAD_LINES)
        """Those above the first line. The last may be a header."""
        self.unpack: Callable[[], bytes] | None = None
        """Gives the text, if the file's own bytes are not it."""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._start, self._rest, self._after_cr = b"", "", False
        self._count, self._started = 0, False
        self._open: Line | None = None
        self.given = 0
        """How many lines have been given out or skipped."""
        self._numbers: list[int] = []
        self._texts: list[str] = []
        self._position = 0
        """Of the next line among those two."""

    @property
    def ready(self) -> int:
        """How many lines can be had without reading."""
        return len(self._texts) - self._position

    def upcoming(self, most: int) -> tuple[list[int], list[str]]:
        """The numbers and the texts of lines that are ready. They stay so."""
        part = slice(self._position, self._position + most)
        return self._numbers[part], self._texts[part]

    def skip(self, count: int) -> None:
        self._position += count
        self.given += count

    def next(self, wait_s: float = 0.0) -> Line | None:
        """The next line, or None: the end if `ended`, or else a pipe had nothing more within the wait."""
        while self._position == len(self._texts) and not self.ended:
            if self.live and os.name == "posix" and not select.select([self.descriptor], [], [], wait_s)[0]:
                return None
            self._take(self._read())
            if self.live:
                break
        if (position := self._position) == len(self._texts):
            return None
        self._position += 1
        self.given += 1
        return Line(self._numbers[position], self._texts[position])

    def _read(self) -> bytes:
        try:
            return self.unpack() if self.unpack else os.read(self.descriptor, _CHUNK)
        except OSError as error:
            raise InputError(f"{self.name} cannot be read: {error.strerror}") from None

    def _take(self, data: bytes) -> None:
        self._numbers, self._texts, self._position = [], [], 0
        self.ended = not data
        text = self._decode(data)
        if text:
            text, self._after_cr = text.removeprefix("\n") if self._after_cr else text, text.endswith("\r")
        *whole, self._rest = (self._rest + text).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        if self.ended:
            whole.append(self._rest)
        for start in range(0, len(whole), _GROUP_LINES):
            self._add_group(whole[start : start + _GROUP_LINES])
        self._check_length(self._rest, self._count + 1)
        if self.ended and self._open:
            raise InputError(f"{self.name}, line {self._open.number}: a quotation mark is never closed")

    def _decode(self, data: bytes) -> str:
        if self._decoder is None:
            data = self._start = self._start + data
            if len(data) < 4 and not self.ended and not (data.isascii() and data.endswith(b"\n")):
                return ""
            self._decoder = self._decoder_for(data)
        try:
            return self._decoder.decode(data, self.ended)
        except UnicodeError as error:
            raise InputError(f"{self.name} is not {self.encoding} text after line {self._count}: {error}") from None

    def _decoder_for(self, start: bytes) -> codecs.IncrementalDecoder:
        for mark, what in _NOT_TEXT.items():
            if start.startswith(mark):
                raise InputError(f"{self.name} is {what}")
        self.encoding = next((name for mark, name in _MARKS if start.startswith(mark)), self.encoding)
        even, odd = start[:200:2], start[1:200:2]
        for zeros, other, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
            if not self.encoding and 2 * zeros.count(0) > len(zeros) > 4 * other.count(0):
                self.encoding = name
        if not self.encoding:
            return codecs.getincrementaldecoder("utf-8")("surrogateescape")
        try:
            "".encode(self.encoding)  # refuses the codecs that are not for text
            return codecs.getincrementaldecoder(self.encoding)()
        except (LookupError, ValueError):
            raise InputError(f"there is no encoding '{self.encoding}'. Try utf-8, cp1252 or cp1251") from None

    def _check_length(self, text: str, number: int) -> None:
        if len(text) > MAX_LINE_CHARS:
            raise InputError(f"{self.name}, line {number}: over the limit of {MAX_LINE_CHARS:,} characters a line")

    def _add_group(self, texts: list[str]) -> None:
        if self._started and not self._open and _are_plain(texts):
            self._numbers += range(self._count + 1, self._count + 1 + len(texts))
            self._texts += texts
            self._count += len(texts)
        else:
            for text in texts:
                self._add(text)

    def _add(self, text: str) -> None:
        self._count += 1
        line = Line(self._count, text if text.isprintable() else self._cleaned(text))
        if self._open:
            line, self._open = Line(self._open.number, f"{self._open.text}\n{line.text}"), None
        elif _COMMENT.match(line.text):
            if not self._started and "```" not in line.text:
                self.comments.append(line.text.strip()[:_CHUNK])
            return
        self._check_length(line.text, line.number)
        if _ends_inside_quotes(line.text):
            if self._count - line.number >= MAX_QUOTED_LINES:
                raise InputError(f"{self.name}, line {line.number}: a quotation mark is never closed")
            self._open = line
        elif line.text.strip():
            self._started = True
            self._numbers.append(line.number)
            self._texts.append(line.text)

    def _cleaned(self, text: str) -> str:
        if not self._started and _BINARY.search(text):
            raise InputError(f"{self.name}, line {self._count}: this is binary data, not a table")
        text, stray = _UNDECODED.subn(lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), text)
        self.guessed_code_page |= bool(stray)
        return _INVISIBLE.sub("", text)


def _are_plain(texts: list[str]) -> bool:
    """Whether each is a whole line that holds something, is no comment and needs no cleaning."""
    joined = "".join(texts)
    if len(joined) > MAX_LINE_CHARS or not joined.replace("\t", " ").isprintable() or not all(map(str.strip, texts)):
        return False
    if any(mark in joined for mark in "#%/`") and any(map(_COMMENT.match, texts)):
        return False
    return '"' not in joined or not any(text.count('"') % 2 for text in texts)


def _ends_inside_quotes(text: str) -> bool:
    """Whether the last quotation mark opens a cell. One that follows a digit or a letter means inches."""
    if not text.count('"') % 2 or text.lstrip()[0] in "{[":
        return False
    before = text.replace('""', "").rpartition('"')[0]
    return not before or before[-1] in ",;\t| "
