"""The band in which a correction works, and spectra on grids of other sizes."""

import numpy as np

from streamflow.arrays import Array

_EDGE_OCTAVES = 1 / 3  # outside each end of the band, over which the correction lets go


def default_band(rate: float) -> tuple[float, float]:
    """40 Hz to 16 kHz, or what fits of that."""
    return min(40.0, rate / 200), min(16000.0, 0.4 * rate)


def band_weight(hz: Array, low: float, high: float) -> Array:
    """1 inside the band, falling smoothly to 0 just outside it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        outside = np.fmax(np.fmax(np.log2(low / hz), np.log2(hz / high)), 0) / _EDGE_OCTAVES
    return np.where(outside < 1, np.cos(np.pi / 2 * np.minimum(outside, 1)) ** 4, 0)


def on_grid(values: Array, bins: int) -> Array:
    """A spectrum from 0 to half the rate, at another number of bins."""
    return np.interp(np.linspace(0, 1, bins), np.linspace(0, 1, len(values)), values)


def plain_routing(inputs: int, signals: int) -> Array:
    """(inputs, signals): how the signal reaches the channel when it is left alone."""
    return np.ones((inputs, 1)) if signals == 1 else np.eye(inputs, signals)
