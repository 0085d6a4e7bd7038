"""Smooth energy spectra that keep a wide dynamic range."""

import numpy as np
from scipy import fft

from streamflow.arrays import Array

BINS = 1025
"""The grid of the spectra that are kept with a model."""


def tapered(samples: Array, frames: int = 256) -> Array:
    """A copy faded at both ends. Music spans 80 dB, so a bare cut would leak more than the treble holds."""
    out, frames = samples.copy(), min(frames, len(samples) // 4)
    fade = np.sin(np.pi / 2 * (np.arange(frames)[:, None] + 0.5) / max(frames, 1)) ** 2
    out[:frames] *= fade
    out[len(out) - frames :] *= fade[::-1]
    return out


def correlations(late: Array, early: Array, lags: int, size: int) -> Array:
    """(lags, a, b): sums over t of `late[t, a] * early[t - lag, b]`, from both signals' `rfft` of `size` points."""
    out = np.empty((lags, late.shape[1], early.shape[1]))
    for a, b in np.ndindex(out.shape[1:]):
        out[:, a, b] = fft.irfft(late[:, a] * early[:, b].conj(), size)[:lags]
    return out


def autocorrelation(samples: Array, lags: int) -> Array:
    size = fft.next_fast_len(len(samples) + lags, True)
    spectrum = fft.rfft(tapered(samples), size, axis=0)
    return correlations(spectrum, spectrum, lags, size)


def smooth_spectrum(correlation: Array, bins: int = BINS) -> Array:
    """(bins, n, n), positive semidefinite, from an autocorrelation. Its mean over frequency is the energy."""
    lags = min(len(correlation), bins - 1)
    x = np.arange(lags) / lags
    parzen = np.where(x < 0.5, 1 - 6 * x * x * (1 - x), 2 * (1 - x) ** 3)
    parzen[0] = 0.5
    half = fft.rfft(correlation[:lags] * parzen[:, None, None], 2 * (bins - 1), axis=0)
    return half + half.conj().swapaxes(1, 2)


def mean_over_channels(spectrum: Array) -> Array:
    """(bins,), kept above the rounding of its largest value."""
    mean = np.trace(spectrum, axis1=1, axis2=2).real / spectrum.shape[1]
    return np.maximum(mean, 1e-14 * mean.max())
