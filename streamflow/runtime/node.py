"""A stage in a running graph, with the frames and the models that wait for it."""

import math
import sys
from collections import deque
from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import StreamflowError
from streamflow.runtime.plan import PlannedNode
from streamflow.stages.gaps import GAP
from streamflow.storable import from_plain, to_plain

if TYPE_CHECKING:
    from streamflow.lti import ChannelModel

FOREVER = sys.maxsize // 4
_TICKS_A_SECOND = 11


def tick_frames(rate: float | None) -> int:
    """The power of two nearest to 90 ms."""
    return 1 << max(0, round(math.log2((rate or 1) / _TICKS_A_SECOND)))


class Queue:
    """The frames on one signal edge that the consumer has not taken yet."""

    def __init__(self, channels: int, delay: int, learns: bool) -> None:
        self.channels, self.learns = channels, learns
        self.blocks: deque[Array] = deque([np.zeros((delay, channels))] if delay else [])
        self.frames = delay
        self.ended = False

    def take(self, frames: int) -> Array:
        """That many frames, with zeros for any past the end."""
        blocks = self.blocks
        if blocks and len(blocks[0]) == frames:
            self.frames -= frames
            return blocks.popleft()
        if blocks and len(blocks[0]) > frames:
            self.frames -= frames
            block, blocks[0] = blocks[0][:frames], blocks[0][frames:]
            return block
        parts, missing = [], frames
        while missing and blocks:
            block = blocks.popleft()
            if len(block) > missing:
                blocks.appendleft(block[missing:])
            parts.append(block[:missing])
            missing -= len(parts[-1])
        self.frames -= frames - missing
        if missing:
            parts.append(np.zeros((missing, self.channels)))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Node:
    """A stage in a running graph."""

    def __init__(self, planned: PlannedNode) -> None:
        self.planned, self.name, self.stage = planned, planned.name, planned.stage
        learns = planned.publishes is not None
        self.queues = [Queue(one.channels, planned.latency - one.latency, learns) for one in planned.input_formats]
        self.readers: list[Queue] = []
        self.producer: Node | None = None
        self.listeners: list[Node] = []
        self.inbox: deque[tuple[int, ChannelModel]] = deque()
        self.model: ChannelModel | None = None
        """The latest that the stage published."""
        self.position = self.shift = 0
        self.origin = 0
        """Where a reload brought the stage in. The stage itself counts its frames from there."""
        self.taps: list[Callable[[Array], None]] = []
        """Each is shown every block that the stage gives."""
        self.fails_alone = False
        """Whether an error in `flush` is only kept in `failure`, so that the files of other nodes are not lost."""
        self.failure: StreamflowError | None = None
        self.finished = False
        self.seconds = 0.0
        timed = next(iter(planned.input_formats), planned.format or planned.publishes or planned.stage.model_format)
        self.rate = timed.rate if timed else None
        self.tick = tick_frames(self.rate)
        self.is_source = planned.format is not None and not self.queues
        self.is_constant = planned.publishes is not None and planned.publishes.fixed is not None

    def limit(self) -> int:
        """How far this node may run before it must hear from the producer of its models."""
        producer = self.producer
        if producer is None or producer.finished or producer.is_constant:
            return FOREVER
        if self.planned.closes_loop:
            return (producer.position // self.tick + 1) * self.tick
        return producer.position + self.shift

    def waiting(self) -> int:
        """The frames that all inputs can supply; -1 when there will be no more."""
        queues = self.queues
        if len(queues) == 1:
            return queues[0].frames or -queues[0].ended
        if not self.stage.pads_short_inputs:
            frames = FOREVER
            for queue in queues:
                if queue.ended and not queue.frames:
                    return -1
                if queue.frames < frames:
                    frames = queue.frames
            return frames
        running = [queue.frames for queue in queues if not queue.ended]
        return min(running) if running else max(queue.frames for queue in queues) or -1

    def emit(self, block: Array | None) -> None:
        if block is not None and len(block):
            for tap in self.taps:
                tap(block)
            marked = self._marked(block) if self.stage.gaps else block
            for queue in self.readers:
                if not queue.ended:
                    queue.blocks.append(marked if queue.learns else block)
                    queue.frames += len(block)
        if self.stage.outbox:
            for own_position, self.model in self.stage.outbox:  # noqa: B020
                position = self.origin + own_position
                for node in self.listeners:
                    due = -(-position // node.tick) * node.tick if node.planned.closes_loop else position + node.shift
                    if not node.finished:
                        node.inbox.append((due if position else 0, self.model))
            self.stage.outbox.clear()

    def _marked(self, block: Array) -> Array:
        marked = block.copy()
        for start, stop in self.stage.gaps:
            marked[start:stop] = GAP
        self.stage.gaps = []
        return marked

    def deliver(self, until: int) -> None:
        while self.inbox and self.inbox[0][0] <= until:
            position, model = self.inbox.popleft()
            self.stage.receive(model, max(position, self.position) - self.origin)

    def finish(self) -> None:
        began = perf_counter()
        self.deliver(self.position if self.queues else FOREVER)
        try:
            self.emit(self.stage.flush())
        except StreamflowError as error:
            if not self.fails_alone:
                raise
            self.failure = type(error)(f"{self.name}: {error}")
        self.seconds += perf_counter() - began
        self.finished = True
        self.inbox.clear()
        for queue in self.queues:
            queue.blocks.clear()
            queue.frames = 0
        for queue in self.readers + self.queues:
            queue.ended = True

    def get_state(self) -> dict[str, Any]:
        return {
            "stage": self.stage.get_state(),
            "queues": [np.concatenate([np.zeros((0, queue.channels)), *queue.blocks]) for queue in self.queues],
            "ended": [queue.ended for queue in self.queues],
            **to_plain({"inbox": list(self.inbox), "model": self.model}),
            "position": self.position,
            "finished": self.finished,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.stage.set_state(state["stage"])
        for queue, frames, ended in zip(self.queues, state["queues"], state["ended"], strict=True):
            queue.blocks, queue.frames, queue.ended = deque([frames] if len(frames) else []), len(frames), ended
        self.inbox, self.model = deque(from_plain(state["inbox"])), from_plain(state["model"])
        self.position, self.finished = state["position"], state["finished"]
        if self.finished and self.planned.format is None and self.planned.publishes is None:
            self.stage.flush()  # a sink may write its output only then, and this is a new file
