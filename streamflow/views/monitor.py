"""The live monitor. The signal's thread only puts copies aside; all else is done by other threads and a process."""

import functools
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from streamflow.errors import InputError
from streamflow.runtime.run import Run
from streamflow.views import metrics
from streamflow.views.overview import overview, with_loads
from streamflow.views.page import encoded
from streamflow.views.painter import Painter
from streamflow.views.server import JSON, Server
from streamflow.views.watch import NodeStates, Watch

_EVERY_S, _CHARTS_EVERY_S, _LOAD_OVER = 0.2, 1.0, 10  # load is the mean over that many moments
_WATCHED_FOR_S = 5.0


class _Moment:
    """The run between two blocks. Each form of it is made once, however many ask."""

    def __init__(
        self, title: str, summary: dict[str, Any], nodes: list[dict[str, Any]], sensors: dict[str, list[Any]]
    ) -> None:
        self.title, self.summary, self.nodes, self.sensors = title, summary, nodes, sensors

    @functools.cached_property
    def state(self) -> bytes:
        own = {"title": self.title, "elapsed_s": self.summary["elapsed_s"]}
        return encoded(own | overview(self.summary, self.nodes)).encode()

    @functools.cached_property
    def metrics(self) -> bytes:
        return metrics.metrics(self.summary, self.nodes, self.sensors).encode()


class Monitor:
    """Serves a run until `close`. Make it before the first block."""

    def __init__(self, server: Server, title: str, run: Run, watch: Watch) -> None:
        self._server, self._title, self._run, self._watch = server, title, run, watch
        self._states = NodeStates(run)
        self._busy: deque[tuple[float, dict[str, float]]] = deque(maxlen=_LOAD_OVER)
        self._due = self._charts_due = self._watched_until = 0.0
        self._charts: Callable[[], bytes] = lambda: b"[]"
        self._painter = Painter()
        self._observe(run)
        run.observe(self._observe)
        routes = {
            "/state": (JSON, lambda: self._moment.state),
            "/charts": (JSON, self._ask_for_charts),
            "/models": (JSON, lambda: self._painter.ask("models")),
            "/structures": (JSON, lambda: self._painter.ask("structures")),
            "/metrics": (metrics.CONTENT_TYPE, lambda: self._moment.metrics),
        }
        server.serve(routes, self._command)

    def _observe(self, run: Run) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        self._due, summary = now + _EVERY_S, run.summary()
        nodes = self._states.take(summary)
        self._busy.append((now, {node["name"]: node["busy_s"] or 0 for node in nodes}))
        then, before = self._busy[0]
        self._moment = _Moment(self._title, summary, with_loads(nodes, before, now - then), self._watch.sensors())
        if self._charts_due <= now < self._watched_until:
            self._charts_due, charts = now + _CHARTS_EVERY_S, self._watch.charts()
            self._charts = functools.cache(lambda: encoded(charts).encode())
            self._painter.subjects = self._watch.subjects()

    def _ask_for_charts(self) -> bytes:
        self._watched_until = time.monotonic() + _WATCHED_FOR_S
        return self._charts()

    def _command(self, request: Any) -> None:
        """Through `Run.command`, so that a recording keeps it."""
        if not isinstance(request, dict) or not all(isinstance(request.get(key), str) for key in ("node", "action")):
            raise InputError('a command is {"node": NAME, "action": ACTION}, and "value": true or false for a switch')
        name, action = request["node"], request["action"]
        if not any(node["name"] == name and action in node["switches"] for node in self._moment.nodes):
            raise InputError(f"there is no node '{name}' with a button for '{action}'")
        self._run.command(name, action, *([request["value"]] if "value" in request else []))

    def close(self) -> None:
        self._server.shutdown()
        self._painter.close()
