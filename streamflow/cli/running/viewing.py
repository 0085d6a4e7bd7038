"""`--report` and `--monitor`. A run with neither loads none of the views."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.show import complain
from streamflow.errors import InputError, StreamflowError

if TYPE_CHECKING:
    from streamflow.runtime.run import Run
    from streamflow.views.viewer import Viewer

ReportFile = Annotated[
    Path | None, typer.Option("--report", metavar="FILE.html", help="Write the charts as one self-contained page.")
]


def check_report(path: Path, others: Iterable[Path]) -> None:
    """Refuse now what would otherwise fail after the work. `others` are the files that are read or written."""
    from streamflow.io.atomic import check_output, same_file
    from streamflow.views.page import require_plotly

    require_plotly("--report")
    if str(path) == "-":
        raise InputError("--report needs the name of a file, such as report.html")
    if any(same_file(path, other) for other in others):
        raise InputError(f"--report {path}: this command reads or writes that file already. Choose another name.")
    check_output(path, [])


class Viewing(contextlib.ExitStack):
    """Make it before the run starts: a missing extra then costs no work, and no device waits for the imports."""

    def __init__(
        self, title: str, report: Path | None, files: Iterable[Path], monitor: bool = False, at: str | None = None
    ) -> None:
        super().__init__()
        self._viewer: Viewer | None = None
        if report:
            check_report(report, files)
        if report or monitor or at is not None:
            from streamflow.views import access, viewer

            token = os.environ.get(access.TOKEN_VARIABLE, "")
            self._viewer = viewer.Viewer(
                title, report, access.Access.parse(at, token) if monitor or at is not None else None
            )
            self.callback(self._viewer.close)

    def follow(self, run: "Run") -> None:
        if self._viewer and (url := self._viewer.follow(run)):
            complain("note", f"the monitor is at {url}")

    def write_report(self, summary: Mapping[str, Any]) -> None:
        if self._viewer and self._viewer.report:
            self._viewer.report.write(summary)

    def write_report_after_failure(self, run: "Run") -> None:
        """The report is kept whenever the run's other files are. Its own failure must not hide the first."""
        from streamflow.runtime.run import last_summary

        try:
            if summary := last_summary(run):
                self.write_report(summary)
        except StreamflowError as error:
            complain("error", error)
