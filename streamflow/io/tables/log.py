"""The table of a live source: a log that is continued, never replaced, and that can be rotated at any time."""

import contextlib
import itertools
import os
import time
import warnings
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from streamflow.errors import StreamflowWarning
from streamflow.io.atomic import sync_folder, write_failure
from streamflow.io.state.journal import JournalPart, ProgressNote, write_all
from streamflow.io.tables.writer import TableWriter, starts_with

_TAIL_BYTES = 256  # a few rows: enough to tell a file from its successor without reading months of it
_BOM = "\ufeff".encode()


def open_table(path: Path, live: bool) -> TableWriter:
    """The writer for the rows of a live source, or of any other."""
    return TableLog(path) if live else TableWriter(path, live=False)


class Place(NamedTuple):
    """How far the log had come."""

    rows: int
    """In all of its files."""
    inode: int
    size: int
    tail_crc32: int
    """Of the last bytes before `size`."""
    provisional_end: int
    """Bytes from `size` up to here may have been written too. A restart takes them back."""

    def is_in(self, path: Path) -> bool:
        with contextlib.suppress(OSError), path.open("rb") as file:
            return self.size > 0 and zlib.crc32(_tail(file, self.size)) == self.tail_crc32
        return False


class TableLog(TableWriter, JournalPart):
    """Appends to whatever file has the name at the time. One that has other columns is set aside first.

    A restart after a crash replays rows that were written already. They are left out by their count, which a progress
    note keeps, so the file that holds them need not be there any more.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, live=True)
        self._header = self._tail = b""
        self._inode = self._rows = 0
        self._checkpointed: Place | None = None
        self._note: ProgressNote | None = None
        self._noted = Place(0, 0, 0, 0, 0)
        self._provisional = False
        """Whether a restart would not make the coming rows again as they are, and so has to take them back."""
        self._rows_delivered = 0
        self._unnoted_from: int | None = None
        """While replaying: where the file goes on with rows that the note does not know of."""

    @property
    def needs_header(self) -> bool:
        return not self._header

    def write_header(self, names: Sequence[str]) -> None:
        """Name the columns. The line is written wherever a file lacks it."""
        self._header = self._header_line(names).encode(errors="replace")
        if not self.is_stream:
            self._follow_name()
        elif not self.size:
            self._append(self._header)

    def _write_lines(self, lines: list[str]) -> None:
        repeated = max(0, self._rows_delivered - self._rows)
        self._rows += len(lines)
        rows = [line.encode(errors="replace") for line in lines[repeated:]]
        if rows and self.is_stream:
            self._append(b"".join(rows))
            self._note_progress()
        elif rows:
            self._follow_name()
            new = list(itertools.dropwhile(self._is_there_already, rows))
            self._extend(b"".join(new))
            self._note_progress()

    def _follow_name(self) -> None:
        """Notice that the file was renamed, deleted or emptied, and begin the next."""
        try:
            found = _stat(self.path)
            if self._file and found and (found.st_ino, found.st_size) == (self._inode, self.size):
                return
            if self._file:
                os.fsync(self._file.fileno())
                self._file.close()
                self._file = self._unnoted_from = None
            if found and found.st_size and not _has_header(self.path, self._header):
                self._set_aside()
            self._continue_file()
        except FileNotFoundError:  # rotated just now
            self._continue_file()
        except OSError as error:
            raise write_failure(self.path, error) from None

    def _set_aside(self) -> None:
        old = Path(os.path.realpath(self.path))
        date = time.strftime("%Y-%m-%dT%H%M%S", time.localtime(old.stat().st_mtime))
        labels = (date if k == 1 else f"{date}-{k}" for k in itertools.count(1))
        names = (old.with_name(f"{old.stem}.{label}{old.suffix}") for label in labels)
        aside = old.rename(next(name for name in names if not os.path.lexists(name)))
        message = f"{self.path} had other columns, and has been set aside as {aside.name}"
        warnings.warn(message, StreamflowWarning, stacklevel=1)

    def _continue_file(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._file = file = self.path.open("a+b", buffering=0)
        found = os.fstat(file.fileno())
        self._inode, self.size, self._tail = found.st_ino, found.st_size, _tail(file, found.st_size)
        if not self.size:
            write_all(file, self._header)
            self.size, self._tail = len(self._header), self._header[-_TAIL_BYTES:]
            sync_folder(self.path.parent)
        if self._unnoted_from is None:
            self._note_place(self._noted.rows)

    def _is_there_already(self, row: bytes) -> bool:
        """After a power cut the note may be older than the file. A row that the cut has torn is taken off."""
        if self._unnoted_from is None or self._file is None:
            return False
        start, self._unnoted_from = self._unnoted_from, None
        self._file.seek(start)
        found = self._file.read(len(row))
        if found == row:
            self._unnoted_from = start + len(row)
        elif found and row.startswith(found):
            self._file.truncate(start)
            self.size, self._tail = start, _tail(self._file, start)
        return found == row

    def _extend(self, data: bytes) -> None:
        if not data:
            return
        if not self._tail.endswith(b"\n"):  # as some editors leave it
            data = b"\n" + data
        self._write_note(self._noted._replace(provisional_end=self.size + len(data)))
        with self._opened() as file:
            try:
                write_all(file, data)
            except OSError:
                file.truncate(self.size)  # half a row would be read as a wrong value
                raise
        self.size, self._tail = self.size + len(data), (self._tail + data)[-_TAIL_BYTES:]

    def _place(self, rows: int) -> Place:
        return Place(rows, self._inode, self.size, zlib.crc32(self._tail), self.size)

    def _note_progress(self) -> None:
        if not self._provisional and self._unnoted_from is None:
            self._note_place(self._rows)

    def _note_place(self, rows: int) -> None:
        self._write_note(self._place(rows))

    def _write_note(self, place: Place) -> None:
        self._noted = place
        if self._note:
            self._note.write(place)

    def mark(self) -> dict[str, Any]:
        if self._file and not self.is_stream:
            with self._opened() as file:
                os.fsync(file.fileno())
        self._checkpointed = self._place(self._rows) if self._file else self._noted._replace(rows=self._rows)
        return self._checkpointed._asdict()

    def resume(self, mark: Mapping[str, Any]) -> None:
        if "rows" in mark:
            self._checkpointed = self._noted = Place(*(int(mark[key]) for key in Place._fields))
            self._rows = self._noted.rows
        elif mark["size"] and not self.is_stream and starts_with(self.path, mark["size"], mark["crc32"]):
            os.truncate(self.path, mark["size"])  # from before there were journals: the broker sends the rest again
        self.size = mark["size"] if self.is_stream else 0

    def join_journal(self, prefix: Path, replayable: bool) -> None:
        self._note, self._provisional = ProgressNote(prefix), not replayable
        noted = self._note.read()
        if self._checkpointed is None or noted is None:
            return
        place = max(Place(*noted), self._checkpointed, key=lambda place: place.rows)
        if not self.is_stream:
            place = self._take_back(place, self._checkpointed)
        self._noted, self._rows_delivered = place, place.rows
        self.size = place.size if self.is_stream else 0

    def _take_back(self, noted: Place, checkpointed: Place) -> Place:
        """Remove the provisional rows, wherever their file is now. Returns the place to go on from."""
        holder = self._holder(noted)
        if holder is None and checkpointed.inode == noted.inode and checkpointed.is_in(self.path):
            self._unnoted_from = checkpointed.size  # a power cut has taken rows that the note counts
            return checkpointed
        if holder and noted.size < holder.stat().st_size <= noted.provisional_end:
            os.truncate(holder, noted.size)
        if holder == self.path and self.path.stat().st_size > noted.size:
            self._unnoted_from = noted.size
        return noted._replace(provisional_end=noted.size)

    def _holder(self, place: Place) -> Path | None:
        """The log itself, or else what it has been renamed to within its folder."""
        if place.is_in(self.path):
            return self.path
        with contextlib.suppress(OSError), os.scandir(Path(os.path.realpath(self.path)).parent) as entries:
            renamed = [Path(entry) for entry in entries if entry.inode() == place.inode and entry.is_file()]
            return next(filter(place.is_in, renamed), None)
        return None

    def replay_ended(self) -> None:
        self._rows_delivered, self._unnoted_from = 0, None
        self._write_note(self._place(self._rows) if self._file else self._noted._replace(rows=self._rows))

    def before_last_checkpoint(self) -> None:
        self._provisional = True

    def checkpointed(self) -> None:
        if self._file:
            self._note_place(self._rows)

    def close(self, keep: bool) -> None:
        if self._file:
            self._file.close()
        if self._note:
            self._note.close(keep=not keep or self._noted != self._checkpointed)


def _stat(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


def _tail(file: BinaryIO, size: int) -> bytes:
    start = max(0, size - _TAIL_BYTES)
    file.seek(start)
    return file.read(size - start)


def _has_header(path: Path, header: bytes) -> bool:
    """A spreadsheet that saved the file may have changed its line ends, or added a byte order mark."""
    with path.open("rb") as file:
        first = file.readline(len(header) + len(_BOM) + 1)
    return first.removeprefix(_BOM).rstrip(b"\r\n") == header.removeprefix(_BOM).rstrip(b"\n")
