"""A summary's figures as text, for the terminal and the pages alike."""

import math
import re
from collections.abc import Mapping
from typing import Any

_UNITS = {
    "db": "dB",
    "ms": "ms",
    "s": "s",
    "hz": "Hz",
    "ppm": "ppm",
    "percent": "%",
    "frames": "frames",
    "rows": "rows",
}
_SECONDS_IN = {"days": 86400, "h": 3600, "min": 60}
_ONLY_IN_JSON = {"busy_s", "frames"}
_TOTALS = {
    "xruns": ("xruns", "underruns"),
    "drops": ("dropped", "dropped_frames", "starved_frames"),
    "alarms": ("alarms",),
}


def printable(text: object) -> str:
    """Users' text with its control characters spelled out, so that it cannot steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], str(text))


def value_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
    if isinstance(value, Mapping):
        return "(" + ", ".join(" ".join(figure(key, item)) for key, item in value.items()) + ")"
    if isinstance(value, list | tuple):
        return " / ".join(map(value_text, value[:8])) + (" / ..." if len(value) > 8 else "")
    return printable(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    """To three digits, in the largest unit of which it holds two or more."""
    unit, size = next(((unit, size) for unit, size in _SECONDS_IN.items() if seconds >= 2 * size), ("s", 1))
    return f"{value_text(seconds / size)} {unit}"


def _exact_duration(seconds: float) -> str:
    """A step of 300 s is 5 min, but one of 125 s stays as it is."""
    for unit, size in _SECONDS_IN.items():
        if seconds > 60 and seconds % size == 0:
            return counted(int(seconds // size), "day") if unit == "days" else f"{seconds // size:.0f} {unit}"
    return f"{value_text(seconds)} s"


def figure(key: str, value: Any) -> tuple[str, str]:
    """A summary's entry as a label and a value with its unit: ("error", "-31.2 dB") from "error_db"."""
    label, _, suffix = key.rpartition("_")
    if label and suffix == "s" and isinstance(value, int | float):
        return printable(label.replace("_", " ")), _exact_duration(value)
    if label and suffix in _UNITS:
        return printable(label.replace("_", " ")), f"{value_text(value)} {_UNITS[suffix]}"
    return printable(key.replace("_", " ")), value_text(value)


def json_safe(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    if hasattr(value, "tolist"):
        return json_safe(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def node_line(figures: Mapping[str, Any]) -> str:
    """One node's figures. Counters that stayed at zero are left out."""
    shown = {key: value for key, value in figures.items() if key not in _ONLY_IN_JSON and value is not None}
    texts: dict[str, str] = {}
    for label, text in (figure(key, value) for key, value in shown.items() if value or isinstance(value, float)):
        texts[label] = f"{texts[label]} ({text})" if label in texts else text  # one figure in two units
    return ", ".join(" ".join(pair) for pair in texts.items())


def totals(summary: Mapping[str, Any]) -> dict[str, int]:
    """Xruns, drops and alarms over all the nodes of a run, each only if some node counts it."""
    nodes = summary["nodes"].values()
    found = {name: [node[key] for node in nodes for key in keys if key in node] for name, keys in _TOTALS.items()}
    return {name: sum(counts) for name, counts in found.items() if counts}


def row_sources(summary: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The figures of the nodes that read a table or a topic. One that writes a table gives its path too."""
    return [node for node in summary["nodes"].values() if "rows" in node and "path" not in node]


def rows_read(summary: Mapping[str, Any]) -> int:
    """Without the frames that were put in to fill gaps."""
    return max((node["rows"] for node in row_sources(summary)), default=summary["frames"])


def amount_read(summary: Mapping[str, Any]) -> str:
    """Rows of a table or topic, or frames of any other signal."""
    return counted(rows_read(summary), "row" if row_sources(summary) else "frame")


def clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"
