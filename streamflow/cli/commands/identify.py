"""`streamflow identify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.help import NO_AUDIO_DEVICE, Layout
from streamflow.cli.options.arguments import HumHz
from streamflow.cli.options.table_flags import reads_table, refuse_table_flags
from streamflow.cli.running.streaming import streaming
from streamflow.errors import InputError

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph

HELP = Layout(
    {
        "What to write": ("--out", "--residual", "--trajectory"),
        "Learning": ("--order", "--memory-s"),
        "From audio": ("--separate", "--hum-hz"),
        "From a table": ("--inputs", "--outputs"),
    },
    ignored=NO_AUDIO_DEVICE,
)


@streaming
@reads_table
def command(
    source: Annotated[
        str, typer.Argument(metavar="INPUT", help="The audio that was played; or a table, - or mqtt://host:port/topic.")
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="MODEL", help="The model file to write.")],
    recorded: Annotated[Path | None, typer.Argument(metavar="[OUTPUT]", help="The audio that came back.")] = None,
    inputs: Annotated[str | None, typer.Option(metavar="A,B", help="A table's input columns.")] = None,
    outputs: Annotated[str | None, typer.Option(metavar="C,D", help="A table's output columns.")] = None,
    order: Annotated[
        int | None, typer.Option(metavar="N", help="Ask for a TIB model of at most this many states.")
    ] = None,
    residual: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write each sample's error before it was learned from.")
    ] = None,
    memory_s: Annotated[float | None, typer.Option(metavar="SECONDS", help="The time constant of forgetting.")] = None,
    trajectory: Annotated[
        bool, typer.Option("--trajectory", help="Save the model as it moved, not only where it ended.")
    ] = False,
    separate: Annotated[
        bool, typer.Option("--separate", help="Each audio channel reaches only its own output.")
    ] = False,
    hum_hz: HumHz = None,
    *,
    reading: dict[str, Any],
) -> "Graph":
    """Learn a model from what went in and what came out.

    Delay, structure and order are found by themselves.
    """
    from streamflow.io.audio.reader import is_audio

    if recorded is not None:
        from streamflow.graphs.audio import identify_graph

        refuse_table_flags(reading, source, "audio")
        if inputs or outputs:
            raise InputError(
                "--inputs and --outputs name the columns of one table; with two audio files leave them out"
            )
        learn = {"order": order, "memory_s": memory_s, "hum_hz": hum_hz, "coupling": "separate" if separate else None}
        return identify_graph(Path(source), recorded, out, Path(residual) if residual else None, learn, trajectory)
    if "://" not in source and is_audio(source):
        raise InputError(f"{source} is audio, so the recording of what came back must follow it as OUTPUT")
    if not inputs or not outputs or separate or hum_hz:
        raise InputError(
            "for a table, name its columns with --inputs and --outputs, and leave --separate and --hum-hz out"
        )
    from streamflow.graphs import sensors

    graph = sensors.identify_graph(
        source, inputs, outputs, out, order=order, residual=residual, memory_s=memory_s, reading=reading
    )
    if trajectory:
        graph.set("learn.interim", True)
        graph.set("save.trajectory", True)
    return graph
