"""Summaries and complaints, as plain text or JSON."""

import json
import sys
from collections.abc import Mapping
from typing import Annotated, Any, TextIO

import typer

from streamflow.views.figures import (
    amount_read,
    duration,
    figure,
    json_safe,
    node_line,
    printable,
    row_sources,
    value_text,
)

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the summary as JSON, for scripts.")]
CLEAR_LINE = "\r\x1b[K"


def complain(kind: str, message: object) -> None:
    """One line on standard error; in a terminal, in the place of the status line."""
    print(f"{CLEAR_LINE * sys.stderr.isatty()}{kind}: {printable(message)}\n", end="", file=sys.stderr, flush=True)


def _print_rows(rows: list[tuple[str, str]], file: TextIO | None) -> None:
    width = max((len(label) for label, _ in rows), default=0)
    for label, text in rows:
        print(f"{label:<{width}}  {text}", file=file)


def show_figures(figures: Mapping[str, Any], as_json: bool, file: TextIO | None = None) -> None:
    """A flat summary, one figure a line. Units come from the keys' endings."""
    if as_json:
        print(json.dumps(json_safe(figures), indent=2), file=file)
    else:
        _print_rows([figure(key, value) for key, value in figures.items() if value is not None], file)


def show_run(summary: Mapping[str, Any], as_json: bool, file: TextIO | None = None) -> None:
    """A run's summary, one node a line."""
    if as_json:
        show_figures(summary, True, file)
        return
    nodes = summary["nodes"]
    if row_sources(summary):
        nodes = {name: _in_rows(figures) for name, figures in nodes.items()}
    rows = [(printable(name), line) for name, figures in nodes.items() if (line := node_line(figures))]
    rows.append(("stopped" if summary["stopped"] else "done", _work_done(summary)))
    _print_rows(rows, file)


def _in_rows(figures: Mapping[str, Any]) -> dict[str, Any]:
    return {key.replace("_frames", "_rows"): value for key, value in figures.items()}


def _work_done(summary: Mapping[str, Any]) -> str:
    amount, elapsed = amount_read(summary), duration(summary["elapsed_s"])
    has_rate = summary["seconds"] != summary["frames"]  # a source that cannot tell its rate says 1
    if row_sources(summary) or not has_rate:
        return f"{amount} in {elapsed}"
    signal = f"{duration(summary['seconds'])} of signal ({amount})"
    return signal if "live" in summary else f"{signal} in {elapsed}, {value_text(summary['speed'])} x real time"
