"""`streamflow run`."""

from typing import TYPE_CHECKING, Annotated

import typer

from streamflow.cli.help import Layout
from streamflow.cli.running.graph_file import GraphFile, Settings, load_graph
from streamflow.cli.running.reloading import Reloader
from streamflow.cli.running.streaming import RunOptions, run_graph, streaming
from streamflow.errors import InputError

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph

_EACH = "Run a copy of the graph for each file that matches, or each topic; @FILE lists them. May be repeated."

HELP = Layout(
    {
        "Changing the graph": ("--set", "--watch"),
        "Many files or topics": ("--each", "--workers", "--cluster"),
    },
)


@streaming
def command(
    graph: GraphFile,
    more: Annotated[list[str] | None, typer.Argument(metavar="[ITEM]...", help="More items for --each.")] = None,
    settings: Settings = None,
    each: Annotated[list[str] | None, typer.Option(metavar="ITEMS", help=_EACH)] = None,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=1024, help="Processes for --each. By default one a core, or one a topic."),
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the copies on the Dask cluster with this scheduler.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Reload the graph when it is saved, as on SIGHUP.")] = False,
    *,
    options: RunOptions,
) -> "Graph | None":
    """Run a graph, or one copy of it for each of many files or topics."""
    if not each:
        if more:
            raise InputError(f"one graph runs at a time, and '{more[0]}' is one argument too many. Is --each missing?")
        if workers or cluster:
            raise InputError("--workers and --cluster share out the copies of --each, which is missing")
        reloader = Reloader(graph, lambda: load_graph(graph, settings), watch)
        run_graph(reloader.load(), options, reloader)
        return None
    if watch:
        raise InputError("--watch is for one run, and cannot be used with --each")
    if workers and cluster:
        raise InputError("--workers is for local processes: a cluster has its own")
    from streamflow.cli.running.each import run_each

    run_each(load_graph(graph, settings), [*each, *(more or ())], workers, cluster, options)
    return None
