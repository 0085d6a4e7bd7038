"""One run of a graph, from preparing its stages to closing them."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from streamflow.arrays import Array
from streamflow.errors import InputError, RunError, StreamflowError, suggest
from streamflow.io.timing.timestamps import TIMESTAMPS
from streamflow.runtime.checkpoints import Checkpoints
from streamflow.runtime.commands import checked_command
from streamflow.runtime.compilers import compiling_in_parallel, subjects_of
from streamflow.runtime.description import Described
from streamflow.runtime.lifecycle import Lifecycle
from streamflow.runtime.node import Node
from streamflow.runtime.plan import Plan
from streamflow.runtime.scheduler import Scheduler
from streamflow.runtime.supervisor import Supervisor
from streamflow.stages.sources_and_sinks.array_in import ArrayIn
from streamflow.stages.sources_and_sinks.array_out import ArrayOut

if TYPE_CHECKING:
    from streamflow.lti import ChannelModel


@dataclass(frozen=True)
class Result:
    """What a finished run leaves, besides its files."""

    summary: dict[str, Any]
    """Length, speed, and each node's counters under "nodes", as JSON values."""
    outputs: dict[str, Array]
    """What each `array_out` node received and `push` has not returned."""
    models: "dict[str, ChannelModel]"
    """The last model of each node that published one."""


class Run:
    """A prepared graph; `Graph.start` makes one. Call `complete`, or `push` blocks and then `finish`.

    Leaving the `with` block finishes the run. After an exception it is abandoned, and existing files stay as they were.
    """

    def __init__(self, plan: Plan, supervisor: Supervisor) -> None:
        self._supervisor, self._life = supervisor, Lifecycle(plan, supervisor)
        self._open = contextlib.ExitStack()
        self._keep = self._closed = False
        self._result: Result | None = None
        self._last_summary: dict[str, Any] | None = None
        self._observers: list[Callable[[Run], None]] = []
        self._followers: list[Callable[[dict[str, Node]], None]] = []
        path = plan.settings.checkpoint
        self._checkpoints = Checkpoints(path, plan, self._scheduler) if path else None
        with self._guard():
            if self._checkpoints:
                self._open.enter_context(self._checkpoints.held())
            self._open.enter_context(compiling_in_parallel(subjects_of(plan)))
            self._open.callback(lambda: supervisor.close(self._keep))
            self._open.callback(lambda: self._life.close(self._keep))
            supervisor.open(plan)
            self._life.prepare()
            if self._checkpoints:
                self._checkpoints.resume()
            # Last, once every BLAS is loaded. One thread makes sums repeat exactly, and is faster at these sizes.
            self._open.enter_context(threadpool_limits(1))
            self._life.start()
            if self._checkpoints:
                self._checkpoints.catch_up()
                self._scheduler.before_end = self._checkpoints.save_before_end
        self._began, self._seconds_before = time.perf_counter(), self._seconds()

    @property
    def _scheduler(self) -> Scheduler:
        """A reload replaces it."""
        return self._life.scheduler

    @property
    def _nodes(self) -> dict[str, Node]:
        return self._scheduler.nodes

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None and not self._closed:
            self.finish()
        self._close()

    def _close(self) -> None:
        self._closed = True
        self._open.close()

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        """Abandon the run on any error, and say which node it came from."""
        if self._closed:
            raise InputError("this run is over: start another")
        try:
            yield
        except BaseException as error:
            node = self._scheduler.current
            with contextlib.suppress(Exception):
                self._close()
            if node is None or isinstance(error, BrokenPipeError):
                raise
            if isinstance(error, StreamflowError | OSError | MemoryError):
                kind = InputError if isinstance(error, InputError) else RunError
                raise kind(f"{node.name}: {error or 'out of memory'}") from error
            error.add_note(f"in node '{node.name}'")
            raise

    def observe(self, observer: "Callable[[Run], None]") -> None:
        """Have `complete` call `observer(run)` between blocks."""
        self._observers.append(observer)

    def stop(self) -> None:
        """Make `complete` finish early, as if the sources had ended. Safe from a signal handler or another thread."""
        self._life.stopped = True

    def reload(self, graph: Described) -> list[str]:
        """Go on with another `Graph` from the next block. Unchanged nodes keep their state; returns the others.

        New stages are prepared in this call, so make it from another thread if a device is running. If it raises, the
        old graph goes on.
        """
        return self._life.reload(graph.description)

    def command(self, node: str, action: str, *values: bool | float) -> None:
        """Have a node do something before the next block, in a way that a recording keeps. Safe from another thread.

        A gain knows `mute` and `set_gain_db`, an inverse `bypass`, an identifier `freeze` and `refresh_now`.
        """
        stage, method = checked_command(self._life.plan, node, action, values)

        def give() -> None:
            if node in self._nodes and self._nodes[node].stage is stage:  # else a reload has come between
                method(*values)
                self._supervisor.commanded(node, action, values)

        self._life.requests.append(give)

    def _between_blocks(self) -> None:
        self._supervisor.between_blocks()
        while self._life.requests:
            before = self._scheduler
            self._life.requests.popleft()()
            for follower in self._followers if self._scheduler is not before else ():
                follower(self._nodes)

    def push(self, blocks: Mapping[str, ArrayLike]) -> dict[str, Array]:
        """Feed `array_in` nodes, and return what has reached the `array_out` nodes. Blocks may be empty."""
        with self._guard():
            self._between_blocks()
        self._feed(blocks)
        fed = [node for node in self._scheduler.sources if isinstance(node.stage, ArrayIn)]
        with self._guard():
            before = None
            while before != (before := [node.position for node in fed]):
                self._scheduler.read_sources()
                self._scheduler.drain()
            if self._checkpoints:
                self._checkpoints.save_if_due()
        return self._collect()

    def complete(self, inputs: Mapping[str, ArrayLike] | None = None) -> Result:
        """Run until the sources end or `stop` is called, then finish."""
        if not isinstance(inputs, Mapping | None):
            raise InputError("give the signals by the names of their array_in nodes, as in {'x': array}")
        self._feed(inputs or {})
        for node in self._scheduler.sources:
            if isinstance(node.stage, ArrayIn):
                node.stage.ended = True
        with self._guard():
            self._between_blocks()
            while not self._life.stopped and not all(node.finished for node in self._scheduler.sources):
                self._scheduler.read_sources()
                self._scheduler.drain()
                if self._checkpoints:
                    self._checkpoints.save_if_due()
                for observer in self._observers:
                    observer(self)
                self._between_blocks()
        return self.finish()

    def finish(self) -> Result:
        """End the sources where they are, flush every stage and close the outputs."""
        if self._result is None:
            with self._guard():
                if self._checkpoints and not all(node.finished for node in self._scheduler.sources):
                    self._checkpoints.save_last()
                self._supervisor.finishing()
                for node in self._scheduler.sources:
                    self._scheduler.current = node
                    if not node.finished:
                        node.finish()
                self._scheduler.drain()
                models = {name: node.model for name, node in self._nodes.items() if node.model is not None}
                result = Result(self.summary(), self._collect(), models)
                self._keep, self._last_summary = True, result.summary
                self._close()
                if self._checkpoints:
                    self._checkpoints.tidy()
            if failure := self._life.failure or next(filter(None, (n.failure for n in self._nodes.values())), None):
                raise failure
            self._result = result
        return self._result

    def progress(self) -> tuple[int, int | None]:
        """Frames read from the sources, and how many they expect in all (None if one does not know)."""
        sources = self._scheduler.sources
        sources = [node for node in sources if not node.stage.endless] or sources
        lengths = [node.planned.format.frames for node in sources if node.planned.format]
        return sum(node.position for node in sources), None if None in lengths else sum(filter(None, lengths))

    def _seconds(self) -> float:
        return max((node.position / (node.rate or 1) for node in self._scheduler.sources), default=0.0)

    def summary(self) -> dict[str, Any]:
        """The figures so far, as JSON values."""
        elapsed, sources = time.perf_counter() - self._began, self._scheduler.sources
        seconds = self._seconds()
        formats = [node.planned.format for node in self._nodes.values() if node.planned.format]
        summary = {
            "frames": max((node.position for node in sources), default=0),
            "seconds": seconds,
            "elapsed_s": elapsed,
            "speed": (seconds - self._seconds_before) / elapsed,
            "latency_ms": max((1000 * given.latency / given.rate for given in formats), default=0.0),
            "stopped": self._life.stopped,
            "checkpoint": self._checkpoints and self._checkpoints.summary(),
            "nodes": {
                name: {**node.stage.summary(), "busy_s": node.seconds - node.stage.waited_s}
                for name, node in self._nodes.items()
            },
        }
        self._supervisor.amend(summary)
        return summary

    def get_state(self) -> dict[str, Any]:
        """A copy of the whole graph's running state, as JSON values and arrays. Take it between blocks."""
        return {name: node.get_state() for name, node in self._nodes.items()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Continue from `get_state` of a run of the same graph."""
        if state.keys() != self._nodes.keys():
            raise InputError(f"the state is for the nodes {', '.join(state)}, not {', '.join(self._nodes)}")
        with self._guard():
            for name, node in self._nodes.items():
                self._scheduler.current = node
                node.set_state(state[name])

    def _feed(self, blocks: Mapping[str, ArrayLike]) -> None:
        stages = {name: node.stage for name, node in self._nodes.items() if isinstance(node.stage, ArrayIn)}
        for name in blocks.keys() - stages.keys():
            raise InputError(f"the graph has no array_in node '{name}'. {suggest(name, stages)}")
        checked = {name: stages[name].as_block(name, np.asarray(block)) for name, block in blocks.items()}
        for name, block in checked.items():
            stages[name].feed(block)

    def _collect(self) -> dict[str, Array]:
        return {name: node.stage.take() for name, node in self._nodes.items() if isinstance(node.stage, ArrayOut)}


def follow_nodes(run: Run, follower: Callable[[dict[str, Node]], None]) -> None:
    """Show `follower` the running nodes: now, and before the first block of each reloaded graph."""
    run._followers.append(follower)
    follower(run._nodes)


def last_summary(run: Run) -> dict[str, Any] | None:
    """Of a run that kept its files, as one does that fails because its device has gone."""
    return run._last_summary


def waits_for_rows(node: Node) -> bool:
    """Whether it is a source whose rows come as they happen, from a broker or a pipe."""
    stamps = node.is_source and node.planned.format and node.planned.format.extras.get(TIMESTAMPS)
    return bool(stamps and stamps.live)


def reads_live_rows(run: Run) -> bool:
    return any(map(waits_for_rows, run._nodes.values()))


def is_live(run: Run) -> bool:
    """Whether the outside world sets its pace."""
    return any(node.stage.is_live or waits_for_rows(node) for node in run._nodes.values())
