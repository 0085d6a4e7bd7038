"""Mains hum: taking it out of what an identifier sees, and noticing that this would help."""

import numpy as np

from streamflow.arrays import Array
from streamflow.storable import storable

NEAR_NYQUIST = 0.45
"""The highest frequency of a notch, as a share of the rate."""

_MAINS_HZ = (50, 60)
_WIDTH_HZ = 4.0  # covers the wander of the mains at its higher harmonics, and rings for only a quarter of a second
_HIGHEST_HZ = 1000.0  # hum has little power above this
_STRONG_HARMONICS = 6  # with more, notes that fall on them would pass for hum
_SLOWEST_RATE = 1000  # Hz: a slower signal is not audio


def _harmonics(hz: float, rate: float) -> Array:
    return hz * np.arange(1, 1 + max(1, int(min(_HIGHEST_HZ, NEAR_NYQUIST * rate) / hz)))


@storable("hum_notches", "sos state")
class Notches:
    """The same notches on a channel's input and output leave the channel between them as it is."""

    def __init__(self, hz: float, rate: float, channels: int) -> None:
        from scipy import signal

        self.sos = np.array([np.concatenate(signal.iirnotch(f, f / _WIDTH_HZ, rate)) for f in _harmonics(hz, rate)])
        self.state = np.zeros((len(self.sos), 2, channels))

    def process(self, block: Array) -> Array:
        from scipy import signal

        # The tiny constant keeps the states from turning subnormal in silence.
        out, self.state = signal.sosfilt(self.sos, block + 1e-200, axis=0, zi=self.state)
        return np.ascontiguousarray(out)


def hum_in(residual: Array, rate: float) -> int | None:
    """The mains frequency whose first harmonics hold most of the residual, if there is one."""
    if len(residual) < rate or rate < _SLOWEST_RATE:
        return None
    windowed = (residual - residual.mean(axis=0)) * np.hanning(len(residual))[:, None]
    hz = np.fft.rfftfreq(len(residual), 1 / rate)
    power = np.abs(np.fft.rfft(windowed, axis=0)) ** 2
    for mains in _MAINS_HZ:
        near = np.abs(hz[:, None] - _harmonics(mains, rate)[:_STRONG_HARMONICS]).min(axis=1) <= _WIDTH_HZ / 2
        if power[near].sum() > 0.5 * power.sum():
            return mains
    return None
