"""`streamflow apply`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.help import NO_AUDIO_DEVICE, Layout
from streamflow.cli.options.arguments import ModelFile, SignalIn, SignalOut, both_audio
from streamflow.cli.options.table_flags import reads_table, refuse_table_flags
from streamflow.cli.running.streaming import streaming

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph

HELP = Layout(
    {
        "Signals": ("--out", "--inputs"),
    },
    ignored=NO_AUDIO_DEVICE,
)


@streaming
@reads_table
def command(
    model: ModelFile,
    source: SignalIn,
    out: SignalOut,
    inputs: Annotated[
        str | None, typer.Option(metavar="A,B", help="A table's columns; by default the model's input names.")
    ] = None,
    *,
    reading: dict[str, Any],
) -> "Graph":
    """Run a signal through a model.

    The output is as long as the input.
    """
    if both_audio(source, out, inputs):
        from streamflow.graphs.audio import filter_graph

        refuse_table_flags(reading, source, "audio")
        return filter_graph("model_filter", model, Path(source), Path(out))
    from streamflow.graphs import sensors

    return sensors.apply_graph(model, source, inputs, out, reading)
