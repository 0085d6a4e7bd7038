"""Peaks and shelves in the text that Equalizer APO, EasyEffects and PipeWire read."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.atomic import replacing
from streamflow.lti.bands import SLOWEST_AUDIO
from streamflow.lti.channel import ChannelModel
from streamflow.lti.room.biquads import PASS, gain_db_of, peak_gain_db
from streamflow.lti.room.parametric import Band, biquad, fit_bands
from streamflow.lti.room.spectra import decibels, log_grid, power_on_grid, smoothed

_SMOOTHING_OCTAVES = 1 / 12  # half the width of the narrowest band
_DEEPEST_DB = 40.0  # under the highest gain; what is lower would only pull the fit away from the rest


def write_parametric(
    model: ChannelModel, path: Path, count: int, band_hz: tuple[float, float], delays: Sequence[int] = ()
) -> dict[str, Any]:
    """Up to `count` bands a channel that fit the filter's gain, after a preamplifier that takes away their boost."""
    rate, taps = model.rate or 0.0, model.taps()
    if rate < SLOWEST_AUDIO or not model.system.is_real:
        raise InputError(f"a parametric equaliser needs a real model at a sample rate of {SLOWEST_AUDIO} Hz or more")
    if not np.array_equal(np.any(taps, axis=0), np.eye(model.inputs)):
        raise InputError("a parametric equaliser cannot mix channels or leave one silent. Use --inverse --area seat")
    hz = log_grid(rate)
    inside = (hz >= band_hz[0]) & (hz <= band_hz[1])
    if not inside.any():
        raise InputError(f"{band_hz[0]:g} to {band_hz[1]:g} Hz is too narrow a band for a parametric equaliser")
    fits, errors = [], []
    for k in range(model.inputs):
        wanted = decibels(smoothed(power_on_grid(taps[:, k, k], rate, hz), _SMOOTHING_OCTAVES))
        wanted = np.maximum(wanted, wanted.max() - _DEEPEST_DB)
        fits.append(fit := fit_bands(hz[::2], wanted[::2], inside[::2] | (inside.sum() < 2), rate, count))
        errors.append(np.std((gain_db_of(_sections(fit[0], rate), hz, rate) - wanted)[inside]))
    # One headroom for all, so that the channels keep their balance.
    highest = max(level + peak_gain_db(_sections(bands, rate), rate) for bands, level in fits)
    preamps = [math.floor(10 * (level - highest) + 1e-6) / 10 + 0.0 for _, level in fits]
    lines = []
    for k, ((bands, _), preamp) in enumerate(zip(fits, preamps, strict=True)):
        lines += [f"Channel: {k + 1}"] * (len(fits) > 1) + [f"Preamp: {preamp:.1f} dB"]
        lines += [f"Delay: {1000 * delays[k] / rate:.3f} ms"] if delays and delays[k] else []
        lines += [_line(number, band) for number, band in enumerate(bands, 1)]
    lines.append(f"# Made by streamflow for {rate:g} Hz. The preamp is the headroom: no frequency is raised.")
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n")
    figures = {"filters": max(len(bands) for bands, _ in fits), "fit_error_db": float(max(errors))}
    return figures | {"headroom_db": -min(preamps) + 0.0}


def _sections(bands: list[Band], rate: float) -> Array:
    return np.array([biquad(band, rate) for band in bands]) if bands else PASS


def _line(number: int, band: Band) -> str:
    return f"Filter {number}: ON {band.kind} Fc {band.hz:g} Hz Gain {band.gain_db:.1f} dB Q {band.quality:.2f}"
