"""A stage on an audio device: opening it, counting its mishaps, and getting it back after a fault."""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import RunError, StreamflowError, StreamflowWarning
from streamflow.io.devices.selection import Request
from streamflow.io.devices.stream import WATCHDOG_S, DeviceLost, DeviceStream, StreamEnded
from streamflow.stages.buffers.blocks import zero_non_finite
from streamflow.stages.contract import MAX_CHANNELS, MAX_SECONDS, Context, ParamError, Params, Stage
from streamflow.stages.sources_and_sinks.devices.margin import Margin

MAX_DEVICE_RATE, MAX_DEVICE_BLOCK = 768_000, 1 << 16
_RETRY_EVERY_S = 0.5
_FALSE_STARTS, _FALSE_START_S = 5, 1.0  # a stream that ends within this time, so often in a row, is lost
_SETTLE_S = 0.15  # for a break to come round through the device, and for most of its echo to die
_FULL_SCALE = 0.999

Channels = Annotated[list[Annotated[int, Field(ge=1, le=MAX_CHANNELS)]], Field(min_length=1, max_length=MAX_CHANNELS)]


class DeviceParams(Params):
    device: str | None = Field(None, min_length=1)
    """A name from `streamflow devices`, a part of one, or a number. By default the system's own choice."""
    on_fault: Literal["exit", "retry"] = "exit"
    """When the device stops: complete the files and fail, or wait for it to come back."""
    retry_s: float | None = Field(None, gt=0, le=MAX_SECONDS)
    """How long to wait for it; by default without end."""


P = TypeVar("P", bound=DeviceParams)


def check_distinct(key: str, channels: list[int]) -> None:
    if len(set(channels)) < len(channels):
        raise ParamError(key, "a channel is named twice", "Name each once.")


class DeviceStage(Stage[P]):
    """`plan` sets `rate`, `buffer`, and the names and the channels (from 1) of the sides that it has."""

    is_live = True
    tunable: ClassVar[tuple[str, ...]] = ("on_fault", "retry_s")
    plays: ClassVar[bool] = False
    records: ClassVar[bool] = False
    whole_system: ClassVar[bool] = False
    _false_starts = 0
    is_interrupted = False
    """Whether the user has asked for the run to stop at once."""
    output_name: str | None = None
    input_name: str | None = None
    outputs: tuple[int, ...] = ()
    inputs: tuple[int, ...] = ()
    rate: float
    buffer: int

    def takes_interleaved(self) -> bool:
        return False

    def prepare(self, context: Context) -> None:
        if context.max_block > MAX_DEVICE_BLOCK:
            raise ParamError("block_size", f"a device takes at most {MAX_DEVICE_BLOCK} frames at once")
        self._context, self.counts, self.frames = context, Counter[str](), 0
        self.is_lost, self._is_open, self.margin = False, False, Margin()
        self.listeners: list[Callable[[Array], None]] = []
        """Each is shown every block that is captured."""
        self._picks = np.array(self.inputs, int) - 1
        sides = self.output_name, max(self.outputs, default=0), self.input_name, max(self.inputs, default=0)
        self.stream = DeviceStream(Request(self.rate, context.max_block, self.buffer, *sides, self.whole_system))
        self.output_name, self.input_name = (
            one.name if one else None for one in (self.stream.output, self.stream.input)
        )

    def start(self) -> None:
        if not self._is_open:  # the plain programme may be playing on it already
            self.open_stream()
            self.begin()
            self._is_open = True

    def open_stream(self) -> None:
        self.stream.open(self.margin.seconds)

    def keep_margin(self, is_paused: bool = False) -> None:
        """Open a sound server's stream anew: with more latency if it keeps breaking, or with less in a pause."""
        if is_paused and self.margin.shrinks(self.frames / self.rate):
            self._open_anew()
        elif self.stream.on_server and self.margin.grows():
            self._open_anew()
            latency_ms = 1000 * self.stream.latency_s
            self.warn(f"the sound keeps breaking up, so the server is asked for more latency: {latency_ms:.0f} ms")

    def _restarted(self) -> bool:
        """Try to go on after PortAudio has ended the stream."""
        is_false_start = self.stream.position < _FALSE_START_S * self.rate
        self._false_starts = self._false_starts + 1 if is_false_start else 0
        if self._false_starts > _FALSE_STARTS:
            return False
        if is_false_start:
            self.margin.grow()
        self.margin.note_break(self.frames / self.rate)
        try:
            self._open_anew()
        except DeviceLost:
            return False
        self.counts["xruns"] += 1
        return True

    def _open_anew(self) -> None:
        began, counts = time.monotonic(), self.stream.counts()
        self.stream.run(False)
        try:
            self.open_stream()
        except RunError as error:
            raise DeviceLost(str(error)) from None
        self.counts.update(counts)
        self.begin()
        self.waited_s += time.monotonic() - began

    def begin(self) -> None:
        """A new stream is open."""
        self.position, self._dead_frames = 0, 0
        """The next frame of the stream to be read."""
        self._doubted: list[tuple[int, int]] = []

    def warn(self, message: str) -> None:
        text = f"{self._context.name}: at {self.frames / self.rate:.1f} s {message}"
        warnings.warn(text, StreamflowWarning, stacklevel=1)

    def doubt(self, start: int, stop: int) -> None:
        """What is captured from these frames of the stream, and just after, does not show the channel."""
        stop += round(_SETTLE_S * self.rate)
        if self._doubted and self._doubted[-1][0] <= start <= self._doubted[-1][1]:
            start, before = self._doubted.pop()
            stop = max(stop, before)
        self._doubted.append((start, stop))

    def move_on(self, frames: int) -> list[tuple[int, int]]:
        """Count the next frames as done. Returns the doubtful stretches in them."""
        for position in self.stream.new_breaks():
            self.doubt(position, position)
            self.margin.note_break(self.frames / self.rate)
        first, self.position, self.frames = self.position, self.position + frames, self.frames + frames
        if not self._doubted:
            return []
        gaps = [(max(start - first, 0), min(stop - first, frames)) for start, stop in self._doubted]
        self._doubted = [stretch for stretch in self._doubted if stretch[1] > self.position]
        return [(start, stop) for start, stop in gaps if start < stop]

    def captured(self, start: int, frames: int) -> Array:
        """The wanted channels of frames that have arrived."""
        block, bad = zero_non_finite(self.stream.read(start, frames).take(self._picks, 1).astype(float))
        if bad:
            self.counts["clipped"] += bad
        return block

    def inspected(self, block: Array, expects_sound: bool) -> Array:
        """Count clipping and silence in the block that is about to be given, and show it to the listeners."""
        for listener in self.listeners:
            listener(block)
        peak = np.abs(block).max()
        if peak >= _FULL_SCALE:
            self.counts["clipped"] += int(np.count_nonzero(np.abs(block) >= _FULL_SCALE))
        before, limit = self._dead_frames, WATCHDOG_S * self.rate
        self._dead_frames = 0 if peak else before + len(block) * expects_sound
        if before <= limit < self._dead_frames:
            self.counts["silences"] += 1
            self.went_silent()
        return block

    def went_silent(self) -> None:
        self.warn(f"'{self.input_name}' gives nothing but zeros: is it muted or unplugged?")

    def recover(self, error: DeviceLost) -> None:
        """Wait for the device if that is asked for. Otherwise, or if it stays away, set `is_lost` and end the run."""
        if isinstance(error, StreamEnded) and self._restarted():
            return
        self._false_starts = 0
        self.counts.update(self.stream.counts(), faults=1)
        self.stream.close()
        self.is_lost, began, reason = True, time.monotonic(), f"at {self.frames / self.rate:.1f} s {error}"
        if self.params.on_fault == "retry":
            self.warn(f"{error}. Waiting for it")
            deadline, last = began + (self.params.retry_s or np.inf), None
            while self.is_lost and time.monotonic() < deadline and not self._context.stopping():
                last = self._reopen(deadline)
            self.waited_s += time.monotonic() - began
            if not self.is_lost:
                self.warn(f"'{self.output_name or self.input_name}' is back, after {time.monotonic() - began:.1f} s")
                return
            if self._context.stopping():
                return
            reason += f". It was not back within {self.params.retry_s:g} s: {last}"
        self._context.halt(RunError(reason))

    def _reopen(self, deadline: float) -> StreamflowError | None:
        lost = self.stream

        def give_up() -> bool:
            return self.is_lost and (self._context.stopping() or time.monotonic() > deadline)

        try:
            self.stream = DeviceStream(lost.request, give_up, lost.selection)
            self.open_stream()
        except StreamflowError as error:
            self.stream.close()
            self.stream = lost
            time.sleep(_RETRY_EVERY_S)
            return error
        self.is_lost = False
        self.begin()
        return None

    def summary(self) -> dict[str, Any]:
        counts = Counter(self.counts)
        counts.update({} if self.is_lost else self.stream.counts())
        keys = ["xruns", "underruns", "starved_frames", "limited_frames", "non_finite"] if self.plays else ["xruns"]
        keys += ["clipped", "silences"] * self.records + ["dropped_frames"] * (not self.plays) + ["faults"]
        figures = {"device": self.output_name or self.input_name, "frames": self.frames}
        server = {"server_latency_ms": 1000 * self.stream.latency_s} if self.stream.on_server else {}
        return figures | {key: counts[key] for key in keys} | server

    def close(self, keep: bool) -> None:
        self.stream.close()
