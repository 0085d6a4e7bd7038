"""What a run asks of, and tells to, whoever is in charge of its timing."""

from collections.abc import Callable
from typing import Any

from streamflow.runtime.description import Description
from streamflow.runtime.plan import Plan
from streamflow.runtime.planner import plan_graph
from streamflow.runtime.scheduler import Scheduler
from streamflow.stages.jobs import Jobs


class Supervisor:
    """For a run that no device paces: jobs run at once, and nothing is watched. Live runs and replays override it.

    A `generation` counts the graphs of one run, from 0.
    """

    def open(self, plan: Plan) -> None:
        """Before any stage is prepared. `close` follows even if this fails."""

    def plan(self, description: Description) -> Plan:
        """The plan for a reloaded graph."""
        return plan_graph(description)

    def kept(self, unchanged: Callable[[], set[str]]) -> set[str]:
        """The nodes that go on through a reload."""
        return unchanged()

    def jobs(self, name: str, generation: int) -> Jobs:
        return Jobs()

    def sources_prepared(self, plan: Plan) -> None:
        """The devices and the sources of the first graph are prepared. The rest, which may have to compile, follow."""

    def prepared(self, plan: Plan, generation: int) -> None:
        """The stages are prepared but not started. On a reload this is called beside the stream, and may refuse."""

    def took_over(self, scheduler: Scheduler, generation: int, kept: set[str]) -> None:
        """These nodes run from the next block on."""

    def commanded(self, name: str, action: str, values: tuple[Any, ...]) -> None:
        """A command was given to a node between blocks."""

    def between_blocks(self) -> None:
        """Also called before the first block and after the last."""

    def finishing(self) -> None:
        """The sources are about to be ended where they are."""

    def amend(self, summary: dict[str, Any]) -> None:
        """Add figures to the run's summary."""

    def closing(self) -> None:
        """Before the stages are closed, also after a failure."""

    def close(self, finished: bool) -> None:
        """After the stages are closed."""
