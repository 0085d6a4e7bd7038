"""Telling whether two models were measured at the same place."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from streamflow.arrays import Array
from streamflow.lti.bands import band_weight, on_grid
from streamflow.lti.channel import ChannelModel
from streamflow.lti.room.acoustics import arrival

_BAND_HZ = (200.0, 6000.0)  # a step of 4 cm changes the reflections at the top of this
_LENGTH_S = 0.08
_DIRECT_S, _DIRECT_SHARE = 0.002, 0.2  # the direct sound is much the same everywhere, so it counts for little
_SMOOTHING_HZ = 300.0
_KNOWN = 0.05  # a variance against the power, at which a frequency counts half


@dataclass(frozen=True)
class Fingerprint:
    """The first reflections at a place."""

    spectra: Array
    """(bins, paths), whitened."""
    weight: Array
    """(bins,): how well the model knows each frequency, from 0 to 1."""

    @property
    def bandwidth(self) -> float:
        """The share of all frequencies that are known."""
        return float(self.weight.mean())


def fingerprint(model: ChannelModel) -> Fingerprint:
    rate = model.rate or 1.0
    length = max(64, int(_LENGTH_S * rate))
    paths, size = model.taps(2 * length), 1 << (3 * length).bit_length()
    paths = paths.reshape(len(paths), -1)
    since_s = (np.arange(len(paths))[:, None] - [arrival(path, rate) for path in paths.T]) / rate
    late = np.sin(np.pi / 2 * np.minimum(np.abs(since_s) / _DIRECT_S / 2, 1)) ** 2
    closing = np.cos(np.pi / 2 * np.clip(since_s / _LENGTH_S, 0, 1))
    spectra = fft.rfft(paths * np.maximum(late, _DIRECT_SHARE) * closing, size, axis=0)
    power = np.sum(np.abs(spectra) ** 2, axis=1)
    power = ndimage.uniform_filter1d(power, 1 + int(_SMOOTHING_HZ * size / rate)).clip(1e-12 * power.max() + 1e-300)
    variance = on_grid(model.uncertainty, len(power)) * model.outputs if model.uncertainty.size else 0.0
    known = 1 / (1 + np.minimum(variance / power / _KNOWN, 1e6) ** 2)
    return Fingerprint(spectra / np.sqrt(power)[:, None], known * band_weight(fft.rfftfreq(size, 1 / rate), *_BAND_HZ))


def similarity(first: Fingerprint, second: Fingerprint) -> float:
    """The correlation at the best common delay, where both are known: 1 for one place, and about 0.4 for two."""
    if first.spectra.shape != second.spectra.shape:
        return 0.0
    weight, size = first.weight * second.weight, 2 * (len(first.weight) - 1)
    cross = weight * np.sum(first.spectra * second.spectra.conj(), axis=1)
    powers = [weight @ np.sum(np.abs(each.spectra) ** 2, axis=1) for each in (first, second)]
    return float(np.abs(fft.ifft(cross, size)).max() * size / np.sqrt(powers[0] * powers[1] + 1e-300))
