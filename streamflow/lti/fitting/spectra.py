"""Smooth energy spectra that keep a wide dynamic range."""

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.kernels import fourier
from streamflow.kernels.simd import aligned_zeros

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
    return fourier.size_for(max(lags, 2048))


def piece_spectra(samples: Array, piece: int, lead: int = 0) -> Array:
    """(channels, pieces, 2 piece): the signal after `lead` zeros, cut into pieces, as spectra of `fourier`."""
    count = -(-(lead + len(samples)) // piece)
    out = aligned_zeros(samples.shape[1], count, 2 * piece)
    for k in range(lead // piece, count):
        part, skip = samples[max(0, k * piece - lead) : (k + 1) * piece - lead], max(0, lead - k * piece)
        out[:, k, skip : skip + len(part)] = part.T
    return fourier.transform(out)


def correlations(late: Array, early: Array, lags: int) -> Array:
    """(lags, a, b): sums over t of `late[t, a] * early[t - lag, b]`, from both signals' `piece_spectra`."""
    within, before = (fourier.transform(fourier.products(late, early, True, shift), False) for shift in (0, 1))
    piece = late.shape[2] // 2  # negative lags have wrapped round into the second half, and changed sign
    return np.ascontiguousarray((within[:, :, :lags] - before[:, :, piece : piece + lags]).transpose(2, 0, 1))


def autocorrelation(samples: Array, lags: int) -> Array:
    spectra = piece_spectra(tapered(samples), piece_length(lags))
    return correlations(spectra, spectra, lags)


def faded_lags(correlation: Array, lags: int) -> Array:
    """The first lags of an autocorrelation under Parzen's window, which keeps its spectrum from going negative."""
    x = np.arange(min(len(correlation), lags)) / min(len(correlation), lags)
    return correlation[:lags] * np.where(x < 0.5, 1 - 6 * x * x * (1 - x), 2 * (1 - x) ** 3)[:, None, None]


def smooth_spectrum(correlation: Array) -> Array:
    """(BINS, n, n), positive semidefinite, from an autocorrelation. Its mean over frequency is the energy."""
    half = fft.rfft(faded_lags(correlation, BINS - 1), 2 * (BINS - 1), axis=0) - correlation[0] / 2
    return half + half.conj().swapaxes(1, 2)


def mean_over_channels(spectrum: Array) -> Array:
    """(bins,), kept above the rounding of its largest value."""
    mean = np.trace(spectrum, axis1=1, axis2=2).real / spectrum.shape[1]
    return np.maximum(mean, 1e-14 * mean.max())
