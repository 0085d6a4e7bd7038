"""Copies on processes of this machine. A process that dies is replaced, and its copy goes on from its checkpoint."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from streamflow.runtime.each.copies import Copy
from streamflow.runtime.each.work import Outcome, failure, run_copy

ATTEMPTS = 4
_SPAWN = multiprocessing.get_context("spawn")


def _serve(pipe: Connection, stop: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # they reach the whole group; the parent decides
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError):
        while True:
            pipe.send(run_copy(pipe.recv(), lambda: bool(stop.value), pipe.send))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


class _Worker:
    def __init__(self, stop: Any) -> None:
        self.pipe, theirs = _SPAWN.Pipe()
        self.process = _SPAWN.Process(target=_serve, args=(theirs, stop))
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # inherited, so that Ctrl-C spares it while it loads
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        theirs.close()
        self.index = -1

    def end(self) -> None:
        self.pipe.close()
        self.process.kill()
        self.process.join()


def run_locally(
    copies: Sequence[Copy], workers: int, told_to_stop: Callable[[], bool], tell: Callable[[str], None]
) -> Generator[tuple[int, Outcome], None, None]:
    """Yields each copy's index and outcome as it ends. Copies that were never started are left out."""
    stop, waiting, deaths = _SPAWN.RawValue("b", 0), deque(range(len(copies))), Counter[int]()
    busy: dict[Any, _Worker] = {}
    idle: list[_Worker] = []
    try:
        while busy or (waiting and not stop.value):
            while waiting and len(busy) < workers and not stop.value:
                worker = idle.pop() if idle else _Worker(stop)
                busy[worker.pipe], worker.index = worker, waiting.popleft()
                with contextlib.suppress(OSError):  # its death is noticed below
                    worker.pipe.send(copies[worker.index])
            for pipe in wait(list(busy), 0.1):
                worker, item = busy[pipe], copies[busy[pipe].index].item
                try:
                    news = worker.pipe.recv()
                except (EOFError, OSError):
                    busy.pop(pipe).end()
                    deaths[worker.index] += 1
                    if deaths[worker.index] < ATTEMPTS and not stop.value:
                        tell(f"{item}: its worker died; another goes on from the checkpoint")
                        waiting.appendleft(worker.index)
                    else:
                        yield worker.index, failure(f"its worker died {deaths[worker.index]} time(s)")
                    continue
                if isinstance(news, Outcome):
                    idle.append(busy.pop(pipe))
                    yield worker.index, news
                else:
                    tell(news)
            stop.value = told_to_stop()
    finally:
        for worker in [*busy.values(), *idle]:
            worker.end()
