"""What the fits share: missing values, and lagged copies of columns."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamflow.arrays import Array

LARGEST = 1e100
"""Beyond this a value counts as missing: its square must not overflow."""
MAX_SENSOR_ORDER = 320
MAX_SENSOR_COLUMNS = 16
"""Of inputs, and of outputs."""
MAX_HORIZON_ROWS = 10_080
"""A week of minutes."""


def rows_needed(inputs: int) -> int:
    """The fewest rows with values from which a model is fitted."""
    return 12 + 8 * inputs


def is_known(values: Array) -> Array:
    return np.abs(values) < LARGEST


def standardised(values: Array) -> tuple[Array, Array, Array]:
    """Columns with mean 0 and RMS 1, missing values joined by straight lines; then the means and the RMS levels.

    A column that is constant or wholly missing comes out as zeros, with a level of zero.
    """
    out, means, levels = np.zeros(values.shape), np.zeros(values.shape[1]), np.zeros(values.shape[1])
    for k, column in enumerate(values.T):
        rows = np.flatnonzero(is_known(column))
        if len(rows):
            known = column[rows] - column[rows[0]]
            means[k], levels[k] = column[rows[0]] + known.mean(), known.std()
            if levels[k]:
                out[:, k] = np.interp(np.arange(len(column)), rows, (known - known.mean()) / levels[k])
    return out, means, levels


def lagged(values: Array, first: int, count: int) -> Array:
    """(rows, columns, count): each column at lags `first`, `first + 1`, ..., with its first value before the start."""
    padded = np.concatenate([np.repeat(values[:1], first + count - 1, axis=0), values])
    return sliding_window_view(padded, count, axis=0)[: len(values), :, ::-1]


def held(values: Array, before: Array) -> Array:
    """The rows with each missing value replaced by the one above it, or by `before` at the top."""
    rows = np.vstack([before, values])
    latest = np.where(is_known(rows), np.arange(len(rows))[:, None], 0)
    return np.take_along_axis(rows, np.maximum.accumulate(latest), axis=0)[1:]


def independent_rows(values: Array) -> float:
    """How many independent values the series is worth, for estimating a mean square (Bartlett's formula)."""
    centred = values - values.mean() if len(values) else values
    if not centred.any():
        return float(len(values))
    spectrum = np.abs(np.fft.rfft(centred / np.abs(centred).max(), 2 * len(values))) ** 2
    correlation = np.fft.irfft(spectrum)[: len(values)]
    lobe = correlation[1 : int(np.argmax(correlation <= 0))] / correlation[0]  # further on it is mostly noise
    return float(len(values) / (1 + 2 * np.sum(lobe**2)))
