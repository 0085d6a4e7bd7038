"""Which taps of an estimated response stand out of the noise."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.kernels import fourier
from streamflow.kernels.simd import aligned_zeros
from streamflow.lti.bands import on_grid
from streamflow.lti.fitting.spectra import BINS
from streamflow.lti.spectral_factor import minimum_phase

_FINER = 4  # times a smooth spectrum's bins, on which its cepstrum has room to die away
_SIGNIFICANT = 2.0  # a tap is worth having if it holds this many times the power that noise gives it
_SHORTEST_FLOOR = 0.25  # of the taps: cutting off less is not worth another fit
_FLOOR_PARTS = 8  # the floor's level is read from the last of this many parts of the response
_ONSET_MARGIN = 4  # times `_SIGNIFICANT`, for the first tap: a false onset would shorten the delay for good
_LEADING_TAPS = 32  # lie before the response, as the fit leaves that much room
_HIGHEST_NOISE = 8.0  # times what steady noise gives a tap: leading taps that are stronger belong to the response
_MOST_CUT_AT_ONSET = 0.1  # of the noise's energy (0.4 dB): what the taps before the onset may explain together
_NEGLIGIBLE = 0.03  # of the tolerance, at either end, which leaves nearly all of it for a smaller model


class Span(NamedTuple):
    first: int
    end: int
    floor_start: int
    """Where the response seems to end in a level floor, or else `end`. Only a fit can tell whether that is noise."""


def weighted_by(taps: Array, spectrum: Array) -> Array:
    """The taps through the causal filter whose power gain is `spectrum`. Nothing moves to before its onset."""
    bins = max(len(spectrum), _FINER * (BINS - 1) + 1)
    pulse = fft.irfft(minimum_phase(on_grid(spectrum + 1e-10 * spectrum.max(), bins)))[: min(len(taps), bins)]
    size = fourier.size_for((len(taps) + len(pulse)) // 2)
    paths = fourier.padded_spectra(taps.reshape(len(taps), 1, -1).T, size)
    out = aligned_zeros(*paths.shape)
    fourier.sum_products(paths, fourier.padded_spectra(pulse[None, None], size), False, False, out)
    return fourier.transform(out, forward=False)[:, 0, : len(taps)].T.reshape(taps.shape)


def significant_taps(taps: Array, information: Array, frames: float, tolerance: float) -> Span:
    """The span of taps outside which there is only noise, or less than a small part of the tolerance.

    Weighted by the spectrum `information`, each tap's power is what leaving it out would add to the residual, in units
    of the noise's power. That spectrum must resolve the notes, as there is less information between them.
    """
    both_ways = weighted_by(np.concatenate([taps, taps[::-1]], axis=1), information)
    forwards, backwards = (np.mean(half**2, axis=(1, 2)) for half in np.split(both_ways, 2, axis=1))
    first = _onset(forwards, _MOST_CUT_AT_ONSET * frames, tolerance)
    end = len(taps) - _weak_leading_taps(backwards, _SIGNIFICANT, np.inf, tolerance)
    return Span(min(first, end - 1), end, min(end, len(taps) - _floor_taps(backwards)))


def _floor_taps(backwards: Array) -> int:
    """How many last taps are a level floor that the decay has sunk into, from their SNRs, the last first.

    Its level is read from the end of the response, as is usual in room acoustics. A decaying tail has no long floor.
    """
    floor = float(np.mean(backwards[: len(backwards) // _FLOOR_PARTS + 1]))
    taps = _weak_leading_taps(backwards, _SIGNIFICANT * floor, np.inf, 0.0)
    return taps if taps > _SHORTEST_FLOOR * len(backwards) else 0


def _onset(snr: Array, most: float, tolerance: float) -> int:
    """Noise that comes and goes with the signal gives SNRs above 1, and the very first taps show how far.

    If the onset then falls among those taps, they were no noise but a response that had already begun.
    """
    threshold = _ONSET_MARGIN * _SIGNIFICANT
    noise = float(np.clip(np.median(snr[:_LEADING_TAPS]), 1, _HIGHEST_NOISE))
    first = _weak_leading_taps(snr, threshold * noise, most, tolerance)
    return first if first >= _LEADING_TAPS else _weak_leading_taps(snr, threshold, most, tolerance)


def _weak_leading_taps(snr: Array, threshold: float, most: float, tolerance: float) -> int:
    """How many first taps have an SNR under `threshold`, and together one under `most`."""
    before = np.cumsum(snr) - snr
    onset = int(np.argmin((before - threshold * np.arange(len(before)))[: np.argmax(snr) + 1]))
    allowed, negligible = np.searchsorted(before, [most, _NEGLIGIBLE * tolerance * snr.sum()], "right") - 1
    return int(max(min(onset, allowed), negligible))
