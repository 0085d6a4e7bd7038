"""Audio files out."""

import contextlib
import os
from pathlib import Path

import numpy as np
import soundfile

from streamflow.arrays import Array
from streamflow.errors import InputError, RunError, suggest
from streamflow.io.atomic import PendingFile

SUBTYPES = {"float32": "FLOAT", "float64": "DOUBLE", "pcm16": "PCM_16", "pcm24": "PCM_24", "pcm32": "PCM_32"}
WAV_LIMIT_BYTES = (1 << 32) - (1 << 24)
_ALIASES = {"AIF": "AIFF", "OGA": "OGG", "WAVE": "WAV", "": "WAV"}
_CHUNK, _SYSTEM_ERROR = 16384, 2
# libsndfile commands that soundfile does not wrap.
_SET_ADD_PEAK_CHUNK, _RF64_AUTO_DOWNGRADE = 0x1050, 0x1210


def encoding_for(path: Path, sample_format: str | None) -> tuple[str, str]:
    """libsndfile's format and subtype for a file name: 32-bit float, or the best that the format holds."""
    suffix = path.suffix.removeprefix(".").upper()
    kind = _ALIASES.get(suffix, suffix)
    if kind not in soundfile.available_formats() or str(path) == "-":
        advice = suggest(suffix, ["wav", "flac", "aiff", "ogg", "mp3", "caf", "w64"])
        raise InputError(f"'{path.name}' does not end in an audio format's suffix. {advice}")
    if sample_format is None:
        choices = ("FLOAT", "PCM_24", soundfile.default_subtype(kind))
        return kind, next(subtype for subtype in choices if soundfile.check_format(kind, subtype))
    if not soundfile.check_format(kind, SUBTYPES[sample_format]):
        raise InputError(f"a {kind} file cannot hold {sample_format} samples")
    return kind, SUBTYPES[sample_format]


class AudioWriter:
    """Writes beside `path`, and takes its place on `close(keep=True)`.

    A WAV file that may pass 4 GiB is begun as RF64, and becomes plain WAV again if it stays smaller.
    """

    def __init__(
        self, path: Path, rate: float, channels: int, frames: int | None = None, sample_format: str | None = None
    ) -> None:
        kind, subtype = encoding_for(path, sample_format)
        may_be_large = kind == "WAV" and (frames is None or 8 * channels * frames > WAV_LIMIT_BYTES // 2)
        self._limit = {"FLOAT": float(np.finfo(np.float32).max), "DOUBLE": np.inf}.get(subtype, 1.0)
        self._held: list[Array] = []
        self._held_frames = self.clipped = 0
        self._pending = PendingFile(path)
        try:
            name, kind = os.fsencode(self._pending.temporary), "RF64" if may_be_large else kind
            self._file = soundfile.SoundFile(name, "w", max(1, round(rate)), channels, subtype, format=kind)
        except soundfile.SoundFileError as error:
            self._pending.discard()
            reason = getattr(error, "error_string", error)
            failure = RunError if getattr(error, "code", 0) == _SYSTEM_ERROR else InputError
            raise failure(f"cannot write {path} with {channels} channel(s) at {rate:g} Hz: {reason}") from None
        if may_be_large:
            self._command(_RF64_AUTO_DOWNGRADE, 1)
        elif kind != "RF64":
            self._command(_SET_ADD_PEAK_CHUNK, 0)  # it holds the time of writing, so equal runs would differ

    def _command(self, command: int, value: int) -> None:
        soundfile._snd.sf_command(self._file._file, command, soundfile._ffi.NULL, value)

    def write(self, block: Array) -> None:
        self._held.append(block)
        self._held_frames += len(block)
        if self._held_frames >= _CHUNK:
            self.flush()

    def flush(self) -> None:
        if not self._held:
            return
        frames = np.concatenate(self._held)
        self._held, self._held_frames = [], 0
        if frames.size and (frames.max() > self._limit or frames.min() < -self._limit):
            self.clipped += int(np.count_nonzero(np.abs(frames) > self._limit))
            np.clip(frames, -self._limit, self._limit, out=frames)
        self._encode(frames)

    def _encode(self, frames: Array) -> None:
        try:
            for start in range(0, len(frames), _CHUNK):  # the Vorbis encoder overflows its stack on long writes
                self._file.write(frames[start : start + _CHUNK])
        except (soundfile.SoundFileError, AssertionError):  # soundfile asserts that a write was whole
            reason = soundfile._ffi.string(soundfile._snd.sf_strerror(self._file._file)).decode(errors="replace")
            reason = reason.removeprefix("System error : ").replace("No Error.", "the disk is full")
            raise RunError(f"cannot write {self._pending.path}: {reason}") from None

    def close(self, keep: bool) -> None:
        try:
            if keep:
                self.flush()
                self._file.close()
                self._pending.commit()
        except soundfile.SoundFileError as error:
            raise RunError(f"cannot write {self._pending.path}: {error}") from None
        finally:
            with contextlib.suppress(soundfile.SoundFileError):
                self._file.close()
            self._pending.discard()


def write_audio(path: Path, samples: Array, rate: float) -> None:
    """A whole signal, (frames, channels)."""
    writer, whole = AudioWriter(path, rate, samples.shape[1], len(samples)), False
    try:
        writer.write(samples)
        whole = True
    finally:
        writer.close(keep=whole)
