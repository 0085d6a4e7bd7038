"""What every streaming command shares: its options, stopping on a signal, and the summary."""

import contextlib
import functools
import inspect
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from traceback import walk_stack
from types import FrameType
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.running.reloading import Reloader, on_hangup
from streamflow.cli.running.status import showing_preparation, showing_status
from streamflow.cli.running.viewing import ReportFile, Viewing
from streamflow.cli.show import JsonFlag, complain, show_run
from streamflow.errors import StreamflowError
from streamflow.views.figures import amount_read, row_sources

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph
    from streamflow.runtime.run import Result, Run

_SIGNAL_AGAIN_S = 0.02


@dataclass(frozen=True)
class RunOptions:
    """Each field is an option of every streaming command."""

    print_graph: Annotated[
        bool, typer.Option("--print-graph", help="Print the graph as YAML, to keep and edit, and run nothing.")
    ] = False
    json: JsonFlag = False
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep the state in this file, and go on from it if it exists."),
    ] = None
    record: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="With an audio device: keep in this new folder all that `replay` needs."),
    ] = None
    report: ReportFile = None
    monitor: Annotated[bool, typer.Option("--monitor", help="Watch and steer the run in a browser.")] = False
    monitor_at: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", help="The same, at this address.  [default: 127.0.0.1:8765]"),
    ] = None


def streaming(build: Callable[..., "Graph | None"]) -> Callable[..., None]:
    """Make a command from a function that builds a graph, adding the options of `RunOptions` to its own.

    A function with a parameter `options` is given them, and returns None if it has done the running itself.
    """
    shared, own = inspect.signature(RunOptions).parameters, dict(inspect.signature(build).parameters)
    takes_options = own.pop("options", None) is not None

    @functools.wraps(build)
    def command(**given: Any) -> None:
        options = RunOptions(**{name: given.pop(name) for name in shared})
        graph = build(**given, options=options) if takes_options else build(**given)
        if graph is not None:
            run_graph(graph, options)

    everything = [*own.values(), *shared.values()]
    signature = inspect.Signature([parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in everything])
    command.__signature__ = signature  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in everything}
    return command


def run_graph(
    graph: "Graph",
    options: RunOptions,
    reloader: "Reloader | None" = None,
    observer: "Callable[[Run], None] | None" = None,
) -> "Result | None":
    from streamflow.runtime.live.interruption import interrupter

    if options.checkpoint:
        graph.set("checkpoint", str(options.checkpoint.absolute()))
        graph.description.labels["checkpoint",] = "--checkpoint"
    if options.print_graph:
        graph.check()
        _make_paths_absolute(graph)
        print(graph.to_yaml(), end="")
        return None
    data_on_stdout = any(str(value) == "-" for _, _, value in _paths(graph, "writes"))
    with (
        stop_on_signals() as stop_with,
        Viewing(
            _title(graph), options.report, _all_files(graph, options), options.monitor, options.monitor_at
        ) as viewing,
        _started(graph, options.record) as run,
        on_hangup(run, reloader),
        showing_status(run, data_on_stdout),
    ):
        viewing.follow(run)
        if observer:
            run.observe(observer)
        stop_with(interrupter(run))
        if frame := run.progress()[0]:
            summary = run.summary()
            place = f"after {amount_read(summary)}" if row_sources(summary) else f"at frame {frame:,}"
            complain("note", f"going on from the checkpoint, {place}")
        try:
            result = run.complete()
        except StreamflowError:
            viewing.write_report_after_failure(run)
            raise
    show_run(result.summary, options.json, sys.stderr if data_on_stdout else sys.stdout)
    viewing.write_report(result.summary)
    return result


def _started(graph: "Graph", record: Path | None) -> "Run":
    plays = any(node.get("type") in ("audio_out", "audio_duplex") for node in graph.description.nodes.values())
    with showing_preparation(plays):
        return graph.start(record)


def _paths(graph: "Graph", role: str) -> Iterator[tuple[str, str, Any]]:
    """Node, key and value of every file parameter."""
    from streamflow.runtime import registry, validation

    for name, node in graph.description.nodes.items():
        kind = validation.stage_class((), node, [])
        for key in registry.keys_by_role(kind.Params, role) if kind else ():
            if node.get(key) is not None:
                yield name, key, node[key]


def _files(graph: "Graph", values: Iterable[Any]) -> Iterator[Path]:
    """The files among values that may not have been checked yet."""
    from streamflow.runtime.validation import listed

    for path in (path for value in values for path in listed(value)):
        if isinstance(path, str | os.PathLike) and str(path) != "-" and "\0" not in str(path):
            yield graph.description.folder / os.path.expanduser(path)


def _all_files(graph: "Graph", options: RunOptions) -> Iterator[Path]:
    named = [value for role in ("reads", "writes") for _, _, value in _paths(graph, role)]
    yield from _files(graph, [*named, graph.description.document.get("checkpoint")])
    yield from filter(None, [graph.description.file, options.record])


def _title(graph: "Graph") -> str:
    """The graph's file, or else the first files that it reads."""
    read = _files(graph, (value for _, _, value in _paths(graph, "reads")))
    names = [path.name for path in ([graph.description.file] if graph.description.file else read)]
    return ", ".join(list(dict.fromkeys(names))[:3]) or "live run"


def _make_paths_absolute(graph: "Graph") -> None:
    """So that a printed graph works wherever it is saved."""

    def absolute(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [absolute(item) for item in value]
        return "-" if str(value) == "-" else os.path.abspath(graph.description.folder / os.path.expanduser(value))

    for name, key, value in [*_paths(graph, "reads"), *_paths(graph, "writes")]:
        graph.set(f"{name}.{key}", absolute(value))
    if checkpoint := graph.description.document.get("checkpoint"):
        graph.set("checkpoint", absolute(checkpoint))


@contextlib.contextmanager
def stop_on_signals() -> Iterator[Callable[[Callable[[], None]], None]]:
    """The first Ctrl-C or SIGTERM ends the run in good order; a second, or one during set-up, abandons it."""
    running: list[Callable[[], None]] = []

    def handle(number: int, frame: FrameType | None) -> None:
        if running:
            running.pop()()
        elif any(caller.f_globals.get("__name__", "").startswith("llvmlite") for caller, _ in walk_stack(frame)):
            # The compiler's callbacks would swallow the exception, and Numba would then fail with a traceback.
            again = threading.Timer(_SIGNAL_AGAIN_S, signal.raise_signal, [number])
            again.daemon = True
            again.start()
        else:
            raise KeyboardInterrupt

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield running.append
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
