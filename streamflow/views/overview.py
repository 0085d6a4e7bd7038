"""The top and the foot of a run's page: its main figures, and a row for each node."""

from collections.abc import Mapping
from typing import Any

from streamflow.views.figures import clock, figure, node_line, rows_read, totals, value_text

_MOST_TILES = 9
_HEADLINES = {
    "error_before_db": "error without correction",
    "error_after_db": "error with correction",
    "error_db": "{}: error",
    "order": "{}: states",
    "taps": "{}: taps",
    "refreshes": "{}: refreshes",
    "streams": "topics",
    "sensors_in_alarm": "sensors in alarm",
}


def _tile(label: str, value: str, warns: bool = False) -> dict[str, Any]:
    return {"label": label, "value": value, "warns": warns}


def _tiles(summary: Mapping[str, Any], nodes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    tiles = [
        _tile(label.format(name), figure(key, figures[key])[1])
        for key, label in _HEADLINES.items()
        for name, figures in summary["nodes"].items()
        if figures.get(key) is not None
    ]
    counted = [_tile(name, f"{count:,}", warns=count > 0) for name, count in totals(summary).items()]
    loads = [node["load_percent"] for node in nodes if node["load_percent"] is not None]
    general = [_tile("load", f"{sum(loads):.1f} %")] * bool(loads) + counted
    if summary["latency_ms"] and has_audio(nodes):
        general.insert(0, _tile("latency", f"{value_text(summary['latency_ms'])} ms"))
    return tiles[: _MOST_TILES - len(general)] + general


def has_audio(nodes: list[dict[str, Any]]) -> bool:
    return any(node["level"] for node in nodes)


def with_loads(nodes: list[dict[str, Any]], before: Mapping[str, float], seconds: float) -> list[dict[str, Any]]:
    """Each node's share of these seconds, given how long it had been busy before them."""
    for node in nodes:
        busy = node["busy_s"]
        known = busy is not None and seconds > 0
        node["load_percent"] = 100 * max(0, busy - before.get(node["name"], 0)) / seconds if known else None
    return nodes


def overview(summary: Mapping[str, Any], nodes: list[dict[str, Any]]) -> dict[str, Any]:
    extent = f"{clock(summary['seconds'])} of signal" if has_audio(nodes) else f"{rows_read(summary):,} rows"
    lines = {name: node_line({**own, "load_percent": None}) for name, own in summary["nodes"].items()}
    rows = [node | {"figures": lines[node["name"]]} for node in nodes]
    return {"extent": extent, "tiles": _tiles(summary, nodes), "nodes": rows}
