"""The graph behind `streamflow correct --trajectory`: a channel that moves in a way that is known in advance."""

from pathlib import Path
from typing import Any

from streamflow.graphs.audio import FILE_BLOCK, save_signal_to
from streamflow.graphs.labels import label
from streamflow.runtime.graph import Graph


def moving_correct_graph(
    program: Path, trajectory: Path, inverse: dict[str, Any], *, drive: Path | None = None, heard: Path | None = None
) -> Graph:
    """`inverse` holds keys of that node. The trajectory gives the inverse and also plays the channel."""
    graph = Graph(FILE_BLOCK)
    graph.add("program", "file_in", path=program)
    graph.add("moving", "model_in", path=trajectory)
    graph.add("inverse", "inverse_filter", in_="program", model="moving", method="exact", **inverse)
    graph.add("channel", "model_filter", in_="inverse", model="moving")
    graph.add("result", "error_meter", in_="channel", reference="program", band_hz=inverse.get("band_hz"))
    save_signal_to(graph, "drive", "inverse", drive, "--drive", align=True)
    save_signal_to(graph, "heard", "channel", heard, "--heard", align=True)
    label(graph, {"program.path": "PROGRAM", "moving.path": "--trajectory", "inverse.band_hz": "--band"})
    label(graph, {"inverse.lookahead_ms": "--lookahead-ms", "inverse.max_boost_db": "--max-boost-db"})
    return graph
