"""The graph behind `streamflow correct`, with a simulated channel, and the parts that the live one shares."""

from pathlib import Path
from typing import Any

from streamflow.graphs.audio import FILE_BLOCK, peek, save_model_to, save_signal_to
from streamflow.graphs.labels import label
from streamflow.runtime.graph import Graph


def with_probe(graph: Graph, source: str, rate: float, channels: int, probe_db: float | None) -> str:
    """The noise goes in ahead of the inverse, so that the boost limit and the limiter hold for it too."""
    if probe_db is None:
        return source
    graph.add("probe", "noise", rate=rate, channels=channels, level_db=probe_db)
    label(graph, {"probe.level_db": "--probe-db"})
    return graph.add("probed", "mix", in_=[source, "probe"])


def add_outputs(graph: Graph, channel: str, drive: Path | None, heard: Path | None, out: Path | None) -> None:
    save_signal_to(graph, "drive", "inverse", drive, "--drive")
    save_signal_to(graph, "heard", channel, heard, "--heard")
    save_model_to(graph, out)
    label(graph, {"program.path": "PROGRAM", "inverse.band_hz": "--band", "learn.start_from": "--model"})
    label(graph, {"inverse.lookahead_ms": "--lookahead-ms", "inverse.max_boost_db": "--max-boost-db"})


def correct_graph(
    program: Path,
    channel: dict[str, Any],
    inverse: dict[str, Any],
    *,
    drive: Path | None = None,
    heard: Path | None = None,
    out: Path | None = None,
    start_from: Path | None = None,
    probe_db: float | None = None,
) -> Graph:
    """`channel` and `inverse` are the keys of those nodes."""
    graph, song, mixes = Graph(FILE_BLOCK), peek(program), isinstance(channel["path"], list)
    source = graph.add("program", "file_in", path=program)
    response = None if mixes else peek(channel["path"])
    speakers = len(channel["path"]) if mixes else response.channels if response else 1
    if song and song.channels == 1 and speakers > 1:
        source = graph.add("spread", "select", in_=source, channels=[1] * speakers)
    if song:
        source = with_probe(graph, source, song.rate, speakers if song.channels == 1 else song.channels, probe_db)
    graph.add("inverse", "inverse_filter", in_=source, model="learn", **inverse)
    graph.add("channel", "channel", in_="inverse", **channel)
    coupling = "full" if mixes else "separate"
    graph.add("learn", "tib_identifier", input="inverse", output="channel", coupling=coupling, start_from=start_from)
    graph.add("result", "error_meter", in_="channel", reference=source, model="learn", band_hz=inverse.get("band_hz"))
    add_outputs(graph, "channel", drive, heard, out)
    label(graph, {"channel.path": "--channel", "channel.snr_db": "--snr-db"})
    return graph
