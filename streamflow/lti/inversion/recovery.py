"""The filter to put after a channel, to get back what went in."""

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.bands import on_grid
from streamflow.lti.channel import ChannelModel
from streamflow.lti.conversion import SystemLike, as_model
from streamflow.lti.inversion.fixed_lag import MAX_LAG, InverseProblem, delay_spectrum, solve_inverse

NOISE_IF_UNKNOWN_DB = -80.0
_SLOWEST_WEIGHTED = 8000  # Hz: from this rate on, errors count by how well they are heard
_LEAST_EXPECTED = 1e-4
_LEAST_GRID, _LONGEST_MATRIX, _SPARE = 1 << 15, 1 << 17, 1e-6
_RUNG_OUT, _TAIL = 1e-9, 1e-13  # shares of the filter's energy


def signal_and_noise(model: ChannelModel, snr_db: float | None = None) -> tuple[Array, Array]:
    """The RMS of each input, and of the noise in each output: as the model measured them, or for a given `snr_db`."""
    level = model.input_level if model.input_level.all() else np.ones(model.inputs)
    heard = np.sqrt(np.sum(np.abs(model.taps() * level) ** 2, axis=(0, 2)))
    heard = np.where(heard > 0, heard, heard.max() or 1.0)
    if snr_db is None and model.input_level.all() and model.noise_level.any():
        return level, np.maximum(model.noise_level, 1e-6 * heard)
    return level, heard * 10 ** ((NOISE_IF_UNKNOWN_DB if snr_db is None else -snr_db) / 20)


def _expected(model: ChannelModel, bins: int) -> Array:
    """The shape of the spectrum to be recovered, at most 1: that of the input learned from, but only broadly."""
    if not model.input_spectrum.any():
        return np.ones(bins)
    total = np.cumsum(np.append(0, model.input_spectrum))
    k = np.arange(len(total) - 1)
    low, high = k // 2, np.minimum(2 * k + 4, len(k))  # an octave each way
    shape = ((total[high] - total[low]) / (high - low) + _LEAST_EXPECTED * total[-1] / len(k)) ** 0.7
    return on_grid(np.minimum(shape / shape.mean(), 1), bins)


def _care(model: ChannelModel, bins: int) -> Array:
    """How much an error counts. It only decides what a short look-ahead is spent on: in audio, what can be heard."""
    if (model.rate or 0) < _SLOWEST_WEIGHTED:
        return np.ones(bins)
    hz = np.linspace(0, (model.rate or 0) / 2, bins)
    return 1e-3 + 1 / (1 + (50 / np.maximum(hz, 1)) ** 12 + (hz / 18000) ** 32)


def recovery_filter(model: SystemLike, latency: int, snr_db: float | None = None, max_taps: int = 1 << 20) -> Array:
    """The fixed-lag Wiener filter (time, the channel's inputs, its outputs) that gives the input `latency` frames late.

    `latency` includes the channel's own delay. The input is taken to be broadly like the one that the model was learned
    from, and the noise white at the level that the model measured, unless `snr_db` says otherwise.
    """
    model = as_model(model)
    if not 0 <= latency - model.delay <= MAX_LAG or not model.system.is_real:
        raise InputError(
            f"recovery needs a real model, and a latency of at least its delay of {model.delay} frames "
            f"and at most {MAX_LAG} more"
        )
    response, lag = model.taps(max_taps), latency - model.delay
    level, noise = signal_and_noise(model, snr_db)
    # Transposed, the problem is that of a filter before the channel; scaled, signal and noise have unit power.
    scaled, relative_doubt = (response * level / noise[:, None]).swapaxes(1, 2), np.sum(level**2) / np.mean(noise**2)
    length = max(_LEAST_GRID, 1 << int(2 * (len(response) + lag)).bit_length())
    longest = max_taps if model.outputs == 1 else min(max_taps, _LONGEST_MATRIX)
    while True:
        bins = 1 + min(length, max(max_taps, 2 * lag))
        doubt = on_grid(model.uncertainty, bins) * relative_doubt if model.uncertainty.size else 0
        care, target = _care(model, bins), delay_spectrum(lag, bins)[:, None, None] * np.eye(model.inputs)
        channel, plain = fft.rfft(scaled, 2 * (bins - 1), axis=0), np.zeros((1, model.outputs, model.inputs))
        damping = care * (1 / _expected(model, bins) + doubt)
        if model.outputs > model.inputs:  # the damping alone fills the spare directions, so it must not be lost
            damping += _SPARE * care * np.sum(np.abs(channel) ** 2, axis=(1, 2))
        taps = solve_inverse(InverseProblem(channel, target, plain, care, np.zeros(bins), damping), tail=_TAIL)
        if length >= longest or np.sum(taps[length * 3 // 4 :] ** 2) <= _RUNG_OUT * np.sum(taps**2):
            return taps[:max_taps].swapaxes(1, 2) * level[:, None] / noise
        length *= 4  # a zero near the circle rings for longer than the grid
