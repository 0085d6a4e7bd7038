"""Which taps of an estimated response stand out of the noise."""

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.bands import on_grid
from streamflow.lti.fitting.estimate import Estimate
from streamflow.lti.spectral_factor import minimum_phase

_SIGNIFICANT = 2.0  # a tap is worth having if it holds this many times the power that noise gives it
_HIGHEST_FLOOR = 8.0  # times that power: a level tail that is stronger is part of the response
_SHORTEST_FLOOR = 0.25  # of the taps: cutting off less is not worth another fit
_FLOOR_PARTS = 8  # the floor's level is read from the last of this many parts of the response
_ONSET_MARGIN = 4  # times `_SIGNIFICANT`, for the first tap: a false onset would shorten the delay for good
_LEADING_TAPS = 32  # lie before the response, as the fit leaves that much room
_MOST_CUT_AT_ONSET = 0.1  # of the noise's energy (0.4 dB): what the taps before the onset may explain together
_NEGLIGIBLE = 0.03  # of the tolerance, at either end, which leaves nearly all of it for a smaller model


def weighted_by(taps: Array, spectrum: Array) -> Array:
    """The taps through the causal filter whose power gain is `spectrum`. Nothing moves to before its onset."""
    size = 2 * fft.next_fast_len(len(taps) + len(spectrum), True)
    shape = minimum_phase(on_grid(spectrum + 1e-10 * spectrum.max(), size // 2 + 1))
    return fft.irfft(fft.rfft(taps, size, axis=0) * shape[:, None, None], size, axis=0)[: len(taps)]


def significant_taps(estimate: Estimate, tolerance: float) -> tuple[int, int, int]:
    """The span of taps outside which there is only noise, or less than a small part of the tolerance.

    The third figure is where the response seems to end in a level floor. Only a fit can tell whether it does.
    """
    taps = estimate.taps
    forwards, backwards = (_tap_snr(x, estimate.information) for x in (taps, taps[::-1]))
    # Noise that comes and goes with the signal gives more than 1, and the very first taps show how much.
    threshold = _ONSET_MARGIN * _SIGNIFICANT * max(1.0, float(np.median(forwards[:_LEADING_TAPS])))
    first = _weak_leading_taps(forwards, threshold, _MOST_CUT_AT_ONSET * estimate.frames, tolerance)
    end = len(taps) - _weak_leading_taps(backwards, _SIGNIFICANT, np.inf, tolerance)
    return min(first, end - 1), end, min(end, len(taps) - _noise_floor_taps(backwards))


def _tap_snr(taps: Array, information: Array) -> Array:
    """Each tap's power against what steady noise gives it."""
    return np.mean(weighted_by(taps, information) ** 2, axis=(1, 2))


def _noise_floor_taps(backwards: Array) -> int:
    """How many last taps are a level floor that the decay has sunk into, from their SNRs, the last first.

    Music excites less between its notes than its smooth spectrum says, so the floor lies above 1. Its level is read
    from the end of the response, as is usual in room acoustics. A tail that is still decaying has no long floor.
    """
    floor = min(float(np.mean(backwards[: len(backwards) // _FLOOR_PARTS + 1])), _HIGHEST_FLOOR)
    taps = _weak_leading_taps(backwards, _SIGNIFICANT * floor, np.inf, 0.0)
    return taps if taps > _SHORTEST_FLOOR * len(backwards) else 0


def _weak_leading_taps(snr: Array, threshold: float, most: float, tolerance: float) -> int:
    """How many first taps have an SNR under `threshold`, and together one under `most`."""
    before = np.cumsum(snr) - snr
    onset = int(np.argmin((before - threshold * np.arange(len(before)))[: np.argmax(snr) + 1]))
    allowed, negligible = np.searchsorted(before, [most, _NEGLIGIBLE * tolerance * snr.sum()], "right") - 1
    return int(max(min(onset, allowed), negligible))
