"""`streamflow reduce`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from streamflow.cli.help import Layout
from streamflow.cli.options.tolerance import tolerance_ratio
from streamflow.cli.show import JsonFlag, show_figures
from streamflow.errors import InputError

if TYPE_CHECKING:
    from streamflow.lti import ChannelModel, ContinuousSystem

    Source = ChannelModel | ContinuousSystem

HELP = Layout(
    {
        "What to write": ("--out", "--rate", "--json"),
        "How small (give --order or --tolerance)": ("--order", "--tolerance", "--max-order", "--norm", "--method"),
        "Reading the source": ("--skip", "--continuous"),
    },
)


def command(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE",
            help="A model; a response (audio, or .npy shaped time x outputs x inputs); "
            "or a system in discrete or continuous time (.npz or .mat with A, B, C and D).",
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            "--out",
            "-o",
            metavar="FILE",
            help="The model file to write; for a continuous-time system, an .npz or .mat.",
        ),
    ],
    order: Annotated[int | None, typer.Option(metavar="N", min=0, help="Keep at most this many states.")] = None,
    tolerance: Annotated[
        str | None,
        typer.Option(metavar="T", help="Keep as few states as hold the relative error under T: 0.01, 1% or -40dB."),
    ] = None,
    method: Annotated[
        Literal["hankel", "hybrid", "balanced"],
        typer.Option(help="hybrid: for a small RMS error. hankel: optimal in Hankel norm. balanced: truncation."),
    ] = "hybrid",
    norm: Annotated[
        Literal["h2", "hankel"], typer.Option(help="How the error is measured. h2 is the RMS error for white input.")
    ] = "h2",
    max_order: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            help="The most states to try for --tolerance.",
            show_default="512; fewer for a very long response",
        ),
    ] = None,
    skip: Annotated[
        int,
        typer.Option(
            metavar="N", min=0, help="Drop this many more taps from the start of a response, and add them to its delay."
        ),
    ] = 0,
    json: JsonFlag = False,
    continuous: Annotated[
        bool | None,
        typer.Option(
            "--continuous/--discrete",
            help="The kind of time of matrices that have no sampling time.",
            show_default="continuous if only so are they stable",
        ),
    ] = None,
    rate: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="Sample the reduced continuous-time system at this rate, and write a model."),
    ] = None,
) -> None:
    """Make a model with few states from a larger model, a response or a state-space system."""
    from streamflow.io.atomic import check_output
    from streamflow.io.models.model_file import save_model
    from streamflow.io.models.system_files import read_system, write_continuous
    from streamflow.lti.continuous import ContinuousSystem
    from streamflow.lti.reduction.reduce import reduce_system

    if (order is None) == (tolerance is None):
        raise InputError("give either --order N or --tolerance T")
    ratio = tolerance_ratio(tolerance)
    check_output(out, [source])
    given, skipped = _skipping(read_system(source, continuous), skip)
    continuous = isinstance(given, ContinuousSystem)
    if rate is not None and not continuous:
        raise InputError(f"--rate samples a continuous-time system, and {source} holds a discrete-time one")
    try:
        result = reduce_system(
            given, order, tolerance=ratio, method=method, norm=norm, max_order=max_order, continuous=continuous
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if continuous and rate is None:
        write_continuous(result.system, out)
    else:
        save_model(result.model or result.system.discretise(rate), out)
    values, stable_order = result.hankel_values, result.order - result.unstable_order
    figures = {
        "method": method,
        "time": "continuous" if continuous else "discrete",
        "original_order": (given if isinstance(given, ContinuousSystem) else given.system).order,
        "order": result.order,
        "unstable_order": result.unstable_order or None,
        "delay_frames": result.model.delay if result.model else None,
        "rate_hz": rate,
        "skipped_db": _decibels(skipped) if skip else None,
        "norm": norm,
        "relative_error": result.error,
        "error_db": _decibels(result.error),
        "peak_error_bound": result.peak_bound,
        "first_dropped_value": float(values[stable_order]) if stable_order < len(values) else 0.0,
        "hankel_values": values.tolist() or None,
        "wrote": str(out),
    }
    show_figures(figures, json)


def _decibels(ratio: float) -> float:
    return 20 * math.log10(ratio) if ratio else -math.inf


def _skipping(model: "Source", count: int) -> tuple["Source", float]:
    """The model with the first taps turned into delay, and their share of the response's norm."""
    from streamflow.lti.channel import ChannelModel
    from streamflow.lti.reduction.norms import length
    from streamflow.lti.systems import Fir

    if not count:
        return model, 0.0
    if not (isinstance(model, ChannelModel) and isinstance(model.system, Fir)):
        raise InputError("--skip applies to a response, and this is a state-space system")
    taps = model.system.taps
    if not taps[count:].any():
        raise InputError(f"--skip {count} leaves nothing of a response of {len(taps)} taps")
    return replace(model, system=Fir(taps[count:]), delay=model.delay + count), length(taps[:count]) / length(taps)
