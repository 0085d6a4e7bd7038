"""Runs a recording again, and checks every computed signal against the live run's."""

import contextlib
import functools
import re
from collections import defaultdict, deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.audio.writer import AudioWriter
from streamflow.io.state.recording import StreamReader, damaged, graph_file
from streamflow.runtime import registry, validation
from streamflow.runtime.description import Description
from streamflow.runtime.graph import Graph
from streamflow.runtime.live.recorder import Checksums, positions
from streamflow.runtime.plan import Plan
from streamflow.runtime.planner import plan_graph
from streamflow.runtime.replay.events import Command, End, Mark, NewGraph, Stop, Swap, Timed, load_events
from streamflow.runtime.replay.stand_ins import ReplayedJobs, StandIn
from streamflow.runtime.run import Run
from streamflow.runtime.scheduler import Scheduler
from streamflow.runtime.supervisor import Supervisor
from streamflow.stages.jobs import Jobs

_SENDING_TYPES = ("mqtt_out",)  # a replay tells nobody


class Replay(Supervisor):
    """Writes what each device was given, and the graph's own files, into the folder `out`."""

    def __init__(self, folder: Path, out: Path) -> None:
        self._folder, self._out, events = folder, out, load_events(folder)
        self._events: deque[Timed] = deque(event for event in events if not isinstance(event, Swap | End))
        self._end = next((event for event in events if isinstance(event, End)), None)
        while self._end is None and self._events and not isinstance(self._events[-1], Mark):
            self._events.pop()
        if not self._events or not isinstance(self._events[0], NewGraph):
            raise InputError(f"the recording {folder} ends before its first block")
        self._swaps: dict[tuple[str, int], dict[int, tuple[int, str | None]]] = defaultdict(dict)
        for swap in (event for event in events if isinstance(event, Swap)):
            self._swaps[swap.node, swap.graph][swap.job] = swap.frame, swap.error
        self._stream = functools.cache(lambda number: StreamReader(folder, number))
        self._writers: dict[tuple[str, float, int], AudioWriter] = {}
        self._played: list[str] = []
        self._names_before: set[str] = set()
        self._names: dict[object, Path] = {}
        self._checksums, self._difference = Checksums(), ""
        self._before: dict[str, int] | None = None

    def start(self) -> Run:
        self._run = Run(self.plan(self._graph(self._events.popleft()).description), self)
        return self._run

    def _graph(self, event: Any) -> Graph:
        graph, self._kept = Graph.load(graph_file(self._folder, event.number)), event.kept
        nodes = graph.description.document["nodes"] = graph.description.nodes
        graph.description.document.pop("checkpoint", None)
        for name, node in list(nodes.items()):
            if (outside := event.outside.get(name)) is not None:
                nodes[name] = outside.model_dump() | {
                    "type": StandIn,
                    "in": node.get("in"),
                    "stream": None if outside.stream is None else self._stream(outside.stream),
                    "allowance": functools.partial(self._allowance, name),
                    "played": functools.partial(self._play, name),
                }
            elif node.get("type") in _SENDING_TYPES:
                nodes[name] = {"type": "null_out", "in": node.get("in")}
            elif kind := validation.stage_class((), node, []):
                for key in registry.keys_by_role(kind.Params, "writes").keys() & node.keys():
                    wish = Path(str(node[key])).name
                    graph.set(f"{name}.{key}", self._output((name, key, wish), f"{name}.csv" if wish == "-" else wish))
        return graph

    def _output(self, purpose: object, wish: str) -> Path:
        """A path inside `out` that is used for nothing else."""
        if purpose not in self._names:
            path = self._out.absolute() / re.sub(r"[^\w.-]|^\.", "_", wish)[-100:]
            taken = path in self._names.values()
            self._names[purpose] = path.with_name(f"{len(self._names)}-{path.name}") if taken else path
        return self._names[purpose]

    def _play(self, name: str, block: Array, rate: float) -> None:
        key = name, rate, block.shape[1]
        if key not in self._writers:
            path = self._output(key, f"{name}.wav")
            self._writers[key] = AudioWriter(path, rate, block.shape[1])
            self._played.append(str(path))
        self._writers[key].write(block)

    def _allowance(self, name: str) -> int | None:
        position = self._events[0].at.get(name) if self._events and self._settled else 0
        return position and position - self._scheduler.nodes[name].position

    def plan(self, description: Description) -> Plan:
        plan = plan_graph(description)
        if any(node.stage.is_live and not isinstance(node.stage, StandIn) for node in plan.nodes.values()):
            raise damaged(self._folder, "its graph has a device that was not recorded")
        if not self._kept <= plan.nodes.keys() & self._names_before:
            raise damaged(self._folder, "a reload keeps a node that is not there")
        self._names_before = set(plan.nodes)
        return plan

    def kept(self, unchanged: Callable[[], set[str]]) -> set[str]:
        return set(self._kept)

    def jobs(self, name: str, generation: int) -> Jobs:
        return ReplayedJobs(self._swaps[name, generation])

    def took_over(self, scheduler: Scheduler, generation: int, kept: set[str]) -> None:
        self._scheduler = scheduler
        for node in scheduler.nodes.values():
            node.fails_alone = True
        self._checksums.watch(scheduler)

    def between_blocks(self) -> None:
        now, self._settled = positions(self._scheduler), True
        if self._events and now == self._before and now != self._events[0].at:
            raise damaged(self._folder, f"its sources never reach the frames {self._events[0].at}")
        self._before = now
        while self._events and self._events[0].at == now and self._settled:
            event, self._before = self._events.popleft(), None
            if isinstance(event, Mark):
                self._compare(event.crc32)
            elif isinstance(event, Command):
                self._run.command(event.node, event.action, *event.values)
            elif isinstance(event, Stop):
                self._events.clear()
            else:
                self._run.reload(self._graph(event))
                self._settled = False  # the next event counts the sources of the new graph
        if not self._events:
            self._run.stop()

    def _compare(self, recorded: dict[str, int]) -> None:
        differing = [name for name in self._scheduler.nodes if recorded.get(name) != self._checksums.get(name)]
        if differing and not self._difference:
            seconds = max((node.position / (node.rate or 1) for node in self._scheduler.sources), default=0)
            self._difference = f"the signal of '{differing[0]}' differs from the live one by {seconds:.1f} s"

    def verdict(self) -> dict[str, Any]:
        """For a run that has finished."""
        reached = all(isinstance(event, Stop | Mark) and not event.at for event in self._events)
        if self._end is not None and reached:
            self._compare(self._end.crc32)
        return {
            "identical": not self._difference,
            "difference": self._difference or None,
            "whole": self._end is not None and reached,
            "played": self._played,
        }

    def close(self, finished: bool) -> None:
        with contextlib.ExitStack() as closing:
            for writer in self._writers.values():
                closing.callback(writer.close, finished)
