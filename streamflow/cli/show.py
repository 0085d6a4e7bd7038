"""Summaries and complaints, as plain text or JSON."""

import json
import math
import re
import sys
from collections.abc import Mapping
from typing import Annotated, Any, TextIO

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the summary as JSON, for scripts.")]

_UNITS = {"db": "dB", "ms": "ms", "s": "s", "hz": "Hz", "ppm": "ppm", "percent": "%"}
_ONLY_IN_JSON = {"busy_s", "frames"}


def printable(text: object) -> str:
    """Users' text with its control characters spelled out, so that it cannot steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], str(text))


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
    if isinstance(value, Mapping):
        return "(" + ", ".join(" ".join(figure(key, item)) for key, item in value.items()) + ")"
    if isinstance(value, list | tuple):
        return " / ".join(map(_value, value[:8])) + (" / ..." if len(value) > 8 else "")
    return printable(value)


def figure(key: str, value: Any) -> tuple[str, str]:
    """A summary's entry as a label and a value with its unit: ("error", "-31.2 dB") from "error_db"."""
    label, _, suffix = key.rpartition("_")
    if label and suffix in _UNITS:
        return printable(label.replace("_", " ")), f"{_value(value)} {_UNITS[suffix]}"
    return printable(key.replace("_", " ")), _value(value)


def _json_safe(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_safe(item) for item in value]
    if hasattr(value, "tolist"):
        return _json_safe(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_rows(rows: list[tuple[str, str]], file: TextIO | None) -> None:
    width = max((len(label) for label, _ in rows), default=0)
    for label, text in rows:
        print(f"{label:<{width}}  {text}", file=file)


def show_figures(figures: Mapping[str, Any], as_json: bool, file: TextIO | None = None) -> None:
    """A flat summary, one figure a line. Units come from the keys' endings."""
    if as_json:
        print(json.dumps(_json_safe(figures), indent=2), file=file)
    else:
        _print_rows([figure(key, value) for key, value in figures.items() if value is not None], file)


def show_run(summary: Mapping[str, Any], as_json: bool, file: TextIO | None = None) -> None:
    """A run's summary, one node a line. Counters that stayed at zero are left to the JSON form."""
    if as_json:
        show_figures(summary, True, file)
        return
    rows = []
    for name, figures in summary["nodes"].items():
        shown = {key: value for key, value in figures.items() if key not in _ONLY_IN_JSON and value is not None}
        texts = [" ".join(figure(key, value)) for key, value in shown.items() if value or isinstance(value, float)]
        if texts:
            rows.append((printable(name), ", ".join(texts)))
    took = f"{summary['frames']:,} frames ({_value(summary['seconds'])} s) in {_value(summary['elapsed_s'])} s"
    rows.append(("stopped" if summary["stopped"] else "done", f"{took}, {_value(summary['speed'])} x real time"))
    _print_rows(rows, file)
