"""The filter to put after a channel, to get back what went in."""

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.correction import on_grid
from streamflow.lti.inverse import InverseProblem, delay_spectrum, solve_inverse

NOISE_IF_UNKNOWN_DB = -80.0
_LEAST_GRID, _NEGLIGIBLE_TAIL = 1 << 15, 1e-13


def signal_and_noise(model: ChannelModel, snr_db: float | None = None) -> tuple[Array, Array]:
    """The RMS of each input, and of the noise in each output: as the model measured them, or for a given `snr_db`."""
    level = model.input_level if model.input_level.all() else np.ones(model.inputs)
    heard = np.sqrt(np.sum(np.abs(model.taps() * level) ** 2, axis=(0, 2)))
    heard = np.where(heard > 0, heard, heard.max() or 1.0)
    if snr_db is None and model.input_level.all() and model.noise_level.any():
        return level, np.maximum(model.noise_level, 1e-6 * heard)
    return level, heard * 10 ** ((NOISE_IF_UNKNOWN_DB if snr_db is None else -snr_db) / 20)


def recovery_filter(model: ChannelModel, latency: int, snr_db: float | None = None, max_taps: int = 1 << 20) -> Array:
    """The fixed-lag Wiener filter (time, the channel's inputs, its outputs) that gives the input `latency` frames late.

    `latency` includes the channel's own delay. The input is taken to be white at the level that the model was learned
    from, and the noise white at the level that the model measured, unless `snr_db` says otherwise.
    """
    if latency < model.delay or not model.system.is_real:
        raise InputError(f"recovery needs a real model, and a latency of at least its delay of {model.delay} frames")
    response, lag = model.taps(max_taps), latency - model.delay
    level, noise = signal_and_noise(model, snr_db)
    bins = 1 + min(max(max_taps, 2 * lag), max(_LEAST_GRID, 1 << int(2 * (len(response) + lag)).bit_length()))
    # Transposed, the problem is that of a filter before the channel; scaled, signal and noise have unit power.
    channel = fft.rfft(response * level / noise[:, None], 2 * (bins - 1), axis=0).swapaxes(1, 2)
    doubt = on_grid(model.uncertainty, bins) if model.uncertainty.size else np.zeros(bins)
    target = delay_spectrum(lag, bins)[:, None, None] * np.eye(model.inputs)
    plain, damping = np.zeros((1, model.outputs, model.inputs)), 1 + doubt * np.sum(level**2) / np.mean(noise**2)
    problem = InverseProblem(channel, target, plain, np.ones(bins), np.zeros(bins), damping)
    return solve_inverse(problem, tail=_NEGLIGIBLE_TAIL)[:max_taps].swapaxes(1, 2) * level[:, None] / noise
