"""The graphs behind the streaming commands, for audio."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

from streamflow.errors import InputError, StreamflowWarning
from streamflow.graphs.arrays import Samples
from streamflow.graphs.labels import label
from streamflow.io.audio.reader import AudioReader
from streamflow.io.models.model_file import load_model
from streamflow.runtime.graph import Graph

FILE_BLOCK = 8192
# With a shorter memory models trail by that memory; with a longer one, refreshes catch changes sooner.
_TRACKING_S = 0.5


def peek(path: Path | Samples) -> AudioReader | Samples | None:
    """A file's format. If it cannot be read, checking the graph will say why, beside any other fault."""
    if isinstance(path, Samples):
        return path
    with contextlib.suppress(InputError):
        return AudioReader(path)
    return None


def save_signal_to(graph: Graph, name: str, source: str, path: Path | None, flag: str, **more: Any) -> None:
    if path is not None:
        graph.add(name, "file_out", in_=source, path=path, **more)
        label(graph, {f"{name}.path": flag})


def save_model_to(graph: Graph, path: Path | None) -> None:
    if path is not None:
        graph.add("model", "model_out", model="learn", path=path)
        label(graph, {"model.path": "-o"})


def identify_graph(
    played: Path, recorded: Path, out: Path, residual: Path | None, learn: dict[str, Any], trajectory: bool
) -> Graph:
    """`learn` holds keys of the identifier."""
    graph, given, heard = Graph(FILE_BLOCK), peek(played), peek(recorded)
    rate = heard.rate if given and heard and given.rate != heard.rate else None
    if rate:
        warnings.warn(f"{played} is resampled to the {rate} Hz of {recorded}", StreamflowWarning, stacklevel=1)
    # A recording may go on after the playing has ended, as the channel rings out.
    longer = given and heard and (heard.frames or 0) / heard.rate > (given.frames or 0) / given.rate
    graph.add("input", "file_in", path=played, rate=rate, frames=heard.frames if heard and longer else None)
    graph.add("output", "file_in", path=recorded)
    graph.add("learn", "tib_identifier", input="input", output="output", **learn)
    save_signal_to(graph, "residual", "learn", residual, "--residual")
    save_model_to(graph, out)
    if trajectory:
        graph.set("model.trajectory", True)
        if 0 < (learn.get("memory_s") or 0) < _TRACKING_S:
            graph.set("model.trails_s", learn["memory_s"])
            graph.set("learn.drift", False)  # the models then follow it, fractions of a frame included
            graph.set("learn.structure", "tib")  # a long FIR cannot be learned in so short a time
    label(graph, {"input.path": "INPUT", "output.path": "OUTPUT", "learn.input": "INPUT"})
    label(graph, {"learn.order": "--order", "learn.memory_s": "--memory-s", "learn.coupling": "--separate"})
    label(graph, {"learn.hum_hz": "--hum-hz"})
    return graph


def filter_graph(kind: str, model: Path, source: Path, out: Path, **keys: Any) -> Graph:
    """One file through one node of this `kind` that takes a saved model; as many frames out as in."""
    graph = Graph(FILE_BLOCK)
    graph.add("model", "model_in", path=model)
    graph.add("input", "file_in", path=source)
    signal, names = peek(source), ["filter"]
    if signal and signal.channels > 1 and _is_mono(model):  # it serves each channel, as a mono response does
        names = [f"filter_{k + 1}" for k in range(signal.channels)]
        for k, name in enumerate(names):
            channel = graph.add(f"channel_{k + 1}", "select", in_="input", channels=[k + 1])
            graph.add(name, kind, in_=channel, model="model", **keys)
        graph.add("filter", "select", in_=names)
    else:
        graph.add("filter", kind, in_="input", model="model", **keys)
    save_signal_to(graph, "output", "filter", out, "-o", align=True)
    label(graph, {"model.path": "MODEL", "input.path": "IN"})
    flags = {"model": "MODEL", "in": "IN", "lookahead_ms": "--lookahead-ms", "snr_db": "--snr-db", "method": "--method"}
    label(graph, {f"{name}.{key}": flag for name in names for key, flag in flags.items()})
    return graph


def _is_mono(model: Path) -> bool:
    with contextlib.suppress(InputError):
        loaded = load_model(model)
        return loaded.inputs == loaded.outputs == 1
    return False
