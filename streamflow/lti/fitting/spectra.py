"""Smooth energy spectra that keep a wide dynamic range."""

import functools

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.kernels import fourier
from streamflow.kernels.simd import aligned_zeros
from streamflow.lti.fitting.record import section

BINS = 1025
"""The grid of the spectra that are kept with a model."""

_FADE = 256  # frames; music spans 80 dB, so a bare cut would leak more than the treble holds
_RISE = np.sin(np.pi / 2 * (np.arange(_FADE) + 0.5) / _FADE) ** 2


def tapered(samples: Array, frames: int = _FADE) -> Array:
    """A copy faded at both ends."""
    out, frames = samples.copy(), min(frames, len(samples) // 4)
    fade = np.sin(np.pi / 2 * (np.arange(frames)[:, None] + 0.5) / max(frames, 1)) ** 2
    out[:frames] *= fade
    out[len(out) - frames :] *= fade[::-1]
    return out


def piece_length(lags: int) -> int:
    """For correlating up to this lag. Short transforms stay in the cache, which one of the whole record would not."""
    return fourier.size_for(max(lags, 2048))


def correlations(inputs: Array, outputs: Array, weights: Array, lags: int) -> list[Array]:
    """Three sums over t, each (lags, a, b). The signals end together, and `inputs` may begin before the others.

    The first two are of `weights[t] x[t, a] inputs[t - lag, b]`, where x is the inputs and then the outputs. The third
    is like the first, but of the inputs faded in and out with the weights, and so is an autocorrelation. The two
    differ only near the weights' steps, so most pieces of the record are transformed once for both.
    """
    piece, frames, channels = piece_length(lags), len(outputs), inputs.shape[1]
    present = inputs[len(inputs) - frames :]
    plain, weighted, faded = aligned_zeros(3, 2, channels, channels, 2 * piece)
    cross = aligned_zeros(2, outputs.shape[1], channels, 2 * piece)
    beside, before, other, other_before = aligned_zeros(4, channels, 1, 2 * piece)
    heard = aligned_zeros(outputs.shape[1], 1, 2 * piece)
    other_stop = None  # of the faded piece that `other_before` holds
    _transform(inputs[-piece:], beside)
    for stop in range(frames, 0, -piece):
        start, earlier = max(0, stop - piece), max(0, stop - piece + len(inputs) - frames)
        _transform(inputs[max(0, earlier - piece) : earlier], before)
        around = weights[max(0, start - piece - _FADE) : stop + _FADE]
        if piece + _FADE <= start and stop + _FADE <= frames and around.min() == around.max() == 1:
            _add_products(beside, beside, before, plain)
            _add_products(_transform(outputs[start:stop], heard), beside, before, cross)
        else:
            weight = weights[start:stop, None]
            _add_products(_transform(weight * present[start:stop], other), beside, before, weighted)
            _add_products(_transform(weight * outputs[start:stop], heard), beside, before, cross)
            if other_stop == stop:
                other, other_before = other_before, other
            else:
                _transform(_faded(present, weights, start, stop), other)
            _transform(_faded(present, weights, max(0, start - piece), start), other_before)
            _add_products(other, other, other_before, faded)
            other_stop = start
        beside, before = before, beside
    return [_lags_of(total, lags) for total in (weighted + plain, cross, faded + plain)]


def autocorrelation(samples: Array, lags: int) -> Array:
    """(lags, channels, channels), of the tapered signal."""
    piece, samples = piece_length(lags), tapered(samples)
    total = aligned_zeros(2, samples.shape[1], samples.shape[1], 2 * piece)
    beside, before = aligned_zeros(2, samples.shape[1], 1, 2 * piece)
    for stop in range(len(samples) % piece or piece, len(samples) + 1, piece):
        _add_products(_transform(samples[max(0, stop - piece) : stop], beside), beside, before, total)
        beside, before = before, beside
    return _lags_of(total, lags)


def _faded(samples: Array, weights: Array, start: int, stop: int) -> Array:
    """These frames times the root of their weights, whose steps are smoothed so that they leak no treble."""
    near = section(weights, start - _FADE, stop + _FADE)
    gain = np.sqrt(near)
    for step in np.flatnonzero(near[1:] != near[:-1]) + 1:
        low, high = sorted(np.sqrt(near[step - 1 : step + 1]))
        heavier_side = gain[step:] if near[step] > near[step - 1] else gain[step - 1 :: -1]
        reach = min(_FADE, len(heavier_side))
        heavier_side[:reach] *= (low + (high - low) * _RISE[:reach]) / high
    return gain[_FADE:-_FADE, None] * samples[start:stop]


def _transform(samples: Array, out: Array) -> Array:
    """`out` (channels, 1, 2 piece) becomes the spectrum of a piece that ends with these samples."""
    piece = out.shape[2] // 2
    out[:, 0, : piece - len(samples)] = out[:, 0, piece:] = 0
    out[:, 0, piece - len(samples) : piece] = samples.T
    return fourier.transform(out)


def _add_products(late: Array, beside: Array, before: Array, total: Array) -> None:
    """A piece of the late signal meets the early signal's piece beside it, and the one before."""
    fourier.sum_products(late, beside, True, True, total[0])
    fourier.sum_products(late, before, True, True, total[1])


def _lags_of(total: Array, lags: int) -> Array:
    """The second sum is a piece out of step, which on this transform's bins is a factor of i."""
    piece = total.shape[-1] // 2
    total[0, ..., :piece] -= total[1, ..., piece:]
    total[0, ..., piece:] += total[1, ..., :piece]
    return np.ascontiguousarray(fourier.transform(total[0], forward=False)[..., :lags].transpose(2, 0, 1))


def faded_lags(correlation: Array, lags: int) -> Array:
    """The first lags of an autocorrelation under Parzen's window, which keeps its spectrum from going negative."""
    return correlation[:lags] * _parzen(min(len(correlation), lags))


@functools.lru_cache(maxsize=8)
def _parzen(lags: int) -> Array:
    x = np.arange(lags) / lags
    return np.where(x < 0.5, 1 - 6 * x * x * (1 - x), 2 * (1 - x) * (1 - x) * (1 - x))[:, None, None]


def smooth_spectrum(correlation: Array, bins: int = BINS) -> Array:
    """(bins, n, n), positive semidefinite, from an autocorrelation. Its mean over frequency is the energy."""
    half = fft.rfft(faded_lags(correlation, bins - 1), 2 * (bins - 1), axis=0) - correlation[0] / 2
    return half + half.conj().swapaxes(1, 2)


def energy_spectrum(correlation: Array, bins: int = BINS) -> Array:
    """(bins,): the smooth spectrum's mean over the channels, kept above the rounding of its largest value."""
    spectrum = smooth_spectrum(correlation, bins)
    mean = np.trace(spectrum, axis1=1, axis2=2).real / spectrum.shape[1]
    return np.maximum(mean, 1e-14 * mean.max())
