"""The graph behind `streamflow correct`."""

from pathlib import Path
from typing import Any

from streamflow.cli.audio_graphs import FILE_BLOCK, peek, save_model_to, save_signal_to
from streamflow.cli.running import label
from streamflow.runtime.graph import Graph


def correct_graph(
    program: Path,
    channel: dict[str, Any],
    inverse: dict[str, Any],
    *,
    drive: Path | None = None,
    heard: Path | None = None,
    out: Path | None = None,
    start_from: Path | None = None,
) -> Graph:
    """`channel` and `inverse` are the keys of those nodes."""
    graph, song, mixes = Graph(FILE_BLOCK), peek(program), isinstance(channel["path"], list)
    source = graph.add("program", "file_in", path=program)
    response = None if mixes else peek(channel["path"])
    speakers = len(channel["path"]) if mixes else response.channels if response else 1
    if song and song.channels == 1 and speakers > 1:
        source = graph.add("spread", "select", in_=source, channels=[1] * speakers)
    graph.add("inverse", "inverse_filter", in_=source, model="learn", **inverse)
    graph.add("channel", "channel", in_="inverse", **channel)
    coupling = "full" if mixes else "separate"
    graph.add("learn", "tib_identifier", input="inverse", output="channel", coupling=coupling, start_from=start_from)
    graph.add("result", "error_meter", in_="channel", reference=source, model="learn", band_hz=inverse.get("band_hz"))
    save_signal_to(graph, "drive", "inverse", drive, "--drive")
    save_signal_to(graph, "heard", "channel", heard, "--heard")
    save_model_to(graph, out)
    label(graph, {"program.path": "PROGRAM", "channel.path": "--channel", "channel.snr_db": "--snr-db"})
    label(graph, {"inverse.lookahead_ms": "--lookahead-ms", "inverse.max_boost_db": "--max-boost-db"})
    label(graph, {"inverse.band_hz": "--band", "learn.start_from": "--model"})
    return graph
