"""Says which stage was at work while a device had to wait."""

import time
import warnings
from collections import Counter

from streamflow.errors import StreamflowWarning
from streamflow.runtime.scheduler import Scheduler

_REPEAT_S = 10.0


class Blame:
    """The graph is on time as long as it waits for a device. What ran since it last did has made it late."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._told: dict[str, float] = {}

    def watch(self, scheduler: Scheduler) -> None:
        self._nodes = list(scheduler.nodes.values())
        self._devices = [node for node in self._nodes if node.stage.is_live]
        self._waited = sum(node.stage.waited_s for node in self._devices)
        self._lapses = [node.stage.lapses for node in self._devices]
        self._on_time = self._last = self._spent()

    def _spent(self) -> tuple[float, list[float]]:
        return time.perf_counter(), [node.seconds - node.stage.waited_s for node in self._nodes]

    def look(self) -> None:
        now, lapses = self._spent(), [node.stage.lapses for node in self._devices]
        waited = sum([node.stage.waited_s for node in self._devices])
        if lapses != self._lapses:
            device = next(
                node for node, new, old in zip(self._devices, lapses, self._lapses, strict=True) if new != old
            )
            self._accuse(device.name, device.position / (device.rate or 1), now)
            self._lapses, self._on_time = lapses, now
        elif waited > self._waited:
            self._on_time = self._last  # some of this block's stages ran after the wait
        self._waited, self._last = waited, now

    def _accuse(self, device: str, seconds: float, now: tuple[float, list[float]]) -> None:
        span = now[0] - self._on_time[0]
        spent = {node.name: new - old for node, new, old in zip(self._nodes, now[1], self._on_time[1], strict=True)}
        name = max(spent, key=spent.__getitem__) if sum(spent.values()) > span / 2 else ""
        self.counts[name] += 1
        if now[0] - self._told.get(name, -_REPEAT_S) >= _REPEAT_S:
            self._told[name] = now[0]
            cause = "no stage was slow, so the machine is busy with other work"
            if name:
                cause = f"'{name}' took {1000 * spent[name]:.0f} ms of the last {1000 * span:.0f} ms"
            message = f"at {seconds:.1f} s the graph fell behind '{device}': {cause}"
            warnings.warn(f"{message}. A longer buffer_ms rides out longer stalls.", StreamflowWarning, stacklevel=1)
