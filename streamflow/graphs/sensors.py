"""The graphs behind `identify`, `apply`, `invert` and `predict` on tables and topics."""

import contextlib
import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from streamflow.errors import InputError
from streamflow.graphs.labels import label
from streamflow.graphs.mqtt import is_broker_address, sink_node, source_node
from streamflow.io.models.model_file import load_model
from streamflow.io.tables import TableOptions, TableReader, is_stream
from streamflow.io.tables.description import describe_table
from streamflow.io.tables.names import folded
from streamflow.runtime.graph import Graph
from streamflow.stages.sources_and_sinks.table_in import TableInParams

LIVE_LOOKAHEAD_ROWS = 32
_MODEL_EVERY_ROWS = 10_000
_TOPIC_KEYS = {"time", "rate", "gaps", "max_fill_rows"}

Reading = Mapping[str, Any] | None


def is_topic(address: str) -> bool:
    if "://" in address and not is_broker_address(address):
        raise InputError(f"'{address.partition('://')[0]}://' is not supported: give a file, - or mqtt://host/topic")
    return "://" in address


def column_names(flag: str, text: str | None, source: str | None = None) -> list[str]:
    """The names in "a,b". One that holds a comma goes in quotation marks, unless the file `source` shows it."""
    if text is None:
        return []
    try:
        names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        names = []
    if not names or not all(names):
        raise InputError(f"{flag} needs column names or numbers with commas between them; got '{text}'")
    return _rejoined(names, _header_of(source)) if source and len(names) > 1 else names


def _header_of(source: str) -> list[str]:
    """The names in a file, as far as they can be had without being told anything about it."""
    if "://" not in source and not is_stream(Path(source)):
        with contextlib.suppress(InputError), TableReader(Path(source), TableOptions(), any_names=True) as reader:
            return reader.file_columns().records.names
    return []


def _rejoined(pieces: list[str], header: list[str]) -> list[str]:
    """Pieces that together start a name in the header are that one name: `Temp, C` of `Temp, C (S/N 111)`."""
    known = [folded(name.replace(",", ", ")) for name in header]
    names = pieces[:1]
    for piece in pieces[1:]:
        start = folded(f"{names[-1]}, {piece}")
        longer = [k for k, name in enumerate(known) if name.startswith(start) and not name[len(start) :][:1].isalnum()]
        if longer and folded(piece) not in known:
            spaced = folded(header[longer[0]]).startswith(start)
            names[-1] += ", " + piece if spaced else "," + piece
        else:
            names.append(piece)
    return names


def inputs_then_outputs(inputs: str | None, outputs: str | None, source: str | None = None) -> tuple[list[str], int]:
    known = column_names("--inputs", inputs, source)
    names = known + column_names("--outputs", outputs, source)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"the column '{name}' is named twice in --inputs and --outputs")
    return names, len(known)


def _add(graph: Graph, name: str, node: dict[str, Any]) -> None:
    graph.add(name, node.pop("type"), **node)


def reading_graph(source: str, columns: Sequence[str], reading: Reading = None, **defaults: Any) -> Graph:
    """A graph with the node `read`, for a table or a topic.

    `reading` holds the keys of `table_in` that the user gave. `defaults` are the command's own: they yield to those,
    and are left out where a topic has no such key.
    """
    graph, given = Graph(), dict(reading or {})
    if "step_s" in given and (is_topic(source) or is_stream(Path(source))):
        given["rate"] = 1 / given.pop("step_s")
    if is_topic(source):
        if unfit := sorted(given.keys() - _TOPIC_KEYS):
            raise InputError(f"{_flag(unfit[0])} is for tables, not for a topic")
        fitting = {key: value for key, value in defaults.items() if key in _TOPIC_KEYS}
        _add(graph, "read", {**fitting, **source_node(source, columns), **given})
    else:
        graph.add("read", "table_in", path=source, columns=list(columns) or None, **(defaults | given))
    flags = {f"read.{key}": _flag(key) for key in given}
    label(graph, {"read": "", "read.path": "", "read.columns": "the columns", **flags})
    return graph


def table_figures(path: Path, columns: str | None, reading: Mapping[str, Any]) -> dict[str, Any]:
    """How the node `read` of any of these graphs would understand a file."""
    if is_stream(path):
        raise InputError("a pipe can be read only once: save it to a file, and inspect that")
    try:
        params = TableInParams(path=path, columns=column_names("--columns", columns, str(path)), **reading)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{_flag(str(first['loc'][0]))}: {first['msg']}") from None
    with contextlib.closing(params.open()) as table:
        return describe_table(table)


def _flag(key: str) -> str:
    return "--step" if key in ("step_s", "rate") else "--" + key.replace("_", "-")


def add_writer(graph: Graph, signal: str, out: str, flag: str = "--out") -> None:
    _add(graph, "write", sink_node(out, signal) if is_topic(out) else {"type": "table_out", "in": signal, "path": out})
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
    reading: Reading = None,
) -> Graph:
    columns, count = inputs_then_outputs(inputs, outputs, source)
    graph = reading_graph(source, columns, reading, resample="uniform")
    interim = None if residual or is_topic(source) else False
    graph.add("learn", "sensor_identifier", in_="read", inputs=count, order=order, memory_s=memory_s, interim=interim)
    graph.add("save", "model_out", model="learn", path=str(out))
    if residual:
        add_writer(graph, "learn", residual, "--residual")
    flags = {"inputs": "--inputs", "order": "--order", "memory_s": "--memory-s"}
    label(graph, {"save.path": "--out", **{f"learn.{key}": flag for key, flag in flags.items()}})
    return graph


def _model_columns(flag: str, given: str | None, names: Sequence[str], source: str) -> list[str]:
    columns = column_names(flag, given, source) or list(names)
    if len(columns) != len(names):
        raise InputError(f"{flag} names {len(columns)} column(s), but the model has {len(names)}: {', '.join(names)}")
    return columns


def apply_graph(model: Path, source: str, inputs: str | None, out: str, reading: Reading = None) -> Graph:
    saved = load_model(model)
    columns = _model_columns("--inputs", inputs, saved.input_names, source)
    graph = reading_graph(source, columns, reading, rate=saved.rate, resample="uniform")
    graph.add("model", "model_in", path=str(model))
    add_writer(graph, graph.add("simulate", "model_filter", in_="read", model="model"), out)
    return graph


def invert_graph(
    model: Path, source: str, outputs: str | None, out: str, inverse: Mapping[str, Any], reading: Reading = None
) -> Graph:
    saved, keys = load_model(model), dict(inverse)
    columns = _model_columns("--outputs", outputs, saved.output_names, source)
    graph = reading_graph(source, columns, reading, rate=saved.rate, resample="uniform")
    if keys.get("lookahead_ms") is None and (is_topic(source) or is_stream(Path(source))):
        keys["lookahead_ms"] = 1000 * LIVE_LOOKAHEAD_ROWS / (saved.rate or 1)  # "all that helps" would be hours
    graph.add("model", "model_in", path=str(model))
    add_writer(graph, graph.add("recover", "inverse_filter", in_="read", model="model", **keys), out)
    label(graph, {"recover.lookahead_ms": "--lookahead-ms", "recover.snr_db": "--snr-db"})
    return graph


def predict_graph(
    source: str,
    inputs: str | None,
    outputs: str | None,
    out: str,
    model: Path | None,
    keys: Mapping[str, Any],
    reading: Reading = None,
) -> Graph:
    if inputs is not None and outputs is None:
        raise InputError("with --inputs, name the columns to predict with --outputs")
    columns, count = inputs_then_outputs(inputs, outputs, source)
    graph = reading_graph(source, columns, reading, resample="sparse")
    add_writer(graph, graph.add("predict", "predictor", in_="read", inputs=count or None, **keys), out)
    if model:
        graph.set("predict.model_every_rows", _MODEL_EVERY_ROWS)
        graph.add("save", "model_out", model="predict", path=str(model))
    flags = {f"predict.{key}": "--" + key.replace("_", "-") for key in (*keys, "inputs")}
    label(graph, {**flags, "predict.alarm_score": "--alarm", "read.columns": "--outputs", "save.path": "--model"})
    return graph
