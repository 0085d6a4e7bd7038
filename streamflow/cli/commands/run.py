"""`streamflow run`."""

from typing import TYPE_CHECKING

from streamflow.cli.graph_file import GraphFile, Settings, load_graph
from streamflow.cli.running import streaming

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph


@streaming
def command(graph: GraphFile, settings: Settings = None) -> "Graph":
    """Run a graph."""
    return load_graph(graph, settings)
