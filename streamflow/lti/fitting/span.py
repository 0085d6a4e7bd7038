"""Which taps of an estimated response stand out of the noise."""

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.correction import on_grid
from streamflow.lti.fitting.knowledge import Estimate
from streamflow.lti.spectral_factor import minimum_phase

_SIGNIFICANT = 2.0  # a tap is worth having if it holds this many times the power that noise gives it


def weighted_by(taps: Array, spectrum: Array) -> Array:
    """The taps through the causal filter whose power gain is `spectrum`. Nothing moves to before its onset."""
    size = 2 * fft.next_fast_len(len(taps) + len(spectrum), True)
    shape = minimum_phase(on_grid(spectrum + 1e-10 * spectrum.max(), size // 2 + 1))
    return fft.irfft(fft.rfft(taps, size, axis=0) * shape[:, None, None], size, axis=0)[: len(taps)]


def significant_taps(estimate: Estimate, tolerance: float) -> tuple[int, int]:
    """The span of taps outside which there is only noise, or less than a small part of the tolerance."""
    taps = estimate.taps
    first = _quiet_start(taps, estimate.information, 4 * _SIGNIFICANT, 0.1 * estimate.frames, tolerance)
    end = len(taps) - _quiet_start(taps[::-1], estimate.information, _SIGNIFICANT, np.inf, tolerance, sample=False)
    return min(first, end - 1), end


def _quiet_start(
    taps: Array, information: Array, quiet: float, most: float, tolerance: float, sample: bool = True
) -> int:
    """How many first taps are weaker than `quiet` times their noise, and together weaker than `most` times."""
    strength = np.mean(weighted_by(taps, information) ** 2, axis=(1, 2))  # noise gives 1
    if sample:  # noise that comes and goes with the signal gives more, and the very first taps show how much
        quiet *= max(1.0, float(np.median(strength[:32])))
    before = np.cumsum(strength) - strength
    onset = int(np.argmin((before - quiet * np.arange(len(before)))[: np.argmax(strength) + 1]))
    allowed, negligible = np.searchsorted(before, [most, 0.03 * tolerance * strength.sum()], "right") - 1
    return int(max(min(onset, allowed), negligible))
