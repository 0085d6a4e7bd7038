"""A command's graph with arrays at its ends, in place of files."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.runtime.graph import Graph
from streamflow.runtime.run import Result


@dataclass(frozen=True)
class Samples:
    """A signal in memory. The functions that build graphs take one where they take the path of an audio file."""

    values: Array  # (frames, channels)
    rate: float
    names: tuple[str, ...] = ()

    @property
    def frames(self) -> int:
        return len(self.values)

    @property
    def channels(self) -> int:
        return self.values.shape[1]


def feed_from(graph: Graph, name: str, samples: Samples) -> Array:
    """Make this source an `array_in`. Returns its signal, padded as far as the source was to be."""
    frames = max(samples.frames, graph.description.nodes[name].get("frames") or 0)
    node: dict[str, Any] = {"type": "array_in", "rate": samples.rate, "channels": samples.channels, "frames": frames}
    graph.description.nodes[name] = node | {"names": list(samples.names)}
    return np.pad(samples.values, ((0, frames - samples.frames), (0, 0))) if frames > samples.frames else samples.values


def collect_from(graph: Graph, name: str) -> None:
    """Make this sink an `array_out`, lined up with the sources."""
    graph.description.nodes[name] = {"type": "array_out", "in": graph.description.nodes[name]["in"], "align": True}


def run_on_arrays(graph: Graph, sources: dict[str, Samples], sinks: tuple[str, ...] = ()) -> Result:
    signals = {name: feed_from(graph, name, samples) for name, samples in sources.items()}
    for name in sinks:
        collect_from(graph, name)
    return graph.run(signals)
