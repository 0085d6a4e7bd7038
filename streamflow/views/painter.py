"""Keeps the monitor's views of models up to date, in another process and only while someone looks."""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from typing import Any

from streamflow.errors import RunError
from streamflow.runtime.live.worker import Worker
from streamflow.views.curves import drawn
from streamflow.views.page import encoded
from streamflow.views.structure import model_structure
from streamflow.views.subjects import Subject

_LEAST_REST_S = 1.0
_SHARE, _NICENESS = 0.125, 10  # of a core for each kind of view, and behind the stream and its refreshes


def _look_alike(one: Subject, other: Subject) -> bool:
    a, b = one.inverse, other.inverse
    same_filter = (a.taps is b.taps and a.state == b.state) if a and b else a is b
    return one.model is other.model and same_filter


class Painter:
    """Curves and structures each have a thread, so that the slow do not hold back the quick."""

    def __init__(self) -> None:
        self.subjects: list[Subject] = []
        self._closed, self._lock = threading.Event(), threading.Lock()
        self._worker: Worker | None = None
        kinds = {"models": self._curves, "structures": self._structures}
        self._bodies, self._wanted = dict.fromkeys(kinds, b"[]"), {kind: threading.Event() for kind in kinds}
        for kind, make in kinds.items():
            threading.Thread(target=self._paint, args=(kind, make), name=f"streamflow-{kind}", daemon=True).start()

    def ask(self, kind: str) -> bytes:
        """The latest there is, at once."""
        self._wanted[kind].set()
        return self._bodies[kind]

    def _curves(self, subjects: list[Subject]) -> list[dict[str, Any]]:
        return [drawn(subject, self._call) for subject in subjects]

    def _structures(self, subjects: list[Subject]) -> list[dict[str, Any]]:
        models = {subject.name: subject.model for subject in subjects}
        return [{"node": name, **self._call(model_structure, model)} for name, model in models.items()]

    def _call(self, function: Callable[..., Any], argument: Any) -> Any:
        with self._lock:
            if self._closed.is_set():
                raise RunError("the run is over")
            if self._worker is None:
                self._worker = Worker()
                with contextlib.suppress(AttributeError, OSError):
                    os.setpriority(os.PRIO_PROCESS, self._worker.pid, _NICENESS)
            job = self._worker.submit(function, argument)
        result, error = job.result()
        if error is not None:
            raise RunError(error)
        return result

    def _paint(self, kind: str, make: Callable[[list[Subject]], list[dict[str, Any]]]) -> None:
        shown: list[Subject] = []
        while not self._closed.is_set() and self._wanted[kind].wait():
            self._wanted[kind].clear()
            subjects, began = self.subjects, time.monotonic()
            if len(subjects) != len(shown) or not all(map(_look_alike, subjects, shown)):
                try:
                    self._bodies[kind] = encoded(make(subjects)).encode()
                except (RunError, OSError) as error:
                    self._bodies[kind] = encoded([{"failure": str(error)}]).encode()
                took, shown = time.monotonic() - began if shown else 0, subjects  # the first time is mostly imports
                self._closed.wait(max(_LEAST_REST_S, took / _SHARE - took))

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            for wanted in self._wanted.values():
                wanted.set()
            if self._worker:
                self._worker.close()
