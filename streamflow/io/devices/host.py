"""Questions to a host process, none of which can hang."""

import contextlib
import json
import queue
import subprocess
import threading
import time
from collections.abc import Callable
from typing import Any

from streamflow.errors import RunError
from streamflow.io.children import start_module

ANSWER_WITHIN_S = 15.0
_EXIT_WITHIN_S = 1.5


class Refusal(RunError):
    """What PortAudio said."""


class Host:
    """`give_up` is asked now and then while an answer is awaited."""

    def __init__(self, give_up: Callable[[], bool] = lambda: False) -> None:
        self._process, self._give_up = start_module("streamflow.io.devices.host_main", quiet=True), give_up
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._listen, name="streamflow-device-host", daemon=True).start()

    def _listen(self) -> None:
        with self._process.stdout as lines:  # type: ignore[union-attr]
            for line in lines:
                self._replies.put(line)
        self._replies.put(b"")

    def ask(self, action: str, **arguments: Any) -> Any:
        with contextlib.suppress(OSError):
            self._process.stdin.write(json.dumps([action, arguments]).encode() + b"\n")  # type: ignore[union-attr]
            self._process.stdin.flush()  # type: ignore[union-attr]
        deadline = time.monotonic() + ANSWER_WITHIN_S
        while time.monotonic() < deadline and not self._give_up():
            try:
                line = self._replies.get(timeout=0.1)
            except queue.Empty:
                continue
            if not line:
                raise RunError(f"PortAudio crashed: its process ended with code {self._process.wait()}")
            reply = json.loads(line)
            if "error" in reply:
                raise Refusal(reply["error"])
            return reply["value"]
        self._process.kill()
        raise RunError("the audio system does not answer. Is its server stopped or stuck?")

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def close(self, at_once: bool = False) -> None:
        with contextlib.suppress(OSError):
            self._process.stdin.close()  # type: ignore[union-attr]
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(0 if at_once else _EXIT_WITHIN_S)
        self._process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):  # a driver can hold even a killed process
            self._process.wait(_EXIT_WITHIN_S)
