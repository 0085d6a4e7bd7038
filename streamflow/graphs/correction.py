"""The graph behind `streamflow correct`, with a simulated channel, and the parts that the live one shares."""

import contextlib
from pathlib import Path
from typing import Any

from streamflow.errors import InputError
from streamflow.graphs.audio import FILE_BLOCK, peek, save_model_to, save_signal_to
from streamflow.graphs.labels import label
from streamflow.io.models.model_file import load_model
from streamflow.runtime.graph import Graph

_VISIT_S = 10.0  # at each place of a simulated walk, if the programme's length is unknown


def with_probe(graph: Graph, source: str, rate: float, channels: int, probe_db: float | None) -> str:
    """The noise goes in ahead of the inverse, so that the boost limit and the limiter hold for it too."""
    if probe_db is None:
        return source
    graph.add("probe", "noise", rate=rate, channels=channels, level_db=probe_db)
    label(graph, {"probe.level_db": "--probe-db"})
    return graph.add("probed", "mix", in_=[source, "probe"])


def mixed_down(graph: Graph, source: str, channels: int) -> str:
    parts = [graph.add(f"part{k}", "select", in_=source, channels=[k]) for k in range(1, channels + 1)]
    return graph.add("mono", "mix", in_=parts, weights=[1 / channels] * channels)


def judged_by(inverse: dict[str, Any]) -> dict[str, Any]:
    """The keys of an inverse that a guard and a meter need too."""
    return {key: inverse.get(key) for key in ("band_hz", "area", "target", "room_tilt", "mic_calibration")}


def with_places(graph: Graph, heard: str, walk: bool, start_from: Path | None, inverse: dict[str, Any]) -> str:
    """The node whose models to correct by: `learn`, or one after it that keeps the places of a walk."""
    if walk and inverse.get("area", "point") in (None, "point"):
        raise InputError("--walk fits several places, which a point is not. Add --area seat or --area sofa")
    if not walk and not (start_from and inverse.get("area") not in (None, "point") and _has_places(start_from)):
        return "learn"
    if walk:  # a step aside can change the sound by less than the noise, so the learning cannot wait to notice it
        for key, value in {"keep_refreshing": True, "refresh_s": 2, "window_s": 4}.items():
            graph.set(f"learn.{key}", value)
    return graph.add("walk", "place_collector", heard=heard, model="learn", add_places=None if walk else False)


def _has_places(model: Path) -> bool:
    with contextlib.suppress(InputError):  # checking the graph will say why
        return bool(load_model(model).places)
    return False


def add_outputs(graph: Graph, channel: str, drive: Path | None, heard: Path | None, out: Path | None) -> None:
    save_signal_to(graph, "drive", "inverse", drive, "--drive")
    save_signal_to(graph, "heard", channel, heard, "--heard")
    save_model_to(graph, out)
    if out is not None and "walk" in graph.description.nodes:
        graph.set("model.model", "walk")
    flags = {"area": "--area", "target": "--target", "mic_calibration": "--mic-calibration"}
    label(graph, {f"{node}.{key}": flag for node in ("inverse", "guard", "result") for key, flag in flags.items()})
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
    walk: bool = False,
) -> Graph:
    """`channel` and `inverse` are the keys of those nodes.

    With `walk`, each response file is one loudspeaker, and its channels are places that share the programme's length.
    """
    if walk and not isinstance(channel["path"], list):
        channel = channel | {"path": [channel["path"]]}
    graph, song, mixes = Graph(FILE_BLOCK), peek(program), isinstance(channel["path"], list)
    source = graph.add("program", "file_in", path=program)
    response = None if mixes else peek(channel["path"])
    speakers = len(channel["path"]) if mixes else response.channels if response else 1
    if song and song.channels == 1 and speakers > 1:
        source = graph.add("spread", "select", in_=source, channels=[1] * speakers)
    signals = speakers if not song or song.channels == 1 or (walk and speakers == 1) else song.channels
    if song and signals < song.channels:
        source = mixed_down(graph, source, song.channels)
    if song:
        source = with_probe(graph, source, song.rate, signals, probe_db)
    if walk and song and (places := peek(channel["path"][0])):
        seconds = song.frames / song.rate / places.channels if song.frames else _VISIT_S
        channel = {"walk_s": seconds} | channel
    graph.add("inverse", "inverse_filter", in_=source, model="learn", **inverse)
    graph.add("channel", "channel", in_="inverse", **channel)
    coupling = "full" if mixes else "separate"
    graph.add("learn", "tib_identifier", input="inverse", output="channel", coupling=coupling, start_from=start_from)
    graph.set("inverse.model", with_places(graph, "channel", walk, start_from, inverse))
    graph.add("result", "error_meter", in_="channel", reference=source, model="learn", **judged_by(inverse))
    add_outputs(graph, "channel", drive, heard, out)
    label(graph, {"channel.path": "--channel", "channel.snr_db": "--snr-db"})
    return graph
