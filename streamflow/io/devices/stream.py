"""An open device, as the graph sees it: frames by position, and a watchdog on every wait."""

import time
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError, RunError
from streamflow.io.devices import memory, rings
from streamflow.io.devices.catalogue import Catalogue, Device
from streamflow.io.devices.host import Host, Refusal
from streamflow.io.devices.rings import Layout, Rings, Route
from streamflow.io.devices.selection import Request, Selection, select

WATCHDOG_S = 1.5
FIRST_CALLBACK_S = 10.0  # an idle sink takes 2 s to wake, and a Bluetooth one longer
SPARE_S = 1.0
"""What a ring holds besides the buffer."""
_SHORTEST_NAP_S, _LONGEST_NAP_S = 0.0005, 0.02
_MAX_PERIOD = 1024
_XRUN_SPACING_S = 2.0  # closer ones are left to the identifier, which holds on any large error
_ROOMY_BUFFER_S = 0.1  # from here on, latency evidently matters less than safety from xruns
_SERVER_LATENCY_S = 0.01, 0.12  # the least and the most that a sound server is asked for at first
_STEADY_LATENCY_S = 0.04267  # four periods of 512 frames at 48 kHz; with shorter ones a server itself misses cycles
_LONGEST_BURST_S = 0.1  # callbacks come in bursts; a device that is silent for longer is not moving
_RESTORE_S = 5.0  # for a host to put the desktop back
_COUNTERS = {"xruns": rings.XRUNS, "underruns": rings.UNDERRUNS, "starved_frames": rings.STARVED_FRAMES}


class DeviceLost(RunError):
    """The stream has stopped moving."""


class StreamEnded(DeviceLost):
    """PortAudio has given up on a sound server's stream, as it can on an xrun. The device may well be there still."""


class DeviceStream:
    """Making one finds and checks the devices. `open` starts them idle, and `run` sets the frames moving."""

    def __init__(
        self, request: Request, give_up: Callable[[], bool] = lambda: False, earlier: Selection | None = None
    ) -> None:
        self.request, self._host, self._stalled = request, Host(give_up), False
        self.counters = memoryview(bytearray(8 * rings.FIRST_BREAK)).cast("q")
        try:
            self.selection = select(Catalogue(self._host), request, earlier)
            if speaker := self.selection.stands_for:
                self._make_sink(speaker)
        except BaseException:
            self._host.close()
            raise
        self.output, self.input = self.selection.output, self.selection.input
        self._devices = [device for device in (self.input, self.output) if device]
        self.name = " and ".join(dict.fromkeys(f"'{device.name}'" for device in reversed(self._devices)))
        self.on_server = any(device.endpoint for device in self._devices)
        self.queue = request.buffer
        """The frames that wait to be played: the buffer, or more if a sound server needs that."""
        self.latency_s = 0.0
        """What a sound server was asked for."""
        self._final_counts: dict[str, int] = {}
        """As they stood at the fade-out: the silence after it is no underrun."""

    def _make_sink(self, speaker: Device) -> None:
        self._host.cleanup_s = _RESTORE_S
        try:
            self._host.ask("make_sink", speaker=speaker.endpoint, rate=self.request.rate, channels=self.request.inputs)
        except Refusal as error:
            raise InputError(f"cannot take over the computer's sound: {error}") from None

    def open(self, margin_s: float = 0.0, fades: bool = False, pace_s: float | None = None) -> None:
        """Open the stream, or open it anew. The server's latency and the queue are each longer by `margin_s`.

        `fades` is for underruns. `pace_s` is the buffer of the device that an input feeds.
        """
        request = self.request
        latency = self._latency(margin_s, pace_s or request.buffer / request.rate)
        self.queue = max(request.buffer + round(margin_s * request.rate), round(self.latency_s / 2 * request.rate))
        layout = self._layout(fades or self.on_server)
        numbers = [self.selection.catalogue.portaudio_number(device) for device in self._devices]
        named = [device.endpoint if device and device.is_endpoint else None for device in (self.output, self.input)]
        keys = {"layout": asdict(layout), "numbers": numbers, "endpoints": named if self.on_server else None}
        with memory.offered(layout.size) as (name, mapped):
            shared = Rings(mapped, layout)
            shared.counters[rings.PATH_GAIN] = shared.counters[rings.MAKEUP_GAIN] = rings.UNIT_GAIN
            try:
                self._host.ask("open", memory_name=name, rate=request.rate, latency=latency, **keys)
            except Refusal as error:
                raise RunError(f"cannot open {self.name}: {error}") from None
        self.period, self.counters, self._breaks = layout.period, shared.counters, 0
        self._to_play = np.frombuffer(shared.to_play, np.float32).reshape(layout.frames, layout.outputs)
        self._captured = np.frombuffer(shared.captured, np.float32).reshape(layout.frames, layout.inputs)
        self.counters[rings.WRITTEN] = self.queue  # of silence
        self._callbacks, self._moved = 0, time.monotonic()

    def _layout(self, fades: bool) -> Layout:
        request, speaker, microphone = self.request, self.output, self.input
        period = max(1, min(request.block, request.buffer // 2, _MAX_PERIOD))
        frames = self.queue + request.block + round(SPARE_S * request.rate)
        # A server would mix fewer channels than the device has into all of them.
        outputs = speaker.outputs if speaker and speaker.is_endpoint else request.outputs
        is_mixed = speaker is not None and request.inputs == 1  # a desktop's stereo microphone is one microphone
        inputs = microphone.inputs if microphone and microphone.is_endpoint and not is_mixed else request.inputs
        spacing = 0 if self.on_server else round(_XRUN_SPACING_S * request.rate)
        shape = period, (frames // period + 2) * period, outputs, inputs
        return Layout(*shape, self.queue // 2, spacing, fades, self.latency_s, request.rate)

    def _latency(self, margin_s: float, buffer_s: float) -> str | float:
        if not self.on_server:
            return "high" if self.request.outputs and buffer_s >= _ROOMY_BUFFER_S else "low"
        fixed = max(device.least_latency_s for device in self._devices)
        wanted_s = max(buffer_s / 2, min(2 * buffer_s, _STEADY_LATENCY_S))
        self.latency_s = max(float(np.clip(wanted_s, *_SERVER_LATENCY_S)), fixed) + margin_s
        return self.latency_s

    def take_over(self) -> None:
        """Have the sink of a request for the whole system become the default."""
        self._host.tell("take_over")

    def run(self, running: bool) -> None:
        self.counters[rings.RUNNING] = running

    @property
    def position(self) -> int:
        """The frames played and captured so far."""
        return self.counters[rings.POSITION]

    def clock(self) -> float:
        """`position`, and the frames that the device's clock has counted since that last changed."""
        position, since_s = self.position, (time.perf_counter_ns() - self.counters[rings.MOVED_AT]) / 1e9
        return position + min(max(since_s, 0.0), _LONGEST_BURST_S) * self.request.rate

    @property
    def written(self) -> int:
        return self.counters[rings.WRITTEN]

    def skip_first_silence(self) -> None:
        """Before the first `run`, for a writer that can fill the queue at once."""
        self.counters[rings.WRITTEN] = 0

    def write(self, block: Array) -> None:
        """Queue frames for the first channels. With them, no more than the queue, a block and SPARE_S may wait."""
        at, channels = self.written % len(self._to_play), block.shape[1]
        first = min(len(block), len(self._to_play) - at)
        self._to_play[at : at + first, :channels] = block[:first]
        if first < len(block):
            self._to_play[: len(block) - first, :channels] = block[first:]
        self.counters[rings.WRITTEN] += len(block)

    def fade_out(self, frames: int) -> int:
        """Fade what is queued, from just ahead of the device. Returns a position to wait for, near the fade's end."""
        self._final_counts = self.counts()
        start = min(self.position + self.period, max(self.position, self.written - frames))
        places = np.arange(start, self.written)
        length = max(1, min(frames, len(places)))
        gains = np.cos(np.pi / 2 * np.minimum((places - start + 1) / length, 1)) ** 2
        self._to_play[places % len(self._to_play)] *= np.where(places - start + 1 < length, gains, 0)[:, None]
        return min(start + length, self.written - self.period)

    def read(self, start: int, frames: int) -> Array:
        """A view, if they do not wrap round."""
        at = start % len(self._captured)
        block = self._captured[at : at + frames]
        return block if len(block) == frames else np.concatenate([block, self._captured[: frames - len(block)]])

    def wait_for(self, position: int, at_most_s: float = np.inf) -> float:
        """Sleep until the device has come this far. Returns the seconds slept."""
        if not self.output:
            self._check_route()  # an input that is gone goes on giving zeros
        if self.position >= position:
            return 0.0
        began = time.monotonic()
        while (missing := position - self.position) > 0 and time.monotonic() - began < at_most_s:
            self._check_route()
            self._check_alive(began)
            time.sleep(min(max(0.5 * missing / self.request.rate, _SHORTEST_NAP_S), _LONGEST_NAP_S))
        return time.monotonic() - began

    def _check_route(self) -> None:
        if self.counters[rings.OUTPUT_ROUTE if self.output else rings.INPUT_ROUTE] == Route.GONE:
            raise DeviceLost(f"'{self._devices[-1].name}' has gone from the sound server")

    def _check_alive(self, waiting_since: float) -> None:
        now, callbacks = time.monotonic(), self.counters[rings.CALLBACKS]
        patience_s = WATCHDOG_S if self.position else FIRST_CALLBACK_S
        if self.counters[rings.OUTPUT_ROUTE] and now - waiting_since > FIRST_CALLBACK_S:
            raise DeviceLost(f"the sound server does not let the stream stay on {self.name}")
        if self.on_server and self.counters[rings.ENDED]:
            raise StreamEnded(f"{self.name} stopped running: it was unplugged, or its sound server has died")
        if callbacks != self._callbacks:
            self._callbacks, self._moved = callbacks, now
        elif now - self._moved > patience_s or (now - self._moved > 0.1 and self._host.has_ended):
            self._stalled = True
            raise DeviceLost(f"{self.name} stopped running: it was unplugged, or its sound server has died")

    def new_breaks(self) -> list[int]:
        """The positions of the xruns and underruns since the last call."""
        count, before = self.counters[rings.BREAKS], self._breaks
        self._breaks = count
        numbers = range(max(before, count - rings.KEPT_BREAKS), count)
        return [self.counters[rings.FIRST_BREAK + number % rings.KEPT_BREAKS] for number in numbers]

    def counts(self) -> dict[str, int]:
        return self._final_counts or {name: self.counters[index] for name, index in _COUNTERS.items()}

    def close(self) -> None:
        """A stalled stream would not close, so its host is killed. Killing any other would stall a sound server."""
        self.run(False)
        if self._stalled:
            self._host.close(0)
        else:
            time.sleep(self.latency_s if self.output and self.position else 0)  # stopping drops what the server holds
            self._host.close()
