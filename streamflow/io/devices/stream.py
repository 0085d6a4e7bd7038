"""An open device, as the graph sees it: frames by position, and a watchdog on every wait."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import RunError
from streamflow.io.devices import rings
from streamflow.io.devices.catalogue import Catalogue, Device
from streamflow.io.devices.host import Host, Refusal
from streamflow.io.devices.rings import Layout, Rings

WATCHDOG_S = 1.5
_SHORTEST_NAP_S, _LONGEST_NAP_S = 0.0005, 0.02
_MAX_PERIOD = 1024
_XRUN_SPACING_S = 2.0  # closer ones are left to the identifier, which holds on any large error
_ROOMY_BUFFER_S = 0.1  # from here on, latency evidently matters less than safety from xruns
_COUNTERS = {"xruns": rings.XRUNS, "underruns": rings.UNDERRUNS, "starved_frames": rings.STARVED_FRAMES}


class DeviceLost(RunError):
    """The stream has stopped moving."""


@dataclass(frozen=True)
class Request:
    """Names are as the user gave them. A side with no channels is not opened."""

    rate: float
    block: int
    buffer: int
    """The frames that wait to be played or, with no outputs, that may wait to be read."""
    output: str | None
    outputs: int
    input: str | None
    inputs: int


class DeviceStream:
    """Making one finds and checks the devices. `open` starts them idle, and `run` sets the frames moving."""

    def __init__(self, request: Request, give_up: Callable[[], bool] = lambda: False) -> None:
        self.request, self._host, self._stalled = request, Host(give_up), False
        self.output: Device | None = None
        self.input: Device | None = None
        self._counters = memoryview(bytearray(8 * rings.FIRST_BREAK)).cast("q")
        try:
            catalogue = Catalogue(self._host)
            if request.outputs:
                self.output = catalogue.find(request.output, True)
                catalogue.check(self.output, True, request.outputs, request.rate)
            if request.inputs:
                self.input = catalogue.find(request.input, False, self.output)
                catalogue.check(self.input, False, request.inputs, request.rate)
        except BaseException:
            self._host.close()
            raise
        self.name = " and ".join(dict.fromkeys(f"'{one.name}'" for one in (self.output, self.input) if one))

    def open(self) -> None:
        request = self.request
        period = max(1, min(request.block, request.buffer // 2, _MAX_PERIOD))
        frames = request.buffer + request.block + (0 if request.outputs else round(request.rate))
        frames, spacing = (frames // period + 2) * period, round(_XRUN_SPACING_S * request.rate)
        layout = Layout(period, frames, request.outputs, request.inputs, request.buffer // 2, spacing)
        numbers = [device.number for device in (self.input, self.output) if device]
        latency = "high" if request.outputs and request.buffer >= _ROOMY_BUFFER_S * request.rate else "low"
        descriptor, path = tempfile.mkstemp(
            prefix="streamflow-", dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None
        )
        try:
            with open(descriptor, "r+b") as file:
                file.write(bytes(layout.size))  # so that the callback never touches a page for the first time
                file.flush()
                shared = Rings(descriptor, layout)
            self._host.ask(
                "open", path=path, layout=asdict(layout), numbers=numbers, rate=request.rate, latency=latency
            )
        except Refusal as error:
            raise RunError(f"cannot open {self.name}: {error}") from None
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)
        self.period, self._counters, self._breaks = period, shared.counters, 0
        self._to_play = np.frombuffer(shared.to_play, np.float32).reshape(layout.frames, layout.outputs)
        self._captured = np.frombuffer(shared.captured, np.float32).reshape(layout.frames, layout.inputs)
        self._counters[rings.WRITTEN] = request.buffer  # of silence
        self._callbacks, self._moved = -1, time.monotonic()

    def run(self, running: bool) -> None:
        self._counters[rings.RUNNING] = running

    @property
    def position(self) -> int:
        """The frames played and captured so far."""
        return self._counters[rings.POSITION]

    @property
    def written(self) -> int:
        return self._counters[rings.WRITTEN]

    def write(self, block: Array) -> None:
        """Queue at most a block, once the device has reached `written` less the buffer."""
        at = self.written % len(self._to_play)
        first = min(len(block), len(self._to_play) - at)
        self._to_play[at : at + first] = block[:first]
        if first < len(block):
            self._to_play[: len(block) - first] = block[first:]
        self._counters[rings.WRITTEN] += len(block)

    def read(self, start: int, frames: int) -> Array:
        """A view, if they do not wrap round."""
        at = start % len(self._captured)
        block = self._captured[at : at + frames]
        return block if len(block) == frames else np.concatenate([block, self._captured[: frames - len(block)]])

    def wait_for(self, position: int, at_most_s: float = np.inf) -> float:
        """Sleep until the device has come this far. Returns the seconds slept."""
        if self.position >= position:
            return 0.0
        began = time.monotonic()
        while (missing := position - self.position) > 0 and time.monotonic() - began < at_most_s:
            self._check_alive()
            time.sleep(min(max(0.5 * missing / self.request.rate, _SHORTEST_NAP_S), _LONGEST_NAP_S))
        return time.monotonic() - began

    def _check_alive(self) -> None:
        now, callbacks = time.monotonic(), self._counters[rings.CALLBACKS]
        if callbacks != self._callbacks:
            self._callbacks, self._moved = callbacks, now
        elif now - self._moved > WATCHDOG_S or (now - self._moved > 0.1 and self._host.has_ended):
            self._stalled = True
            raise DeviceLost(f"{self.name} stopped running: it was unplugged, or its sound server has died")

    def new_breaks(self) -> list[int]:
        """The positions of the xruns and underruns since the last call."""
        count, before = self._counters[rings.BREAKS], self._breaks
        self._breaks = count
        numbers = range(max(before, count - rings.KEPT_BREAKS), count)
        return [self._counters[rings.FIRST_BREAK + number % rings.KEPT_BREAKS] for number in numbers]

    def counts(self) -> dict[str, int]:
        return {name: self._counters[index] for name, index in _COUNTERS.items()}

    def close(self) -> None:
        """A stalled stream would not close, so its host is killed. Killing any other would stall a sound server."""
        self.run(False)
        self._host.close(at_once=self._stalled)
