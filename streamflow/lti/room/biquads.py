"""From a gain over log frequency to a few biquads: its outer factor, reduced through the Hankel SVD.

Both steps are taken on a warped frequency axis, where an all-pass stands in for the unit delay. That leaves the Hankel
singular values as they are, but gives the bass as much room as the treble, so the response to reduce is short.
"""

import numpy as np
import scipy  # which loads scipy.signal when it is first used: that takes a second
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.channel import length_without_tail
from streamflow.lti.forms import to_sos
from streamflow.lti.reduction.reduce import ToleranceNotMet, reduce_system
from streamflow.lti.spectral_factor import minimum_phase
from streamflow.lti.systems import Fir

MAX_BIQUADS = 32
PASS = np.array([[1.0, 0, 0, 1, 0, 0]])
_BINS, _TAPS = 2049, 768  # on the warped axis
_TOLERANCES = (0.004, 0.001)  # RMS: about 0.03 dB, and a closer fit if that leaves a peak over the largest error
_LARGEST_ERROR_DB = 0.35  # where the gain is low or in the deep bass, which count for little in the RMS
_LOWEST_HZ = 20.0
_NEGLIGIBLE_TAIL = 1e-10  # of the energy
_RINGING_S = 0.7  # a resonance a twelfth of an octave wide at 40 Hz falls by 45 dB in this time


def minimum_phase_biquads(
    hz: Array, gain_db: Array, rate: float, band_hz: tuple[float, float], most: int = MAX_BIQUADS
) -> Array:
    """At most this many second-order sections with this gain, as rows for `scipy.signal.sosfilt`."""
    if np.ptp(gain_db) < 1e-3 or most < 1:
        return _scaled(PASS, float(np.mean(gain_db)))
    centre_hz = np.sqrt(max(band_hz[0], _LOWEST_HZ) * min(band_hz[1], 0.4 * rate))
    stretch = np.tan(np.pi * min(centre_hz / rate, 0.25))
    warped_hz = rate / np.pi * np.arctan(stretch * np.tan(np.linspace(0, np.pi / 2, _BINS)))
    power = 10 ** (np.interp(np.log(np.maximum(warped_hz, hz[0])), np.log(hz), gain_db) / 10)
    outer = Fir(fft.irfft(minimum_phase(power))[:_TAPS])
    for tolerance in _TOLERANCES:
        try:
            reduced = reduce_system(outer, tolerance=tolerance, max_order=2 * most)
        except ToleranceNotMet as short:
            reduced = short.best
        sos = _unwarped(to_sos(reduced.system), (1 - stretch) / (1 + stretch))
        if len(sos) == most or np.abs(gain_db_of(sos, hz, rate) - gain_db).max() < _LARGEST_ERROR_DB:
            break
    return sos


def _unwarped(sos: Array, pole: float) -> Array:
    """The sections with `(1/z - pole) / (1 - pole/z)` in the place of `1/z`."""
    top, bottom = [-pole, 1], [1, -pole]
    powers = np.array([np.convolve(bottom, bottom), np.convolve(top, bottom), np.convolve(top, top)])
    rows = np.hstack([sos[:, :3] @ powers, sos[:, 3:] @ powers])
    return rows / rows[:, 3:4]


def _scaled(sos: Array, gain_db: float) -> Array:
    scaled = sos.copy()
    scaled[0, :3] *= 10 ** (gain_db / 20)
    return scaled


def gain_db_of(sos: Array, hz: Array, rate: float) -> Array:
    delays = np.exp(-2j * np.pi * np.outer(np.arange(3), hz / rate))
    return 20 * np.log10(np.abs(np.prod((sos[:, :3] @ delays) / (sos[:, 3:] @ delays), axis=0)) + 1e-300)


def peak_gain_db(sos: Array, rate: float) -> float:
    return float(gain_db_of(sos, np.append(0, np.geomspace(5, rate / 2, 4096)), rate).max())


def with_gain(sos: Array, gain_db: float, ceiling_db: float, rate: float) -> Array:
    """The sections made louder by this much, or by less if their peak would pass the ceiling."""
    return _scaled(sos, min(gain_db, ceiling_db - peak_gain_db(sos, rate) - 1e-3) if gain_db or len(sos) > 1 else 0.0)


def through_cascades(prefilter: Array, sections: tuple[Array, ...], rate: float) -> Array:
    """A response (time, outputs, inputs) through each output's sections, until they have died away."""
    padded = np.pad(prefilter, ((0, round(_RINGING_S * rate)), (0, 0), (0, 0)))
    taps = np.stack([scipy.signal.sosfilt(sos, padded[:, k], axis=0) for k, sos in enumerate(sections)], axis=1)
    return taps[: length_without_tail(taps, _NEGLIGIBLE_TAIL)]
