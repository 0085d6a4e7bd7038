"""The search for periods in a stream: short ones in its latest rows, and long ones in the means of blocks of rows."""

from collections.abc import Sequence

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.sensors.forecasting.cycle import MAX_PERIOD_ROWS
from streamflow.lti.sensors.forecasting.periods import Period, find_period
from streamflow.lti.sensors.records import is_known
from streamflow.storable import storable

_BLOCK_ROWS = 16  # averaged into one value of the coarse history, in which long periods are sought
_BLOCKS = 2048  # over three of the longest periods
_SMOOTHING_BLOCKS = 1.5  # a period is seldom a whole number of blocks, and sharp edges would then not match
_FIRST_SEARCH, _MAX_SEARCH_INTERVAL = 64, 4096  # rows; between these, a search comes after a quarter more rows
_WHOLE_ROWS = (0.3, 1.5)  # a period is a whole number of rows if that moves its measured multiple by less than this
_LARGEST = 1e30  # the means are held in single precision


@storable("period_search", "means origin unblocked next_search")
class PeriodSearch:
    """Keeps a coarse history of the outputs, and says when a search is due."""

    def __init__(self, outputs: int) -> None:
        self.means = np.zeros((0, outputs), np.float32)
        self.origin = np.full(outputs, np.nan)
        self.unblocked = np.zeros((0, outputs))
        self.next_search = _FIRST_SEARCH

    def add(self, outputs: Array) -> None:
        rows = np.concatenate([self.unblocked, outputs])
        whole = len(rows) - len(rows) % _BLOCK_ROWS
        blocks, self.unblocked = rows[:whole].reshape(-1, _BLOCK_ROWS, rows.shape[1]), rows[whole:].copy()
        if whole:
            known = np.abs(blocks) < _LARGEST
            counts = known.sum(axis=1)
            means = np.where(known, blocks, 0).sum(axis=1) / np.where(counts, counts, np.nan)
            self.origin = np.where(np.isnan(self.origin), means[-1], self.origin)
            self.means = np.concatenate([self.means, means - self.origin], dtype=np.float32)[-_BLOCKS:]

    def is_due(self, rows: int) -> bool:
        return rows >= self.next_search

    def periods(self, rows: int, recent: Array, known_periods: Sequence[float]) -> list[Period]:
        """What the outputs show after this many rows: as they are, and then with the cycles already known taken out."""
        self.next_search = rows + min(max(_FIRST_SEARCH, rows // 4), _MAX_SEARCH_INTERVAL)
        found = []
        for history, block_rows in ((recent, 1), (self.means.astype(float), _BLOCK_ROWS)):
            if block_rows > 1 and rows <= len(recent):
                break
            for column in np.where(is_known(history), history, np.nan).T:
                found.append(_in_rows(column, block_rows))
                lags = [period / block_rows for period in known_periods if 2 * period < block_rows * len(column)]
                if lags:
                    found.append(_in_rows(_less_its_past(column, max(lags)), block_rows))
        return [period for period in found if period and period.rows <= MAX_PERIOD_ROWS * 1.001]


def _less_its_past(column: Array, lag: float) -> Array:
    rows = np.arange(len(column))
    return (column - np.interp(rows - lag, rows, column))[int(np.ceil(lag)) :]


def _in_rows(column: Array, block_rows: int) -> Period | None:
    found = find_period(column, _SMOOTHING_BLOCKS if block_rows > 1 else 0.0)
    if found is None:
        return None
    rows, measured_over = float(found.rows * block_rows), float(found.measured_over * block_rows)
    is_whole = abs(rows - round(rows)) * measured_over / rows < _WHOLE_ROWS[block_rows > 1]
    return Period(float(round(rows)) if is_whole else rows, measured_over)
