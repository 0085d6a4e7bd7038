"""What takes the place of sources, devices and the worker in a replay."""

import itertools
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pydantic import ConfigDict, Field

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.state.recording import StreamReader
from streamflow.runtime.live.wire import as_if_sent
from streamflow.stages.contract import MAX_CHANNELS, MAX_RATE, Format, Params, Signal, Stage
from streamflow.stages.jobs import Job, Jobs, attempt

_CUT_SHORT = "its recorded samples end before the events do: the recording is damaged"


class StandInParams(Params):
    model_config = ConfigDict(arbitrary_types_allowed=True)

    in_: Signal | None = Field(None, alias="in")
    rate: float = Field(gt=0, le=MAX_RATE)
    channels: int = Field(ge=0, le=MAX_CHANNELS)
    names: tuple[str, ...]
    latency: int = Field(ge=0, le=1 << 24)
    stream: StreamReader | None
    allowance: Callable[[], int | None]
    """How many more frames a source gives before the next event; None if it ends before that."""
    played: Callable[[Array, float], None]
    """Takes what a device is given, and its rate."""


class StandIn(Stage[StandInParams]):
    """Gives what a source or a device gave."""

    Params = StandInParams
    is_live = True

    def plan(self, inputs: list[Format]) -> Format | None:
        params = self.params
        self.latency = params.latency
        return Format(params.rate, params.channels, names=params.names) if params.stream else None

    def _take(self, frames: int) -> tuple[Array, list[tuple[int, int]]]:
        stream, channels = self.params.stream, self.params.channels
        return stream.take(frames, channels) if stream else (np.zeros((0, channels)), [])

    def read(self, frames: int) -> Array | None:
        allowed = self.params.allowance()
        if allowed is not None and allowed <= 0:
            return np.zeros((0, self.params.channels))
        block, self.gaps = self._take(min(frames, allowed or frames))
        if allowed and not len(block):
            raise InputError(_CUT_SHORT)
        return block if len(block) else None

    def _recorded(self, frames: int) -> Array:
        """That many frames, or all that are left."""
        parts, done = [np.zeros((0, self.params.channels))], 0
        while done < frames:
            block, gaps = self._take(frames - done)
            if not len(block):
                break
            parts.append(block)
            self.gaps += [(done + start, done + stop) for start, stop in gaps]
            done += len(block)
        return np.concatenate(parts)

    def process(self, *blocks: Array) -> Array | None:
        self.params.played(blocks[0], self.params.rate)
        if self.params.stream is None:
            return None
        block = self._recorded(len(blocks[0]))
        if missing := len(blocks[0]) - len(block):  # the graph is flushed where a killed run's recording ends
            self.gaps.append((len(block), len(block) + missing))
        return np.pad(block, ((0, missing), (0, 0))) if missing else block

    def flush(self) -> Array | None:
        return self._recorded(self.latency) if self.params.in_ and self.params.stream else None


class ReplayedJobs(Jobs):
    """Each job is ready where it was in the live run. `swaps` gives that frame, and its error, by its number."""

    def __init__(self, swaps: Mapping[int, tuple[int, str | None]]) -> None:
        self._swaps, self._numbers = swaps, itertools.count()
        self._waiting: dict[int, tuple[int | None, str | None, Any]] = {}

    def submit(self, started: int, due: int, function: Callable[..., Any], *arguments: Any) -> Job:
        job, (frame, error) = Job(started, due), self._swaps.get(next(self._numbers), (None, None))
        work = as_if_sent((function, *arguments)) if frame is not None and error is None else None
        self._waiting[id(job)] = frame, error, work
        weakref.finalize(job, self._waiting.pop, id(job), None)
        return job

    def ready(self, job: Job, position: int) -> bool:
        if id(job) in self._waiting:
            frame, error, work = self._waiting[id(job)]
            if frame is None or position < frame:
                return False
            del self._waiting[id(job)]
            job.result, job.error = as_if_sent(attempt(*work)) if work else (None, error)
        return True
