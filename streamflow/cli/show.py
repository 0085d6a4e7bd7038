"""Summaries and complaints, as plain text or JSON."""

import json
import sys
from collections.abc import Mapping
from typing import Annotated, Any, TextIO

import typer

from streamflow.views.figures import figure, json_safe, node_line, printable, value_text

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
    rows = [(printable(name), line) for name, figures in summary["nodes"].items() if (line := node_line(figures))]
    frames, seconds, elapsed = summary["frames"], summary["seconds"], value_text(summary["elapsed_s"])
    took = f"{frames:,} frames ({value_text(seconds)} s) in {elapsed} s, {value_text(summary['speed'])} x real time"
    if seconds == frames:  # a source that cannot tell its rate says 1
        took = f"{frames:,} frames in {elapsed} s"
    rows.append(("stopped" if summary["stopped"] else "done", took))
    _print_rows(rows, file)
