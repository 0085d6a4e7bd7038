"""Audio files in: streamed signals, and whole impulse responses."""

import os
import re
import warnings
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
import soundfile

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.audio import ffmpeg

MAX_RESPONSE_FRAMES = 1 << 21
MAX_RESAMPLING_RATIO = 64
_CHUNK = 16384
_UNKNOWN_LENGTH = 1 << 62
_SHORT_DATA = re.compile(r"^\s*(?:data|SSND)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
_STREAMED = {0x7FFFFFFF, 0xFFFFFFFF}  # the sizes that a writer to a pipe puts in the header
_OTHER_SUFFIXES = {"aif", "aifc", "bwf", "oga", "opus", "snd", "wave"} | ffmpeg.SUFFIXES


def is_audio(path: str | os.PathLike[str]) -> bool:
    """Whether a path names audio and not a table or a model: by its suffix or, failing that, by its header."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix in _OTHER_SUFFIXES or suffix.upper() in soundfile.available_formats():
        return True
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return file.read(4) in (b"RIFF", b"RIFX", b"RF64", b"fLaC", b"OggS", b"FORM", b"caff", b".snd")
    except OSError:
        return False


class AudioReader:
    """An audio file's format, and its frames a chunk at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._wide: Array | None = None
        self._truncated = self._through_ffmpeg = False
        self.about_frames = 0
        """Where `frames` is None, an estimate if there is one."""
        if Path(path).is_fifo():
            raise InputError(f"{path} is a pipe, but audio is read more than once: save it to a file first")
        try:
            with soundfile.SoundFile(os.fsencode(path)) as file:
                self.rate, self.channels = int(file.samplerate), int(file.channels)
                self.frames = int(file.frames) if file.frames < _UNKNOWN_LENGTH else None
                sizes = _SHORT_DATA.search(file.extra_info)
                self._truncated = bool(sizes and int(sizes[2]) < int(sizes[1]) and int(sizes[1]) not in _STREAMED)
        except (soundfile.SoundFileError, TypeError) as error:
            self._open_other(getattr(error, "error_string", "it has no header"))

    def _open_other(self, reason: str) -> None:
        try:
            with Path(self.path).open("rb") as file:
                head = file.read(8)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        if head and ffmpeg.is_needed(Path(self.path), head):
            self.rate, self.channels, seconds = ffmpeg.probe(Path(self.path))
            self.frames, self.about_frames, self._through_ffmpeg = None, round((seconds or 0) * self.rate), True
        else:
            self._open_wide_wav(head[:4], reason)

    def _open_wide_wav(self, magic: bytes, reason: str) -> None:
        """Integer WAV of more than 32 bits, which libsndfile does not read."""
        try:
            if magic not in (b"RIFF", b"RIFX", b"RF64"):
                raise ValueError(reason)
            from scipy.io import wavfile

            with warnings.catch_warnings(action="ignore"):
                self.rate, samples = wavfile.read(self.path)
            if samples.dtype.kind != "i" or not samples.size or self.rate < 1:
                raise ValueError(reason)
        except Exception:  # SciPy's parser fails in many ways on a broken file; libsndfile's reason is the better one
            cause = reason.rstrip(".") if magic else "the file is empty"
            raise InputError(f"cannot read {self.path} as audio: {cause}") from None
        self._wide = samples.reshape(len(samples), -1) / 2.0 ** (8 * samples.itemsize - 1)
        self.frames, self.channels = self._wide.shape

    def chunks(self) -> Iterator[Array]:
        """The frames, as (frames, channels) float64. A file that breaks off gives what it has, and a warning."""
        if self._wide is not None:
            yield self._wide
            return
        count, reason = 0, "it is truncated" if self._truncated else ""
        try:
            for chunk in self._decoded():
                count += len(chunk)
                yield chunk
        except (soundfile.SoundFileError, ValueError) as error:
            reason = f"it is truncated or damaged ({getattr(error, 'error_string', error)})"
            if not count:
                raise InputError(f"cannot read {self.path} as audio: {reason}") from None
        if reason:
            warnings.warn(f"{self.path}: {reason}; using its first {count} frames", StreamflowWarning, stacklevel=2)

    def _decoded(self) -> Iterator[Array]:
        if self._through_ffmpeg:
            yield from ffmpeg.decoded(Path(self.path), self.rate, self.channels)
            return
        with soundfile.SoundFile(os.fsencode(self.path)) as file:
            kind = "float32" if file.subtype == "FLOAT" else "float64"  # libsndfile widens far slower than NumPy
            while len(chunk := file.read(_CHUNK, dtype=kind, always_2d=True)):
                yield chunk.astype(float, copy=False)


def check_resampling(what: object, rate: float, wanted: float) -> None:
    if not 1 / MAX_RESAMPLING_RATIO <= wanted / rate <= MAX_RESAMPLING_RATIO:
        raise InputError(
            f"{what} is at {rate:g} Hz, too far from {wanted:g} Hz: the limit is a ratio of {MAX_RESAMPLING_RATIO}"
        )


def read_response(path: Path) -> tuple[Array, int]:
    """An impulse response as (time, channels), and its rate."""
    reader, parts, count = AudioReader(path), [], 0
    for chunk in reader.chunks():
        parts.append(chunk)
        count += len(chunk)
        if max(count, reader.frames or 0) > MAX_RESPONSE_FRAMES:
            raise InputError(f"{path} is too long for an impulse response: the limit is {MAX_RESPONSE_FRAMES} frames")
    if not parts:
        raise InputError(f"{path} holds no samples, so it is not an impulse response")
    taps = np.concatenate(parts)
    if not np.isfinite(taps).all():
        raise InputError(f"{path}: frame {np.argwhere(~np.isfinite(taps))[0, 0]} of the response is not finite")
    return taps, reader.rate


def resampled_response(taps: Array, rate: float, wanted: float) -> tuple[Array, int]:
    """The response (time, ...) at another rate with its gain kept, and the frames of delay that this added.

    The interpolator rings before a sharp start. That ringing is part of the gain, so room is made for it if needed.
    """
    if rate == wanted:
        return taps, 0
    import soxr

    ratio = wanted / rate
    step = Fraction(ratio).limit_denominator(1 << 16).denominator  # so that the padding is whole at both rates
    pad = step * int(np.ceil(128 / min(ratio, 1) / step))
    padded = np.pad(taps.reshape(len(taps), -1), ((pad, pad), (0, 0)))
    out = soxr.resample(padded, rate, wanted, "VHQ") / ratio
    energy, zero = np.cumsum(np.sum(out**2, axis=1)), round(pad * ratio)
    start = min(zero, int(np.searchsorted(energy, 1e-9 * energy[-1])))
    return out[start : zero + int(len(taps) * ratio + 128 * max(ratio, 1))].reshape(-1, *taps.shape[1:]), zero - start
