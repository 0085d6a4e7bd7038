"""`streamflow predict`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamflow.cli.running import streaming

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph


@streaming
def command(
    source: Annotated[str, typer.Argument(metavar="TABLE", help="A table, - or mqtt://host:port/topic.")],
    out: Annotated[str, typer.Option("--out", "-o", metavar="OUT", help="A CSV file, - or a topic.")] = "-",
    outputs: Annotated[
        str | None, typer.Option(metavar="C,D", help="The columns to predict.  [default: all that hold numbers]")
    ] = None,
    inputs: Annotated[str | None, typer.Option(metavar="A,B", help="Known columns that drive them.")] = None,
    horizon: Annotated[int | None, typer.Option(help="Predict this many rows ahead.  [default: 1]")] = None,
    alarm: Annotated[
        float | None,
        typer.Option(metavar="SCORE", help="Raise an alarm over this score, and add a column for it.  [default: 6]"),
    ] = None,
    order: Annotated[int | None, typer.Option(help="The most states for each column.  [default: up to 16]")] = None,
    memory_rows: Annotated[float | None, typer.Option(help="The time constant of forgetting.  [default: 2000]")] = None,
    model: Annotated[Path | None, typer.Option("--model", metavar="MODEL", help="Save the last model here.")] = None,
) -> "Graph":
    """Predict each row before it is seen, and raise an alarm when it is a surprise.

    For a column c it writes c, c_predicted, c_innovation (the difference) and c_score (that in standard deviations).
    """
    from streamflow.graphs.sensors import predict_graph

    keys = {"horizon": horizon, "order": order, "memory_rows": memory_rows}
    alarms = {} if alarm is None else {"alarm_score": alarm, "alarm_column": True}
    return predict_graph(source, inputs, outputs, out, model, keys | alarms)
