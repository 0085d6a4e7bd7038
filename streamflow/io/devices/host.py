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
        self._unwanted, self.cleanup_s = 0, 0.0
        """How long it gets to put the desktop back, even when it seems to hang."""
        threading.Thread(target=self._listen, name="streamflow-device-host", daemon=True).start()

    def _listen(self) -> None:
        with self._process.stdout as lines:  # type: ignore[union-attr]
            for line in lines:
                self._replies.put(line)
        self._replies.put(b"")

    def ask(self, action: str, **arguments: Any) -> Any:
        self._send(action, arguments)
        deadline = time.monotonic() + ANSWER_WITHIN_S
        while time.monotonic() < deadline and not self._give_up():
            try:
                line = self._replies.get(timeout=0.1)
            except queue.Empty:
                continue
            if not line:
                raise RunError(f"PortAudio crashed: its process ended with code {self._process.wait()}")
            if self._unwanted:
                self._unwanted -= 1
                continue
            reply = json.loads(line)
            if "error" in reply:
                raise Refusal(reply["error"])
            return reply["value"]
        self.close(0)
        raise RunError("the audio system does not answer. Is its server stopped or stuck?")

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def tell(self, action: str) -> None:
        """Ask without waiting. The answer is skipped."""
        self._send(action, {})
        self._unwanted += 1

    def _send(self, action: str, arguments: dict[str, Any]) -> None:
        with contextlib.suppress(OSError, ValueError):  # it has ended, or been closed
            self._process.stdin.write(json.dumps([action, arguments]).encode() + b"\n")  # type: ignore[union-attr]
            self._process.stdin.flush()  # type: ignore[union-attr]

    def close(self, patience_s: float = _EXIT_WITHIN_S) -> None:
        with contextlib.suppress(OSError):
            self._process.stdin.close()  # type: ignore[union-attr]
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(max(patience_s, self.cleanup_s))
        self._process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):  # a driver can hold even a killed process
            self._process.wait(_EXIT_WITHIN_S)
