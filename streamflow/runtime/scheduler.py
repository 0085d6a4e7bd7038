"""Moves blocks and models along a plan's edges, so that every stage sees the same stream whatever the block size.

A stage's horizon is the frame up to which its models are known. A consumer waits for its producer's horizon, and its
blocks are cut where a model takes over. Along an edge that closes a loop, models take over on the next tick, so the
consumer may run that far ahead.
"""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from streamflow.errors import RunError
from streamflow.runtime.node import Node
from streamflow.runtime.plan import Plan
from streamflow.stages.contract import Stage


class Scheduler:
    def __init__(self, plan: Plan) -> None:
        self.block_size = plan.settings.block_size
        self.nodes = {name: Node(planned) for name, planned in plan.nodes.items()}
        for node in self.nodes.values():
            for source, queue in zip(node.planned.inputs, node.queues, strict=True):
                self.nodes[source].readers.append(queue)
            if node.planned.model_from:
                node.producer = self.nodes[node.planned.model_from]
                node.producer.listeners.append(node)
                if not node.queues:
                    node.planned.latency = node.producer.planned.latency
                if not node.planned.closes_loop:
                    node.shift = max(0, node.planned.latency - node.producer.planned.latency)
        self.sources = sorted((n for n in self.nodes.values() if n.is_source), key=lambda node: node.stage.endless)
        self._others = [node for node in self.nodes.values() if not node.is_source]
        self._polled = [node for node in self._others if type(node.stage).poll is not Stage.poll]
        self._peers = {node: self._joined_sources(node) for node in self.sources}
        self.current: Node | None = None
        """The node being run, to blame for an error."""
        self.before_end: Callable[[], None] = lambda: None
        """Called when a source has no more, before it is flushed."""

    def _joined_sources(self, source: Node) -> list[Node]:
        """The other sources whose signals or models meet this one's."""
        group, size = {source.name}, 0
        while len(group) > size:
            size = len(group)
            for node in self._others:
                linked = {node.name, *node.planned.inputs, *([node.producer.name] if node.producer else [])}
                if linked & group:
                    group |= linked
        return [node for node in self.sources if node.name in group and node is not source]

    def read_sources(self) -> int:
        """Read up to a block from every source, none getting ahead of those it meets. Returns the frames read."""
        total = 0
        for node in self.sources:
            if node.finished:
                continue
            self.current, frames, peers = node, self.block_size, self._peers[node]
            if peers:
                leaders = [peer for peer in peers if not peer.stage.endless]
                if node.stage.endless and leaders:
                    frames = min(frames, max(peer.position for peer in leaders) - node.position)
                    if frames <= 0 and all(peer.finished for peer in leaders):
                        node.finish()
                elif running := [peer.position for peer in leaders if not peer.finished]:
                    frames = min(frames, min(running) + frames - node.position)
                if frames <= 0:
                    continue
            began = perf_counter()
            block = node.stage.read(frames)
            node.seconds += perf_counter() - began
            if block is None:
                self.before_end()
                node.finish()
            else:
                node.position += len(block)
                total += len(block)
                node.emit(block)
        return total

    def drain(self) -> None:
        """Run every node as far as its inputs and its models allow."""
        again = True
        while again:
            moved = held = False
            for node in self._others:
                if not node.finished:
                    self.current, before = node, node.position
                    held |= self._run_filter(node) if node.queues else self._run_model_node(node)
                    moved |= node.finished or node.position != before
            again = moved and held
        for self.current in self._polled:  # noqa: B020
            if not self.current.finished:
                self.current.stage.poll()
        self.current = None

    def _run_filter(self, node: Node) -> bool:
        """True if the node is left waiting for a model."""
        stage, queues, declared = node.stage, node.queues, node.planned.format
        while (frames := node.waiting()) > 0:
            if frames > self.block_size:
                frames = self.block_size
            began = perf_counter()
            if node.producer is not None:
                frames = min(frames, node.limit() - node.position)
                if frames <= 0:
                    return True
                if node.inbox:
                    node.deliver(node.position)
                    if node.inbox:
                        frames = min(frames, node.inbox[0][0] - node.position)
            if len(queues) == 1:
                block = stage.process(queues[0].take(frames))
            else:
                block = stage.process(*[queue.take(frames) for queue in queues])
            node.seconds += perf_counter() - began
            if declared and getattr(block, "shape", None) != (frames, declared.channels):
                raise RunError(f"the stage returned {np.shape(block)} for a block of {(frames, declared.channels)}")  # type: ignore[arg-type]
            node.position += frames
            node.emit(block)
        if frames < 0:
            if node.limit() < node.position + node.planned.closes_loop:  # a model may still be due before the flush
                return True
            node.finish()
        return False

    def _run_model_node(self, node: Node) -> bool:
        """A node without signals follows its producer or, if it has none, keeps ahead of every signal."""
        if node.producer is not None:
            target, over = node.producer.position, node.producer.finished
        elif node.is_constant:
            target, over = 0, True
        else:
            timed = [other for other in self.nodes.values() if other.queues or other.is_source]
            target = max((other.position + sum(queue.frames for queue in other.queues) for other in timed), default=0)
            target, over = -(-target // node.tick) * node.tick, all(other.finished for other in timed)
        began = perf_counter()
        for tick in range((node.position // node.tick + 1) * node.tick, target + 1, node.tick):
            node.deliver(tick)
            node.position = tick
            node.stage.advance(tick - node.origin)
        node.deliver(target)
        node.position = max(node.position, target)
        node.seconds += perf_counter() - began
        node.emit(None)
        if over:
            node.finish()
        return node.producer is None and not over
