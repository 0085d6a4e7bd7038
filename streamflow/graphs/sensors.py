"""The graphs behind `identify`, `apply`, `invert` and `predict` on tables and topics."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from streamflow.errors import InputError
from streamflow.graphs.labels import label
from streamflow.graphs.mqtt import sink_node, source_node
from streamflow.io.model_file import load_model
from streamflow.io.tables import is_stream
from streamflow.runtime.graph import Graph

LIVE_LOOKAHEAD_ROWS = 32
_MODEL_EVERY_ROWS = 10_000


def _is_topic(address: str) -> bool:
    if "://" in address and not address.lower().startswith(("mqtt://", "mqtts://")):
        raise InputError(f"'{address.partition('://')[0]}://' is not supported: give a file, - or mqtt://host/topic")
    return "://" in address


def _columns(flag: str, text: str | None) -> list[str]:
    """The names in "a,b". One that holds a comma goes in quotation marks."""
    if text is None:
        return []
    try:
        names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        names = []
    if not names or not all(names):
        raise InputError(f"{flag} needs column names or numbers with commas between them; got '{text}'")
    return names


def _inputs_then_outputs(inputs: str | None, outputs: str | None) -> tuple[list[str], int]:
    known = _columns("--inputs", inputs)
    names = known + _columns("--outputs", outputs)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"the column '{name}' is named twice in --inputs and --outputs")
    return names, len(known)


def _add(graph: Graph, name: str, node: dict[str, Any]) -> None:
    graph.add(name, node.pop("type"), **node)


def _reading(source: str, columns: Sequence[str], rate: float | None = None) -> Graph:
    """A graph with the node `read`."""
    graph = Graph()
    if _is_topic(source):
        _add(graph, "read", {**source_node(source, columns), "rate": rate})
    else:
        graph.add("read", "table_in", path=source, columns=list(columns) or None, rate=rate)
    label(graph, {"read": "", "read.path": "", "read.columns": "the columns"})
    return graph


def _write(graph: Graph, signal: str, out: str, flag: str = "--out") -> None:
    _add(graph, "write", sink_node(out, signal) if _is_topic(out) else {"type": "table_out", "in": signal, "path": out})
    label(graph, {"write.path": flag})


def identify_graph(
    source: str,
    inputs: str,
    outputs: str,
    out: Path,
    *,
    order: int | None,
    residual: str | None,
    memory_s: float | None,
) -> Graph:
    columns, count = _inputs_then_outputs(inputs, outputs)
    graph = _reading(source, columns)
    interim = None if residual or _is_topic(source) else False
    graph.add("learn", "sensor_identifier", in_="read", inputs=count, order=order, memory_s=memory_s, interim=interim)
    graph.add("save", "model_out", model="learn", path=str(out))
    if residual:
        _write(graph, "learn", residual, "--residual")
    flags = {"inputs": "--inputs", "order": "--order", "memory_s": "--memory-s"}
    label(graph, {"save.path": "--out", **{f"learn.{key}": flag for key, flag in flags.items()}})
    return graph


def _model_columns(flag: str, given: str | None, names: Sequence[str]) -> list[str]:
    columns = _columns(flag, given) or list(names)
    if len(columns) != len(names):
        raise InputError(f"{flag} names {len(columns)} column(s), but the model has {len(names)}: {', '.join(names)}")
    return columns


def apply_graph(model: Path, source: str, inputs: str | None, out: str) -> Graph:
    saved = load_model(model)
    graph = _reading(source, _model_columns("--inputs", inputs, saved.input_names), saved.rate)
    graph.add("model", "model_in", path=str(model))
    _write(graph, graph.add("simulate", "model_filter", in_="read", model="model"), out)
    return graph


def invert_graph(model: Path, source: str, outputs: str | None, out: str, inverse: Mapping[str, Any]) -> Graph:
    saved, keys = load_model(model), dict(inverse)
    graph = _reading(source, _model_columns("--outputs", outputs, saved.output_names), saved.rate)
    if keys.get("lookahead_ms") is None and (_is_topic(source) or is_stream(Path(source))):
        keys["lookahead_ms"] = 1000 * LIVE_LOOKAHEAD_ROWS / (saved.rate or 1)  # "all that helps" would be hours
    graph.add("model", "model_in", path=str(model))
    _write(graph, graph.add("recover", "inverse_filter", in_="read", model="model", **keys), out)
    label(graph, {"recover.lookahead_ms": "--lookahead-ms", "recover.snr_db": "--snr-db"})
    return graph


def predict_graph(
    source: str, inputs: str | None, outputs: str | None, out: str, model: Path | None, keys: Mapping[str, Any]
) -> Graph:
    if inputs is not None and outputs is None:
        raise InputError("with --inputs, name the columns to predict with --outputs")
    columns, count = _inputs_then_outputs(inputs, outputs)
    graph = _reading(source, columns)
    _write(graph, graph.add("predict", "predictor", in_="read", inputs=count or None, **keys), out)
    if model:
        graph.set("predict.model_every_rows", _MODEL_EVERY_ROWS)
        graph.add("save", "model_out", model="predict", path=str(model))
    flags = {f"predict.{key}": "--" + key.replace("_", "-") for key in (*keys, "inputs")}
    label(graph, {**flags, "predict.alarm_score": "--alarm", "read.columns": "--outputs", "save.path": "--model"})
    return graph
