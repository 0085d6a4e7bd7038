"""The graphs behind the streaming commands, for audio."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

from streamflow.cli.running import label
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.audio_reader import AudioReader
from streamflow.runtime.graph import Graph

_BLOCK = 8192


def _peek(path: Path) -> AudioReader | None:
    """A file's format. If it cannot be read, checking the graph will say why, beside any other fault."""
    with contextlib.suppress(InputError):
        return AudioReader(path)
    return None


def _save(graph: Graph, name: str, source: str, path: Path | None, flag: str, **more: Any) -> None:
    if path is not None:
        graph.add(name, "file_out", in_=source, path=path, **more)
        label(graph, {f"{name}.path": flag})


def _save_model(graph: Graph, path: Path | None) -> None:
    if path is not None:
        graph.add("model", "model_out", model="learn", path=path)
        label(graph, {"model.path": "-o"})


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
    graph, song, mixes = Graph(_BLOCK), _peek(program), isinstance(channel["path"], list)
    source = graph.add("program", "file_in", path=program)
    response = None if mixes else _peek(channel["path"])
    speakers = len(channel["path"]) if mixes else response.channels if response else 1
    if song and song.channels == 1 and speakers > 1:
        source = graph.add("spread", "select", in_=source, channels=[1] * speakers)
    graph.add("inverse", "inverse_filter", in_=source, model="learn", **inverse)
    graph.add("channel", "channel", in_="inverse", **channel)
    coupling = "full" if mixes else "separate"
    graph.add("learn", "tib_identifier", input="inverse", output="channel", coupling=coupling, start_from=start_from)
    graph.add("result", "error_meter", in_="channel", reference=source, model="learn", band_hz=inverse.get("band_hz"))
    _save(graph, "drive", "inverse", drive, "--drive")
    _save(graph, "heard", "channel", heard, "--heard")
    _save_model(graph, out)
    label(graph, {"program.path": "PROGRAM", "channel.path": "--channel", "channel.snr_db": "--snr-db"})
    label(graph, {"inverse.lookahead_ms": "--lookahead-ms", "inverse.max_boost_db": "--max-boost-db"})
    label(graph, {"inverse.band_hz": "--band", "learn.start_from": "--model"})
    return graph


def identify_graph(played: Path, recorded: Path, out: Path, residual: Path | None, learn: dict[str, Any]) -> Graph:
    """`learn` holds keys of the identifier."""
    graph, given, heard = Graph(_BLOCK), _peek(played), _peek(recorded)
    rate = heard.rate if given and heard and given.rate != heard.rate else None
    if rate:
        warnings.warn(f"{played} is resampled to the {rate} Hz of {recorded}", StreamflowWarning, stacklevel=1)
    # A recording may go on after the playing has ended, as the channel rings out.
    longer = given and heard and (heard.frames or 0) / heard.rate > (given.frames or 0) / given.rate
    graph.add("input", "file_in", path=played, rate=rate, frames=heard.frames if heard and longer else None)
    graph.add("output", "file_in", path=recorded)
    graph.add("learn", "tib_identifier", input="input", output="output", **learn)
    _save(graph, "residual", "learn", residual, "--residual")
    _save_model(graph, out)
    label(graph, {"input.path": "INPUT", "output.path": "OUTPUT", "learn.input": "INPUT"})
    label(graph, {"learn.order": "--order", "learn.memory_s": "--memory-s", "learn.coupling": "--separate"})
    return graph


def filter_graph(kind: str, model: Path, source: Path, out: Path, **keys: Any) -> Graph:
    """One file through one node of this `kind` that takes a saved model; as many frames out as in."""
    graph = Graph(_BLOCK)
    graph.add("model", "model_in", path=model)
    graph.add("input", "file_in", path=source)
    graph.add("filter", kind, in_="input", model="model", **keys)
    _save(graph, "output", "filter", out, "-o", align=True)
    label(graph, {"model.path": "MODEL", "filter.model": "MODEL", "input.path": "IN", "filter.in": "IN"})
    label(graph, {"filter.lookahead_ms": "--lookahead-ms", "filter.snr_db": "--snr-db"})
    return graph
