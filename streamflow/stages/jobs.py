"""Refresh jobs: offline work that a stage starts at one frame and takes up at a later one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from streamflow.storable import storable


@storable("job")
@dataclass
class Job:
    """A stage keeps this in its state until `Jobs.ready` says that `result` or `error` can be used."""

    started: int
    due: int
    result: Any = None
    error: str | None = None
    """Why the job failed. The stage then carries on with what it has."""


def attempt(function: Callable[..., Any], *arguments: Any) -> tuple[Any, str | None]:
    """The result and None, or None and the reason: a failed job must never end the stream."""
    try:
        return function(*arguments), None
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"


class Jobs:
    """One stage's jobs in a replay: each runs at once and is ready on its due frame, so runs repeat exactly.

    Live runs use a subclass that works in another process, where a job may be ready later than it was due.
    """

    def submit(self, started: int, due: int, function: Callable[..., Any], *arguments: Any) -> Job:
        """Start `function(*arguments)`: a module-level function of values that nobody changes afterwards."""
        return Job(started, due, *attempt(function, *arguments))

    def ready(self, job: Job, position: int) -> bool:
        """Whether to take the job up at this frame. Ask only at frames that do not depend on the block size."""
        return position >= job.due

    def run_now(self, function: Callable[..., Any], *arguments: Any) -> Job:
        """Work that is waited for, before the stream starts or after it ends."""
        return Job(0, 0, *attempt(function, *arguments))
