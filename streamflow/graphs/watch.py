"""The graph behind `watch`."""

from collections.abc import Mapping, Sequence
from typing import Any

from streamflow.errors import InputError
from streamflow.graphs.labels import label
from streamflow.graphs.sensors import Reading, inputs_then_outputs, is_topic, reading_graph
from streamflow.runtime.graph import Graph


def watch_graph(
    source: str,
    inputs: str | None,
    outputs: str | None,
    destinations: Sequence[str],
    keys: Mapping[str, Any],
    reading: Reading = None,
) -> Graph:
    """`destinations` are a file, a topic, or one of each. `keys` are those of the node `watch`."""
    if inputs is not None and outputs is None:
        raise InputError("with --inputs, name the columns to watch with --outputs")
    places = {"url" if is_topic(place) else "path": place for place in destinations}
    if len(places) < len(destinations):
        raise InputError("--out may be given twice, for one file and one topic")
    columns, count = inputs_then_outputs(inputs, outputs)
    # A plant's model needs evenly spaced rows. Otherwise each reading is judged as it came, at its own time.
    asks_for_grid = not is_topic(source) and any(key in (reading or {}) for key in ("step_s", "hold", "interpolate"))
    spacing = {"resample": "sparse"} if count or asks_for_grid else {"resample": "never", "gaps": "ignore"}
    graph = reading_graph(source, columns, reading, **spacing)
    graph.add("watch", "watch", in_="read", inputs=count or None, **places, **keys)
    flags = {f"watch.{key}": "--" + key.replace("_", "-") for key in (*keys, "inputs")}
    label(graph, {**flags, "watch.path": "--out", "watch.url": "--out", "read.columns": "--outputs"})
    return graph
