"""Node `file_in`."""

import itertools
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.audio.reader import AudioReader, check_resampling
from streamflow.stages.buffers.blocks import zero_non_finite
from streamflow.stages.contract import MAX_CHANNELS, MAX_RATE, Context, Format, ParamError, Params, ReadPath, Stage


class FileInParams(Params):
    path: ReadPath | list[ReadPath]
    """An audio file in any format that libsndfile or ffmpeg reads, or a list of them to play in turn. The signal has as
    many channels as the widest; a mono file goes to all of them."""
    rate: float | None = Field(None, gt=0, le=MAX_RATE)
    """Resample to this many frames a second; by default those of the first file."""
    repeat: int = Field(1, ge=1, le=1_000_000)
    """How many times to play it all."""
    frames: int | None = Field(None, ge=0, le=1 << 48)
    """Give exactly this many frames: the file cut short, or followed by silence."""


class FileIn(Stage[FileInParams]):
    """Streams audio files. Samples that are not finite are zeroed and counted."""

    Params = FileInParams

    def plan(self, inputs: list[Format]) -> Format:
        params = self.params
        paths = params.path if isinstance(params.path, list) else [params.path]
        if not paths:
            raise ParamError("path", "the list is empty", "Name at least one audio file.")
        try:
            readers = self._readers = [AudioReader(path) for path in paths]
            self._rate = params.rate or readers[0].rate
            for reader in readers:
                check_resampling(reader.path, reader.rate, self._rate)
        except InputError as error:
            raise ParamError("path", str(error)) from None
        self._channels = max(reader.channels for reader in readers)
        if self._channels > MAX_CHANNELS:
            raise ParamError("path", f"the file has {self._channels} channels; the limit is {MAX_CHANNELS}")
        self._name = str(paths[0]) + " and the files after it" * (len(paths) > 1)
        lengths = [(one.frames or one.about_frames) * params.repeat * self._rate / one.rate for one in readers]
        self.about_frames = round(sum(lengths)) if params.frames is None else params.frames
        """The length, even of files that do not state theirs exactly."""
        is_known = params.frames is not None or all(reader.frames is not None for reader in readers)
        return Format(self._rate, self._channels, self.about_frames if is_known else None)

    def prepare(self, context: Context) -> None:
        self._chunks, self._held = self._stream(), np.zeros((0, self._channels))
        self.position = self.non_finite = 0

    def _stream(self) -> Generator[Array, None, None]:
        """Files of one rate share a resampler, so that an album without gaps stays so."""
        readers = (reader for _ in range(self.params.repeat) for reader in self._readers)
        for rate, alike in itertools.groupby(readers, lambda reader: reader.rate):
            chunks = (chunk for reader in alike for chunk in self._widened(reader))
            yield from chunks if rate == self._rate else self._resampled(chunks, rate)
        while self.params.frames is not None:
            yield np.zeros((4096, self._channels))

    def _widened(self, reader: AudioReader) -> Iterator[Array]:
        try:
            for chunk in reader.chunks():
                chunk, count = zero_non_finite(chunk)
                self.non_finite += count
                if reader.channels == self._channels:
                    yield chunk
                else:
                    missing = (0, 0), (0, self._channels - reader.channels)
                    yield np.pad(chunk, missing, "edge" if reader.channels == 1 else "constant")
        except InputError as error:
            if len(self._readers) == 1:
                raise
            warnings.warn(f"{error}; going on with the next file", StreamflowWarning, stacklevel=1)

    def _resampled(self, chunks: Iterable[Array], rate: int) -> Iterator[Array]:
        import soxr

        resampler = soxr.ResampleStream(rate, self._rate, self._channels, "float64", "VHQ")
        for chunk in chunks:
            yield np.ascontiguousarray(resampler.resample_chunk(chunk))
        yield np.ascontiguousarray(resampler.resample_chunk(np.zeros((0, self._channels)), last=True))

    def read(self, frames: int) -> Array | None:
        if self.params.frames is not None and not (frames := min(frames, self.params.frames - self.position)):
            return None
        if len(self._held) < frames:
            parts, count = [self._held], len(self._held)
            while count < frames and (chunk := next(self._chunks, None)) is not None:
                parts.append(chunk)
                count += len(chunk)
            if not count:
                return None
            self._held = np.concatenate(parts)
        block, self._held = self._held[:frames], self._held[frames:]
        self.position += len(block)
        return block

    def flush(self) -> None:
        if self.non_finite:
            message = f"{self._name}: {self.non_finite} sample(s) that were not finite were taken as zero"
            warnings.warn(message, StreamflowWarning, stacklevel=1)

    def summary(self) -> dict[str, Any]:
        return {"frames": self.position, "non_finite": self.non_finite}

    def close(self, keep: bool) -> None:
        self._chunks.close()

    def get_state(self) -> dict[str, Any]:
        return {"position": self.position}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Reads up to the position: seeking is not exact in lossy formats or through a resampler."""
        while self.position < state["position"]:
            if self.read(min(1 << 16, state["position"] - self.position)) is None:
                raise InputError(f"{self._name} is shorter than it was when the state was taken")
