"""Says which stage was at work while a device had to wait."""

import time
import warnings
from collections import Counter
from typing import NamedTuple

from streamflow.errors import StreamflowWarning
from streamflow.runtime.node import Node
from streamflow.runtime.scheduler import Scheduler

_REPEAT_S = 10.0
_SHORTEST_BACKLOG_S = 0.1


class _Moment(NamedTuple):
    clock: float
    seconds: list[float]
    """In each node so far, waiting included."""
    waited: list[float]
    lapses: list[int]


class Blame:
    """The graph is on time as long as it waits for a device. What ran since it last did has made it late."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._told: dict[str, float] = {}

    def watch(self, scheduler: Scheduler) -> None:
        self._nodes = list(scheduler.nodes.values())
        self._on_time = self._last = self._now()

    def _now(self) -> _Moment:
        nodes = self._nodes
        waited, lapses = [node.stage.waited_s for node in nodes], [node.stage.lapses for node in nodes]
        return _Moment(time.perf_counter(), [node.seconds for node in nodes], waited, lapses)

    def look(self) -> None:
        now, last = self._now(), self._last
        if now.lapses != last.lapses:
            self._accuse(next(node for k, node in enumerate(self._nodes) if now.lapses[k] != last.lapses[k]), now)
            self._on_time = now
        elif now.waited != last.waited:
            self._on_time = last  # some of this block's stages ran after the wait
        self._last = now

    def _accuse(self, device: Node, now: _Moment) -> None:
        then = self._on_time
        span, spent = now.clock - then.clock, {}
        if device.is_source and span < _SHORTEST_BACKLOG_S:
            return  # the graph is on time: the input shed what an earlier stall, or its faster clock, left over
        for k, node in enumerate(self._nodes):  # waiting for another device makes this one late too
            spent[node.name] = now.seconds[k] - then.seconds[k] - (node is device) * (now.waited[k] - then.waited[k])
        name = max(spent, key=spent.__getitem__) if sum(spent.values()) > span / 2 else ""
        self.counts[name] += 1
        if now.clock - self._told.get(name, -_REPEAT_S) < _REPEAT_S:
            return
        self._told[name] = now.clock
        cause = "no stage was slow, so the machine is busy with other work"
        if name:
            cause = f"'{name}' took {1000 * spent[name]:.0f} ms of the last {1000 * span:.0f} ms"
        message = f"at {device.position / (device.rate or 1):.1f} s the graph fell behind '{device.name}': {cause}"
        warnings.warn(f"{message}. A longer buffer rides out longer stalls.", StreamflowWarning, stacklevel=1)
