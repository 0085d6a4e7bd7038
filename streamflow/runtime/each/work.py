"""What a worker does with one copy."""

import functools
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from streamflow.errors import StreamflowError, StreamflowWarning
from streamflow.runtime.each.copies import Copy
from streamflow.runtime.graph import Graph
from streamflow.runtime.run import Run

_ASK_EVERY_S = 0.25
_listeners = threading.local()


@dataclass(frozen=True)
class Outcome:
    status: Literal["done", "stopped", "failed", "not started"]
    summary: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    exit_code: int = 0


def failure(error: object, exit_code: int = 1) -> Outcome:
    return Outcome("failed", error=str(error), exit_code=exit_code)


@functools.cache
def _route_warnings() -> None:
    """To the listener of the thread that warns: a cluster's worker runs several copies at once."""
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if issubclass(category, StreamflowWarning) and hasattr(_listeners, "tell"):
            _listeners.tell(str(message))
        else:
            show_other(message, category, *rest, **named)

    warnings.showwarning = show
    warnings.simplefilter("always", StreamflowWarning)


def run_copy(copy: Copy, told_to_stop: Callable[[], bool], tell: Callable[[str], None]) -> Outcome:
    """Never raises: one bad item must not end the others."""
    _route_warnings()
    _listeners.tell = lambda text: tell(f"{copy.item}: " + text.removeprefix(f"{copy.item}: "))
    graph, due = Graph(), 0.0
    graph.description = copy.description

    def stop_if_told(run: Run) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _ASK_EVERY_S
            if told_to_stop():
                run.stop()

    try:
        if told_to_stop():
            return Outcome("not started")
        with graph.start() as run:
            run.observe(stop_if_told)
            summary = run.complete().summary
    except StreamflowError as error:
        return failure(error, error.exit_code)
    except Exception as error:
        return failure(f"{type(error).__name__}: {error}")
    return Outcome("stopped" if summary["stopped"] else "done", summary)
