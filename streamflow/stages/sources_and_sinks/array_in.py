"""Node `array_in`."""

from collections import deque

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.stages.contract import MAX_CHANNELS, MAX_RATE, Format, ParamError, Params, Stage


class ArrayInParams(Params):
    rate: float = Field(gt=0, le=MAX_RATE)
    """Frames a second."""
    channels: int = Field(1, ge=1, le=MAX_CHANNELS)
    """How many channels the arrays have."""
    frames: int | None = Field(None, ge=0, le=1 << 40)
    """The signal's length, if it is known. An exact inverse can then solve for the whole record."""
    names: list[str] = Field([], max_length=MAX_CHANNELS)
    """A name for each channel."""


class ArrayIn(Stage[ArrayInParams]):
    """A signal from Python: `graph.run({name: array})` or `run.push({name: block})`, shaped (frames, channels)."""

    Params = ArrayInParams
    ended = False

    def plan(self, inputs: list[Format]) -> Format:
        self._blocks: deque[Array] = deque()
        params = self.params
        if params.names and len(params.names) != params.channels:
            raise ParamError("names", f"{len(params.names)} name(s) for {params.channels} channel(s)")
        return Format(params.rate, params.channels, params.frames, tuple(params.names))

    def as_block(self, name: str, array: Array) -> Array:
        """A copy in the form that stages take."""
        channels = self.params.channels
        if array.dtype.kind not in "fiub":
            raise InputError(f"{name}: a signal must hold real numbers, not {array.dtype}")
        if array.ndim == 1 and (channels == 1 or not array.size):
            array = array.reshape(-1, channels)
        if array.ndim != 2 or array.shape[1] != channels:
            raise InputError(f"{name}: expected an array shaped (frames, {channels}), got {array.shape}")
        return np.array(array, np.float64, order="C")

    def feed(self, block: Array) -> None:
        if len(block):
            self._blocks.append(block)

    def read(self, frames: int) -> Array | None:
        if not self._blocks:
            return None if self.ended else np.zeros((0, self.params.channels))
        block = self._blocks.popleft()
        if len(block) > frames:
            self._blocks.appendleft(block[frames:])
        return block[:frames]

    def flush(self) -> Array | None:
        return np.concatenate(self._blocks) if self._blocks and not self.ended else None
