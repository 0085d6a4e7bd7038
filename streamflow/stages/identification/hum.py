"""Mains hum: taking it out of what an identifier sees, and noticing that this would help."""

import numpy as np

from streamflow.arrays import Array
from streamflow.storable import storable

_WIDTH_HZ, _HIGHEST_HZ, _MAINS_HZ = 4.0, 1000.0, (50, 60)


def _harmonics(hz: float, rate: float) -> Array:
    return hz * np.arange(1, 1 + max(1, int(min(_HIGHEST_HZ, 0.45 * rate) / hz)))


@storable("hum_notches")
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
    if len(residual) < rate or rate < 1000:
        return None
    windowed = (residual - residual.mean(axis=0)) * np.hanning(len(residual))[:, None]
    hz, power = np.fft.rfftfreq(len(residual), 1 / rate), np.abs(np.fft.rfft(windowed, axis=0)) ** 2
    for mains in _MAINS_HZ:
        near = np.abs(hz[:, None] - _harmonics(mains, rate)[:6]).min(axis=1) <= _WIDTH_HZ / 2
        if power[near].sum() > 0.5 * power.sum():
            return mains
    return None
