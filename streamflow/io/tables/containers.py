"""Files that hold a table without being its text: compressed files, zip archives and workbooks."""

import bz2
import contextlib
import datetime
import gzip
import importlib
import io
import lzma
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePosixPath
from types import ModuleType
from typing import IO, Any, NamedTuple

from streamflow.errors import InputError
from streamflow.io.tables.names import folded, listed, shown
from streamflow.io.tables.options import HEAD_LINES, MAX_COLUMNS, MAX_WORKBOOK_TEXT_BYTES

CHUNK_BYTES = 1 << 16
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh91AY&SY": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}
_TABLE_SUFFIXES = {".csv", ".tsv", ".lvm", ".jsonl", ".ndjson", ".dat"}


class Content(NamedTuple):
    kind: str
    """What was unpacked, in a few words."""
    read: Callable[[], bytes]
    """The next bytes of text; none at the end."""
    separator: str | None = None


def optional_module(name: str, path: str, what: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        advice = "in the streamflow checkout, run pip install '.[tables]', or save it as CSV"
        raise InputError(f"{path} is {what}, which needs {name.partition('.')[0]}: {advice}") from None


@contextlib.contextmanager
def reading_errors(path: str, what: str) -> Iterator[None]:
    """The libraries that unpack files raise errors of many kinds for a damaged one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as {what}: {shown(str(error))}") from None


def unpacked(file: IO[bytes], path: str, sheet: str | None) -> Content | None:
    """The text within a file, or None for a file that is not packed."""
    start = file.read(10)
    file.seek(0)
    if start.startswith(b"PK\x03\x04"):
        with reading_errors(path, "a zip archive or an .xlsx workbook"):
            archive = zipfile.ZipFile(file)
            if "xl/workbook.xml" in archive.namelist():
                return _worksheet(file, archive, path, sheet)
            return _member(archive, path, sheet)
    if sheet is not None:
        raise InputError(f"{path} is neither a workbook nor a zip archive, so it has no sheet '{sheet}'")
    if start.startswith(b"BZh"):
        start = b"BZh9" + start[4:]  # the digit is the block size
    for mark, (kind, opened) in _COMPRESSIONS.items():
        if start.startswith(mark):
            return Content(kind, _chunks_of(opened(file), path, kind))
    return None


def _chunks_of(stream: Any, path: str, kind: str) -> Callable[[], bytes]:
    def read() -> bytes:
        with reading_errors(path, kind):
            return bytes(stream.read1(CHUNK_BYTES))

    return read


def _chosen(wanted: str, names: Sequence[str], path: str) -> str:
    for name in names:
        if folded(wanted) in (folded(name), folded(PurePosixPath(name).name)):
            return name
    if wanted.isdecimal() and len(wanted) < 10 and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(f"{path} has no '{wanted}', only {listed(names)}")


def _member(archive: zipfile.ZipFile, path: str, wanted: str | None) -> Content:
    names = [name for name in archive.namelist() if not name.endswith("/") and not _is_hidden(name)]
    if "mimetype" in names or "[Content_Types].xml" in names:
        raise InputError(f"{path} is an office document other than .xlsx: save the sheet as .xlsx or CSV")
    tables = [name for name in names if PurePosixPath(name).suffix.lower() in _TABLE_SUFFIXES] or names
    if wanted is None and all(name.endswith(".npy") for name in names):
        raise InputError(f"{path} is an .npz archive, such as a model, and not a table")
    if wanted is None and len(tables) > 1:
        raise InputError(f"{path} holds {listed(tables)}: choose one with --sheet")
    name = tables[0] if wanted is None else _chosen(wanted, names, path)
    if archive.getinfo(name).flag_bits & 1:
        raise InputError(f"{path} is protected by a password: unpack it first")
    return Content(f"'{shown(name)}' in a zip archive", _chunks_of(archive.open(name), path, "a zip archive"))


def _is_hidden(name: str) -> bool:
    return name.startswith("__MACOSX/") or PurePosixPath(name).name.startswith(".")


def _worksheet(file: IO[bytes], archive: zipfile.ZipFile, path: str, wanted: str | None) -> Content:
    """A sheet as lines of cells between tabs, one for each row, so that line numbers are row numbers."""
    openpyxl = optional_module("openpyxl", path, "an .xlsx workbook")
    held = sum(part.file_size for part in archive.infolist() if not part.filename.startswith(("xl/works", "xl/media")))
    if held > MAX_WORKBOOK_TEXT_BYTES:
        raise InputError(f"{path} has over the limit of {MAX_WORKBOOK_TEXT_BYTES >> 20} MB of texts: save it as CSV")
    book = openpyxl.load_workbook(io.BufferedReader(file), read_only=True, data_only=True, keep_links=False)  # type: ignore[type-var]
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # many programs state the size of a sheet wrongly
    if wanted is None:
        title = max(sheets, key=lambda title: (sheets[title].sheet_state == "visible", _rows_of_numbers(sheets[title])))
    else:
        title = _chosen(wanted, list(sheets), path)
    rows = sheets[title].iter_rows(values_only=True)

    def read() -> bytes:
        lines = bytearray()
        with reading_errors(path, "an .xlsx workbook"):
            while len(lines) < CHUNK_BYTES and (row := next(rows, None)) is not None:
                lines += ("\t".join(map(_cell_text, row[: MAX_COLUMNS + 1])) + "\n").encode(errors="replace")
        return bytes(lines)

    others = f", of {listed(list(sheets))}" if len(sheets) > 1 else ""
    return Content(f"the workbook's sheet '{shown(title)}'{others}", read, "\t")


def _rows_of_numbers(sheet: Any) -> int:
    """Counted to a small number only, so that the first of several full sheets wins, but not a cover sheet."""
    rows = sheet.iter_rows(max_row=HEAD_LINES, values_only=True)
    return min(20, sum(any(_cell_text(cell).lstrip("-")[:1].isdigit() for cell in row) for row in rows))


def _cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and len((text := repr(value)).partition(".")[2]) == 3:
        return text + "0"  # 1.234 could be taken for thousands
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if not isinstance(value, str):
        return str(value)
    text = " ".join(value.split())
    return '"' + text.replace('"', '""') + '"' if '"' in text or text.startswith(("#", "%")) else text
