"""Ending a run because the user asks: the sound stops now, and not when the buffer has been played."""

from collections.abc import Callable

from streamflow.runtime.node import Node
from streamflow.runtime.run import Run, follow_nodes
from streamflow.stages.sources_and_sinks.devices.stage import DeviceStage


def interrupter(run: Run) -> Callable[[], None]:
    """A function that stops the run and has its devices fade out at once. Safe to call from a signal handler."""
    running: list[Node] = []

    def follow(nodes: dict[str, Node]) -> None:
        running[:] = nodes.values()

    def interrupt() -> None:
        for node in running:
            if isinstance(node.stage, DeviceStage):
                node.stage.is_interrupted = True
        run.stop()

    follow_nodes(run, follow)
    return interrupt
