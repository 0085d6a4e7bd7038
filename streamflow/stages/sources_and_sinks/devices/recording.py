"""The recording side of a device that is a source."""

import math
import time
from typing import Any, TypeVar

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.io.devices.stream import DeviceLost
from streamflow.stages.buffers.blocks import crossfade
from streamflow.stages.contract import MAX_SECONDS, Context, Format
from streamflow.stages.sources_and_sinks.devices.clock import MAX_DRIFT, DriftControl, Interpolator
from streamflow.stages.sources_and_sinks.devices.playback import PlaybackStage
from streamflow.stages.sources_and_sinks.devices.stage import MAX_DEVICE_RATE, DeviceParams, DeviceStage

_WAIT_S = 0.1
_STANDING_S = 0.5  # a backlog that lasts this long is latency, not a stall being made up
_SPLICE_S = 0.01
_PERIODS = 4  # into which PortAudio divides a server's latency


class RecordingParams(DeviceParams):
    rate: float = Field(48000, ge=1000, le=MAX_DEVICE_RATE)
    """Frames a second."""
    seconds: float | None = Field(None, ge=0, le=MAX_SECONDS)
    """The length; by default until the run is stopped."""
    buffer_ms: float = Field(2000, ge=10, le=10_000)
    """The longest stall that loses no frames. It adds no latency."""


P = TypeVar("P", bound=RecordingParams)


class RecordingStage(DeviceStage[P]):
    """Gives the frames as they come or, once it `feeds` a playing device, resampled to that device's clock."""

    records = True
    player: PlaybackStage[Any] | None = None
    follows_clock = False
    aligned_with: memoryview | None = None
    """The counters of the player's stream, once the frames in transit to it have been set right."""
    _interpolator: Interpolator | None = None

    def plan_recording(self, channels: list[int]) -> Format:
        params = self.params
        self.rate, self.buffer = params.rate, math.ceil(params.buffer_ms * params.rate / 1000)
        self.inputs, self.input_name = tuple(channels), params.device
        self._length = None if params.seconds is None else round(params.seconds * params.rate)
        return Format(params.rate, len(self.inputs), self._length)

    def prepare(self, context: Context) -> None:
        self._control, self._standing, self._splice = DriftControl(self.rate), 0, round(_SPLICE_S * self.rate)
        super().prepare(context)

    def load_resampler(self) -> None:
        self._interpolator = self._interpolator or Interpolator()

    def feeds(self, player: PlaybackStage[Any] | None) -> None:
        if player is not self.player:
            self.player = player
            self._control.restart()

    def open_stream(self) -> None:
        self.stream.open(self.margin.seconds, pace_s=self.player.buffer / self.rate if self.player else None)

    def begin(self) -> None:
        super().begin()
        self._least, self._watched_s, self._last_read = self.buffer, 0.0, time.monotonic()
        self._fraction, self._silent_frames, self.aligned_with = 0.0, 0, None
        self._leaving = np.zeros((self._splice if self.frames else 0, len(self.inputs)))
        """What is still to be faded out, after a cut."""
        self._control.restart()
        if self.frames:
            self.doubt(0, 0)

    def read(self, frames: int) -> Array | None:
        if self._length is not None:
            frames = min(frames, self._length - self.frames)
        if self.is_lost or not frames:
            return None
        try:
            self.keep_margin()
            self.stream.run(True)
            if self.follows_clock and self.player and self._interpolator:
                return self._resampled(frames, self.player, self._interpolator)
            return self._as_they_come(frames)
        except DeviceLost as error:
            self.recover(error)
            return np.zeros((0, len(self.inputs)))

    def _as_they_come(self, frames: int) -> Array:
        self.waited_s += self.stream.wait_for(self.position + frames, _WAIT_S)
        self._drop_backlog(frames)
        if not (frames := min(frames, self.stream.position - self.position)):
            return np.zeros((0, len(self.inputs)))
        is_programme = self.player or (self.stream.input and self.stream.input.monitor_of)  # which may be paused
        block = self.inspected(self.captured(self.position, frames), expects_sound=not is_programme)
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

    def _resampled(self, frames: int, player: PlaybackStage[Any], interpolator: Interpolator) -> Array:
        needed = self.position + math.ceil(self._fraction + frames * (1 + 2 * MAX_DRIFT)) + interpolator.reach
        self.waited_s += self.stream.wait_for(needed, _WAIT_S)
        if self.stream.position < needed:
            return np.zeros((0, len(self.inputs)))
        if not player.is_lost and player.stream.position:
            self._keep_pace(frames, self.stream.position - needed, player, interpolator)
        block = self._interpolated(frames, interpolator)
        if len(self._leaving):
            count, done = min(frames, len(self._leaving)), self._splice - len(self._leaving)
            block[:count] = crossfade(self._leaving[:count], block[:count], done, self._splice)
            self._leaving = self._leaving[count:]
        self._silent_frames = 0 if block.any() else self._silent_frames + frames
        whole, self._fraction = divmod(self._fraction + frames * self._control.ratio, 1)
        self.gaps = self.move_on(frames)
        self.position += int(whole) - frames
        return self.inspected(block, expects_sound=False)

    def _interpolated(self, frames: int, interpolator: Interpolator) -> Array:
        reach, ratio = interpolator.reach, self._control.ratio
        samples = self.captured(self.position - reach, math.ceil(self._fraction + frames * ratio) + 2 * reach)
        return interpolator.read(samples, reach + self._fraction, ratio, frames)

    def _keep_pace(self, frames: int, spare: int, player: PlaybackStage[Any], interpolator: Interpolator) -> None:
        """Steer the ratio, and cut where that is not enough. `spare` frames have arrived beyond this block's."""
        queued = player.stream.written - player.stream.clock()
        in_transit = self.stream.clock() - self.position - self._fraction + queued
        # The player's queue is to be full whenever the next block, or the next burst of callbacks, is waited for.
        wanted = player.stream.queue + self._context.max_block + self.stream.latency_s * self.rate / _PERIODS
        self._standing, is_silent = spare, self._silent_frames > _STANDING_S * self.rate
        burst_s = (self.stream.latency_s + player.stream.latency_s) / 2
        cut = self._control.observe(in_transit - wanted, frames, is_silent, burst_s)
        is_overrun, is_first = spare > max(self.buffer, 2 * wanted), self.aligned_with is None
        if is_overrun or self.aligned_with is not player.stream.counters:
            cut, self.aligned_with = round(in_transit - wanted), player.stream.counters
            self._control.restart()
        cut = max(-self.position, min(cut, spare))
        if cut and not is_silent:
            ahead = min(self._splice, frames + spare)
            kept = np.zeros((ahead, len(self.inputs))) if is_overrun else self._interpolated(ahead, interpolator)
            self._leaving = np.pad(kept, ((0, self._splice - ahead), (0, 0)), "symmetric")
            self.counts["dropped_frames"] += 0 if is_first else max(cut, 0)
            self.doubt(self.position + cut, self.position + cut)
        self.position += cut

    def flush(self) -> None:
        self.stream.run(False)

    def summary(self) -> dict[str, Any]:
        drift = {"drift_ppm": 1e6 * self._control.mean_drift} if self.player else {}
        return super().summary() | {"backlog_ms": 1000 * self._standing / self.rate} | drift
