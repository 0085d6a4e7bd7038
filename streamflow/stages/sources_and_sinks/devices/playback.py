"""The playing side of a device."""

import contextlib
import math
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.io.devices import rings
from streamflow.io.devices.stream import DeviceLost
from streamflow.stages.buffers.blocks import crossfade, zero_non_finite
from streamflow.stages.contract import Context, FilterParams, Format, ParamError
from streamflow.stages.sources_and_sinks.devices.loops import LoopGuard, State
from streamflow.stages.sources_and_sinks.devices.stage import (
    MAX_DEVICE_RATE,
    Channels,
    DeviceParams,
    DeviceStage,
    check_distinct,
)

if TYPE_CHECKING:
    from streamflow.stages.filters.limiter import Limiter

_AUDIBLE, _SILENT = 1e-3, 1e-6
_PAUSE_S = 3.0  # longer than the silence between two songs
_FADE_OUT_S = 0.03
_LONGEST_TAIL_S = 0.3  # to wait for the end of a fade or of a margin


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
    """Allow a signal that comes from a microphone, which can howl. A howl is muted all the same."""
    plain_while_preparing: bool = False
    """While the other nodes load or compile, play the source with nothing but the gains on the way."""


P = TypeVar("P", bound=PlaybackParams)


class PlaybackStage(DeviceStage[P]):
    plays = True
    tunable = (*DeviceStage.tunable, "fade_in_ms", "ceiling_db", "allow_feedback", "plain_while_preparing")
    _limiter: "Limiter | None" = None
    _silent_from = _quiet_frames = 0

    def plan_playback(self, given: Format) -> None:
        params, self.signals = self.params, given.channels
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
        self._spread = np.zeros((min(context.max_block, 1 << 16), max(self.outputs)))
        self._columns = np.array(self.outputs) - 1
        self.guards: dict[DeviceStage[Any], LoopGuard] = {}
        """For each recording device whose signal comes here."""
        self.is_silenced = False
        super().prepare(context)

    def load_limiter(self) -> None:
        from streamflow.stages.filters.limiter import Limiter

        self._limiter = self._limiter or Limiter(self.ceiling, 0, self.signals, self.rate)

    @property
    def ceiling(self) -> float:
        return float(10 ** (self.params.ceiling_db / 20))

    def start(self) -> None:
        self.load_limiter()
        super().start()

    def open_stream(self) -> None:
        self.stream.open(self.margin.seconds, fades=bool(self.guards))

    def begin(self) -> None:
        super().begin()
        self._underruns, self._moves = self.stream.counts()["underruns"], 0
        self.position = self.stream.written - self.stream.queue
        self._fade, self._faded = max(1, round(self.params.fade_in_ms * self.rate / 1000)), 0
        self.doubt(self.position, self.stream.written + self._fade)

    def _safe(self, block: Array) -> Array:
        assert self._limiter is not None
        block, bad = zero_non_finite(block)
        if self._faded < self._fade:
            block = crossfade(np.zeros_like(block), block, self._faded, self._fade)
            self._faded += len(block)
        before, self._limiter.ceiling = self._limiter.limited_frames, self.ceiling
        block = self._limiter.process(np.require(block, float, ["C", "W"]))
        if bad or self._limiter.limited_frames > before:
            self.counts.update(non_finite=bad, limited_frames=self._limiter.limited_frames - before)
            self.doubt(self.stream.written, self.stream.written + len(block))
        return block

    def send(self, block: Array) -> Array:
        """Queue a block that is under the ceiling, unless it is part of a loop. Returns what will be played."""
        moves, self._moves = self._moves, self.stream.counters[rings.MOVES]
        for source, guard in self.guards.items():
            if moves != self._moves:
                guard.forget()
            loops, block = guard.loops, guard.process(block)
            if guard.is_altering:
                block = np.clip(block, -self.ceiling, self.ceiling)
                self.doubt(self.stream.written, self.stream.written + len(block))
            if guard.loops > loops:
                self._report_loop(source, guard)
        fits = len(block) <= len(self._spread)
        spread = self._spread[: len(block)] if fits else np.zeros((len(block), max(self.outputs)))
        spread[:, self._columns] = block
        self.stream.write(spread)
        self.stream.run(True)
        return block

    def _report_loop(self, source: DeviceStage[Any], guard: LoopGuard) -> None:
        self.counts["loops"] += 1
        self.warn(
            f"the output is muted, because of a feedback loop: what '{self.output_name}' plays comes back through "
            f"'{source.input_name}' after {1000 * guard.round_trip_s:.0f} ms. Either that is a microphone which hears "
            f"the loudspeaker, or the sound is routed back into it. Trying again, quietly, in {guard.rest_s:g} s"
        )

    def exchange(self, block: Array) -> Array | None:
        """Queue a block, and wait for as many frames to pass through the device. Returns any that it captured."""
        frames = len(block)
        while not self.is_lost and not self.is_silenced:
            try:
                self.keep_margin(is_paused=self._quiet_frames > _PAUSE_S * self.rate)
                played = self.send(self._safe(block))
                self.waited_s += self.stream.wait_for(self.position + frames)
                peak = np.abs(played).max()
                self._quiet_frames = 0 if peak > _SILENT else self._quiet_frames + frames
                heard = self.heard(frames, bool(peak > _AUDIBLE))
            except DeviceLost as error:
                self.recover(error)
                continue
            gaps, underruns = self.move_on(frames), self.stream.counts()["underruns"]
            self.lapses, self._underruns = self.lapses + underruns - self._underruns, underruns
            self.gaps = gaps if self.records else []
            return heard
        self.gaps = [(0, frames)] if self.records else []
        return np.zeros((frames, len(self.inputs))) if self.records else None

    def heard(self, frames: int, expects_sound: bool) -> Array | None:
        """The next frames of the microphones, if there are any."""
        return None

    def fade_out(self) -> None:
        """Fall silent now, and for good, whatever is queued."""
        if self._is_open and not self.is_lost and not self.is_silenced:
            self._silent_from = self.stream.fade_out(round(_FADE_OUT_S * self.rate))
        self.is_silenced = True

    def process(self, *blocks: Array) -> Array | None:
        return self.exchange(blocks[0])

    def flush(self) -> Array | None:
        """Play what is still queued."""
        if self.is_silenced:
            return None
        parts, gaps, step = [], [], len(self._spread)
        for done in range(0, self.buffer, step):
            if (heard := self.exchange(np.zeros((min(step, self.buffer - done), self.signals)))) is not None:
                parts.append(heard)
                gaps += [(done + start, done + stop) for start, stop in self.gaps]
        self._play_until(self.stream.written - self.buffer)  # a margin makes the queue longer than the buffer
        self.stream.run(False)
        self.gaps = gaps
        return np.concatenate(parts) if parts else None

    def _play_until(self, position: int) -> None:
        if not self.is_lost and self.stream.position:
            with contextlib.suppress(DeviceLost):
                self.waited_s += self.stream.wait_for(position, _LONGEST_TAIL_S)

    def summary(self) -> dict[str, Any]:
        figures = super().summary() | {"latency_ms": 1000 * self.stream.queue / self.rate}
        if self.guards:
            figures |= {"loops": self.counts["loops"], "loop_tests": sum(one.tests for one in self.guards.values())}
        muted = any(guard.state is State.MUTED for guard in self.guards.values())
        return figures | ({"state": "muted (feedback loop)"} if muted else {})

    def close(self, keep: bool) -> None:
        if not keep:
            self.fade_out()
        self._play_until(self._silent_from)
        super().close(keep)
