"""Telling whether two models were measured at the same place."""

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.bands import band_weight
from streamflow.lti.channel import ChannelModel

_BAND_HZ = (1500.0, 6000.0)  # a step of 4 cm changes the reflections here, and music has energy to learn them from
_LENGTH_S = 0.08
_DIRECT_S = 0.0015  # the direct sound is much the same everywhere, so it is left out


def reflections(model: ChannelModel) -> Array:
    """The spectra (bins, paths) of what follows the direct sound, of length one together: a place's fingerprint."""
    rate = model.rate or 1.0
    length = max(64, int(_LENGTH_S * rate))
    taps = model.taps(2 * length)
    size = 1 << (4 * length).bit_length()
    weight = band_weight(fft.rfftfreq(size, 1 / rate), min(_BAND_HZ[0], 0.1 * rate), _BAND_HZ[1])
    paths = fft.irfft(fft.rfft(taps.reshape(len(taps), -1), size, axis=0) * weight[:, None], axis=0)[: 2 * length]
    since = np.arange(len(paths))[:, None] - np.argmax(np.abs(paths), axis=0)
    share = np.where(np.abs(since) > _DIRECT_S * rate, 1.0, 0.2) * (since < length)
    spectra = fft.rfft(paths * share, size, axis=0)
    return spectra / (np.linalg.norm(spectra) + 1e-300)


def similarity(first: Array, second: Array) -> float:
    """The correlation of two fingerprints at the best common delay: 1 for one place, and about 0.3 for two."""
    if first.shape != second.shape:
        return 0.0
    size = 2 * (len(first) - 1)
    return float(np.abs(fft.ifft(np.sum(first * second.conj(), axis=1), size)).max() * size)
