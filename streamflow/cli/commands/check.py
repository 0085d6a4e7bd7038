"""`streamflow check`."""

from streamflow.cli.running.graph_file import GraphFile, Settings, load_graph
from streamflow.cli.show import printable
from streamflow.views.figures import counted


def command(graph: GraphFile, settings: Settings = None) -> None:
    """List every error in a graph, with file, line and a suggestion.

    Nothing is run.
    """
    loaded = load_graph(graph, settings)
    loaded.check()
    print(f"{printable(graph)}: {counted(len(loaded.description.nodes), 'node')}, no errors")
