"""`streamflow export`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from streamflow.cli.help import Layout
from streamflow.cli.options.correction_flags import AreaFlag, MicCalibrationFlag, NoMatchFlag, RoomTiltFlag, TargetFlag
from streamflow.cli.options.tolerance import tolerance_ratio
from streamflow.cli.show import JsonFlag, show_figures
from streamflow.errors import InputError

_FORMATS = (
    "ss: .npz or .mat with A, B, C, D and delay. fir: the impulse response as audio, .npy or .txt. "
    "sos: rows for scipy.signal.sosfilt as .npy, .npz, .json, .csv or .txt. camilladsp: a YAML configuration. "
    "parametric: peaks and shelves for Equalizer APO, EasyEffects or hardware. pipewire: a filter chain."
)
_TEXT_FILES = {
    "camilladsp": ("a CamillaDSP configuration", ".yaml", ".yml", ".txt"),
    "pipewire": ("a PipeWire configuration", ".conf"),
    "parametric": ("a parametric equaliser", ".txt"),
}

HELP = Layout(
    {
        "What to write": ("--format", "--out", "--inverse", "--rate", "--no-delay", "--json"),
        "The correction (with --inverse)": (
            "--area",
            "--walk",
            "--target",
            "--room-tilt",
            "--mic-calibration",
            "--no-match",
            "--band",
            "--max-boost-db",
            "--lookahead-ms",
        ),
        "For some formats": ("--filters", "--channels", "--order", "--tolerance"),
    },
)


def command(
    models: Annotated[
        list[Path],
        typer.Argument(metavar="MODEL...", help="A model file or a measured response (WAV); or one for each place."),
    ],
    format: Annotated[
        Literal["ss", "sos", "fir", "camilladsp", "parametric", "pipewire"],
        typer.Option(metavar="FORMAT", help=_FORMATS),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The file to write.")],
    inverse: Annotated[bool, typer.Option("--inverse", help="Write the model's correction filter instead.")] = False,
    area: AreaFlag = None,
    walk: Annotated[
        bool, typer.Option("--walk", help="A response's channels are places, and not loudspeakers.")
    ] = False,
    target: TargetFlag = None,
    room_tilt: RoomTiltFlag = False,
    mic_calibration: MicCalibrationFlag = None,
    no_match: NoMatchFlag = False,
    lookahead_ms: Annotated[
        float | None,
        typer.Option(
            metavar="MS",
            min=0,
            help="The delay that the correction adds.",
            show_default="20; 2 for biquads; 0 for an area",
        ),
    ] = None,
    max_boost_db: Annotated[
        float | None,
        typer.Option(metavar="DB", min=0, max=60, help="The most that any frequency is raised.", show_default="12"),
    ] = None,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Where to correct, in Hz.", show_default="40 16000"),
    ] = None,
    order: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, max=1024, help="sos, camilladsp: reduce each path to this many states."),
    ] = None,
    tolerance: Annotated[
        str | None,
        typer.Option(
            metavar="T",
            help="sos, camilladsp: reduce each path to this relative error: 0.01, 1% or -40dB. "
            "For a long FIR, sos otherwise stops at 0.001 or 256 states.",
        ),
    ] = None,
    channels: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=256, help="camilladsp, pipewire: run a model of one channel on this many."
        ),
    ] = None,
    filters: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=32, help="parametric: the most bands a channel.", show_default="10"),
    ] = None,
    rate: Annotated[
        int | None, typer.Option(metavar="HZ", min=4000, max=768_000, help="Resample to this rate, in Hz.")
    ] = None,
    no_delay: Annotated[bool, typer.Option("--no-delay", help="Leave out the model's bulk delay.")] = False,
    json: JsonFlag = False,
) -> None:
    """Write a model, or its correction, for an equaliser or another tool."""
    from streamflow.cli.exporting import Inverse, Output, export
    from streamflow.io.atomic import check_output
    from streamflow.io.exports.responses import check_suffix
    from streamflow.io.models.response_file import load_places
    from streamflow.lti.room.area import parse_area

    curves = {"target": target, "mic_calibration": mic_calibration}
    switches = {"room_tilt": room_tilt or None, "no_match": no_match or None, "walk": walk or None}
    limits = {"lookahead_ms": lookahead_ms, "max_boost_db": max_boost_db, "band": band}
    _only_with(inverse, "--inverse", area=area, **limits, **curves, **switches)
    _only_with(format in ("sos", "camilladsp"), "--format sos or camilladsp", order=order, tolerance=tolerance)
    _only_with(format in ("camilladsp", "pipewire"), "--format camilladsp or pipewire", channels=channels)
    _only_with(format == "parametric", "--format parametric", filters=filters)
    several = len(models) > 1 or walk
    chosen_area = parse_area(area or ("seat" if several else "point"))
    if several and (not inverse or chosen_area == "point"):
        raise InputError("several files are several places, for one correction: use --inverse with --area seat or sofa")
    if max_boost_db is not None and not max_boost_db >= 0:
        raise InputError(f"--max-boost-db must be a number from 0 to 60; got {max_boost_db}")
    if band and not 0 <= band[0] < band[1]:
        raise InputError(f"--band takes the lower frequency and then the higher, in Hz; got {band[0]:g} {band[1]:g}")
    if format in _TEXT_FILES:
        check_suffix(out, *_TEXT_FILES[format])
    sources = [*models, *filter(None, curves.values())]
    check_output(out, sources)
    boost_db = 12.0 if max_boost_db is None else max_boost_db
    wanted = Inverse(chosen_area, lookahead_ms, band, boost_db, target, room_tilt, mic_calibration, not no_match)
    output = Output(format, out, sources, rate, order, tolerance_ratio(tolerance), channels, filters or 10, no_delay)
    figures = export(load_places(models, walk), wanted if inverse else None, output)
    show_figures(figures | {"wrote": str(out)}, json)


def _only_with(allowed: bool, condition: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and not allowed:
            raise InputError(f"--{name.replace('_', '-')} applies only with {condition}")
