"""A run's figures in Prometheus's text format."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from streamflow.views.figures import printable, totals

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def _label(text: str) -> str:
    return printable(text).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def _number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else "NaN" if math.isnan(value) else f"{value:+}".title()


def _add_sensors(families: dict[str, list[tuple[str, float]]], node: str, statuses: list[Any]) -> None:
    for status in statuses:
        names = {"node": node, "series": status.series, "column": status.column}
        labels = ",".join(f'{key}="{_label(text)}"' for key, text in names.items())
        families["sensor_alarm"].append((f"{{{labels}}}", status.state != "ok"))
        families["sensor_state"].append((f'{{{labels},state="{status.state}"}}', 1))
        families["sensor_age_seconds"].append((f"{{{labels}}}", status.age_s))


def metrics(
    summary: Mapping[str, Any], nodes: list[dict[str, Any]], sensors: Mapping[str, list[Any]] | None = None
) -> str:
    """Every number of every node's summary is a gauge under its own name, since a node does not say which only rise."""
    families: dict[str, list[tuple[str, float]]] = defaultdict(list)
    counted = {"frames": summary["frames"], "xruns": 0, "drops": 0, "alarms": 0} | totals(summary)
    for name, count in counted.items():
        families[f"{name}_total"].append(("", count))
    families["load_ratio"].append(("", sum(node["load_percent"] or 0 for node in nodes) / 100))
    families["latency_seconds"].append(("", summary["latency_ms"] / 1000))
    families["uptime_seconds"].append(("", summary["elapsed_s"]))
    for node in nodes:
        own = {key: node[key] for key in ("busy_s", "load_percent")} | (node["level"] or {}) | node["switches"]
        for key, value in {**summary["nodes"][node["name"]], **own}.items():
            name, label = "node_" + re.sub(r"\W", "_", key, flags=re.ASCII), f'node="{_label(node["name"])}"'
            if isinstance(value, int | float):
                families[name].append((f"{{{label}}}", value))
            elif isinstance(value, list) and all(isinstance(item, int | float) for item in value):
                families[name] += [(f'{{{label},channel="{k + 1}"}}', item) for k, item in enumerate(value)]
    for name, statuses in (sensors or {}).items():
        _add_sensors(families, name, statuses)
    lines = []
    for name, samples in families.items():
        lines.append(f"# TYPE streamflow_{name} {'counter' if name.endswith('_total') else 'gauge'}\n")
        lines += [f"streamflow_{name}{labels} {_number(value)}\n" for labels, value in samples]
    return "".join(lines)
