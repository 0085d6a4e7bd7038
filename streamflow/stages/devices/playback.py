"""The playing side of a device."""

import math
from typing import Any, TypeVar

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.io.devices.stream import DeviceLost
from streamflow.stages.contract import Context, FilterParams, Format, ParamError
from streamflow.stages.devices.stage import MAX_DEVICE_RATE, Channels, DeviceParams, DeviceStage, check_distinct
from streamflow.stages.filtering.blocks import crossfade, zero_non_finite

_AUDIBLE = 1e-3


class PlaybackParams(DeviceParams, FilterParams):
    channels: Channels | None = None
    """The device's output channel, from 1, for each of the signal's; a mono signal may go to several. By default the
    first ones."""
    buffer_ms: float = Field(100, ge=1, le=10_000)
    """How much waits to be played. It is the longest stall that is not heard, and it adds to the latency."""
    fade_in_ms: float = Field(250, ge=10, le=60_000)
    """How long the output takes to rise from silence, at the start and after a fault."""
    ceiling_db: float = Field(0, ge=-120, le=0)
    """No sample above this, against full scale, reaches the device."""
    allow_feedback: bool = False
    """Allow a signal that comes from a microphone, which can howl."""


P = TypeVar("P", bound=PlaybackParams)


class PlaybackStage(DeviceStage[P]):
    plays = True
    tunable = (*DeviceStage.tunable, "fade_in_ms", "ceiling_db", "allow_feedback")

    def plan_playback(self, given: Format) -> None:
        params, self._signals = self.params, given.channels
        self.outputs = tuple(params.channels or range(1, given.channels + 1))
        check_distinct("channels", list(self.outputs))
        if given.channels not in (1, len(self.outputs)):
            message = f"the signal has {given.channels} channels but {len(self.outputs)} of the device's are named"
            raise ParamError("channels", message, "Name one for each, or pick some with a select node.")
        if not 1000 <= given.rate <= MAX_DEVICE_RATE:
            raise ParamError("in", f"no audio device runs at {given.rate:g} Hz", "Set the 'rate' of the source.")
        self.rate, self.output_name = given.rate, params.device
        self.buffer = max(2, math.ceil(params.buffer_ms * given.rate / 1000))

    def prepare(self, context: Context) -> None:
        from streamflow.stages.filtering.limiter import Limiter

        self._limiter = Limiter(10 ** (self.params.ceiling_db / 20), 0, self._signals, self.rate)
        self._spread = np.zeros((min(context.max_block, 1 << 16), max(self.outputs)))
        self._columns = np.array(self.outputs) - 1
        super().prepare(context)

    def retune(self, params: P) -> None:
        self.params, self._limiter.ceiling = params, 10 ** (params.ceiling_db / 20)

    def begin(self) -> None:
        super().begin()
        self._fade = max(1, round(self.params.fade_in_ms * self.rate / 1000))
        self._underruns = 0
        self.doubt(0, self.buffer + self._fade)

    def _safe(self, block: Array) -> Array:
        block, bad = zero_non_finite(block)
        if self.position < self._fade:
            block = crossfade(np.zeros_like(block), block, self.position, self._fade)
        before = self._limiter.limited_frames
        block = self._limiter.process(np.require(block, float, ["C", "W"]))
        if bad or self._limiter.limited_frames > before:
            self.counts.update(non_finite=bad, limited_frames=self._limiter.limited_frames - before)
            self.doubt(self.stream.written, self.stream.written + len(block))
        return block

    def exchange(self, block: Array) -> Array | None:
        """Queue a block, and wait for as many frames to pass through the device. Returns any that it captured."""
        frames = len(block)
        while not self.is_lost:
            self._spread[:frames, self._columns] = safe = self._safe(block)
            self.stream.write(self._spread[:frames])
            self.stream.run(True)
            try:
                self.waited_s += self.stream.wait_for(self.position + frames)
                heard = self.capture(frames, bool(np.abs(safe).max() > _AUDIBLE)) if self.records else None
            except DeviceLost as error:
                self.recover(error)
                continue
            gaps, underruns = self.move_on(frames), self.stream.counts()["underruns"]
            self.lapses, self._underruns = self.lapses + underruns - self._underruns, underruns
            self.gaps = gaps if self.records else []
            return heard
        self.gaps = [(0, frames)] if self.records else []
        return np.zeros((frames, len(self.inputs))) if self.records else None

    def process(self, *blocks: Array) -> Array | None:
        return self.exchange(blocks[0])

    def flush(self) -> Array | None:
        """Play what is still queued."""
        parts, gaps, step = [], [], len(self._spread)
        for done in range(0, self.buffer, step):
            if (heard := self.exchange(np.zeros((min(step, self.buffer - done), self._signals)))) is not None:
                parts.append(heard)
                gaps += [(done + start, done + stop) for start, stop in self.gaps]
        self.stream.run(False)
        self.gaps = gaps
        return np.concatenate(parts) if parts else None

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"latency_ms": 1000 * self.buffer / self.rate}
