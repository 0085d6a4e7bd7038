"""`streamflow check`."""

from streamflow.cli.running.graph_file import GraphFile, Settings, load_graph
from streamflow.cli.show import printable


def command(graph: GraphFile, settings: Settings = None) -> None:
    """List every error in a graph, with file, line and a suggestion. Nothing is run."""
    loaded = load_graph(graph, settings)
    loaded.check()
    print(f"{printable(graph)}: {len(loaded.description.nodes)} node(s), no errors")
