"""What `streamflow export` does once its options are checked: design the correction, and write it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft, linalg

from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.exports.bank import FilterBank, bank_of_area, bank_of_model
from streamflow.io.exports.camilladsp import write_camilladsp
from streamflow.io.exports.parametric import write_parametric
from streamflow.io.exports.pipewire import write_pipewire
from streamflow.io.exports.responses import write_response, write_state_space
from streamflow.io.exports.sections import check_sections, write_sections
from streamflow.io.models.curve_file import load_curve
from streamflow.lti.bands import SLOWEST_AUDIO, default_band
from streamflow.lti.channel import ChannelModel
from streamflow.lti.forms import from_sos
from streamflow.lti.inversion.correction import Correction, correction_filter
from streamflow.lti.inversion.fixed_lag import largest_gain
from streamflow.lti.room.acoustics import shows_room
from streamflow.lti.room.area import POINT_IN_A_ROOM, Area
from streamflow.lti.room.biquads import MAX_BIQUADS
from streamflow.lti.room.curve import ROOM_TILT, summed
from streamflow.lti.systems import Fir, StateSpace
from streamflow.stages.contract import ParamError
from streamflow.stages.filters.fixed_model import model_at_rate

_MAX_LOOKAHEAD_FRAMES = 1 << 20
_MAX_SEARCHED_ORDER = 512


@dataclass(frozen=True)
class Output:
    """The file to write, and the options of its format."""

    format: str
    path: Path
    sources: Sequence[Path]
    rate: int | None = None
    order: int | None = None
    tolerance: float | None = None
    channels: int | None = None
    filters: int = 10
    no_delay: bool = False


@dataclass(frozen=True)
class Inverse:
    """The correction that is asked for."""

    area: Area
    lookahead_ms: float | None
    band_hz: tuple[float, float] | None
    max_boost_db: float
    target: Path | None
    room_tilt: bool
    mic_calibration: Path | None
    match_channels: bool


@dataclass(frozen=True)
class _Filter:
    model: ChannelModel
    band_hz: tuple[float, float]
    bank: FilterBank | None = None
    """Of a listening area, whose biquads are written as they were designed."""
    figures: dict[str, Any] = field(default_factory=dict)


def export(model: ChannelModel, inverse: Inverse | None, output: Output) -> dict[str, Any]:
    """Write the model or its correction, and return the summary's figures."""
    band = (inverse and inverse.band_hz) or default_band(min(model.rate or 1, output.rate or np.inf))
    if output.rate:
        model = _resampled(model, output.rate)
    chosen = _corrected(model, inverse, band, output) if inverse else _Filter(model, band)
    if output.no_delay:
        chosen = replace(chosen, model=replace(chosen.model, delay=0))
    if output.format == "pipewire" and chosen.bank is None:
        chosen = _with_headroom(chosen)
    return chosen.figures | _written(chosen, output)


def _resampled(model: ChannelModel, rate: int) -> ChannelModel:
    if (model.rate or 0) < SLOWEST_AUDIO or not model.system.is_real:
        raise InputError(f"--rate resamples real audio models, of {SLOWEST_AUDIO} Hz or more")
    try:
        return model_at_rate(model, rate)
    except ParamError as error:
        raise InputError(f"--rate: {error.message}") from None


def _corrected(model: ChannelModel, inverse: Inverse, band: tuple[float, float], output: Output) -> _Filter:
    if not model.rate:
        raise InputError("--inverse needs the sample rate, and the model has none")
    in_room = inverse.area in ("point", "auto") and shows_room(model)
    area = inverse.area if inverse.area != "auto" else "seat" if in_room else "point"
    if area == "point" and in_room:
        warnings.warn(POINT_IN_A_ROOM, StreamflowWarning, stacklevel=1)
    if area != "point" and (output.tolerance is not None or (output.order or 0) > 2 * MAX_BIQUADS):
        raise InputError(f"an area's correction has at most {2 * MAX_BIQUADS} states: give a lower --order, or nothing")
    target = summed(load_curve(inverse.target) if inverse.target else None, ROOM_TILT if inverse.room_tilt else None)
    correction = correction_filter(
        model,
        _lookahead_frames(model.rate, inverse.lookahead_ms, area, output),
        band,
        inverse.max_boost_db,
        area=area,
        target=target,
        mic_calibration=load_curve(inverse.mic_calibration) if inverse.mic_calibration else None,
        match_channels=inverse.match_channels,
        max_biquads=MAX_BIQUADS if output.order is None else output.order // 2,
    )
    exact = _Filter(ChannelModel(Fir(correction.taps), rate=model.rate), band)
    return exact if area == "point" else _for_area(exact, correction, len(model.places))


def _lookahead_frames(rate: float, lookahead_ms: float | None, area: Area, output: Output) -> int:
    """Biquads spend a state on every frame of look-ahead, so they get little of it."""
    if area != "point" and lookahead_ms and output.format in ("sos", "ss", "parametric"):
        raise InputError(
            f"--format {output.format} has no room for an area's look-ahead. Use fir, camilladsp or pipewire"
        )
    biquads = area == "point" and (output.format == "sos" or output.order is not None or output.tolerance is not None)
    states = (output.order or _MAX_SEARCHED_ORDER) if biquads else None
    if lookahead_ms is None:
        return 0 if area != "point" else round(0.02 * rate if states is None else min(0.002 * rate, states / 2))
    frames, most = lookahead_ms * rate / 1000, states or _MAX_LOOKAHEAD_FRAMES
    if not frames <= most:
        reason = f": biquads need a state for each frame of it, and have {states}" if states else ""
        raise InputError(f"--lookahead-ms can be at most {1000 * most / rate:.3g} here{reason}")
    return round(frames)


def _with_headroom(chosen: _Filter) -> _Filter:
    """The filter turned down until no frequency is raised."""
    taps = chosen.model.taps()
    if np.iscomplexobj(taps):
        raise InputError("the model is complex, and this format holds real filters only")
    peak = max(
        1.0, float(largest_gain(fft.rfft(taps, fft.next_fast_len(max(8 * len(taps), 4096), True), axis=0)).max())
    )
    quieter = replace(chosen.model, system=Fir(taps / peak))
    return replace(chosen, model=quieter, figures=chosen.figures | {"headroom_db": 20 * np.log10(peak)})


def _for_area(chosen: _Filter, correction: Correction, places: int) -> _Filter:
    chosen = _with_headroom(chosen)
    bank = bank_of_area(correction, chosen.model.rate, 10 ** (-chosen.figures["headroom_db"] / 20))
    before, after = correction.unevenness_db or (None, None)
    figures = {"places": places or None, "unevenness_before_db": before, "unevenness_after_db": after}
    return replace(chosen, bank=bank, figures=figures | chosen.figures)


def _without_delays(bank: FilterBank) -> FilterBank:
    """Sections and states would hold a loudspeaker's delay a frame at a time, so it is left to the user."""
    if any(delays := [1000 * path.delay / (bank.rate or 1) for path in bank.paths.values()]):
        listed = ", ".join(f"{delay:.2f}" for delay in delays)
        message = f"this format leaves out the delays that align the loudspeakers. Set them elsewhere: {listed} ms"
        warnings.warn(message, StreamflowWarning, stacklevel=1)
    return replace(bank, paths={key: replace(path, delay=0) for key, path in bank.paths.items()})


def _as_state_space(bank: FilterBank) -> ChannelModel:
    systems = [from_sos(np.asarray(path.sos)) for path in _without_delays(bank).paths.values()]
    return ChannelModel(StateSpace(*(linalg.block_diag(*(getattr(each, name) for each in systems)) for name in "abcd")))


def _written(chosen: _Filter, output: Output) -> dict[str, Any]:
    model, bank, path, headroom = chosen.model, chosen.bank, output.path, chosen.figures.get("headroom_db")
    note = "" if headroom is None else f"It is turned down by {headroom:.1f} dB of headroom, so no frequency is raised."
    match output.format:
        case "fir":
            return write_response(model, path)
        case "ss":
            return write_state_space(_as_state_space(bank) if bank else model, path)
        case "sos":
            check_sections(model, path)
            bank = _without_delays(bank) if bank else bank_of_model(model, output.order, output.tolerance, True)
            return write_sections(bank, path)
        case "camilladsp":
            bank = bank or bank_of_model(model, output.order, output.tolerance)
            return write_camilladsp(bank, path, output.channels or 1, output.sources, note)
        case "pipewire":
            mono = model.inputs == model.outputs == 1
            convolutions = bank_of_model(model).on_channels(output.channels or (2 if mono else 1))
            return write_pipewire(convolutions, path, output.sources, note)
    delays = [each.delay for each in bank.paths.values()] if bank else []
    return write_parametric(model, path, output.filters, chosen.band_hz, delays)
