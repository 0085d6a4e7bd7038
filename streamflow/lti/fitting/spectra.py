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


def correlations(late: list[Array], early: Array, lags: int) -> list[Array]:
    """For each late signal (lags, a, b): the sums over t of `late[t, a] * early[t - lag, b]`.

    The signals end together, and are zero before they begin. They are taken a piece at a time, and each piece of a late
    signal meets the early signal's piece beside it and the one before.
    """
    piece, frames = piece_length(lags), max(map(len, late))
    sums = [aligned_zeros(2, signal.shape[1], early.shape[1], 2 * piece) for signal in late]
    spectra = [aligned_zeros(signal.shape[1], 1, 2 * piece) for signal in late]
    beside, before = aligned_zeros(2, early.shape[1], 1, 2 * piece)
    _transform_piece(early, 0, beside)
    for back in range(0, frames, piece):  # from the end
        has_past = back + piece < len(early)
        if has_past:
            _transform_piece(early, back + piece, before)
        for signal, spectrum, total in zip(late, spectra, sums, strict=True):
            own = beside if signal is early else _transform_piece(signal, back, spectrum)
            fourier.sum_products(own, beside, True, True, total[0])
            if has_past:
                fourier.sum_products(own, before, True, True, total[1])
        beside, before = before, beside
    # Negative lags have wrapped round into the second half, and changed sign.
    found = (fourier.transform(total, forward=False) for total in sums)
    return [
        np.ascontiguousarray((x[0, ..., :lags] - x[1, ..., piece : piece + lags]).transpose(2, 0, 1)) for x in found
    ]


def _transform_piece(samples: Array, back: int, out: Array) -> Array:
    """`out` (channels, 1, 2 piece) becomes the spectrum of the piece that ends `back` frames before the samples do."""
    piece, stop = out.shape[2] // 2, max(0, len(samples) - back)
    frames = min(piece, stop)
    out[:, 0, : piece - frames] = out[:, 0, piece:] = 0
    out[:, 0, piece - frames : piece] = samples[stop - frames : stop].T
    return fourier.transform(out)


def autocorrelation(samples: Array, lags: int) -> Array:
    faded = tapered(samples)
    return correlations([faded], faded, lags)[0]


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
