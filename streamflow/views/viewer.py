"""The report and the monitor of one run, which share what is noted of it."""

from pathlib import Path

from streamflow.runtime.run import Run
from streamflow.views.access import Access
from streamflow.views.monitor import Monitor
from streamflow.views.page import page, require_plotly
from streamflow.views.report import RunReport
from streamflow.views.server import Server
from streamflow.views.watch import Watch


class Viewer:
    def __init__(self, title: str, report: Path | None, access: Access | None) -> None:
        """With `access`, this takes the monitor's port."""
        self._title, self._path = title, report
        self.report: RunReport | None = None
        self._monitor: Monitor | None = None
        self._server: Server | None = None
        if access:
            require_plotly("--monitor")
            self._server = Server(access, page({}, live=True))

    def follow(self, run: Run) -> str | None:
        """Call it before the first block. Returns the monitor's address."""
        watch = Watch(run)
        if self._path:
            self.report = RunReport(self._path, self._title, run, watch)
        if self._server is None:
            return None
        self._monitor = Monitor(self._server, self._title, run, watch)
        return self._server.url

    def close(self) -> None:
        if self._monitor:
            self._monitor.close()
        if self._server:
            self._server.server_close()
