"""What is noted of single nodes as their blocks pass. A probe only reads, and its memory is bounded."""

import math
from collections import deque
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.io.timing.timestamps import timestamps_of
from streamflow.runtime.node import Node, Queue
from streamflow.stages.contract import Format
from streamflow.views.series import Series

MAX_MARKS, MAX_LINES = 500, 8
LEAST_AUDIO_RATE = 1000
_HOP_S, _LEAST_HOP = 0.05, 16
_MARKED = {"changes": "change", "swaps": "swap", "refreshes": "refresh"}  # the most telling first


def is_audio(given: Format | None) -> bool:
    return given is not None and given.rate >= LEAST_AUDIO_RATE and timestamps_of(given.extras, given.rate) is None


class Probe:
    """It outlasts a reload if its stage does."""

    def attach(self, node: Node, nodes: dict[str, Node]) -> None:
        self.node = node
        node.taps.append(self.see)

    def see(self, block: Array) -> None:
        raise NotImplementedError

    def view(self) -> list[dict[str, Any]]:
        """Copies of what it has noted, one for each chart."""
        raise NotImplementedError


def copy_of_input(node: Node, index: int, nodes: dict[str, Node]) -> Queue:
    """A queue that gets what one of the node's own does. Take a block from it for each that the node gives."""
    own = node.queues[index]
    queue = Queue(own.channels, 0, False)
    queue.blocks, queue.frames = deque(own.blocks), own.frames

    def keep(block: Array) -> None:
        if not node.finished:
            queue.blocks.append(block)
            queue.frames += len(block)

    nodes[node.planned.inputs[index]].taps.append(keep)
    return queue


class Level:
    """Peak and RMS over all channels, since they were last taken."""

    def __init__(self, node: Node) -> None:
        self._peak, self._energy, self._count = 0.0, 0.0, 0
        node.taps.append(self._see)

    def _see(self, block: Array) -> None:
        if math.isfinite(energy := float(np.vdot(block, block))):
            self._peak = max(self._peak, block.max(), -block.min())
            self._energy, self._count = self._energy + energy, self._count + block.size

    def take(self) -> dict[str, float]:
        powers = {"peak_db": self._peak**2, "rms_db": self._energy / max(self._count, 1)}
        self._peak, self._energy, self._count = 0.0, 0.0, 0
        return {key: 10 * math.log10(max(power, 1e-20)) for key, power in powers.items()}


class Residual(Probe):
    """Of a `tib_identifier`: the power of its error and of the channel's output, and when it refreshed."""

    def __init__(self, node: Node) -> None:
        heard = node.planned.input_formats[1]
        self._rate, self._names = heard.rate, heard.names or tuple(str(k + 1) for k in range(heard.channels))
        self._lines, self._hop = min(heard.channels, MAX_LINES), max(_LEAST_HOP, round(_HOP_S * heard.rate))
        self._start, self._series = node.position, Series(2 * self._lines)
        self._waiting = Queue(2 * self._lines, 0, False)
        self._marks: deque[tuple[float, str]] = deque(maxlen=MAX_MARKS)
        self._counts = node.stage.summary()

    def attach(self, node: Node, nodes: dict[str, Node]) -> None:
        super().attach(node, nodes)
        self._heard = copy_of_input(node, 1, nodes)

    def see(self, block: Array) -> None:
        waiting, lines = self._waiting, self._lines
        waiting.blocks.append(np.concatenate([block[:, :lines], self._heard.take(len(block))[:, :lines]], axis=1))
        waiting.frames += len(block)
        if hops := waiting.frames // self._hop:
            whole = waiting.take(hops * self._hop).reshape(hops, self._hop, -1)
            self._series.add(np.einsum("hfc,hfc->hc", whole, whole))
            self._mark()

    def _mark(self) -> None:
        before, self._counts = self._counts, self.node.stage.summary()
        if kind := next((kind for key, kind in _MARKED.items() if self._counts[key] > before[key]), None):
            self._marks.append((self.node.position / self._rate, kind))

    def view(self) -> list[dict[str, Any]]:
        axis = {"start": self._start / self._rate, "step": self._hop / self._rate}
        own = {"kind": "error", "node": self.node.name, "outputs": self._names[: self._lines]}
        return [own | axis | {"series": self._series.view(), "marks": list(self._marks)}]
