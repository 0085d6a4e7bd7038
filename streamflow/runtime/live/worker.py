"""Jobs in another process. Submitting one and asking after it never wait."""

import contextlib
import itertools
import queue
import threading
import time
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from streamflow.errors import StreamflowWarning
from streamflow.io.children import start_module
from streamflow.runtime.live import wire
from streamflow.stages.jobs import Job, Jobs, attempt

Outcome = tuple[Any, str | None]
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_RESTART_AFTER_S = 1.0


class Worker:
    """One process, which is started again if it dies. The jobs that it had then fail."""

    def __init__(self) -> None:
        self.restarts = self.jobs = 0
        self.pid = 0
        self._numbers = itertools.count()
        self._unfinished: set[Future[Outcome]] = set()
        self._outbox: queue.SimpleQueue[tuple[tuple[Any, ...], Future[Outcome]] | None] = queue.SimpleQueue()
        self._closed, self._lock = threading.Event(), threading.Lock()
        self._start()
        threading.Thread(target=self._send_all, name="streamflow-jobs-out", daemon=True).start()

    def _start(self) -> None:
        self._process = start_module("streamflow.runtime.live.worker_main", _ONE_THREAD)
        self._sent: dict[int, Future[Outcome]] | None = {}
        self.pid, self._started = self._process.pid, time.monotonic()
        threading.Thread(target=self._receive_all, name="streamflow-jobs-in", daemon=True).start()

    @property
    def is_busy(self) -> bool:
        return bool(self._unfinished)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Outcome]":
        future: Future[Outcome] = Future()
        self.jobs += 1
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        self._outbox.put(((function, *arguments), future))
        return future

    def _send_all(self) -> None:
        while (request := self._outbox.get()) is not None:
            self._send(*request)
            del request  # a snapshot of many megabytes
        self._close_pipe()

    def _close_pipe(self) -> None:
        with contextlib.suppress(OSError):
            self._process.stdin.close()  # type: ignore[union-attr]

    def _send(self, work: tuple[Any, ...], future: "Future[Outcome]") -> None:
        """Packing takes up to a millisecond, so it too is done away from the stream's thread."""
        parts, error = attempt(wire.pack, work)
        if error is not None:
            future.set_result((None, error))
            return
        if self._sent is None:
            self._closed.wait(self._started + _RESTART_AFTER_S - time.monotonic())
        with self._lock:
            if self._sent is None and not self._closed.is_set():
                self._close_pipe()
                self.restarts += attempt(self._start)[1] is None
            if self._sent is None:
                future.set_result((None, "no worker process could be started"))
                return
            self._sent[number := next(self._numbers)] = future
        with contextlib.suppress(OSError):  # the receiver fails the job
            wire.send(self._process.stdin, number, parts)  # type: ignore[arg-type]

    def _receive_all(self) -> None:
        process, sent = self._process, self._sent if self._sent is not None else {}
        with contextlib.suppress(EOFError, OSError), process.stdout as replies:  # type: ignore[union-attr]
            while True:
                number, parts = wire.receive(replies)
                outcome, error = attempt(wire.unpack, parts)
                sent.pop(number).set_result(outcome or (None, error))
        process.kill()
        reason = f"the worker process ended with code {process.wait()}"
        with self._lock:
            self._sent = None
            for future in sent.values():
                future.set_result((None, reason))
        if not self._closed.is_set():
            warnings.warn(f"{reason}; the stream goes on, and another is started", StreamflowWarning, stacklevel=1)

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self._process.kill()
        self._outbox.put(None)
        self._process.wait()


class LiveJobs(Jobs):
    """One stage's jobs. `taken_up(number, position, error)` hears where each was first found ready."""

    def __init__(self, worker: Worker, taken_up: Callable[[int, int, str | None], None]) -> None:
        self._worker, self._taken_up, self._numbers = worker, taken_up, itertools.count()
        self._running: dict[int, tuple[int, Future[Outcome]]] = {}

    def submit(self, started: int, due: int, function: Callable[..., Any], *arguments: Any) -> Job:
        job = Job(started, due, error="the job was still running when the state was taken")
        self._running[id(job)] = next(self._numbers), self._worker.submit(function, *arguments)
        weakref.finalize(job, self._running.pop, id(job), None)  # a stage may drop a job that it no longer wants
        return job

    def ready(self, job: Job, position: int) -> bool:
        if position < job.due:
            return False
        if id(job) in self._running:
            number, future = self._running[id(job)]
            if not future.done():
                return False
            del self._running[id(job)]
            job.result, job.error = future.result()
            self._taken_up(number, position, job.error)
        return True
