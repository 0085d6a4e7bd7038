"""Node `file_in`."""

import warnings
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.audio_reader import AudioReader, check_resampling
from streamflow.stages.contract import MAX_CHANNELS, MAX_RATE, Context, Format, ParamError, Params, ReadPath, Stage
from streamflow.stages.filtering.blocks import zero_non_finite


class FileInParams(Params):
    path: ReadPath
    """An audio file in any format that libsndfile reads."""
    rate: float | None = Field(None, gt=0, le=MAX_RATE)
    """Resample to this many frames a second."""
    repeat: int = Field(1, ge=1, le=1_000_000)
    """How many times to play the file."""
    frames: int | None = Field(None, ge=0, le=1 << 48)
    """Give exactly this many frames: the file cut short, or followed by silence."""


class FileIn(Stage[FileInParams]):
    """Streams an audio file. Samples that are not finite are zeroed and counted."""

    Params = FileInParams

    def plan(self, inputs: list[Format]) -> Format:
        try:
            reader = self._reader = AudioReader(self.params.path)
            self._rate = self.params.rate or reader.rate
            check_resampling(reader.path, reader.rate, self._rate)
        except InputError as error:
            raise ParamError("path", str(error)) from None
        if reader.channels > MAX_CHANNELS:
            raise ParamError("path", f"the file has {reader.channels} channels; the limit is {MAX_CHANNELS}")
        frames = reader.frames and round(reader.frames * self.params.repeat * self._rate / reader.rate)
        return Format(self._rate, reader.channels, frames if self.params.frames is None else self.params.frames)

    def prepare(self, context: Context) -> None:
        self._chunks, self._held = self._stream(), np.zeros((0, self._reader.channels))
        self.position = self.non_finite = 0

    def _stream(self) -> Generator[Array, None, None]:
        reader, resampler = self._reader, None
        if self._rate != reader.rate:
            import soxr

            resampler = soxr.ResampleStream(reader.rate, self._rate, reader.channels, "float64", "VHQ")
        for _ in range(self.params.repeat):
            for chunk in reader.chunks():
                chunk, count = zero_non_finite(chunk)
                self.non_finite += count
                yield np.ascontiguousarray(resampler.resample_chunk(chunk)) if resampler else chunk
        if resampler:
            yield np.ascontiguousarray(resampler.resample_chunk(np.zeros((0, reader.channels)), last=True))
        while self.params.frames is not None:
            yield np.zeros((4096, reader.channels))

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
            message = f"{self.params.path}: {self.non_finite} sample(s) that were not finite were taken as zero"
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
                raise InputError(f"{self.params.path} is shorter than it was when the state was taken")
