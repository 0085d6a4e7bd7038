"""`streamflow correct`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamflow.cli.running import streaming

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph


@streaming
def command(
    program: Annotated[Path, typer.Argument(metavar="PROGRAM", help="The audio file to play.")],
    channel: Annotated[
        list[Path],
        typer.Option(
            metavar="IR",
            help="Simulate the channel from this impulse response, which the identifier never sees. "
            "Repeat it, once for each loudspeaker, for channels that mix.",
        ),
    ],
    snr_db: Annotated[float | None, typer.Option(help="Add noise this far below what the channel gives.")] = None,
    drive: Annotated[Path | None, typer.Option(help="Write what went into the channel.")] = None,
    heard: Annotated[Path | None, typer.Option(help="Write what came out of it.")] = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", metavar="MODEL", help="Save the last model.")] = None,
    model: Annotated[Path | None, typer.Option(help="Start from this saved model.")] = None,
    lookahead_ms: Annotated[float, typer.Option(help="The delay that the correction may add.")] = 50,
    max_boost_db: Annotated[float, typer.Option(help="The most that any frequency is raised.")] = 12,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Where to correct, in Hz.  [default: 40 16000]"),
    ] = None,
) -> "Graph":
    """Play a programme through the inverse and then the channel, learning from what comes back."""
    from streamflow.cli.correct_graph import correct_graph

    simulated = {"path": channel[0] if len(channel) == 1 else channel, "snr_db": snr_db}
    inverse = {"lookahead_ms": lookahead_ms, "max_boost_db": max_boost_db, "band_hz": band}
    return correct_graph(program, simulated, inverse, drive=drive, heard=heard, out=out, start_from=model)
