"""What is kept between checkpoints, so that those can be rare. `docs/replay.md` describes the files.

A source appends its input to a `Journal`. After a crash the graph replays that from the last checkpoint and, as runs
repeat to the bit, arrives where it was. A sink keeps a `ProgressNote`, to leave out what it had already delivered.
"""

import contextlib
import glob
import json
import os
import struct
import threading
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from streamflow.io.atomic import sync_folder, write_failure

_RECORD_HEAD = struct.Struct("<II")  # the length of the body, and its CRC-32
_CRC_SEED = 1  # so that the zeros which a power cut may leave are not a run of empty records
_LONGEST_NOTE_BYTES = 4096
_sync_data = getattr(os, "fdatasync", os.fsync)


class JournalPart:
    """A source's or a sink's share in the journal. A stage offers its own through a method `journal_parts()`."""

    def join_journal(self, prefix: Path, replayable: bool) -> None:
        """Called after `set_state`. The part's files have names that begin with `prefix`.

        `replayable` says that all of the stage's input comes from journals, so that a restart makes it again.
        """

    def replay_ended(self) -> None:
        """Whatever comes from now on is new."""

    def before_last_checkpoint(self) -> None:
        """The run is ending. What follows that checkpoint is only the flush, which a restart takes back."""

    def checkpointed(self) -> None:
        """The stage's last `get_state` is on the disk."""


class JournalledInput(JournalPart):
    """A source's part."""

    def left_to_replay(self) -> int:
        raise NotImplementedError


def pack_records(bodies: Iterable[bytes]) -> bytes:
    return b"".join([_RECORD_HEAD.pack(len(body), zlib.crc32(body, _CRC_SEED)) + body for body in bodies])


def unpack_records(data: bytes) -> tuple[list[bytes], int]:
    """The bodies up to the first that is cut short or damaged, and the number of bytes left from there."""
    bodies, offset = [], 0
    while offset + _RECORD_HEAD.size <= len(data):
        length, checksum = _RECORD_HEAD.unpack_from(data, offset)
        start = offset + _RECORD_HEAD.size
        body = data[start : start + length]
        if len(body) < length or zlib.crc32(body, _CRC_SEED) != checksum:
            break
        bodies.append(body)
        offset = start + length
    return bodies, len(data) - offset


class Recovered(NamedTuple):
    bodies: list[bytes]
    end: int
    """The number that the next record gets."""
    missing: int
    """Records that later ones show to have existed."""
    damaged_bytes: int


class Journal:
    """Numbered records, in segments that are named after their first. Safe to use from several threads.

    `owner` tells this stream's segments from those that another checkpoint of the same name has left.
    """

    def __init__(self, prefix: Path, owner: str) -> None:
        self.folder, self._name = prefix.parent, prefix.name
        self._stem = f"{prefix.name}.{zlib.crc32(owner.encode(errors='replace')):08x}"
        self._file: BinaryIO | None = None
        self._lock = threading.Lock()

    def _segments(self) -> dict[int, Path]:
        paths = self.folder.glob(f"{glob.escape(self._stem)}.*.log")
        return {int(first): path for path in paths if (first := path.name.split(".")[-2]).isdecimal()}

    def recover(self, start: int) -> Recovered:
        """The records from number `start` on."""
        bodies: list[bytes] = []
        end, missing, damaged = start, 0, 0
        for first, path in sorted(self._segments().items()):
            if first >= start:
                found, rest = unpack_records(path.read_bytes())
                bodies += found[max(0, end - first) :]
                missing += max(0, first - end)
                damaged += rest
                end = max(end, first + len(found))
        return Recovered(bodies, end, missing, damaged)

    def append(self, first: int, bodies: list[bytes]) -> None:
        """The records then survive the end of the process. After `sync` they survive a power cut too."""
        with self._writing():
            if self._file is None:
                self._file = _created(self.folder / f"{self._stem}.{first}.log")
            write_all(self._file, pack_records(bodies))

    def sync(self) -> None:
        with self._writing():
            if self._file:
                _sync_data(self._file.fileno())

    def end_segment(self) -> None:
        with self._writing():
            if file := self._file:
                self._file = None
                with file:
                    _sync_data(file.fileno())

    def discard_before(self, number: int) -> None:
        """`number` is where a segment was ended for a checkpoint that is now on the disk."""
        found = list(self.folder.glob(f"{glob.escape(self._name)}.*.log"))
        needed = {path for first, path in self._segments().items() if first >= number}
        for path in set(found) - needed:
            path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except OSError as error:
                raise write_failure(self.folder, error) from None


class ProgressNote:
    """A few JSON values, overwritten in place. They survive the end of the process, but perhaps not a power cut."""

    def __init__(self, prefix: Path) -> None:
        self._path = prefix.with_name(f"{prefix.name}.note")
        self._file: BinaryIO | None = None

    def read(self) -> Any:
        """None if there is no note, or if it is damaged."""
        with contextlib.suppress(OSError, ValueError, IndexError), self._path.open("rb") as file:
            return json.loads(unpack_records(file.read(_LONGEST_NOTE_BYTES))[0][0])
        return None

    def write(self, values: Any) -> None:
        try:
            if self._file is None:
                self._path.parent.mkdir(exist_ok=True)
                self._path.touch()
                self._file = self._path.open("r+b", buffering=0)
            self._file.seek(0)
            write_all(self._file, pack_records([json.dumps(values).encode()]))
        except OSError as error:
            raise write_failure(self._path, error) from None

    def close(self, keep: bool) -> None:
        if self._file:
            self._file.close()
            self._file = None
        if not keep:
            self._path.unlink(missing_ok=True)


def write_all(file: BinaryIO, data: bytes) -> None:
    """An unbuffered file may take only a part at a time."""
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) or 0 :]


def _created(path: Path) -> BinaryIO:
    path.parent.mkdir(exist_ok=True)
    file = path.open("wb", buffering=0)
    sync_folder(path.parent)
    sync_folder(path.parent.parent)
    return file


def empty_folder(folder: Path) -> None:
    """Delete the segments and notes in it, and nothing else."""
    for path in [*folder.glob("*.log"), *folder.glob("*.note")]:
        path.unlink(missing_ok=True)
