"""The stages of one run, from `prepare` to `close`, through any reloads."""

import contextlib
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from streamflow.errors import InputError, RunError, StreamflowError, StreamflowWarning
from streamflow.runtime import reload
from streamflow.runtime.description import Description
from streamflow.runtime.node import Node
from streamflow.runtime.plan import Plan
from streamflow.runtime.scheduler import Scheduler
from streamflow.runtime.supervisor import Supervisor
from streamflow.stages.contract import Context, Params, Stage


class Lifecycle:
    def __init__(self, plan: Plan, supervisor: Supervisor) -> None:
        self.plan, self.scheduler, self.supervisor = plan, Scheduler(plan), supervisor
        self.generation, self.stopped = 0, False
        self.failure: StreamflowError | None = None
        """Why a stage halted the run."""
        self.requests: deque[Callable[[], None]] = deque()
        """What other threads want done between blocks."""
        self._open: list[Stage[Any]] = []
        self._retiring: list[threading.Thread] = []
        self._lock = threading.Lock()
        self._closed = False

    def _halt(self, name: str, error: StreamflowError) -> None:
        self.stopped, self.failure = True, self.failure or type(error)(f"{name}: {error}")

    def _prepare(self, name: str, stage: Stage[Any], generation: int) -> None:
        settings, jobs = self.plan.settings, self.supervisor.jobs(name, generation)
        stopping, halt = lambda: self.stopped, lambda error: self._halt(name, error)
        stage.prepare(Context(name, settings.block_size, jobs, bool(settings.checkpoint), stopping, halt))

    def prepare(self) -> None:
        scheduler = self.scheduler
        self._stamps = reload.file_stamps(self.plan)
        # Devices first: a wrong name is then refused before any kernel is compiled.
        nodes = sorted(scheduler.nodes.values(), key=lambda node: not node.stage.is_live)
        self._prepare_each([node for node in nodes if node.stage.is_live or node.is_source])
        self.supervisor.sources_prepared(self.plan)
        self._prepare_each([node for node in nodes if not (node.stage.is_live or node.is_source)])
        self.supervisor.prepared(self.plan, 0)

    def _prepare_each(self, nodes: list[Node]) -> None:
        for node in nodes:
            self.scheduler.current = node
            self._prepare(node.name, node.stage, 0)
            self._open.append(node.stage)
            node.emit(None)
        self.scheduler.current = None

    def start(self) -> None:
        scheduler = self.scheduler
        self.supervisor.took_over(scheduler, 0, set())
        for node in scheduler.nodes.values():
            scheduler.current = node
            node.stage.start()
        scheduler.current = None

    def reload(self, description: Description) -> list[str]:
        """Prepare a new graph beside the stream, and ask for it to take over. Returns the nodes that start afresh."""
        with self._lock:
            if self._closed:
                raise InputError("this run is over: start another")
            old, plan, generation = self.plan, self.supervisor.plan(description), self.generation + 1
            reload.check_reloadable(old, plan)
            stamps = reload.file_stamps(plan)
            kept = self.supervisor.kept(lambda: reload.unchanged_nodes(old, plan, self._stamps, stamps))
            tuned = {name: plan.nodes[name].stage.params for name in kept}
            for name in kept:
                plan.nodes[name].stage = old.nodes[name].stage
            fresh = {name: node.stage for name, node in plan.nodes.items() if name not in kept}
            with contextlib.ExitStack() as undo:
                for name, stage in fresh.items():
                    with _blaming(name):
                        self._prepare(name, stage, generation)
                    undo.callback(stage.close, False)
                self.supervisor.prepared(plan, generation)
                for name, stage in fresh.items():
                    with _blaming(name):
                        stage.start()
                undo.pop_all()
            self._open.extend(fresh.values())
            self.plan, self._stamps, self.generation = plan, stamps, generation
            self.requests.append(lambda: self._take_over(plan, generation, tuned))
            return list(fresh)

    def _take_over(self, plan: Plan, generation: int, tuned: dict[str, Params]) -> None:
        old, kept = self.scheduler, set(tuned)
        self.scheduler = reload.rewired(old, plan, kept)
        self.supervisor.took_over(self.scheduler, generation, kept)
        for name, node in self.scheduler.nodes.items():
            if name in kept:
                node.stage.retune(tuned[name])
            node.emit(None)
        if leaving := [node for name, node in old.nodes.items() if name not in kept]:
            for node in leaving:
                self._open.remove(node.stage)
            thread = threading.Thread(target=_retire, args=(leaving,), name="streamflow-retire")
            self._retiring = [*filter(threading.Thread.is_alive, self._retiring), thread]
            thread.start()

    def wait_for_retired(self) -> None:
        for thread in self._retiring:
            thread.join()

    def close(self, keep: bool) -> None:
        with self._lock, contextlib.ExitStack() as closing:
            self._closed = self.stopped = True
            self.supervisor.closing()
            self.wait_for_retired()
            whole = {id(node.stage) for node in self.scheduler.nodes.values() if node.failure is None}
            for stage in self._open:
                closing.callback(stage.close, keep and id(stage) in whole)
            self._open = []


@contextlib.contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (StreamflowError, OSError) as error:
        raise (InputError if isinstance(error, InputError) else RunError)(f"{name}: {error}") from error


def _retire(nodes: Iterable[Node]) -> None:
    """Sinks complete their files. What a filter still holds is dropped, as its successor is running already."""
    for node in nodes:
        keep = False
        try:
            try:
                if node.planned.format is None and node.planned.publishes is None and not node.finished:
                    node.stage.flush()
                keep = node.failure is None
            finally:
                node.stage.close(keep)
        except (StreamflowError, OSError) as error:
            warnings.warn(f"{node.name}, which the reload removed: {error}", StreamflowWarning, stacklevel=1)
