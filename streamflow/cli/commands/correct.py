"""`streamflow correct`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.arguments import HumHz
from streamflow.cli.correction_flags import (
    AreaFlag,
    MicCalibrationFlag,
    NoMatchFlag,
    RoomTiltFlag,
    TargetFlag,
    aim_keys,
)
from streamflow.cli.running import streaming
from streamflow.errors import InputError
from streamflow.graphs.labels import label

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph


def _named(metavar: str, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


@streaming
def command(
    program: Annotated[Path | None, typer.Argument(metavar="PROGRAM", help="The audio file to play.")] = None,
    channel: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="IR",
            help="Simulate the channel from this impulse response, which the identifier never sees. "
            "Repeat it, once for each loudspeaker, for channels that mix.",
        ),
    ] = None,
    snr_db: Annotated[float | None, typer.Option(help="Add noise this far below what the channel gives.")] = None,
    device: Annotated[str | None, _named("NAME", "Play and record on this device; see `streamflow devices`.")] = None,
    drive: Annotated[Path | None, typer.Option(help="Write what went into the channel.")] = None,
    heard: Annotated[Path | None, typer.Option(help="Write what came out of it.")] = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", metavar="MODEL", help="Save the last model.")] = None,
    model: Annotated[Path | None, typer.Option(help="Start from this saved model.")] = None,
    area: AreaFlag = None,
    walk: Annotated[
        bool,
        typer.Option(
            "--walk",
            help="Move the microphone while the music plays: the correction fits every place where it rests. "
            "With --channel, the file's channels are the places.",
        ),
    ] = False,
    target: TargetFlag = None,
    room_tilt: RoomTiltFlag = False,
    mic_calibration: MicCalibrationFlag = None,
    no_match: NoMatchFlag = False,
    lookahead_ms: Annotated[
        float | None, typer.Option(help="The delay that the correction may add.  [default: 50 for a point, else 1]")
    ] = None,
    max_boost_db: Annotated[float, typer.Option(help="The most that any frequency is raised.")] = 12,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Where to correct, in Hz.  [default: 40 16000, less at low rates]"),
    ] = None,
    hum_hz: HumHz = None,
    probe_db: Annotated[
        float | None,
        typer.Option(max=-20, help="Add noise at this level against full scale, such as -60, to learn from too."),
    ] = None,
    speakers: Annotated[str | None, _named("1,2", "The device's output channels.  [default: the first]")] = None,
    microphones: Annotated[
        str | None, _named("1,2", "Its input channels, which share one correction.  [default: 1]")
    ] = None,
    microphone_device: Annotated[str | None, _named("NAME", "Record on this device instead.")] = None,
    from_device: Annotated[str | None, _named("NAME", "Take the programme from this input device.", "--from")] = None,
    from_channels: Annotated[str | None, _named("1,2", "Its channels.  [default: the first two]")] = None,
    buffer_ms: Annotated[
        float | None, typer.Option(help="The longest stall that is not heard.  [default: 250, or 50 with --from]")
    ] = None,
    gain_db: Annotated[float, typer.Option(help="The volume on the device.")] = 0,
    retry: Annotated[bool, typer.Option("--retry", help="Wait for a device that stops, instead of exiting.")] = False,
    allow_feedback: Annotated[
        bool, typer.Option("--allow-feedback", help="Let --from name the loudspeaker's own device.")
    ] = False,
) -> "Graph":
    """Play a programme through the inverse and then the channel, learning from what comes back."""
    from streamflow.graphs.correction import correct_graph
    from streamflow.graphs.live import Rig, live_graph

    if bool(channel) == (device is not None):
        raise InputError("give either --device NAME, for a real loudspeaker, or --channel IR, for a simulated one")
    if (program is None) == (from_device is None):
        raise InputError("give either PROGRAM, an audio file, or --from NAME, an input device")
    if from_channels is not None and from_device is None:
        raise InputError("--from-channels goes with --from")
    area = area or ("seat" if walk else "auto" if device is not None else None)
    if lookahead_ms is None and area is None:
        lookahead_ms = 50  # stated, as checkpoints have it
    inverse = {"lookahead_ms": lookahead_ms, "max_boost_db": max_boost_db, "band_hz": band}
    inverse |= aim_keys(area, target, room_tilt, mic_calibration, no_match)
    shared: dict[str, Any] = {"drive": drive, "heard": heard, "out": out, "start_from": model, "probe_db": probe_db}
    shared["walk"] = walk
    wiring = speakers, microphones, microphone_device, from_device, from_channels
    rig = Rig(device or "", *wiring, buffer_ms, gain_db, retry, allow_feedback)
    if not channel:
        if snr_db is not None:
            raise InputError("--snr-db goes with --channel: a real room brings its own noise")
        graph = live_graph(program, rig, inverse, **shared)
    elif program is None or rig != Rig(""):
        key = next(key for key, value in vars(rig).items() if value != getattr(Rig(""), key))
        raise InputError(f"--{key.replace('_', '-').replace('from-device', 'from')} goes with --device")
    else:
        simulated = {"path": channel[0] if len(channel) == 1 else channel, "snr_db": snr_db}
        graph = correct_graph(program, simulated, inverse, **shared)
    graph.set("learn.hum_hz", hum_hz)
    label(graph, {"learn.hum_hz": "--hum-hz"})
    return graph
