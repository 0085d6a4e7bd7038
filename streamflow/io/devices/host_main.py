"""The host process: answers one line of JSON with another, and ends when its standard input does."""

import contextlib
import gc
import json
import os
import signal
import sys
import threading
from typing import Any

from streamflow.io.devices import memory, pulse
from streamflow.io.devices.priority import raised_priority
from streamflow.io.devices.rings import Layout, Rings
from streamflow.io.devices.routing import Routing
from streamflow.io.devices.system_sink import SystemSink

_CLOSE_WITHIN_S, _RESTORE_WITHIN_S = 1.0, 4.0
_SWITCH_EVERY_S = 0.0005  # the longest that the callback waits for another thread's hold on the GIL


class _Server:
    def __init__(self) -> None:
        self._stream: Any = None
        self._pulse: Any = None
        self._watcher: pulse.Watcher | None = None
        self._system: SystemSink | None = None

    def devices(self) -> list[dict[str, Any]]:
        import sounddevice

        self._audio, systems = sounddevice, sounddevice.query_hostapis()
        default_input, default_output = sounddevice.default.device
        return [
            {
                "number": device["index"],
                "name": device["name"],
                "system": systems[device["hostapi"]]["name"],
                "inputs": device["max_input_channels"],
                "outputs": device["max_output_channels"],
                "rate": device["default_samplerate"],
                "default_input": device["index"] == default_input,
                "default_output": device["index"] == default_output,
            }
            for device in sounddevice.query_devices()
        ]

    def endpoints(self) -> list[dict[str, Any]]:
        """The sinks and sources of the desktop's sound server, if there is one."""
        self._pulse = self._pulse or pulse.connect()
        return pulse.endpoints(self._pulse) if self._pulse else []

    def make_sink(self, speaker: str, rate: float, channels: int) -> None:
        self._system = SystemSink(speaker, rate, channels)

    def take_over(self) -> None:
        if self._system and self._watcher:
            with self._watcher.lock:
                self._system.take_over()

    def rates(self, number: int, plays: bool, channels: int, rates: list[float]) -> list[float]:
        check, accepted = self._audio.check_output_settings if plays else self._audio.check_input_settings, []
        for rate in rates:
            try:
                check(number, channels, "float32", samplerate=rate)
            except self._audio.PortAudioError:
                continue
            accepted.append(rate)
        return accepted

    def open(
        self,
        memory_name: str,
        layout: dict[str, Any],
        numbers: list[int],
        rate: float,
        latency: str | float,
        endpoints: list[str | None] | None,
    ) -> None:
        """In the place of any stream before. On a sound server, `endpoints` are the sink and the source to stay on."""
        self._close_stream()
        shape = Layout(**layout)
        rings = Rings(memory.attached(memory_name, shape.size), shape)
        routing = Routing(self._pulse, endpoints[0], endpoints[1], rings.counters) if endpoints else None
        self._start(rings, numbers, rate, latency)
        if routing:
            self._watcher = self._watcher or pulse.Watcher()
            with self._watcher.lock:
                routing.attend()
                self._watcher.duties = [routing.attend]
                if self._system:
                    self._system.report_to(rings.counters)
                    self._watcher.duties.append(self._system.attend)

    def _start(self, rings: Rings, numbers: list[int], rate: float, latency: str | float) -> None:
        shape, audio, move = rings.layout, self._audio, rings.callback
        # On ALSA, PortAudio 19.6 plays uninitialised memory if a duplex stream's blocks are not of the device's size.
        is_alsa = audio.query_hostapis(audio.query_devices(numbers[0])["hostapi"])["name"] == "ALSA"
        shared = {
            "samplerate": rate,
            "blocksize": 0 if is_alsa else shape.period,
            "dtype": "float32",
            "latency": latency,
        }
        shared["finished_callback"] = rings.note_end
        if shape.inputs and shape.outputs:
            kind, device, channels = audio.RawStream, tuple(numbers), (shape.inputs, shape.outputs)
            shared["callback"] = lambda capture, playback, frames, time, status: move(capture, playback, bool(status))
            self._stream = kind(device=device, channels=channels, **shared)
        elif shape.inputs:
            shared["callback"] = lambda capture, frames, time, status: move(capture, None, bool(status))
            self._stream = audio.RawInputStream(device=numbers[0], channels=shape.inputs, **shared)
        else:
            shared["callback"] = lambda playback, frames, time, status: move(None, playback, bool(status))
            self._stream = audio.RawOutputStream(device=numbers[0], channels=shape.outputs, **shared)
        gc.freeze()  # what a collection has left to look at is then too little to hold up a callback
        self._stream.start()

    def _close_stream(self) -> None:
        if self._watcher:
            with self._watcher.lock:
                self._watcher.duties = []
        if (stream := self._stream) is not None:
            self._stream = None
            stream.stop()
            stream.close()

    def close(self) -> None:
        """The desktop comes first, as closing a stream may hang."""
        if self._system:
            _exit_after(_RESTORE_WITHIN_S)
            with self._watcher.lock if self._watcher else contextlib.nullcontext():
                if self._watcher:
                    self._watcher.duties = []
                self._system.close()
        _exit_after(_CLOSE_WITHIN_S)
        self._close_stream()


def _exit_after(seconds: float) -> None:
    """Once a server has died, closing a stream hangs, and so does PortAudio's exit handler."""
    deadline = threading.Timer(seconds, os._exit, [1])
    deadline.daemon = True
    deadline.start()


def _serve(server: _Server, replies: Any) -> None:
    for line in sys.stdin:
        action, arguments = json.loads(line)
        try:
            reply = {"value": getattr(server, action)(**arguments)}
        except Exception as error:
            reply = {"error": str(error) or type(error).__name__}
        print(json.dumps(reply), file=replies, flush=True)


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # a service manager signals every process; the parent ends this one
        signal.signal(number, signal.SIG_IGN)
    server, replies = _Server(), open(os.dup(1), "w")  # noqa: SIM115
    sys.setswitchinterval(_SWITCH_EVERY_S)
    os.dup2(2, 1)  # audio libraries print
    try:
        with raised_priority():
            _serve(server, replies)
    finally:
        server.close()


if __name__ == "__main__":
    main()
