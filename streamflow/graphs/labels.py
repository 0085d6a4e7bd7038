"""Names for a graph's keys in error messages."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph


def label(graph: "Graph", flags: dict[str, str]) -> None:
    """Have errors name the argument that the user typed instead of the `node.key` that it became."""
    for key, flag in flags.items():
        graph.description.labels["nodes", *key.split(".")] = flag
