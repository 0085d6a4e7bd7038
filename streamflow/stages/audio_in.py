"""Node `audio_in`."""

import math
import time
from typing import Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.io.devices.stream import DeviceLost
from streamflow.stages.contract import MAX_SECONDS, Format
from streamflow.stages.devices.stage import MAX_DEVICE_RATE, Channels, DeviceParams, DeviceStage, check_distinct

_WAIT_S = 0.1
_STANDING_S = 0.5  # a backlog that lasts this long is latency, not a stall being made up


class AudioInParams(DeviceParams):
    rate: float = Field(48000, ge=1000, le=MAX_DEVICE_RATE)
    """Frames a second."""
    channels: Channels = [1]  # noqa: RUF012
    """The input channels to record, from 1."""
    seconds: float | None = Field(None, ge=0, le=MAX_SECONDS)
    """The length; by default until the run is stopped."""
    buffer_ms: float = Field(2000, ge=10, le=10_000)
    """The longest stall that loses no frames. It adds no latency."""


class AudioIn(DeviceStage[AudioInParams]):
    """Records from an audio device. A backlog that the graph does not make up is dropped, so latency does not grow."""

    Params = AudioInParams
    records = True

    def plan(self, inputs: list[Format]) -> Format:
        params = self.params
        check_distinct("channels", params.channels)
        self.rate, self.buffer = params.rate, math.ceil(params.buffer_ms * params.rate / 1000)
        self.inputs, self.input_name = tuple(params.channels), params.device
        self._length = None if params.seconds is None else round(params.seconds * params.rate)
        self._standing = 0
        return Format(params.rate, len(self.inputs), self._length)

    def begin(self) -> None:
        super().begin()
        self._least, self._watched_s, self._last_read = self.buffer, 0.0, time.monotonic()
        if self.frames:
            self.doubt(0, 0)

    def read(self, frames: int) -> Array | None:
        if self._length is not None:
            frames = min(frames, self._length - self.frames)
        if self.is_lost or not frames:
            return None
        try:
            self.stream.run(True)
            self.waited_s += self.stream.wait_for(self.position + frames, _WAIT_S)
        except DeviceLost as error:
            self.recover(error)
            return np.zeros((0, len(self.inputs)))
        self._drop_backlog(frames)
        if not (frames := min(frames, self.stream.position - self.position)):
            return np.zeros((0, len(self.inputs)))
        block = self.capture(frames, expects_sound=True)
        self.gaps = self.move_on(frames)
        return block

    def _drop_backlog(self, frames: int) -> None:
        now, backlog = time.monotonic(), max(0, self.stream.position - self.position - frames)
        self._least = min(self._least, backlog)
        self._watched_s, self._last_read = self._watched_s + min(now - self._last_read, _WAIT_S), now
        excess = backlog if backlog > self.buffer else 0
        if self._watched_s >= _STANDING_S or excess:
            excess = excess or (self._least if self._least > 2 * self.stream.period else 0)
            self._standing, self._least, self._watched_s = max(0, self._least - excess), self.buffer, 0.0
        if excess:
            self.position, self.lapses = self.position + excess, self.lapses + 1
            self.counts["dropped_frames"] += excess
            self.doubt(self.position, self.position)

    def flush(self) -> None:
        self.stream.run(False)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"backlog_ms": 1000 * self._standing / self.rate}
