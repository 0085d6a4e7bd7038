"""SIGHUP and `--watch`."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from streamflow.cli.show import complain
from streamflow.errors import ConfigError

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph
    from streamflow.runtime.run import Run

_LOOK_EVERY_S = 0.1


class Reloader:
    """Reads the graph file again when asked to or, with `watch`, when it has been saved."""

    def __init__(self, path: Path, load: Callable[[], "Graph"], watch: bool) -> None:
        self._path, self._load, self._watch = path, load, watch
        self.asked = False

    def _stamp(self) -> tuple[int, int] | None:
        with contextlib.suppress(OSError):
            found = os.stat(self._path)
            return found.st_mtime_ns, found.st_size
        return None

    def load(self) -> "Graph":
        self._loaded = self._stamp()
        return self._load()

    def serve(self, run: "Run", over: threading.Event) -> None:
        seen = self._loaded
        while not over.wait(_LOOK_EVERY_S):
            before, seen = seen, self._stamp() if self._watch else None
            if self.asked or (seen and seen == before != self._loaded):  # an editor may save in several steps
                self.asked = False
                self._reload(run)

    def _reload(self, run: "Run") -> None:
        try:
            fresh = run.reload(self.load())
        except Exception as error:  # whatever the new graph does, the old one must go on
            for problem in error.problems if isinstance(error, ConfigError) else [error]:
                complain("error", problem)
            complain("note", f"{self._path} was not reloaded: the graph before it goes on")
        else:
            changes = f"started afresh: {', '.join(fresh)}" if fresh else "every node goes on"
            complain("note", f"reloaded {self._path}; {changes}")


def _has_terminal() -> bool:
    """Whether the process has a controlling terminal, wherever its output goes."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except (OSError, AttributeError):
        return False
    return True


@contextlib.contextmanager
def on_hangup(run: "Run", reloader: Reloader | None) -> Iterator[None]:
    """SIGHUP reloads the graph. If there is no file to reload, or the terminal has closed, it stops the run.

    A run on a topic or a pipe just goes on: logrotate sends the signal, and a log follows its rotation by itself.
    """
    from streamflow.runtime.run import reads_live_rows

    showed_output, had_terminal = sys.stderr.isatty(), _has_terminal()
    is_service = reads_live_rows(run)

    def handle(*_: object) -> None:
        terminal_closed = showed_output and not sys.stderr.isatty()
        if terminal_closed or (is_service and had_terminal and not _has_terminal()):
            run.stop()
        elif reloader:
            reloader.asked = True
        elif not is_service:
            run.stop()

    with contextlib.ExitStack() as undo:
        if hasattr(signal, "SIGHUP") and (reloader or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN):
            undo.callback(signal.signal, signal.SIGHUP, signal.signal(signal.SIGHUP, handle))
        if reloader:
            over = threading.Event()
            thread = threading.Thread(target=reloader.serve, args=(run, over), name="streamflow-reload", daemon=True)
            thread.start()
            undo.callback(thread.join)
            undo.callback(over.set)
        yield
