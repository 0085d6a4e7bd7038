"""The host process: answers one line of JSON with another, and ends when its standard input does."""

import gc
import json
import os
import signal
import sys
import threading
from typing import Any

from streamflow.io.devices.rings import Layout, Rings

_CLOSE_WITHIN_S = 1.0


class _Server:
    def __init__(self) -> None:
        self._stream: Any = None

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

    def rates(self, number: int, plays: bool, channels: int, rates: list[float]) -> list[float]:
        check, accepted = self._audio.check_output_settings if plays else self._audio.check_input_settings, []
        for rate in rates:
            try:
                check(number, channels, "float32", samplerate=rate)
            except self._audio.PortAudioError:
                continue
            accepted.append(rate)
        return accepted

    def open(self, path: str, layout: dict[str, int], numbers: list[int], rate: float, latency: str) -> None:
        shape, audio = Layout(**layout), self._audio
        with open(path, "r+b") as file:
            move = Rings(file.fileno(), shape).callback
        shared = {"samplerate": rate, "blocksize": shape.period, "dtype": "float32", "latency": latency}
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
        gc.disable()
        self._stream.start()

    def close(self) -> None:
        if self._stream is not None:
            self._stream.stop()
            self._stream.close()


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
    os.dup2(2, 1)  # audio libraries print
    try:
        _serve(server, replies)
    finally:
        # Once a server has died, closing a stream hangs, and so does PortAudio's exit handler.
        deadline = threading.Timer(_CLOSE_WITHIN_S, os._exit, [1])
        deadline.daemon = True
        deadline.start()
        server.close()


if __name__ == "__main__":
    main()
