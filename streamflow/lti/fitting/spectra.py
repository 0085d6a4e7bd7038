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


def piece_length(lags: int) -> int:
    """For correlating up to this lag. Short transforms stay in the cache, which one of the whole record would not."""
    return fft.next_fast_len(max(lags, 2048), True)


def piece_spectra(samples: Array, piece: int, lead: int = 0) -> Array:
    """(channels, pieces, bins): the signal after `lead` zeros, cut into pieces, each padded to twice its length."""
    count = -(-(lead + len(samples)) // piece)
    padded = np.zeros((samples.shape[1], count * piece))
    padded[:, lead : lead + len(samples)] = samples.T
    return fft.rfft(padded.reshape(-1, count, piece), 2 * piece)


def correlations(late: Array, early: Array, lags: int) -> Array:
    """(lags, a, b): sums over t of `late[t, a] * early[t - lag, b]`, from both signals' `piece_spectra`."""
    early = early.conj()
    total = np.einsum("apk,bpk->kab", late, early)
    before = np.einsum("apk,bpk->kab", late[:, 1:], early[:, :-1])
    before[1::2] *= -1  # a delay of one piece
    return fft.irfft(total + before, axis=0)[:lags]


def autocorrelation(samples: Array, lags: int) -> Array:
    spectra = piece_spectra(tapered(samples), piece_length(lags))
    return correlations(spectra, spectra, lags)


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
