"""`streamflow predict`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.help import NO_AUDIO_DEVICE, Layout
from streamflow.cli.options.table_flags import reads_table
from streamflow.cli.running.streaming import streaming

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph

HELP = Layout(
    {
        "What to predict": ("--outputs", "--inputs", "--horizon", "--interval", "--alarm"),
        "What to write": ("--out", "--model"),
        "Learning": ("--order", "--memory-rows"),
    },
    ignored=NO_AUDIO_DEVICE,
)


@streaming
@reads_table
def command(
    source: Annotated[str, typer.Argument(metavar="TABLE", help="A table, - or mqtt://host:port/topic.")],
    out: Annotated[str, typer.Option("--out", "-o", metavar="OUT", help="A CSV file, - or a topic.")] = "-",
    outputs: Annotated[
        str | None, typer.Option(metavar="C,D", help="The columns to predict.  [default: all that hold numbers]")
    ] = None,
    inputs: Annotated[str | None, typer.Option(metavar="A,B", help="Known columns that drive them.")] = None,
    horizon: Annotated[
        str | None,
        typer.Option(
            metavar="ROWS|TIME", help="Predict this far ahead: rows, or a time such as 6h or 1d.  [default: 1]"
        ),
    ] = None,
    interval: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="Add the bounds within which this share of the values lie, such as 0.9."),
    ] = None,
    alarm: Annotated[
        float | None,
        typer.Option(metavar="SCORE", help="Raise an alarm over this score, and add a column for it.  [default: 6]"),
    ] = None,
    order: Annotated[
        int | None, typer.Option(metavar="N", help="The most states for each column.  [default: up to 16]")
    ] = None,
    memory_rows: Annotated[
        float | None, typer.Option(metavar="ROWS", help="The time constant of forgetting.  [default: 2000]")
    ] = None,
    model: Annotated[Path | None, typer.Option("--model", metavar="MODEL", help="Save the last model here.")] = None,
    *,
    reading: dict[str, Any],
) -> "Graph":
    """Predict each row before it is seen, and raise an alarm when it is a surprise.

    For a column c it writes c, c_predicted, c_innovation (the difference) and c_score (that in standard deviations).
    With --horizon, c_predicted is what was forecast that long before the row, and c_ahead is the forecast for that long
    after it.
    Cycles, such as a day and a week, and counters are found by themselves.
    """
    from streamflow.graphs.sensors import predict_graph

    rows_or_time = int(horizon) if horizon and re.fullmatch(r"\s*[+-]?\d{1,30}\s*", horizon) else horizon
    keys = {"horizon": rows_or_time, "interval": interval, "order": order, "memory_rows": memory_rows}
    alarms = {} if alarm is None else {"alarm_score": alarm, "alarm_column": True}
    return predict_graph(source, inputs, outputs, out, model, keys | alarms, reading)
