"""An audio output that can be taken up again after a crash.

Most formats cannot be appended to, so the frames also go to a plain file beside the output, and a resumed run encodes
them again from there. An output that gives its samples back exactly takes that file's place once it is closed.
"""

import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.atomic import remove_leftovers, write_failure
from streamflow.io.audio.reader import AudioReader
from streamflow.io.audio.writer import SUBTYPES, AudioWriter, encoding_for

_CHUNK = 16384
_TAIL = 256
_ROUNDING = 2.0**-14  # of the coarsest exact format


class JournalledAudioWriter(AudioWriter):
    def __init__(
        self, path: Path, rate: float, channels: int, frames: int | None = None, sample_format: str | None = None
    ) -> None:
        remove_leftovers(path)
        super().__init__(path, rate, channels, frames, sample_format)
        self._path, self._channels = path, channels
        self._exact = encoding_for(path, sample_format)[1] in SUBTYPES.values()
        self._journal_path = path.with_name(f".{path.name[:200]}.journal")
        self._frames = self._checksum = 0
        self._tail = np.zeros((0, channels))
        try:
            self._journal = open(os.open(self._journal_path, os.O_RDWR | os.O_CREAT, 0o666), "rb+")  # noqa: SIM115
        except OSError as error:
            super().close(False)
            raise write_failure(self._journal_path, error) from None

    def _encode(self, frames: Array) -> None:
        super()._encode(frames)
        data = frames.astype("<f8", copy=False).tobytes()
        try:
            self._journal.write(data)
        except OSError as error:
            raise write_failure(self._journal_path, error) from None
        self._frames, self._checksum = self._frames + len(frames), zlib.crc32(data, self._checksum)
        self._tail = np.concatenate([self._tail, frames[-_TAIL:]])[-_TAIL:]

    def mark(self) -> dict[str, Any]:
        """Put what was written on the disk, and return what `resume` needs."""
        try:
            self._journal.flush()
            os.fsync(self._journal.fileno())
        except OSError as error:
            raise write_failure(self._journal_path, error) from None
        held = np.concatenate([self._tail[:0], *self._held])  # a flush here would change what Vorbis encodes
        written = {"frames": self._frames, "crc32": self._checksum, "tail": self._tail, "clipped": self.clipped}
        return {**written, "held": held}

    def resume(self, mark: Mapping[str, Any]) -> None:
        """Go on from a `mark`, dropping what was written after it. Call this before anything is written."""
        frames, checksum = mark["frames"], 0
        for chunk in self._from_journal(frames):
            checksum = zlib.crc32(chunk.tobytes(), checksum)
        journalled = checksum == mark["crc32"]
        for chunk in self._from_journal(frames) if journalled else self._from_output(frames):
            self._encode(chunk)
        tail = mark["tail"]
        if self._frames != frames or not np.allclose(self._tail, tail, _ROUNDING, _ROUNDING, equal_nan=True):
            raise InputError(
                f"{self._path} no longer holds the frames written before the checkpoint. "
                "Put it back, or delete the checkpoint to start again"
            )
        self.clipped = mark["clipped"]
        self.write(mark["held"])

    def _from_journal(self, frames: int) -> Iterator[Array]:
        size = 8 * self._channels
        with self._journal_path.open("rb") as file:
            while len(data := file.read(size * min(frames, _CHUNK))) >= size:
                frames -= len(data) // size
                yield np.frombuffer(data, "<f8", len(data) // size * self._channels).reshape(-1, self._channels)

    def _from_output(self, frames: int) -> Iterator[Array]:
        reader = AudioReader(self._path) if self._exact and self._path.is_file() else None
        for chunk in reader.chunks() if reader and reader.channels == self._channels else ():
            yield chunk[:frames]
            frames -= len(chunk)
            if frames <= 0:
                return

    def close(self, keep: bool) -> None:
        with self._journal:
            super().close(keep)
        if keep and self._exact:
            self._journal_path.unlink(missing_ok=True)
