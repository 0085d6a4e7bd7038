"""One stream's forecasts, from its readings as they come."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.kernels.forecasting import readings as k
from streamflow.lti.channel import ChannelModel
from streamflow.lti.sensors.forecasting.clock import NEW_STEP, Clock, differs, measured_step
from streamflow.lti.sensors.forecasting.counters import Counter, Tallies
from streamflow.lti.sensors.forecasting.horizon import MAX_RECURSIVE_HORIZON, ErrorBounds
from streamflow.lti.sensors.forecasting.seasonal import FIRST_BATCH_ROWS, SeasonalPredictor
from streamflow.lti.sensors.predictor import Predictor
from streamflow.lti.sensors.records import MAX_HORIZON_ROWS, is_known
from streamflow.storable import storable

_REPLAYED_ROWS = 128  # the latest rows, kept to warm up a new predictor when the step or a counter is recognised
_FIRST_REVIEW = 16  # rows; reviews then grow rarer, to one every `_REPLAYED_ROWS`


@storable(
    "forecaster",
    "outputs inputs order memory_rows horizon horizon_s interval clock step_is_given rows next_review coverage_counts "
    "tallies latest predictor rates bounds",
)
class Forecaster:
    """A `Predictor` that also finds cycles, models counters as rates, and gives intervals and long horizons.

    `horizon` is in rows, up to 10,080. `horizon_s` gives it in seconds instead; there are no forecasts then until the
    step between rows is known. `interval` is the share of the values that the intervals should hold, such as 0.9.
    Results do not depend on how the rows are grouped into calls.
    """

    def __init__(
        self,
        outputs: int,
        inputs: int = 0,
        *,
        order: int | None = None,
        horizon: int = 1,
        horizon_s: float | None = None,
        memory_rows: float = 2000,
        interval: float | None = None,
    ) -> None:
        if not 1 <= horizon <= MAX_HORIZON_ROWS or not (horizon_s is None or 0 < horizon_s < math.inf):
            raise InputError(f"the horizon must be 1 to {MAX_HORIZON_ROWS:,} rows, or a positive time")
        if interval is not None and not 0 < interval < 1:
            raise InputError(f"the interval must be a share between 0 and 1; got {interval}")
        self.outputs, self.inputs, self.order, self.memory_rows = outputs, inputs, order, memory_rows
        self.horizon, self.horizon_s, self.interval = horizon, horizon_s, interval
        self.clock, self.step_is_given = Clock(), False
        self.rows, self.next_review = 0, _FIRST_REVIEW
        self.coverage_counts = np.zeros((2, outputs), np.int64)
        """The values that lay in their interval, and those that had one."""
        self._start([False] * (inputs + outputs))
        self.tallies = Tallies(inputs + outputs)
        self.latest = np.zeros((0, 1 + 2 * (inputs + outputs)))
        """The last rows: the time, the readings, and their totals as counters."""

    def _start(self, is_counter: list[bool]) -> None:
        """Make the models anew."""
        steps = self.horizon if self.horizon <= MAX_RECURSIVE_HORIZON else 1
        plain = Predictor(self.outputs, self.inputs, order=self.order, horizon=steps, memory_rows=self.memory_rows)
        self.predictor = SeasonalPredictor(plain, self.horizon, self.memory_rows)
        lags = [1] * self.inputs + [self.horizon] * self.outputs
        self.rates = [Counter(lag) if counts else None for lag, counts in zip(lags, is_counter, strict=True)]
        self.bounds = [ErrorBounds(self.interval, self.horizon) for _ in range(self.outputs)] if self.interval else []

    def continue_from(self, plain: Predictor) -> None:
        """Take over what a predictor with the same settings has learned."""
        self.predictor.plain, self.rows = plain, plain.rows
        self.next_review = self.rows + _FIRST_REVIEW
        rows = np.roll(plain.last_rows(_REPLAYED_ROWS)[:, : -self.outputs], self.inputs, axis=1)
        self.tallies.note(np.where(is_known(rows), rows, np.nan))

    def process(self, rows: Array, seconds: Array | None = None, steps: Array | None = None) -> Array:
        """For rows of inputs and then outputs, with NaN where missing, an array shaped (rows, outputs, 9).

        The first five columns are those of `Predictor.process`. Then come the low and high ends of the prediction's
        interval, and those of the forecast ahead. `seconds` has each row's time, from which a day and a week are
        tried as cycles. `steps` has the seconds between rows at each row, if the source knows them; where they
        change, learning starts again.
        """
        if rows.ndim != 2 or rows.shape[1] != self.outputs + self.inputs:
            raise InputError(f"rows must be shaped (rows, {self.outputs + self.inputs}); got {rows.shape}")
        if (seconds is not None and len(seconds) != len(rows)) or (steps is not None and len(steps) != len(rows)):
            raise InputError(f"the seconds and the steps need one value for each of the {len(rows)} rows")
        rows = np.ascontiguousarray(np.where(is_known(rows), rows, np.nan), float)
        seconds = np.full(len(rows), np.nan) if seconds is None else np.asarray(seconds, float)
        result, done = np.full((len(rows), self.outputs, k.COLUMNS), np.nan), 0
        while done < len(rows):
            count = min(len(rows) - done, self.next_review - self.rows)
            if steps is not None:
                count = self._follow_steps(steps[done : done + count])
            part = slice(done, done + count)
            self._take(rows[part], seconds[part], result[part])
            done, self.rows = done + count, self.rows + count
            if self.rows == self.next_review:
                self._review()
        return result

    def _take(self, rows: Array, seconds: Array, out: Array) -> None:
        noted = self.tallies.note(rows)
        self._forecast(rows, seconds, noted, out)
        if not self.has_horizon():
            out[..., k.PREDICTED :] = np.nan
        out[..., k.VALUE] = rows[:, self.inputs :]
        k.limit_precision(noted, self.inputs, out)
        if self.interval:
            value, low, high = out[..., k.VALUE], out[..., k.LOW], out[..., k.HIGH]
            self.coverage_counts += np.sum([(low <= value) & (value <= high), np.isfinite(value + low)], axis=1)
        added = np.concatenate([seconds[:, None], rows, noted[k.TOTAL]], axis=1)
        self.latest = np.concatenate([self.latest[max(len(self.latest) + len(rows) - _REPLAYED_ROWS, 0) :], added])

    def _forecast(self, rows: Array, seconds: Array, noted: Array, out: Array) -> None:
        rows = rows.copy() if any(self.rates) else rows
        for channel, counter in enumerate(self.rates):
            if counter:
                rows[:, channel] = counter.increases(noted[k.TOTAL, :, channel])
        out[..., : k.LOW] = self.predictor.process(rows, self.clock.times(seconds))
        for i, bounds in enumerate(self.bounds):
            centres = out[:, i, [k.PREDICTED, k.PREDICTED, k.AHEAD, k.AHEAD]]
            out[:, i, k.LOW :] = centres + bounds.process(out[:, i, k.INNOVATION])
        for i, counter in enumerate(self.rates[self.inputs :]):
            if counter:
                counter.to_readings(noted[..., self.inputs + i], out[:, i])

    def _follow_steps(self, steps: Array) -> int:
        """Take up the first row's step if it is new. Returns how many rows go on at that step."""
        if not np.count_nonzero(steps != self.clock.step_s if self.step_is_given else steps > 0):
            return len(steps)
        if self._is_new(steps[0]):
            if self.step_is_given:  # what was learned for each row no longer holds
                self.latest = self.latest[:0]
                self._start(self.counters())
            self.step_is_given = True
            self._set_step(float(steps[0]))
        new = self._is_new(steps)
        return int(np.argmax(new)) if new.any() else len(steps)

    def _is_new(self, steps: Array) -> Array:
        if not self.step_is_given:
            return steps > 0
        return (steps > NEW_STEP * self.clock.step_s) | ((steps > 0) & (steps < self.clock.step_s / NEW_STEP))

    def _set_step(self, step_s: float) -> None:
        self.clock.step_s = step_s
        if self.horizon_s is None:
            self.predictor.set_clock(step_s)
        else:
            self.horizon = max(round(self.horizon_s / step_s), 1) if self.has_horizon() else 1
            self._restart(self.counters())

    def has_horizon(self) -> bool:
        """False while a horizon in seconds cannot be told in rows, or is too many of them."""
        return self.horizon_s is None or self.horizon_s / self.clock.step_s < MAX_HORIZON_ROWS + 0.5

    def counters(self) -> list[bool]:
        """Whether each input, and then each output, is taken for a counter."""
        return [counter is not None for counter in self.rates]

    def _review(self) -> None:
        """Measure the step, and see whether the channels are still of the kinds that they were taken for."""
        self.next_review = self.rows + min(max(_FIRST_REVIEW, self.rows // 4), _REPLAYED_ROWS)
        step_s = math.nan if self.step_is_given else measured_step(self.latest[:, 0])
        if step_s > 0 and (math.isnan(self.clock.step_s) or differs(step_s, self.clock.step_s)):
            self._set_step(step_s)
        is_counter = self.tallies.counters().tolist()
        if is_counter != self.counters():
            self._restart(is_counter)

    def _restart(self, is_counter: list[bool]) -> None:
        """Make the models anew, and let them learn the last rows."""
        self._start(is_counter)
        if self.clock.step_s > 0:
            self.predictor.set_clock(self.clock.step_s)
        if len(self.latest):
            rows, totals = np.hsplit(self.latest[:, 1:], 2)
            noted = np.zeros((k.PLANES, *rows.shape))
            noted[k.TOTAL] = totals
            self.clock.forget_times()
            self._forecast(rows, self.latest[:, 0], noted, np.zeros((len(rows), self.outputs, k.COLUMNS)))

    def coverage(self) -> Array:
        """For each output, the share of its values so far that lay in their intervals; NaN before the first."""
        inside, count = self.coverage_counts
        return inside / np.where(count, count, np.nan)

    def cycles(self) -> list[float]:
        """The periods, in rows, of the cycles that are in use."""
        return [cycle.period for cycle in self.predictor.cycles.in_use()]

    def noise_level(self) -> Array:
        """The RMS of each output's recent errors at the horizon."""
        return self.predictor.noise_level()

    def model(self) -> ChannelModel:
        """The recursive predictor's innovations model. It has no cycles, and a counter stands in it as its increase."""
        return self.predictor.plain.model()


def load_kernels(looks_ahead: bool, has_interval: bool, gives_model: bool) -> None:
    """Run a small forecaster, so that a live stream does not have to wait for the compiler later."""
    trial = Forecaster(1, horizon=1 + looks_ahead, interval=0.9 if has_interval else None)
    trial.process(np.zeros((FIRST_BATCH_ROWS, 1)), steps=np.full(FIRST_BATCH_ROWS, 3600.0))
    if gives_model:
        trial.model()
