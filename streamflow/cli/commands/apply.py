"""`streamflow apply`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamflow.cli.arguments import ModelFile, SignalIn, SignalOut, both_audio
from streamflow.cli.running import streaming

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph


@streaming
def command(
    model: ModelFile,
    source: SignalIn,
    out: SignalOut,
    inputs: Annotated[
        str | None, typer.Option(metavar="A,B", help="A table's columns; by default the model's input names.")
    ] = None,
) -> "Graph":
    """Run a signal through a model. As many frames come out as go in."""
    if both_audio(source, out, inputs):
        from streamflow.graphs.audio import filter_graph

        return filter_graph("model_filter", model, Path(source), Path(out))
    from streamflow.graphs import sensors

    return sensors.apply_graph(model, source, inputs, out)
