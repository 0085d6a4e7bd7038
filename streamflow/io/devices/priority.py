"""Scheduling ahead of ordinary programs, for the threads that a device waits for.

Not real-time scheduling: PortAudio spins while a sound server's stream starts, and would then starve that server.
"""

import contextlib
import os
import sys
from collections.abc import Iterator

_NICE = -11  # what PulseAudio and PipeWire ask for


@contextlib.contextmanager
def raised_priority() -> Iterator[None]:
    """For this thread and those that it starts, on Linux, if the user's limits allow it. Otherwise nothing changes."""
    with contextlib.ExitStack() as undo:
        if sys.platform == "linux":
            before = os.getpriority(os.PRIO_PROCESS, 0)
            with contextlib.suppress(PermissionError):
                os.setpriority(os.PRIO_PROCESS, 0, min(before, _NICE))
                undo.callback(os.setpriority, os.PRIO_PROCESS, 0, before)
        yield
