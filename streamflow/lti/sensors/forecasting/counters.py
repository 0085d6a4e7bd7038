"""Counters: telling them from other readings, and turning their totals into increases and back."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.forecasting import readings as k
from streamflow.storable import storable

_RISES_OF_A_COUNTER = 24  # at least; a reading that goes up and down seldom rises so often in a row
_RISES_A_FALL, _RISES_A_RESET = 50, 8  # a counter has at least so many for each
_OF_THIS_ROW, _OF_THE_ROW_AHEAD = [k.PREDICTED, k.LOW, k.HIGH], [k.AHEAD, k.AHEAD_LOW, k.AHEAD_HIGH]


@storable("reading_tallies", "tallies")
class Tallies:
    """Follows what kind of readings each channel has."""

    def __init__(self, channels: int) -> None:
        self.tallies = np.zeros((channels, k.TALLIES))
        self.tallies[:, k.LAST] = np.nan

    def note(self, rows: Array) -> Array:
        """The planes that `note_readings` gives, each (rows, channels)."""
        out = np.empty((k.PLANES, *rows.shape))
        k.note_readings(rows, self.tallies, out)
        return out

    def counters(self) -> Array:
        """Whether each channel has been rising, but for rare resets."""
        rises, falls, resets = self.tallies[:, [k.RISES, k.FALLS, k.RESETS]].T
        return rises >= np.maximum(_RISES_OF_A_COUNTER, np.maximum(_RISES_A_FALL * falls, _RISES_A_RESET * resets))


@storable("counter", "totals bases")
class Counter:
    """Turns a counter's totals into their increase over `lag` rows, and forecasts of that back into totals."""

    def __init__(self, lag: int) -> None:
        self.totals = np.full(lag, np.nan)
        """Of the last `lag` rows, with resets taken out, and NaN where missing."""
        self.bases = np.full(lag, np.nan)
        """The same, with predictions where missing."""

    def increases(self, totals: Array) -> Array:
        line = np.concatenate([self.totals, totals])
        self.totals = line[len(totals) :].copy()
        return totals - line[: len(totals)]

    def to_readings(self, noted: Array, out: Array) -> None:
        """Turn the forecast increases in `out` (rows, COLUMNS) into readings. A counter is never forecast to fall."""
        totals, lag = noted[k.TOTAL], len(self.bases)
        line = np.concatenate([self.bases, totals])
        for row in np.flatnonzero(np.isnan(totals)):
            line[lag + row] = line[row] + np.fmax(out[row, k.PREDICTED], 0)
        self.bases = line[len(totals) :].copy()
        before, now = line[: len(totals)] - noted[k.OFFSET_BEFORE], line[lag:] - noted[k.OFFSET_AFTER]
        out[:, _OF_THIS_ROW] = before[:, None] + np.maximum(out[:, _OF_THIS_ROW], 0)
        out[:, _OF_THE_ROW_AHEAD] = now[:, None] + np.maximum(out[:, _OF_THE_ROW_AHEAD], 0)
        out[noted[k.WAS_RESET] > 0, k.SCORE] = np.nan
