"""`streamflow export`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from streamflow.cli.show import JsonFlag, show_figures
from streamflow.cli.tolerance import tolerance_ratio
from streamflow.errors import InputError

if TYPE_CHECKING:
    from streamflow.lti import ChannelModel

_FORMATS = (
    "ss: .npz or .mat with A, B, C, D and delay. fir: the impulse response as audio, .npy or .txt. "
    "sos: rows for scipy.signal.sosfilt as .npy, .npz, .json, .csv or .txt. camilladsp: a YAML configuration."
)
_MAX_LOOKAHEAD_FRAMES = 1 << 20
_MAX_SEARCHED_ORDER = 512


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")],
    format: Annotated[Literal["ss", "sos", "fir", "camilladsp"], typer.Option(help=_FORMATS)],
    out: Annotated[Path, typer.Option("--out", "-o", help="The file to write.")],
    inverse: Annotated[bool, typer.Option("--inverse", help="Write the model's correction filter instead.")] = False,
    lookahead_ms: Annotated[
        float | None,
        typer.Option(
            min=0, help="With --inverse: the delay that the correction adds.", show_default="20; 2 for biquads"
        ),
    ] = None,
    max_boost_db: Annotated[
        float | None, typer.Option(min=0, max=120, help="With --inverse: the most gain.", show_default="12")
    ] = None,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="With --inverse: the band to flatten, in Hz.", show_default="40 16000"),
    ] = None,
    order: Annotated[
        int | None, typer.Option(min=0, max=1024, help="sos, camilladsp: reduce each path to this many states.")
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
        int | None, typer.Option(min=1, max=256, help="camilladsp: run a model of one channel on this many.")
    ] = None,
    no_delay: Annotated[bool, typer.Option("--no-delay", help="Leave out the model's bulk delay.")] = False,
    json: JsonFlag = False,
) -> None:
    """Write a model, or the filter that corrects it, in a form that other tools load."""
    from streamflow.io.atomic import check_output
    from streamflow.io.model_file import load_model

    _only_with(inverse, "--inverse", lookahead_ms=lookahead_ms, max_boost_db=max_boost_db, band=band)
    _only_with(format in ("sos", "camilladsp"), "--format sos or camilladsp", order=order, tolerance=tolerance)
    _only_with(format == "camilladsp", "--format camilladsp", channels=channels)
    ratio = tolerance_ratio(tolerance)
    check_output(out, [model])
    chosen = load_model(model)
    if inverse:
        biquads = format == "sos" or order is not None or tolerance is not None
        lookahead = _lookahead_frames(chosen, lookahead_ms, (order or _MAX_SEARCHED_ORDER) if biquads else None)
        chosen = _correction(chosen, lookahead, band, 12.0 if max_boost_db is None else max_boost_db)
    if no_delay:
        chosen = replace(chosen, delay=0)
    if format in ("ss", "fir"):
        from streamflow.io.exports import write_response, write_state_space

        figures = (write_state_space if format == "ss" else write_response)(chosen, out)
    else:
        from streamflow.io.filter_exports import write_camilladsp, write_sections

        if format == "sos":
            figures = write_sections(chosen, out, order, ratio)
        else:
            figures = write_camilladsp(chosen, out, order, ratio, channels or 1)
    show_figures(figures | {"wrote": str(out)}, json)


def _only_with(allowed: bool, condition: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and not allowed:
            raise InputError(f"--{name.replace('_', '-')} applies only with {condition}")


def _lookahead_frames(model: "ChannelModel", lookahead_ms: float | None, states: int | None) -> int:
    """Biquads spend a state on every frame of look-ahead, so they get little of it."""
    if not model.rate:
        raise InputError("--inverse needs the sample rate, and the model has none")
    if lookahead_ms is None:
        return round(0.02 * model.rate if states is None else min(0.002 * model.rate, states / 2))
    frames, most = lookahead_ms * model.rate / 1000, states or _MAX_LOOKAHEAD_FRAMES
    if not frames <= most:
        reason = f": biquads need a state for each frame of it, and have {states}" if states else ""
        raise InputError(f"--lookahead-ms can be at most {1000 * most / model.rate:.3g} here{reason}")
    return round(frames)


def _correction(
    model: "ChannelModel", lookahead: int, band: tuple[float, float] | None, boost_db: float
) -> "ChannelModel":
    from streamflow.lti import ChannelModel, Fir
    from streamflow.lti.correction import correction_filter

    if not boost_db >= 0:
        raise InputError(f"--max-boost-db must be a number from 0 to 120; got {boost_db}")
    return ChannelModel(Fir(correction_filter(model, lookahead, band, boost_db).taps), rate=model.rate)
