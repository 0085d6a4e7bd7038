"""The state of one output's direct forecast, and of its intervals. The kernels of the same names explain them."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels import prediction
from streamflow.kernels.forecasting import horizon as k
from streamflow.kernels.forecasting import intervals
from streamflow.kernels.nested_fits import ROWS_BELOW
from streamflow.lti.sensors.forecasting.cycles import MAX_CYCLES
from streamflow.storable import storable

MAX_RECURSIVE_HORIZON = 256
"""Up to here the recursive predictor looks ahead too. Its cost grows with the horizon, and its worth falls."""
_MEMORY_HORIZONS = 20  # errors are correlated over the horizon, so this is about the number of independent rows


@storable("direct_forecast", "recursive memory running input_means fits losses due rows", statistics="stat")
class DirectForecast:
    def __init__(self, horizon: int, inputs: int, memory_rows: float) -> None:
        self.recursive = horizon <= MAX_RECURSIVE_HORIZON
        self.memory = float(max(memory_rows, _MEMORY_HORIZONS * horizon))
        lates = 1 if self.recursive else inputs * len(k.INPUT_ROWS)
        size = lates + k.OTHER_REGRESSORS + 3 * MAX_CYCLES
        self.running = np.zeros(k.MEANS + len(k.MEAN_ROWS))
        self.input_means = np.full((0 if self.recursive else inputs, len(k.INPUT_ROWS) + 1), np.nan)
        self.stat = np.zeros(prediction.STATS)
        self.fits = np.zeros((1, size + ROWS_BELOW, size + 1))
        self.losses = np.zeros(k.PLAIN + 1 + 2 * MAX_CYCLES)
        self.due = np.full((horizon, k.REGRESSORS + size + 3 * lates), np.nan)
        self.rows = 0

    def process(self, given: Array, inputs: Array, least_run: float) -> Array:
        """(rows, 3): the prediction that was made for each row, its score, and the forecast ahead."""
        out = np.empty((len(given), 3))
        state = self.running, self.input_means, self.stat, self.fits, self.losses, self.due
        k.forecast_rows(given, inputs, self.recursive, self.rows, self.memory, least_run, *state, out)
        self.rows += len(given)
        return out


@storable("error_bounds", "level rows running counts due")
class ErrorBounds:
    def __init__(self, level: float, horizon: int) -> None:
        self.level, self.rows = level, 0
        self.running, self.counts, self.due = np.zeros(4), np.zeros(intervals.BINS), np.full((horizon, 3), np.nan)

    def process(self, errors: Array) -> Array:
        """(rows, 4): the least and the most error to expect of each row's prediction, and of the forecast ahead."""
        out = np.empty((len(errors), 4))
        intervals.bound_errors(errors.copy(), self.level, self.rows, self.running, self.counts, self.due, out)
        self.rows += len(errors)
        return out
