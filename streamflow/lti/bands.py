"""The band in which a correction works, and spectra on grids of other sizes."""

import numpy as np

from streamflow.arrays import Array

SLOWEST_AUDIO = 4000
"""In Hz. A slower signal is taken for a sensor's rows, and not for sound."""
SOUND_M_S = 343.0
_EDGE_OCTAVES = 1 / 3  # outside each end of the band, over which the correction lets go


def default_band(rate: float) -> tuple[float, float]:
    """40 Hz to 16 kHz, or what fits of that."""
    return min(40.0, rate / 200), min(16000.0, 0.4 * rate)


def band_weight(hz: Array, low: float, high: float) -> Array:
    """1 inside the band, falling smoothly to 0 just outside it."""
    weight, reach = 1.0 * ((hz >= low) & (hz <= high)), 2**_EDGE_OCTAVES
    edges = (weight == 0) & (hz * reach > low) & (hz < high * reach)
    octaves = np.log2(np.maximum(low / hz[edges], hz[edges] / high))
    weight[edges] = np.cos(np.pi / 2 * octaves / _EDGE_OCTAVES) ** 4
    return weight


def pink_power(hz: Array, low: float) -> Array:
    """The power density of pink noise, level below `low` and below a thousandth of the highest frequency."""
    return 1 / np.maximum(hz, max(low, hz.max() / 1000))


def on_grid(values: Array, bins: int) -> Array:
    """A spectrum from 0 to half the rate, at another number of bins."""
    return np.interp(np.linspace(0, 1, bins), np.linspace(0, 1, len(values)), values)


def plain_routing(inputs: int, signals: int) -> Array:
    """(inputs, signals): how the signal reaches the channel when it is left alone."""
    return np.ones((inputs, 1)) if signals == 1 else np.eye(inputs, signals)
