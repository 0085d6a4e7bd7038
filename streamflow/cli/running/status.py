"""How a run shows that it is getting on: a bar for files, and a status line or log lines for devices and brokers."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from streamflow.cli.show import CLEAR_LINE, complain
from streamflow.views.figures import clock, figure, printable, rows_read, totals

if TYPE_CHECKING:
    from streamflow.runtime.run import Run

_PROGRESS_EVERY_S, _STATUS_EVERY_S = 0.1, 0.5
_QUIET_PREPARATION_S = 2.0
FIRST_LOG_S, LOG_EVERY_S = 10.0, 60.0


def status_line(summary: Mapping[str, Any]) -> str:
    """The most urgent comes first, as a narrow terminal cuts the end off."""
    parts = [clock(summary["elapsed_s"])]
    nodes = summary["nodes"].values()
    parts += [figures["state"] for figures in nodes if figures.get("loops") and "state" in figures]
    parts += [f"{node['places']} place{'s' * (node['places'] != 1)}" for node in nodes if "places" in node]
    parts.append(
        f"load {summary['live']['load_percent']:.0f} %" if "live" in summary else f"{rows_read(summary):,} rows"
    )
    parts += [f"{name} {count:,}" for name, count in totals(summary).items()]
    for name, figures in summary["nodes"].items():
        if figures.get("error_db") is not None:
            parts.append(f"{name} {' '.join(figure('error_db', figures['error_db']))}")
        elif "state" in figures and not figures.get("loops"):
            parts.append(f"{name} {figures['state']}")
        if figures.get("turned_down_db"):
            parts.append(" ".join(figure("turned_down_db", figures["turned_down_db"])))
    return printable(", ".join(parts)).replace("\n", " ")


class _LiveStatus:
    """Another thread does the writing, so that a terminal or a pipe that is held up does not hold up the signal."""

    def __init__(self, in_place: bool) -> None:
        self._in_place, self._line = in_place, ""
        self._due = time.monotonic() + (0 if in_place else FIRST_LOG_S)
        self._news, self._over = threading.Event(), False
        self._thread = threading.Thread(target=self._write, name="streamflow-status", daemon=True)
        self._thread.start()

    def observe(self, run: "Run") -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + (_STATUS_EVERY_S if self._in_place else LOG_EVERY_S)
            self._line = status_line(run.summary())
            self._news.set()

    def _write(self) -> None:
        with contextlib.suppress(OSError):  # the terminal has gone
            while self._news.wait() and not self._over:
                self._news.clear()
                if self._in_place:
                    width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
                    print(CLEAR_LINE + self._line[: width - 1], end="", file=sys.stderr, flush=True)
                else:
                    complain("status", self._line)
                if self._over:
                    break
            print(CLEAR_LINE * self._in_place, end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        self._over = True
        self._news.set()
        self._thread.join()


class _Compilations:
    """Counts the kernels that Numba compiles, from when something else has loaded it."""

    def __init__(self) -> None:
        self.count, self._stop_listening = 0, contextlib.ExitStack()
        self._is_listening = False

    def listen(self) -> None:
        events = sys.modules.get("numba.core.event")
        if self._is_listening or not hasattr(events, "install_listener"):
            return
        methods = {"on_start": lambda *_: None, "on_end": self._note}
        listener = type("Listener", (events.Listener,), methods)()  # type: ignore[union-attr]
        self._stop_listening.enter_context(events.install_listener("numba:compile", listener))  # type: ignore[union-attr]
        self._is_listening = True

    def _note(self, event: Any) -> None:
        self.count += event.data["dispatcher"].py_func.__module__.startswith("streamflow")

    def close(self) -> None:
        self._stop_listening.close()


@contextlib.contextmanager
def showing_preparation(plays: bool) -> Iterator[None]:
    """Say so if kernels are being compiled, as they are the first time: in a terminal, or for a run that `plays`."""
    over, compiled, began = threading.Event(), _Compilations(), time.monotonic()
    in_place = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"

    def show() -> None:
        due = began + _QUIET_PREPARATION_S
        with contextlib.suppress(OSError), contextlib.closing(compiled):
            while not over.wait(_PROGRESS_EVERY_S):
                compiled.listen()
                if compiled.count and (now := time.monotonic()) >= due:
                    line = f"compiling kernels, this once only: {compiled.count} done in {now - began:.0f} s"
                    due = now + (_STATUS_EVERY_S if in_place else FIRST_LOG_S)
                    if in_place:
                        print(CLEAR_LINE + line, end="", file=sys.stderr, flush=True)
                    elif plays:
                        complain("status", line)
            print(CLEAR_LINE * (in_place and compiled.count > 0), end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, name="streamflow-preparing", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


@contextlib.contextmanager
def showing_status(run: "Run", data_on_stdout: bool) -> Iterator[None]:
    from streamflow.runtime.run import is_live

    if not is_live(run):
        with progress_bar(run):
            yield
        return
    shares_terminal = data_on_stdout and sys.stdout.isatty()
    in_place = sys.stderr.isatty() and os.environ.get("TERM") != "dumb" and not shares_terminal
    with contextlib.closing(_LiveStatus(in_place)) as status:
        run.observe(status.observe)
        yield


@contextlib.contextmanager
def progress_bar(run: "Run") -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False) as bar:
        task, due = bar.add_task("running", total=run.progress()[1]), time.monotonic()

        def update(run: "Run") -> None:
            nonlocal due
            if time.monotonic() >= due:
                bar.update(task, completed=run.progress()[0], refresh=True)
                due = time.monotonic() + _PROGRESS_EVERY_S

        run.observe(update)
        yield
