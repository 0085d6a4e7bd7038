"""The folder that `--record` writes. `docs/live.md` describes it.

Its files only ever grow, samples before the events that refer to them, so whatever a killed run leaves can be read.
"""

import contextlib
import hashlib
import json
import queue
import shutil
import struct
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.atomic import replacing, write_failure

FORMAT, VERSION = "streamflow-recording", 1
EVENTS = "events.jsonl"
MAX_LINE_BYTES = 1 << 20
_CHUNK = struct.Struct("<4I")  # frames, channels, bytes in a sample, gaps
_MAX_CHUNK_BYTES = 1 << 30
_MAX_BACKLOG = 240  # flushes that wait for the disk

Gaps = list[tuple[int, int]]


def graph_file(folder: Path, number: int) -> Path:
    return folder / f"graph-{number}.yaml"


def _stream_file(folder: Path, number: int) -> Path:
    return folder / f"stream-{number}.bin"


def _chunk(blocks: list[Array], gaps: Gaps) -> bytes:
    samples = np.concatenate(blocks)
    with np.errstate(over="ignore"):
        narrow = samples.astype("<f4")
    samples = narrow if np.array_equal(narrow, samples) else samples.astype("<f8", copy=False)
    head = _CHUNK.pack(*samples.shape, samples.itemsize, len(gaps))
    return b"".join([head, np.array(gaps, "<u4").tobytes(), samples.tobytes()])


class RecordingWriter:
    """`block`, `event` and `flush` leave the disk to a thread. If it fails, only the recording ends."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._made = folder, not folder.exists()
        if not self._made and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"cannot record to {folder}: it exists and is not an empty folder")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / EVENTS).write_text(json.dumps({"format": FORMAT, "version": VERSION}) + "\n")
        except OSError as error:
            raise InputError(f"cannot record to {folder}: {error.strerror}") from None
        self._streams: dict[str, int] = {}
        self._chunks: list[tuple[int, list[Array], Gaps]] = []
        self._growing: dict[str, tuple[list[Array], Gaps]] = {}
        self._events: list[dict[str, Any]] = []
        self._batches: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._failed = False
        self._thread = threading.Thread(target=self._write_all, name="streamflow-recorder", daemon=True)
        self._thread.start()

    def keep_file(self, path: Path) -> str:
        """Copy a file in. Returns its name there."""
        with path.open("rb") as file:
            name = f"files/{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}{path.suffix}"
        with replacing(self.folder / name) as temporary:
            shutil.copyfile(path, temporary)
        return name

    def keep_graph(self, number: int, text: str) -> None:
        with replacing(graph_file(self.folder, number)) as temporary:
            temporary.write_text(text, "utf-8")

    def stream(self, name: str) -> int:
        """The number of a node's stream. Its next block begins a chunk, so it may have other channels."""
        self._growing.pop(name, None)
        return self._streams.setdefault(name, len(self._streams))

    def block(self, name: str, block: Array, gaps: Sequence[tuple[int, int]]) -> None:
        if name not in self._growing:
            self._growing[name] = [], []
            self._chunks.append((self._streams[name], *self._growing[name]))
        blocks, known = self._growing[name]
        if gaps:
            before = sum(map(len, blocks))
            known.extend((before + start, before + stop) for start, stop in gaps)
        blocks.append(block)

    def event(self, event: dict[str, Any]) -> None:
        self._events.append(event)

    def flush(self) -> None:
        if self._batches.qsize() > _MAX_BACKLOG:
            self._fail("the disk is too slow")
        if not self._failed:
            self._batches.put((self._chunks, self._events))
        self._chunks, self._growing, self._events = [], {}, []

    def _fail(self, reason: object) -> None:
        if not self._failed:
            self._failed = True
            message = f"the recording ends here, and can be replayed so far: {reason}"
            warnings.warn(message, StreamflowWarning, stacklevel=1)

    def _write_all(self) -> None:
        try:
            for chunks, events in iter(self._batches.get, None):
                for number, blocks, gaps in chunks:
                    with _stream_file(self.folder, number).open("ab") as file:
                        file.write(_chunk(blocks, gaps))
                with (self.folder / EVENTS).open("a", encoding="ascii") as log:
                    log.writelines(json.dumps(event) + "\n" for event in events)
        except OSError as error:
            self._fail(write_failure(self.folder, error))

    def close(self, keep: bool) -> None:
        """Without `keep`, nothing was run, and the folder is left as it was found."""
        self.flush()
        self._batches.put(None)
        self._thread.join()
        if not keep:
            shutil.rmtree(self.folder / "files", ignore_errors=True)
            with contextlib.suppress(OSError):
                for path in (self.folder / EVENTS, graph_file(self.folder, 0)):
                    path.unlink(missing_ok=True)
                if self._made:
                    self.folder.rmdir()


def damaged(folder: Path, reason: object) -> InputError:
    return InputError(f"the recording {folder} is damaged: {reason!s:.300}")


def read_events(folder: Path) -> list[Any]:
    """Every whole line after the first."""
    try:
        with (folder / EVENTS).open("rb") as file:
            _check_version(file.readline(1000), folder)
            lines = list(iter(lambda: file.readline(MAX_LINE_BYTES), b""))
    except OSError as error:
        raise InputError(f"{folder} is not a recording: cannot read its {EVENTS} ({error.strerror})") from None
    events = []
    for number, line in enumerate(lines if lines and lines[-1].endswith(b"\n") else lines[:-1], 2):
        try:
            events.append(json.loads(line))
        except (ValueError, RecursionError):
            raise damaged(folder, f"line {number} of {EVENTS} is not JSON") from None
    return events


def _check_version(line: bytes, folder: Path) -> None:
    try:
        header = json.loads(line)
    except (ValueError, RecursionError):
        header = None
    version = header.get("version") if isinstance(header, dict) and header.get("format") == FORMAT else None
    if type(version) is not int or version < 1:
        raise InputError(f"{folder} is not a recording")
    if version > VERSION:
        raise InputError(f"{folder} has format version {version}, and this streamflow reads up to {VERSION}")


class StreamReader:
    """One node's recorded signal, in pieces of any size."""

    def __init__(self, folder: Path, number: int) -> None:
        self._path, self._offset = _stream_file(folder, number), 0
        self._samples, self._doubtful = np.zeros((0, 0)), np.zeros(0, bool)

    def take(self, frames: int, channels: int) -> tuple[Array, Gaps]:
        """At most that many frames, and the gaps in them. No frames at the end."""
        if not len(self._samples):
            self._next_chunk(channels)
        block, doubtful = self._samples[:frames], self._doubtful[:frames]
        self._samples, self._doubtful = self._samples[frames:], self._doubtful[frames:]
        edges = np.flatnonzero(np.diff(doubtful, prepend=False, append=False)).tolist() if doubtful.any() else []
        return block, list(zip(edges[::2], edges[1::2], strict=True))

    def _next_chunk(self, expected: int) -> None:
        self._samples = np.zeros((0, expected))
        with contextlib.suppress(FileNotFoundError), self._path.open("rb") as file:
            file.seek(self._offset)
            if len(head := file.read(_CHUNK.size)) < _CHUNK.size:
                return
            frames, channels, width, gaps = _CHUNK.unpack(head)
            size = 8 * gaps + frames * channels * width
            if channels != expected or width not in (4, 8) or size > _MAX_CHUNK_BYTES:
                raise damaged(self._path.parent, f"{self._path.name} has no valid chunk at byte {self._offset}")
            if len(body := file.read(size)) < size:
                return
            self._offset = file.tell()
            self._samples = np.frombuffer(body, f"<f{width}", offset=8 * gaps).reshape(-1, channels).astype(float)
            self._doubtful = np.zeros(frames, bool)
            for start, stop in np.frombuffer(body, "<u4", 2 * gaps).reshape(-1, 2):
                self._doubtful[start:stop] = True
