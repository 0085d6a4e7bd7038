"""A model's responses in frequency and in time, and its filter's."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import StreamflowError
from streamflow.lti.bands import default_band, plain_routing
from streamflow.lti.channel import ChannelModel
from streamflow.lti.description import size_of
from streamflow.lti.inversion.correction import correction_filter
from streamflow.lti.inversion.recovery import recovery_filter
from streamflow.lti.room.biquads import through_cascades
from streamflow.lti.room.spectra import decibels
from streamflow.lti.systems import StateSpace
from streamflow.stages.inversion.inverse_filter import DEFAULT_LOOKAHEAD_MS
from streamflow.views.figures import node_line
from streamflow.views.paths import MAX_PATHS, MAX_TAPS, is_room, is_stable, live_pairs, path_of, taps_of
from streamflow.views.probes import LEAST_AUDIO_RATE
from streamflow.views.room import room_views
from streamflow.views.subjects import Inverse, Subject

_POINTS, _HISTORY_POINTS, _IMPULSE_POINTS = 600, 160, 2000
_LEAST_FFT, _UNSTABLE_STEPS = 1 << 16, 64


def _is_audio(model: ChannelModel) -> bool:
    return (model.rate or 0) >= LEAST_AUDIO_RATE


def frequencies(model: ChannelModel, points: int) -> Array:
    """In Hz, or in cycles a sample for a model without a rate."""
    rate = model.rate or 1.0
    return np.geomspace(min(20.0, rate / 500) if _is_audio(model) else rate / 5000, 0.5 * rate, points + 1)[:-1]


def _spectrum(taps: Array, size: int) -> Array:
    return np.fft.fft(taps, size, axis=0)[: size // 2 + 1] if np.iscomplexobj(taps) else np.fft.rfft(taps, size, axis=0)


def _fft_size(length: int, least: int = _LEAST_FFT) -> int:
    return max(least, 1 << length.bit_length())


def _on_log_grid(power: Array, cycles: Array) -> Array:
    """In dB, from an even grid up to half the rate. Where a point stands for several bins it is their mean power."""
    at, ratio = 2 * cycles * (len(power) - 1), np.sqrt(cycles[1] / cycles[0])
    edges = np.ceil(np.append(at / ratio, at[-1] * ratio)).astype(int)
    counts, sums = np.diff(edges), np.add.reduceat(power, edges)[:-1]
    return decibels(np.where(counts > 2, sums / np.maximum(counts, 1), np.interp(at, np.arange(len(power)), power)))


def _gain_db(model: ChannelModel, points: int, least_fft: int = _LEAST_FFT) -> Array:
    """Of all paths together, for each input. Slow systems are evaluated directly, as their response may never end."""
    cycles = frequencies(model, points) / (model.rate or 1)
    if isinstance(model.system, StateSpace) and not (_is_audio(model) and is_stable(model)):
        with np.errstate(all="ignore"):
            response = model.system.frequency_response(2 * np.pi * cycles)
            return decibels(np.sum(np.abs(response) ** 2, axis=(1, 2)) / model.inputs)
    taps = taps_of(model)
    size = _fft_size(len(taps), least_fft)
    power = sum(np.abs(_spectrum(path, size)) ** 2 for path in taps.reshape(len(taps), -1).T)
    return _on_log_grid(np.asarray(power) / model.inputs, cycles)


def history_gains(models: list[ChannelModel]) -> list[Array]:
    return [_gain_db(model, _HISTORY_POINTS, 1 << 13) for model in models]


def _impulse(path: ChannelModel) -> dict[str, Array]:
    """Until 60 dB of the energy has passed. A long one keeps the lowest and the highest of each stretch."""
    with np.errstate(all="ignore"):
        taps = (taps_of(path) if is_stable(path) else path.system.impulse_response(_UNSTABLE_STEPS))[:, 0, 0].real
        left = np.cumsum(taps[::-1] ** 2)[::-1]
    taps = np.pad(taps, (0, 16))[: max(16, np.count_nonzero(left > 1e-6 * left[0]))]
    at = np.arange(len(taps))
    if len(taps) > _IMPULSE_POINTS:
        width = -(-2 * len(taps) // _IMPULSE_POINTS)
        parts = np.pad(taps, (0, -len(taps) % width), "edge").reshape(-1, width)
        at = np.unique(np.stack([parts.argmin(axis=1), parts.argmax(axis=1)]) + at[::width])
    return {"frames": (path.delay + at).astype(float), "values": taps[at]}


def _filter_of(subject: Subject, in_room: bool) -> tuple[Array | None, tuple[Array, ...], str]:
    """The taps to draw, the biquads that are part of them, and what to say about them."""
    model, inverse = subject.model, subject.inverse
    if inverse is None and subject.preview and in_room:
        seat = correction_filter(model, 0, area="seat")
        return seat.taps, seat.sections, "The filter is a preview: what streamflow correct --area seat would design."
    if inverse is None:
        if not (subject.preview and _is_audio(model) and model.system.is_real and model.inputs * model.outputs <= 4):
            return None, (), ""
        taps = correction_filter(model, round(DEFAULT_LOOKAHEAD_MS * (model.rate or 0) / 1000)).taps
        return taps, (), "The filter is a preview: what streamflow correct would design for this model by default."
    if inverse.is_exact:
        taps = recovery_filter(model, model.delay + (1 << 12), inverse.snr_db, MAX_TAPS)
        return taps, (), "The exact method has no one filter. This is the latest model's, were it to hold still."
    if inverse.taps is None:
        return None, (), "No model is trusted, so the signal passes unchanged."
    taps = through_cascades(inverse.taps, inverse.sections, model.rate or 1) if inverse.sections else inverse.taps
    if inverse.state == "bypassed":
        return taps, inverse.sections, "Bypassed: the signal passes unchanged, and this filter is not in use."
    return taps, inverse.sections, "After is computed: the filter in use, with the latest model of the channel."


def _corrected(model: ChannelModel, taps: Array, recovers: bool, output: int, source: int) -> dict[str, Array]:
    """Where the filter has no entry for this path, as with one signal for two loudspeakers, its last one stands in."""
    channel, cycles = taps_of(model), frequencies(model, _POINTS) / (model.rate or 1)
    size = _fft_size(len(channel) + len(taps))
    signal = min(output if recovers else source, taps.shape[2] - 1)
    if recovers:  # what comes back of the input
        late, early = taps[:, source], channel[:, :, source]
    else:
        late, early = channel[:, output], taps[:, :, signal]
    spectra = {
        "filter": _spectrum(taps[:, source, signal], size),
        "after": np.sum(_spectrum(late, size) * _spectrum(early, size), axis=1),
    }
    if not recovers and taps.shape[2] != model.inputs:
        spectra["before"] = _spectrum(late @ plain_routing(*taps.shape[1:])[:, signal], size)
    return {key: _on_log_grid(np.abs(spectrum) ** 2, cycles) for key, spectrum in spectra.items()}


def _band(model: ChannelModel, inverse: Inverse | None) -> tuple[float, float] | None:
    if inverse and inverse.recovers:
        return None
    return (inverse and inverse.band_hz) or default_band(model.rate or 1)


def model_curves(subject: Subject) -> dict[str, Any]:
    model, inverse = subject.model, subject.inverse
    view: dict[str, Any] = {"node": subject.name, "inverse": inverse and inverse.name, "rate": model.rate}
    view |= {"figures": node_line(size_of(model) | {"error_db": model.error_db}), "audio": _is_audio(model)}
    in_room = is_room(model)
    try:
        taps, sections, note = _filter_of(subject, in_room)
    except (StreamflowError, np.linalg.LinAlgError) as error:
        taps, sections, note = None, (), f"No filter is drawn: {error}."
    view["filter"] = {"note": note, "band": None if taps is None else _band(model, inverse)}
    if in_room or sections:
        walked = replace(model, places=inverse.places) if inverse and inverse.places else model
        correcting, band = None if inverse and inverse.recovers else taps, _band(model, inverse)
        target, band = inverse.target if inverse else None, band or default_band(model.rate or 1)
        view["room"] = room_views(walked, correcting, sections, target, band)
    pairs = live_pairs(model)
    view |= {"frequencies": frequencies(model, _POINTS), "paths": [], "all_paths": len(pairs)}
    for output, source in pairs[:MAX_PATHS]:
        path = path_of(model, output, source)
        own: dict[str, Any] = {"input": model.input_names[source], "output": model.output_names[output]}
        own |= {
            "key": f"{output},{source}",
            "source": source,
            "impulse": _impulse(path),
            "before": _gain_db(path, _POINTS),
        }
        if taps is not None:
            own |= _corrected(model, taps, bool(inverse and inverse.recovers), output, source)
        view["paths"].append(own)
    return view


def drawn(subject: Subject, call: Callable[..., Any] = operator.call) -> dict[str, Any]:
    """All the curves of one model. `call(function, argument)` does the heavy work."""
    view, history = call(model_curves, replace(subject, history=[])), subject.history
    if len(history) > 1:
        new = [snapshot for snapshot in history if snapshot.gain_db is None]
        for snapshot, gain_db in zip(new, call(history_gains, [one.model for one in new]), strict=True):
            snapshot.gain_db = gain_db
        view["history"] = {
            "frames": [snapshot.frame for snapshot in history],
            "frequencies": frequencies(subject.model, _HISTORY_POINTS),
            "gain_db": [snapshot.gain_db for snapshot in history],
        }
    return view
