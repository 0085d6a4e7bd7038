"""`streamflow watch`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.help import NO_AUDIO_DEVICE, Layout
from streamflow.cli.options.table_flags import reads_table
from streamflow.cli.running.streaming import RunOptions, streaming
from streamflow.errors import InputError

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph

_SOURCE = "A table, - or mqtt://host:port/topic, which may hold the wildcards + and #."
_EACH = "Watch each file that matches by itself, or each topic of SOURCE's broker. May be repeated."

HELP = Layout(
    {
        "What to watch": ("--outputs", "--inputs", "--each"),
        "When to raise an alarm": (
            "--above",
            "--below",
            "--ahead",
            "--false-alarm-every",
            "--warm-up",
            "--silent-after",
        ),
        "Where alarms go": ("--out", "--notices", "--home-assistant"),
    },
    ignored=NO_AUDIO_DEVICE,
)


def _span(text: str) -> Any:
    return typer.Option(metavar="ROWS|TIME", help=text)


@streaming
@reads_table
def command(
    source: Annotated[str | None, typer.Argument(metavar="SOURCE", help=_SOURCE)] = None,
    out: Annotated[
        list[str] | None,
        typer.Option(
            "--out", "-o", metavar="ALARMS", help="A CSV file or a topic; give it twice for both.  [default: -]"
        ),
    ] = None,
    outputs: Annotated[
        str | None, typer.Option(metavar="C,D", help="The columns to watch.  [default: all that hold numbers]")
    ] = None,
    inputs: Annotated[str | None, typer.Option(metavar="A,B", help="Known columns that drive them.")] = None,
    above: Annotated[float | None, typer.Option(metavar="X", help="Also raise an alarm over this limit.")] = None,
    below: Annotated[float | None, typer.Option(metavar="X", help="Also raise an alarm under this limit.")] = None,
    ahead: Annotated[str | None, _span("Warn this long before a limit is passed; 0 for never.  [default: 24]")] = None,
    false_alarm_every: Annotated[
        str | None, _span("Accept one false alarm from each sensor in this long, such as 30d.  [default: 1000]")
    ] = None,
    warm_up: Annotated[str | None, _span("Only learn for this long, such as 1d.  [default: 100]")] = None,
    silent_after: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="A sensor is silent after this long, or 'never'.  [default: learned]"),
    ] = None,
    notices: Annotated[bool, typer.Option("--notices", help="Also write a row when an event is over.")] = False,
    home_assistant: Annotated[
        bool, typer.Option("--home-assistant", help="Announce each sensor through MQTT discovery.")
    ] = False,
    each: Annotated[list[str] | None, typer.Option(metavar="ITEMS", help=_EACH)] = None,
    *,
    reading: dict[str, Any],
    options: RunOptions,
) -> "Graph | None":
    """Raise an alarm when a sensor does what it has not done before, passes a limit, or falls silent.

    It learns what is usual from each sensor's own past, and writes one row for each event.
    """
    from streamflow.graphs.watch import watch_graph

    if source is None and not each:
        raise InputError("name what to watch: a table, - or mqtt://host:port/topic")
    if each and source is not None and "://" not in source:
        raise InputError(f"--each names the files, so '{source}' is one too many. Put a pattern in quotation marks")
    keys = {
        "above": above,
        "below": below,
        "ahead": ahead,
        "false_alarm_every": false_alarm_every,
        "warm_up": warm_up,
        "silent_after": silent_after,
        "notices": notices or None,
        "home_assistant": home_assistant or None,
    }
    graph = watch_graph(source or "{item}", inputs, outputs, out or ["-"], keys, reading)
    if not each:
        return graph
    from streamflow.cli.running.each import run_each

    run_each(graph, each, None, None, options)
    return None
