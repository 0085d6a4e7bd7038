"""When a run stores its state, and how it takes it up again.

A checkpoint is taken between blocks, and last just before the sources end. It never holds the flush, so a restart
goes on with the stream as if nothing had ended, whether the run before was killed, stopped or finished.
"""

import contextlib
import gc
import importlib
import os
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import streamflow
from streamflow.errors import InputError, RunError
from streamflow.io.atomic import remove_leftovers, write_failure
from streamflow.io.state.checkpoint_file import read_checkpoint, write_checkpoint
from streamflow.runtime import identity
from streamflow.runtime.journalling import Journalling
from streamflow.runtime.node import FOREVER, Node
from streamflow.runtime.plan import Plan
from streamflow.runtime.scheduler import Scheduler

_LARGEST_SHARE = 0.1  # of the run's time, for checkpoints that no stage asks for
_LOCK_WAIT_S = 2.0
_EVERY_S_WITH_A_JOURNAL = 3600.0  # nothing is lost meanwhile, and a small computer's memory card should last


class Checkpoints:
    """The checkpoint of one run. Use `held`, `resume` once the stages are prepared, and `catch_up` once started."""

    def __init__(self, path: Path, plan: Plan, scheduler: Scheduler) -> None:
        self.path, self._plan, self._scheduler = path, plan, scheduler
        self._folder = path.absolute().parent
        self._journal = Journalling(path, scheduler)
        self._stored: dict[str, Any] | None = None
        self._saved_at: list[int] = []
        self._due = 0.0
        self.resumed_at: int | None = None
        self.written = 0

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs away from the file, and refuse it now if it is not this graph's."""
        with _locked(self.path):
            remove_leftovers(self.path)
            self._identity = {
                "graph": identity.graph_settings(self._plan, self._folder),
                "inputs": identity.input_heads(self._plan),
            }
            if self.path.exists():
                self._load()
            yield

    def _refusal(self, reason: object) -> InputError:
        return InputError(f"{reason}. To start from the beginning, delete it or name another checkpoint.")

    def _load(self) -> None:
        try:
            stored, tags = read_checkpoint(self.path)
        except InputError as error:
            raise self._refusal(error) from None
        if reason := identity.difference(self._plan, self._folder, stored):
            if {str(node.get("position")) for node in stored["state"].values()} == {"0"}:
                return  # left by a run that never got going, so nothing is lost with it
            raise self._refusal(f"cannot go on from {self.path}: {reason}")
        _import_classes(tags)
        self._stored = stored["state"]

    def resume(self) -> None:
        """Take up the stored state, if there is one."""
        scheduler = self._scheduler
        if self._stored is not None:
            try:
                for name, node in scheduler.nodes.items():
                    scheduler.current = node
                    _check_shape(self._stored[name], node)
                    node.set_state(self._stored[name])
                self.resumed_at = max((int(node.position) for node in scheduler.sources), default=0)
            except InputError:
                raise
            except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
                raise self._refusal(f"{self.path} is damaged ({error!r:.200})") from None
            self._stored = None
        self._journal.open(resumed=self.resumed_at is not None)

    def catch_up(self) -> None:
        """Replay the journal, if there is one. Then store the state, so that a bad path is found out at once."""
        self._journal.replay(resumed=self.resumed_at is not None)
        self.save()

    def _interval_s(self) -> float:
        """The first rows are stored soon in any case, since only then does the checkpoint bind the next run."""
        settings = self._plan.settings
        is_default = "checkpoint_every_s" not in settings.model_fields_set
        if is_default and self._journal.covers_every_source() and any(self._saved_at):
            return _EVERY_S_WITH_A_JOURNAL
        return settings.checkpoint_every_s

    def save(self) -> None:
        scheduler, began = self._scheduler, time.monotonic()
        blamed = scheduler.current
        with _without_garbage_collection():
            write_checkpoint(self.path, {**self._identity, "state": self._state()})
        for scheduler.current in scheduler.nodes.values():  # noqa: B020
            scheduler.current.stage.checkpointed()
        self._journal.checkpointed()
        scheduler.current, self._saved_at = blamed, self._positions()
        self.written += 1
        self._due = began + max(self._interval_s(), (time.monotonic() - began) / _LARGEST_SHARE)

    def _state(self) -> dict[str, Any]:
        scheduler, state = self._scheduler, {}
        for name, scheduler.current in scheduler.nodes.items():  # noqa: B020
            state[name] = scheduler.current.get_state()
        scheduler.current = None
        return state

    def save_if_due(self) -> None:
        running = [node for node in self._scheduler.sources if not node.finished]
        asked = any(node.stage.awaits_checkpoint() for node in self._scheduler.nodes.values() if not node.finished)
        if running and (asked or (time.monotonic() >= self._due and self._saved_at != self._positions())):
            self.save()

    def _positions(self) -> list[int]:
        return [node.position for node in self._scheduler.sources]

    def save_before_end(self) -> None:
        """Only before the first source ends, so that sources which end together can all go on."""
        sources = self._scheduler.sources
        if len(sources) == 1:
            self.save_last()
        elif not any(node.finished for node in sources):
            self.save()

    def save_last(self) -> None:
        self._journal.before_last_checkpoint()
        self.save()

    def tidy(self) -> None:
        """Once the outputs are in place, remove the partial ones of runs that were killed."""
        for node in self._plan.nodes.values():
            for path in identity.files(node, "writes"):
                remove_leftovers(path)
        self._journal.tidy()

    def summary(self) -> dict[str, Any]:
        return {"path": str(self.path), "resumed_at": self.resumed_at, "written": self.written}


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Copying a large state sets off full collections. They free nothing, and stop the thread that takes messages."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _check_shape(state: dict[str, Any], node: Node) -> None:
    """The part of a node's state that is the runtime's. A stage's own part is trusted to the file's checksum."""
    if type(state["position"]) is not int or not 0 <= state["position"] < FOREVER:
        raise ValueError("the position is not a count of frames")
    if any(type(flag) is not bool for flag in [state["finished"], *state["ended"]]):
        raise ValueError("a flag is neither true nor false")
    if type(state["inbox"]) is not list or not all(type(entry) is dict for entry in state["inbox"]):
        raise ValueError("the waiting models are not a list of pairs")
    if any(frames.shape[1:] != (queue.channels,) for frames, queue in zip(state["queues"], node.queues, strict=True)):
        raise ValueError("the waiting frames do not have the signal's channels")


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system lets go of the lock when its process ends, however that happens."""
    target = Path(os.path.realpath(path))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        file = target.with_name(f".{target.name[:200]}.lock").open("ab")
    except OSError as error:
        raise write_failure(path, error) from None
    with file:
        deadline = time.monotonic() + _LOCK_WAIT_S  # a process that was just killed may still be on its way out
        while not _try_lock(file.fileno()):
            if time.monotonic() > deadline:
                raise RunError(f"another run is using the checkpoint {path}")
            time.sleep(0.05)
        yield


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError | PermissionError)  # else this file system has no locks
    return True


def _import_classes(tags: set[str]) -> None:
    """Import our modules that define these stored classes: a job's result may be of one that nothing has loaded yet.

    They are found in the source, so that a checkpoint never names code to import, and a class may move.
    """
    package = Path(streamflow.__file__).parent
    for file in package.rglob("*.py"):
        if tags.intersection(re.findall(r'^@storable\(\s*"(\w+)"', file.read_text("utf-8"), re.MULTILINE)):
            importlib.import_module(".".join(file.relative_to(package.parent).with_suffix("").parts))
