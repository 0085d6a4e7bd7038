"""Notes all that a live run takes from outside: its sources' samples, its graphs, and when things happened."""

import copy
import functools
import os
import time
import zlib
from pathlib import Path
from typing import Any

from streamflow.arrays import Array
from streamflow.io.state.recording import RecordingWriter
from streamflow.runtime import registry, validation
from streamflow.runtime.description import Description
from streamflow.runtime.node import Node
from streamflow.runtime.plan import Plan, PlannedNode
from streamflow.runtime.scheduler import Scheduler

_MARK_EVERY_S = 0.5


def is_outside(node: PlannedNode) -> bool:
    """Whether a replay cannot compute what this node does."""
    return node.stage.is_live or (node.format is not None and not node.inputs)


def positions(scheduler: Scheduler) -> dict[str, int]:
    """A moment between two blocks: how far each source that has not ended has been read."""
    return {node.name: node.position for node in scheduler.sources if not node.finished}


class Checksums(dict[str, int]):
    """The CRC-32 of every signal that the graph has computed, by node."""

    def watch(self, scheduler: Scheduler) -> None:
        for node in scheduler.nodes.values():
            if node.planned.format is not None and not is_outside(node.planned):
                node.taps.append(functools.partial(self._add, node.name))

    def _add(self, name: str, block: Array) -> None:
        self[name] = zlib.crc32(block.data if block.flags.c_contiguous else block.tobytes(), self.get(name, 0))


class Recorder:
    def __init__(self, folder: Path) -> None:
        self._writer, self._checksums, self._due = RecordingWriter(folder), Checksums(), 0.0
        self._scheduler: Scheduler | None = None

    def keep_graph(self, plan: Plan, generation: int) -> None:
        """With copies of the files that it reads, except those of sources, whose samples are kept instead."""
        recorded = Description(copy.deepcopy(plan.description.document), Path())
        for name, node in plan.nodes.items():
            keys = registry.keys_by_role(node.stage.Params, "reads") if not is_outside(node) else {}
            for key in keys.keys() - registry.keys_by_role(node.stage.Params, "operational").keys():
                if (given := plan.description.nodes[name].get(key)) is not None:
                    paths = [plan.description.folder / os.path.expanduser(one) for one in validation.listed(given)]
                    copies = [self._writer.keep_file(path) for path in paths]
                    recorded.override(f"{name}.{key}", copies if isinstance(given, list | tuple) else copies[0])
        self._writer.keep_graph(generation, recorded.to_yaml())

    def took_over(self, scheduler: Scheduler, generation: int, kept: set[str]) -> None:
        at, outside = self._at() if generation else {}, {}
        for name, node in scheduler.nodes.items():
            if is_outside(node.planned):
                given = node.planned.format
                outside[name] = {
                    "stream": self._writer.stream(name) if given else None,
                    "rate": node.rate,
                    "channels": given.channels if given else 0,
                    "names": given.names if given else (),
                    "latency": node.stage.latency,
                }
                node.taps.append(functools.partial(self._keep_block, node))
        self._checksums.watch(scheduler)
        self._scheduler = scheduler
        self._writer.event({"event": "graph", "at": at, "number": generation, "kept": sorted(kept), "outside": outside})

    def _keep_block(self, node: Node, block: Array) -> None:
        self._writer.block(node.name, block, node.stage.gaps)

    def _at(self) -> dict[str, int]:
        return positions(self._scheduler) if self._scheduler else {}

    def swap(self, name: str, generation: int, job: int, position: int, error: str | None) -> None:
        which = {"node": name, "graph": generation, "job": job}
        self._writer.event({"event": "swap", **which, "frame": position, "error": error})

    def command(self, name: str, action: str, values: tuple[Any, ...]) -> None:
        self._writer.event({"event": "command", "at": self._at(), "node": name, "action": action, "values": values})

    def mark_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _MARK_EVERY_S
            self._writer.event({"event": "mark", "at": self._at(), "crc32": dict(self._checksums)})
            self._writer.flush()

    def stop(self) -> None:
        self._writer.event({"event": "stop", "at": self._at()})

    def close(self, finished: bool) -> None:
        if finished:
            self._writer.event({"event": "end", "crc32": dict(self._checksums)})
        self._writer.close(keep=self._scheduler is not None)
