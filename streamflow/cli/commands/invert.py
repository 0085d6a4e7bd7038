"""`streamflow invert`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from streamflow.cli.help import NO_AUDIO_DEVICE, Layout
from streamflow.cli.options.arguments import ModelFile, SignalIn, SignalOut, both_audio
from streamflow.cli.options.table_flags import reads_table, refuse_table_flags
from streamflow.cli.running.streaming import streaming

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph

HELP = Layout(
    {
        "Signals": ("--out", "--outputs"),
        "The inverse": ("--lookahead-ms", "--snr-db", "--method"),
    },
    ignored=NO_AUDIO_DEVICE,
)


@streaming
@reads_table
def command(
    model: ModelFile,
    source: SignalIn,
    out: SignalOut,
    outputs: Annotated[
        str | None, typer.Option(metavar="C,D", help="A table's columns; by default the model's output names.")
    ] = None,
    lookahead_ms: Annotated[
        float | None, typer.Option(metavar="MS", help="How far ahead the inverse may look.  [default: as far as helps]")
    ] = None,
    snr_db: Annotated[
        float | None,
        typer.Option(metavar="DB", help="Regularise for this noise, not for the noise that the model measured."),
    ] = None,
    method: Annotated[
        Literal["exact", "stationary"] | None,
        typer.Option(help="Solve for the channel as it moves, or swap filters.  [default: exact for a trajectory]"),
    ] = None,
    *,
    reading: dict[str, Any],
) -> "Graph":
    """Recover what went into a channel from what came out.

    The result is aligned with the original in time and level.
    """
    inverse = {"purpose": "recover", "lookahead_ms": lookahead_ms, "snr_db": snr_db, "method": method}
    if both_audio(source, out, outputs):
        from streamflow.graphs.audio import filter_graph

        refuse_table_flags(reading, source, "audio")
        return filter_graph("inverse_filter", model, Path(source), Path(out), **inverse)
    from streamflow.graphs import sensors

    return sensors.invert_graph(model, source, outputs, out, inverse, reading)
