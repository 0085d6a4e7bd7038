"""The worker process. Each job gets a thread, so that a short one does not queue behind a long one."""

import contextlib
import os
import signal
import threading
from typing import IO

from streamflow.runtime.live import wire
from streamflow.stages.jobs import attempt

_NICENESS = 2  # the stream comes first


def _work(number: int, parts: wire.Packed, replies: IO[bytes], turn: threading.Lock) -> None:
    work, error = attempt(wire.unpack, parts)
    reply, error = attempt(wire.pack, attempt(*work) if error is None else (None, error))
    with turn, contextlib.suppress(OSError):
        wire.send(replies, number, reply or wire.pack((None, error)))


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    requests, replies, turn = open(0, "rb"), open(os.dup(1), "wb"), threading.Lock()  # noqa: SIM115
    os.dup2(2, 1)  # what a job prints must not end up among the replies
    try:
        while True:
            threading.Thread(target=_work, args=(*wire.receive(requests), replies, turn), daemon=True).start()
    except EOFError:
        os._exit(0)


if __name__ == "__main__":
    main()
