"""`streamflow correct`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.help import Layout
from streamflow.cli.options.arguments import HumHz
from streamflow.cli.options.correction_flags import (
    AreaFlag,
    MicCalibrationFlag,
    NoMatchFlag,
    RoomTiltFlag,
    TargetFlag,
    aim_keys,
)
from streamflow.cli.running.streaming import streaming
from streamflow.errors import InputError
from streamflow.graphs.labels import label

if TYPE_CHECKING:
    from streamflow.graphs.wiring import Rig
    from streamflow.runtime.graph import Graph

_POINT_LOOKAHEAD_MS = 50

HELP = Layout(
    {
        "Where to play": ("--system", "--device", "--channel", "--trajectory"),
        "How it should sound": (
            "--area",
            "--walk",
            "--target",
            "--room-tilt",
            "--no-match",
            "--band",
            "--max-boost-db",
            "--lookahead-ms",
        ),
        "Learning": ("--model", "--no-microphone", "--mic-calibration", "--hum-hz", "--probe-db"),
        "What to write": ("--out", "--heard", "--drive"),
        "Audio devices": (
            "--speakers",
            "--microphones",
            "--microphone-device",
            "--from",
            "--from-channels",
            "--gain-db",
            "--buffer-ms",
            "--retry",
            "--allow-feedback",
        ),
        "The signal": ("--rate", "--snr-db"),
    },
)


def _named(metavar: str, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


@streaming
def command(
    program: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[PROGRAM]...", help="What to play: audio files, folders of them, or .m3u playlists."),
    ] = None,
    system: Annotated[
        bool, typer.Option("--system", help="Correct all that the computer plays, on PipeWire or PulseAudio.")
    ] = False,
    channel: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="IR",
            help="Simulate the channel from this impulse response, which the identifier never sees. "
            "Repeat it, once for each loudspeaker, for channels that mix.",
        ),
    ] = None,
    trajectory: Annotated[
        Path | None,
        _named("MODEL", "Correct a moving channel, saved by `identify --trajectory`, with its time-varying inverse."),
    ] = None,
    snr_db: Annotated[
        float | None, typer.Option(metavar="DB", help="Add noise this far below what the channel gives.")
    ] = None,
    device: Annotated[str | None, _named("NAME", "Play and record on this device; see `streamflow devices`.")] = None,
    drive: Annotated[Path | None, typer.Option(metavar="FILE", help="Write what went into the channel.")] = None,
    heard: Annotated[Path | None, typer.Option(metavar="FILE", help="Write what came out of it.")] = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", metavar="MODEL", help="Save the last model.")] = None,
    model: Annotated[Path | None, typer.Option(metavar="FILE", help="Start from this saved model.")] = None,
    no_microphone: Annotated[
        bool, typer.Option("--no-microphone", help="Only play the correction for --model, and learn nothing.")
    ] = False,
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
        float | None,
        typer.Option(metavar="MS", help="The delay that the correction may add.  [default: 50 for a point, else 1]"),
    ] = None,
    max_boost_db: Annotated[float, typer.Option(metavar="DB", help="The most that any frequency is raised.")] = 12,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Where to correct, in Hz.  [default: 40 16000, less at low rates]"),
    ] = None,
    hum_hz: HumHz = None,
    probe_db: Annotated[
        float | None,
        typer.Option(
            metavar="DB", max=-20, help="Add noise at this level against full scale, such as -60, to learn from too."
        ),
    ] = None,
    speakers: Annotated[str | None, _named("1,2", "The device's output channels.  [default: the first]")] = None,
    microphones: Annotated[
        str | None, _named("1,2", "Its input channels, which share one correction.  [default: 1]")
    ] = None,
    microphone_device: Annotated[str | None, _named("NAME", "Record on this device instead.")] = None,
    from_device: Annotated[str | None, _named("NAME", "Take the programme from this input device.", "--from")] = None,
    from_channels: Annotated[str | None, _named("1,2", "Its channels.  [default: the first two]")] = None,
    rate: Annotated[
        float | None,
        typer.Option(
            metavar="HZ",
            min=1000,
            max=768_000,
            help="Run at this rate.  [default: the sound server's, or the programme's]",
        ),
    ] = None,
    buffer_ms: Annotated[
        float | None,
        typer.Option(
            metavar="MS", help="The longest stall that is not heard.  [default: 250; 50 with --from, 22 with --system]"
        ),
    ] = None,
    gain_db: Annotated[float, typer.Option(metavar="DB", help="The volume on the device.")] = 0,
    retry: Annotated[bool, typer.Option("--retry", help="Wait for a device that stops, instead of exiting.")] = False,
    allow_feedback: Annotated[
        bool, typer.Option("--allow-feedback", help="Let --from name the loudspeaker's own device.")
    ] = False,
) -> "Graph":
    """Make a loudspeaker or a room sound better, learning from the music.

    The music (the programme) is played through a correction filter and then the loudspeaker and room (the channel).
    The correction is learned from what the microphone hears.
    """
    from streamflow.graphs.wiring import Rig
    from streamflow.io.audio.playlists import tracks

    wiring = speakers, microphones, microphone_device, from_device, from_channels
    rig = Rig(device, *wiring, buffer_ms, gain_db, retry, allow_feedback, system, no_microphone)
    on_device = {_flag(key): value != getattr(Rig(), key) for key, value in vars(rig).items()}
    learning = {"--heard": heard, "-o": out, "--walk": walk, "--probe-db": probe_db, "--hum-hz": hum_hz}
    inverse = {"lookahead_ms": lookahead_ms, "max_boost_db": max_boost_db, "band_hz": band}
    if trajectory is not None:
        aims = {"--area": area != "point" and area, "--target": target, "--room-tilt": room_tilt}
        others = {"--channel": channel or None, "--model": model, "--snr-db": snr_db, "--rate": rate, "--heard": None}
        unused = on_device | learning | aims | others | {"--mic-calibration": mic_calibration}
        _refuse(unused, "does not go with --trajectory, which plays the saved channel and learns nothing")
        return _moving_graph(program or [], trajectory, inverse, drive, heard)
    _check_sides(program, channel, rig)
    if channel:
        _refuse(on_device, "goes with --device")
    else:
        _refuse({"--snr-db": snr_db}, "goes with --channel: a real room brings its own noise")
    if no_microphone:
        if model is None:
            raise InputError("--no-microphone plays a saved correction: name it with --model")
        listening = {"--microphones": microphones, "--microphone-device": microphone_device}
        _refuse(learning | listening, "needs a microphone, so it does not go with --no-microphone")

    area = area or ("seat" if walk or system else None if channel else "auto")
    if lookahead_ms is None and area is None:
        inverse["lookahead_ms"] = _POINT_LOOKAHEAD_MS  # stated, as checkpoints have it
    inverse |= aim_keys(area, target, room_tilt, mic_calibration, no_match)
    shared: dict[str, Any] = {"drive": drive, "heard": heard, "out": out, "start_from": model, "probe_db": probe_db}
    songs = tracks(program or [])
    if channel:
        simulated = {"path": channel[0] if len(channel) == 1 else channel, "snr_db": snr_db}
        graph = _simulated_graph(songs, rate, simulated, inverse, shared | {"walk": walk})
    else:
        from streamflow.graphs.live import live_graph

        graph = live_graph(songs, rig, inverse, rate=rate, walk=walk, **shared)
    if not no_microphone:
        graph.set("learn.hum_hz", hum_hz)
        label(graph, {"learn.hum_hz": "--hum-hz"})
    return graph


def _flag(key: str) -> str:
    return "--from" if key == "from_device" else f"--{key.replace('_', '-')}"


def _refuse(flags: dict[str, Any], why: str) -> None:
    """The first of these flags that was given."""
    for flag, value in flags.items():
        if value is not None and value is not False:
            raise InputError(f"{flag} {why}")


def _check_sides(program: list[Path] | None, channel: list[Path] | None, rig: "Rig") -> None:
    """There must be one programme, and one place where it is played."""
    if bool(channel) == (rig.device is not None or rig.system):
        raise InputError("give either --device NAME, for a real loudspeaker, or --channel IR, for a simulated one")
    if bool(program) + (rig.from_device is not None) + rig.system != 1:
        raise InputError("give either PROGRAM, an audio file, or --from NAME, an input device, or --system")
    if rig.from_channels is not None and rig.from_device is None:
        raise InputError("--from-channels goes with --from")


def _simulated_graph(
    songs: list[Path], rate: float | None, channel: dict[str, Any], inverse: dict[str, Any], shared: dict[str, Any]
) -> "Graph":
    from streamflow.graphs.audio import peek
    from streamflow.graphs.correction import correct_graph

    if len(songs) == 1 and rate is None:
        return correct_graph(songs[0], channel, inverse, **shared)
    formats = {song: found for song in songs if (found := peek(song))}
    widest = max(formats, key=lambda song: formats[song].channels, default=songs[0])
    graph = correct_graph(widest, channel, inverse, **shared)
    graph.set("program.path", songs if len(songs) > 1 else songs[0])
    for name in {"program", "probe"} & graph.description.nodes.keys():
        graph.set(f"{name}.rate", rate or next((found.rate for found in formats.values()), None))
    label(graph, {"program.rate": "--rate"})
    return graph


def _moving_graph(
    program: list[Path], trajectory: Path, inverse: dict[str, Any], drive: Path | None, heard: Path | None
) -> "Graph":
    from streamflow.graphs.moving import moving_correct_graph

    if len(program) != 1:
        raise InputError("give PROGRAM, one audio file")
    if inverse["lookahead_ms"] is None:
        inverse = inverse | {"lookahead_ms": _POINT_LOOKAHEAD_MS}
    return moving_correct_graph(program[0], trajectory, inverse, drive=drive, heard=heard)
