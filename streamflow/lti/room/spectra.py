"""Responses as levels over log frequency, which is how they are heard."""

import numpy as np
from scipy import fft, ndimage

from streamflow.arrays import Array

STEPS = 48  # of the grid, in an octave
_LOWEST_HZ = 10.0
_LEAST_FFT_S = 1.0  # resolves 1 Hz, a step of the grid at 70 Hz
_FLOOR = 1e-30
_FWHM = 2.355  # a Gaussian's width at half its height, in standard deviations
_JUDGED_HZ = (80.0, 10_000.0)


def log_grid(rate: float) -> Array:
    """Frequencies from 10 Hz to just under half the rate."""
    return _LOWEST_HZ * 2 ** (np.arange(int(STEPS * np.log2(rate / 2 / _LOWEST_HZ))) / STEPS)


def cell_means(values: Array, rate: float, hz: Array) -> Array:
    """The mean of a spectrum (bins from 0 to half the rate) over each step of a logarithmic grid."""
    edges = np.append(hz, hz[-1] * 2 ** (1 / STEPS)) * 2 ** (-0.5 / STEPS)
    places = edges * (len(values) - 1) * 2 / rate + 0.5
    # Summed from the top, where audio is weakest, so that a faint cell is not lost in the rounding of loud ones.
    above = np.append(np.cumsum(values[::-1])[::-1], 0)
    return -np.diff(np.interp(places, np.arange(len(above)), above)) / np.diff(places)


def power_on_grid(response: Array, rate: float, hz: Array) -> Array:
    """The power gain of a response (time,) in each step of the grid."""
    spectrum = fft.rfft(response, 2 * fft.next_fast_len(max(len(response), int(_LEAST_FFT_S * rate / 2)), True))
    return cell_means(spectrum.real**2 + spectrum.imag**2, rate, hz)


def decibels(power: Array) -> Array:
    return 10 * np.log10(np.maximum(power, _FLOOR))


def smoothed(values: Array, octaves: float) -> Array:
    """Along the last axis, by a Gaussian of this width at half its height."""
    return ndimage.gaussian_filter1d(values, octaves * STEPS / _FWHM, mode="nearest")


def sixth_octave(power: Array) -> Array:
    """The mean over a sixth of an octave around each step, along the last axis."""
    window = np.append(np.append(0.5, np.ones(STEPS // 6 - 1)), 0.5)
    return ndimage.convolve1d(power, window / window.sum(), mode="nearest")


def judged_band(hz: Array, band_hz: tuple[float, float]) -> Array:
    """Where evenness is judged: from 80 Hz to 10 kHz, as far as that lies in the band, or else all of the band."""
    inside = (hz >= band_hz[0]) & (hz <= band_hz[1])
    usual = inside & (hz >= _JUDGED_HZ[0]) & (hz <= _JUDGED_HZ[1])
    return usual if np.count_nonzero(usual) >= STEPS else inside


def unevenness_db(power: Array, target_db: Array, judged: Array) -> float:
    """The standard deviation of the sixth-octave level from the target. Of several responses (n, steps), its mean."""
    return float(np.mean(np.std((decibels(sixth_octave(power)) - target_db)[..., judged], axis=-1)))
