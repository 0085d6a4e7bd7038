"""Node `file_out`."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.audio.journal import JournalledAudioWriter
from streamflow.io.audio.writer import AudioWriter, encoding_for
from streamflow.stages.contract import Context, FilterParams, Format, ParamError, Stage, WritePath

MAX_SAMPLES = 1 << 38


class FileOutParams(FilterParams):
    path: WritePath
    """The audio file to write; its suffix gives the format. WAV becomes RF64 past 4 GiB."""
    sample_format: Literal["float32", "float64", "pcm16", "pcm24", "pcm32"] | None = None
    """By default float32, or the best that the format holds. Integer formats clip at full scale, and count it."""
    align: bool = False
    """Drop the leading frames that the graph's latency added, so the file lines up with the sources."""


class FileOut(Stage[FileOutParams]):
    """Writes an audio file. An existing one is replaced only when the run ends well."""

    Params = FileOutParams
    state_names = ("skip", "frames")

    def plan(self, inputs: list[Format]) -> None:
        self._format = inputs[0]
        self.skip, self.frames = inputs[0].latency if self.params.align else 0, 0
        if (inputs[0].frames or 0) * inputs[0].channels > MAX_SAMPLES:
            raise ParamError(
                "path", f"the file would hold more than {MAX_SAMPLES:,} samples", "Check the sources' lengths."
            )
        try:
            encoding_for(self.params.path, self.params.sample_format)
        except InputError as error:
            raise ParamError("path", str(error)) from None

    def prepare(self, context: Context) -> None:
        given = self._format
        writer = JournalledAudioWriter if context.checkpoints else AudioWriter
        self._writer = writer(self.params.path, given.rate, given.channels, given.frames, self.params.sample_format)

    def process(self, *blocks: Array) -> None:
        block = blocks[0]
        if self.skip:
            block, self.skip = block[self.skip :], max(0, self.skip - len(block))
        self._writer.write(block)
        self.frames += len(block)

    def flush(self) -> None:
        self._writer.flush()
        if self._writer.clipped:
            message = f"{self.params.path}: {self._writer.clipped} sample(s) were clipped to what the format holds"
            warnings.warn(message, StreamflowWarning, stacklevel=1)

    def summary(self) -> dict[str, Any]:
        return {"wrote": str(self.params.path), "frames": self.frames, "clipped": self._writer.clipped}

    def get_state(self) -> dict[str, Any]:
        file = self._writer.mark() if isinstance(self._writer, JournalledAudioWriter) else None
        return {**super().get_state(), "file": file}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        if isinstance(self._writer, JournalledAudioWriter) and state["file"]:
            self._writer.resume(state["file"])

    def close(self, keep: bool) -> None:
        self._writer.close(keep)
