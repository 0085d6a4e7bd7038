"""A room as a listener meets it: smoothed levels and the decay, before and after, for each loudspeaker."""

from typing import Any

import numpy as np
from scipy import signal

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.lti.room.acoustics import arrival, decay_db
from streamflow.lti.room.curve import Curve, level_db
from streamflow.lti.room.measurements import Measurement, measurements_of
from streamflow.lti.room.spectra import decibels, judged_band, log_grid, power_on_grid, sixth_octave, unevenness_db
from streamflow.views.paths import MAX_PATHS

_LOWEST_HZ = 20.0
_MAX_PLACES_DRAWN = 16
_DECAY_BAND_HZ = (200.0, 12_000.0)
_DECAY_FROM_S, _DECAY_TO_S, _DECAY_POINTS = -0.02, 0.5, 521


def room_views(
    model: ChannelModel,
    taps: Array | None,
    sections: tuple[Array, ...],
    target: Curve | None,
    band_hz: tuple[float, float],
) -> dict[str, Any]:
    """By the name of each loudspeaker that was heard. `taps` (time, loudspeakers, signals) is the whole correction."""
    rate, views = model.rate or 1.0, {}
    hz = log_grid(rate)
    for k, measurements in enumerate(measurements_of(model, hz)[:MAX_PATHS]):
        if measurements:
            own = None if taps is None else taps[:, k, min(k, taps.shape[2] - 1)]
            views[str(k)] = _levels(measurements, own, rate, hz, level_db(target, hz), judged_band(hz, band_hz))
            views[str(k)] |= {"decay": _decays(measurements[0], own, rate), "roots": _roots(sections[k : k + 1])}
    return views


def _levels(
    measurements: list[Measurement], taps: Array | None, rate: float, hz: Array, target_db: Array, judged: Array
) -> dict[str, Any]:
    """Each curve is drawn about the target, as a correction changes the loudness too."""

    def about_target(powers: Array) -> Array:
        levels = decibels(sixth_octave(powers))
        return (levels - (levels - target_db)[:, judged].mean(axis=1, keepdims=True))[:, drawn]

    drawn, before = hz >= _LOWEST_HZ, np.array([each.power for each in measurements])
    view = {"frequencies": hz[drawn], "target": target_db[drawn], "before": about_target(before).mean(axis=0)}
    shown, figures = before, [unevenness_db(before, target_db, judged)]
    if taps is not None:
        shown = before * power_on_grid(taps, rate, hz)
        view["after"] = about_target(shown).mean(axis=0)
        figures.append(unevenness_db(shown, target_db, judged))
    places = list(about_target(shown)[:_MAX_PLACES_DRAWN]) if len(shown) > 1 else []
    return view | {"places": places, "unevenness_db": figures}


def _decays(measurement: Measurement, taps: Array | None, rate: float) -> dict[str, Array]:
    """At the first place, from the direct sound."""
    edges = _DECAY_BAND_HZ[0], min(_DECAY_BAND_HZ[1], 0.45 * measurement.rate)
    response = signal.sosfilt(signal.butter(4, edges, "band", fs=measurement.rate, output="sos"), measurement.response)
    start = arrival(measurement.response, measurement.rate) / measurement.rate
    times = np.linspace(_DECAY_FROM_S, _DECAY_TO_S, _DECAY_POINTS)
    curves = {"before": (response, start)}
    if taps is not None:
        resampled = signal.resample_poly(taps, round(measurement.rate), round(rate))
        curves["after"] = signal.fftconvolve(response, resampled), start + np.argmax(np.abs(taps)) / rate
    return {"ms": 1000 * times} | {
        name: np.interp(first + times, np.arange(len(heard)) / measurement.rate, decay_db(heard))
        for name, (heard, first) in curves.items()
    }


def _roots(cascades: tuple[Array, ...]) -> dict[str, Any] | None:
    """Of the one cascade of biquads, if there is one."""
    if not cascades:
        return None
    zeros, poles = (
        np.concatenate([np.roots(row) for row in half]).astype(complex) for half in np.hsplit(cascades[0], 2)
    )
    note = f"Of the correction's {len(cascades[0])} biquads."
    return {"poles": [poles.real, poles.imag], "zeros": [zeros.real, zeros.imag], "note": note}
