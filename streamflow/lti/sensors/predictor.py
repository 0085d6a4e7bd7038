"""Prediction of a stream from its own past and from known inputs, learned as it runs.

The innovations model of section 6.4 of Yu's dissertation, `z' = A z + B e`, `y = C z + e`, is run the other way round:
the TIB pair is driven by `y`. The filter from `y` to `e` then has the pair's poles and is stable whatever is learned,
and learning is linear least squares. `Predictor.model` turns it back.
"""

import numpy as np

from streamflow.arrays import Array, with_rows
from streamflow.errors import InputError
from streamflow.kernels import prediction as k
from streamflow.kernels.nested_fits import ROWS_BELOW
from streamflow.lti.channel import ChannelModel
from streamflow.lti.sensors.innovations import innovations_model
from streamflow.lti.sensors.predictor_poles import candidate_poles, pair_for
from streamflow.storable import storable

WINDOW_ROWS = 1024  # the latest rows, from which new poles are estimated and on which they are validated
_FIRST_REFRESH_ROWS = 128  # before poles are first estimated: enough to fit on two thirds and validate on the rest
_MAX_REFRESH_ROWS = 4096  # the interval doubles up to this while no new poles are better, since a trial is costly
_MEMORIES = (1.0, 0.1)  # as shares of `memory_rows`: the short one takes over when the stream changes
_BETTER = 0.98  # new poles must bring the squared error down to this share


@storable("predictor_filter", "f state spread stats fits weights")
class Filter:
    """The arrays of `predict_rows`, for one set of poles."""

    def __init__(self, f: Array, outputs: int, inputs: int) -> None:
        n, channels = len(f), outputs + inputs
        size = channels * n + 1
        self.f = f
        self.state, self.spread = np.eye(size)[-1].copy(), np.zeros((size, size))
        self.stats = np.zeros((channels, k.STATS))
        self.fits = np.zeros((outputs, len(_MEMORIES), size + ROWS_BELOW, size + 1))
        self.weights = np.zeros((outputs, size))
        self.rebuild()

    def rebuild(self) -> None:
        orders = [_regressor_order(output, len(self.f), len(self.stats)) for output in range(len(self.weights))]
        self.regressor_order = np.array(orders, np.int64)

    def run(self, rows: Array, forgetting: Array, position: int, due: Array) -> Array:
        out = np.empty((4, len(rows), len(self.fits)))
        arrays = self.state, self.spread, self.stats, self.fits, self.weights
        k.predict_rows(rows, self.f, self.regressor_order, forgetting, position, *arrays, due, out)
        return out


def _regressor_order(output: int, n: int, channels: int) -> list[int]:
    """The constant, then the states section by section, with the output's own two ahead of the other channels'."""
    ranks = [(state % n - 2 * (state // n == output), state) for state in range(channels * n)]
    return [channels * n, *(state for _, state in sorted(ranks))]


def _log_losses(errors: Array) -> Array:
    """For each half of the rows, so that one lucky guess does not decide: the mean log of the outputs' losses."""
    return np.array([np.log(np.nansum(half**2, axis=0) + 1e-300).mean() for half in np.array_split(errors, 2)])


@storable(
    "predictor",
    "outputs inputs filter due rows refreshes next_refresh",
    kept="forgetting",
    rest="refresh_interval",
    recent="filled",
)
class Predictor:
    """One stream's predictor. Results do not depend on how the rows are grouped into calls.

    `order` is the number of states a channel; by default 16, and fewer for more than three channels. A prediction is
    made `horizon` rows before its row, and uses the inputs up to that row.
    """

    def __init__(
        self, outputs: int, inputs: int = 0, *, order: int | None = None, horizon: int = 1, memory_rows: float = 2000
    ) -> None:
        if outputs < 1 or inputs < 0 or horizon < 1 or not memory_rows >= 2 or (order is not None and order < 1):
            raise InputError("a predictor needs an output, an order and a horizon of 1 or more, and 2 rows of memory")
        order = order or max(4, min(16, 48 // (outputs + inputs)))
        self.outputs, self.inputs, self.forgetting = outputs, inputs, np.exp(-1 / (memory_rows * np.array(_MEMORIES)))
        self.filter = Filter(np.eye(order, k=-1), outputs, inputs)
        self.due = np.zeros((horizon, outputs, 2 + horizon * inputs))
        self.due[:, :, 0] = np.nan
        self.recent = np.zeros((WINDOW_ROWS, 2 * outputs + inputs))
        """A ring of the last rows, each followed by its one-step errors."""
        self.rows = self.refreshes = 0
        self.refresh_interval = self.next_refresh = _FIRST_REFRESH_ROWS

    @property
    def filled(self) -> Array:
        """The part of `recent` that has been written."""
        return self.recent[: self.rows]

    @filled.setter
    def filled(self, values: Array) -> None:
        self.recent = values

    def rebuild(self) -> None:
        self.recent = with_rows(self.recent, WINDOW_ROWS)

    def process(self, rows: Array) -> Array:
        """For rows of inputs and then outputs, with NaN where missing, an array shaped (rows, outputs, 5).

        It holds the value, its prediction, their difference, the size of that in standard deviations, and (with a
        horizon over 1) the forecast for `horizon` rows later if the inputs stay as they are. NaN stands for unknown.
        """
        if rows.ndim != 2 or rows.shape[1] != self.outputs + self.inputs:
            raise InputError(f"rows must be shaped (rows, {self.outputs + self.inputs}); got {rows.shape}")
        result, done, p = np.empty((len(rows), self.outputs, 5)), 0, self.outputs
        while done < len(rows):
            at = self.rows % WINDOW_ROWS
            count = min(len(rows) - done, WINDOW_ROWS - at, self.next_refresh - self.rows)
            given, into, part = rows[done : done + count], result[done : done + count], np.empty((count, rows.shape[1]))
            part[:, :p], part[:, p:] = given[:, self.inputs :], given[:, : self.inputs]
            out = self.filter.run(part, self.forgetting, self.rows, self.due)
            self.recent[at : at + count, :-p], self.recent[at : at + count, -p:] = part, out[k.ERROR]
            into[..., 0], into[..., 1] = part[:, :p], out[k.PREDICTED]
            into[..., 2], into[..., 3], into[..., 4] = part[:, :p] - out[k.PREDICTED], out[k.SCORE], out[k.AHEAD]
            done, self.rows = done + count, self.rows + count
            if self.rows == self.next_refresh:
                self._refresh()
        return result

    def last_rows(self, count: int) -> Array:
        """Up to `count` of the latest rows, oldest first: the outputs, the inputs, and the one-step errors."""
        return self.recent[np.arange(self.rows - min(count, self.rows, WINDOW_ROWS), self.rows) % WINDOW_ROWS]

    def _refresh(self) -> None:
        """Try poles from the older rows on the newer ones. The longer none is better, the rarer the attempts."""
        recent = self.last_rows(WINDOW_ROWS)
        rows, split = np.ascontiguousarray(recent[:, : -self.outputs]), 2 * len(recent) // 3
        order, present = len(self.filter.f), _log_losses(recent[split:, -self.outputs :])
        best, winner = np.log(_BETTER), None
        for poles in candidate_poles(rows[:split], self.outputs, order):
            trial = Filter(pair_for(poles, order), self.outputs, self.inputs)
            errors = trial.run(rows, self.forgetting, 0, np.zeros((1, self.outputs, 2 + self.inputs)))[k.ERROR, split:]
            share = np.max(_log_losses(errors) - present)
            if share < best and trial.stats[:, k.SEEN].all():
                best, winner = share, trial
        if winner:
            self._take(winner)
        self.refresh_interval = (
            min(self.rows, WINDOW_ROWS // 2) if winner else min(2 * self.refresh_interval, _MAX_REFRESH_ROWS, self.rows)
        )
        self.next_refresh = self.rows + self.refresh_interval

    def _take(self, new: Filter) -> None:
        old = self.filter.stats
        self.due[:, :, 0] += (old[:, k.ORIGIN] - new.stats[:, k.ORIGIN])[: self.outputs]
        for column in (k.VARIANCE_AHEAD, k.SEEN):
            new.stats[:, column] = old[:, column]
        self.filter = new
        self.refreshes += 1

    def noise_level(self) -> Array:
        """The RMS of each output's recent one-step errors."""
        return np.sqrt(self.filter.stats[: self.outputs, k.VARIANCE])

    def model(self) -> ChannelModel:
        """The stable TIB model from the inputs and then the innovations to the outputs."""
        stats = self.filter.stats
        middle = (stats[:, k.LOW] + stats[:, k.HIGH]) / 2
        return innovations_model(
            self.filter.f,
            self.filter.weights,
            stats[:, k.ORIGIN],
            middle,
            stats[:, k.HIGH] - middle,
            self.noise_level(),
        )
