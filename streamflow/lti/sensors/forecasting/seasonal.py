"""The recursive predictor together with a stream's cycles."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels import prediction
from streamflow.kernels.forecasting import horizon as direct
from streamflow.kernels.forecasting.readings import AHEAD, INNOVATION, PREDICTED, SCORE, VALUE
from streamflow.lti.sensors.forecasting.cycles import Cycles
from streamflow.lti.sensors.forecasting.horizon import DirectForecast
from streamflow.lti.sensors.forecasting.search import PeriodSearch
from streamflow.lti.sensors.predictor import WINDOW_ROWS, Filter, Predictor
from streamflow.storable import storable

FIRST_BATCH_ROWS = 32  # batches then grow with the stream, since each update has a fixed cost
_OUTLIER_SCORE = 4.0  # standard deviations; a larger error is remembered at its point of each cycle
_COMPARISON_MEMORY_ROWS = 256.0  # of the two predictors' errors, or two periods if that is more
_HYSTERESIS = 0.98  # the share of the selected predictor's squared error that the other must come below


@storable("deviation_predictor", "filter losses compared_rows is_selected")
class _DeviationPredictor:
    """Predicts the deviations from the baseline by one row, and keeps count of where that beats the plain predictor."""

    def __init__(self, plain: Predictor) -> None:
        self.filter = Filter(np.eye(len(plain.filter.f), k=-1), plain.outputs, plain.inputs)
        self.losses, self.compared_rows = np.zeros((2, plain.outputs)), 0
        """The recent mean square errors of the plain predictor, and of this one."""
        self.is_selected = np.zeros(plain.outputs, bool)

    def process(self, deviations: Array, forgetting: Array) -> Array:
        outputs = len(self.is_selected)
        return self.filter.run(deviations, forgetting, 0, np.zeros((1, outputs, 2 + deviations.shape[1] - outputs)))

    def compare(self, errors: Array, span: Array, memory_rows: float) -> None:
        """`errors` is (rows, 2, outputs). No error counts for more than the span of the cycles."""
        both = np.isfinite(errors).all(axis=1, keepdims=True)
        losses = np.mean(np.clip(np.where(both, errors, 0), -span, span) ** 2, axis=0)
        self.compared_rows += len(errors)
        self.losses += (losses - self.losses) * len(errors) / min(self.compared_rows, memory_rows)
        plain, own = self.losses
        warm = self.filter.stats[: len(own), prediction.SEEN] > prediction.WARM_UP_ROWS
        self.is_selected = warm & np.where(self.is_selected, _HYSTERESIS * own <= plain, own < _HYSTERESIS * plain)


@storable("seasonal_predictor", "plain horizon cycles search deviations direct batch filled rows step_s origin_s")
class SeasonalPredictor:
    """Gives what `Predictor.process` does, for any horizon.

    The plain predictor always runs. While a cycle is in use, a second one predicts the deviations from the baseline,
    and takes over for each output on which it does better. Over a horizon of 1, a `DirectForecast` weighs the plain
    predictor against the cycles. The cycles learn in batches, which end on rows that do not depend on the blocks.
    """

    def __init__(self, plain: Predictor, horizon: int, memory_rows: float) -> None:
        p, channels = plain.outputs, plain.outputs + plain.inputs
        self.plain, self.horizon = plain, horizon
        self.cycles, self.search = Cycles(p, channels), PeriodSearch(p)
        self.deviations: _DeviationPredictor | None = None
        self.direct = [DirectForecast(horizon, plain.inputs, memory_rows) for _ in range(p if horizon > 1 else 0)]
        self.batch, self.filled = np.zeros((FIRST_BATCH_ROWS, 1 + 3 * p)), 0
        """For each row: its time, and for each output the surprise, and the errors of the two one-step predictors."""
        self.rows = 0
        self.step_s = self.origin_s = np.nan

    def set_clock(self, step_s: float) -> None:
        self.step_s = step_s
        self.cycles.set_clock(step_s)

    def process(self, rows: Array, seconds: Array) -> Array:
        """For rows that are NaN where missing, and their times."""
        if math.isnan(self.origin_s):
            self.origin_s = float(seconds[np.argmax(np.isfinite(seconds))])
        parts, done = [], 0
        while done < len(rows):
            count = min(len(rows) - done, len(self.batch) - self.filled)
            notes = self.batch[self.filled : self.filled + count]
            parts.append(self._predict(rows[done : done + count], seconds[done : done + count], notes))
            done, self.rows, self.filled = done + count, self.rows + count, self.filled + count
            if self.filled == len(self.batch):
                self._learn()
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _places(self, first_row: int, seconds: Array) -> Array:
        places = np.empty((len(seconds), 2))
        places[:, 0] = np.arange(first_row, first_row + len(seconds))
        places[:, 1] = np.rint((seconds - self.origin_s) / self.step_s)
        return places

    def _predict(self, rows: Array, seconds: Array, notes: Array) -> Array:
        result = self.plain.process(rows)
        notes[:, 0] = seconds
        if self.direct:
            self._forecast(self._places(self.rows, seconds), rows, result)
        elif self.deviations:
            self._predict_deviations(self.deviations, self._places(self.rows, seconds), rows, notes, result)
        surprising = result[..., SCORE] > _OUTLIER_SCORE
        if self.cycles.tried and np.count_nonzero(surprising):
            size = np.where(surprising, np.abs(result[..., INNOVATION]), 0)
            notes[:, 1 : 1 + self.plain.outputs] = size
            # The variance of the error grows by the square of the recent surprises at its point of the cycles.
            usual = self.cycles.surprises(self._places(self.rows, seconds))[surprising]
            score = result[..., SCORE]
            score[surprising] /= np.hypot(1, score[surprising] * np.fmax(usual, 0) / size[surprising])
        return result

    def _predict_deviations(
        self, predictor: _DeviationPredictor, places: Array, rows: Array, notes: Array, result: Array
    ) -> None:
        p, m, baseline = self.plain.outputs, self.plain.inputs, self.cycles.baseline(places)
        own = predictor.process((np.roll(rows, -m, axis=1) if m else rows) - baseline, self.plain.forgetting)
        notes[:, 1 + p : 1 + 2 * p], notes[:, 1 + 2 * p :] = result[..., INNOVATION], own[prediction.ERROR]
        predicted = own[prediction.PREDICTED] + baseline[:, :p]
        taken = predictor.is_selected & np.isfinite(predicted)
        np.copyto(result[..., PREDICTED], predicted, where=taken)
        np.copyto(result[..., SCORE], own[prediction.SCORE], where=taken)
        result[..., INNOVATION] = result[..., VALUE] - result[..., PREDICTED]

    def _forecast(self, places: Array, rows: Array, result: Array) -> None:
        ahead, inputs = places + self.horizon, np.array(rows[:, : self.plain.inputs], order="C")
        given = np.empty((len(self.direct), len(rows), direct.GUIDES))
        given[..., direct.VALUE] = result[..., VALUE].T
        given[..., direct.RECURSIVE], given[..., direct.RECURSIVE_AHEAD] = (
            result[..., PREDICTED].T,
            result[..., AHEAD].T,
        )
        for column, own in ((direct.BASELINE, places), (direct.BASELINE_AHEAD, ahead)):
            given[..., column] = np.nan_to_num(self.cycles.baseline(own)[:, : len(self.direct)]).T
        guides = self.cycles.guides(places, ahead)
        # What departs from a cycle, such as a holiday, is mostly over within half a period.
        least_run = min(self.horizon, max((cycle.period for cycle in self.cycles.in_use()), default=0)) / 2
        for k, forecast in enumerate(self.direct):
            predicted, score, later = forecast.process(np.hstack([given[k], guides[..., k]]), inputs, least_run).T
            own = result[:, k]
            if forecast.recursive and not self.cycles.in_use():  # its scores allow for gaps and for new inputs
                size, recursive_size = np.abs(own[:, VALUE] - predicted), np.abs(own[:, INNOVATION])
                with np.errstate(all="ignore"):
                    score = np.fmin(score, own[:, SCORE] * size / recursive_size)
            own[:, SCORE], own[:, AHEAD] = score, later
            if forecast.recursive:
                predicted = np.where(np.isnan(predicted), own[:, PREDICTED], predicted)
            own[:, PREDICTED], own[:, INNOVATION] = predicted, own[:, VALUE] - predicted

    def _learn(self) -> None:
        p, notes, cycles = self.plain.outputs, self.batch, self.cycles
        values = self._last_values(len(notes))
        if cycles.tried:
            surprises = np.pad(notes[:, 1 : 1 + p], ((0, 0), (0, self.plain.inputs)))
            places, most = self._places(self.rows - len(notes), notes[:, 0]), cycles.batch_rows()
            for first in range(0, len(notes), most):
                cycles.learn(*(x[first : first + most] for x in (places, values, surprises)))
        self.search.add(values[:, :p])
        if self.search.is_due(self.rows):
            recent = self._last_values(min(self.rows, WINDOW_ROWS))
            for period in self.search.periods(self.rows, recent[:, :p], [cycle.period for cycle in cycles.in_use()]):
                cycles.consider(period, self.rows, recent)

        in_use = cycles.in_use()
        if self.direct or not in_use:
            self.deviations = None
        elif self.deviations is None:
            self.deviations = _DeviationPredictor(self.plain)
        else:
            memory_rows = max(_COMPARISON_MEMORY_ROWS, *(2 * cycle.period for cycle in in_use))
            span = np.sum([cycle.span[:p] for cycle in in_use], axis=0)
            self.deviations.compare(notes[:, 1 + p :].reshape(len(notes), 2, p), span, memory_rows)
        count = min(cycles.batch_rows(), max(FIRST_BATCH_ROWS, self.rows // 4))
        self.batch, self.filled = np.zeros((count, notes.shape[1])), 0

    def _last_values(self, count: int) -> Array:
        return self.plain.last_rows(count)[:, : -self.plain.outputs]

    def noise_level(self) -> Array:
        """The RMS of each output's recent errors at the horizon."""
        if self.direct:
            return np.sqrt([forecast.stat[prediction.VARIANCE] for forecast in self.direct])
        plain = self.plain.noise_level()
        if self.deviations is None:
            return plain
        own = np.sqrt(self.deviations.filter.stats[: len(plain), prediction.VARIANCE])
        return np.where(self.deviations.is_selected, own, plain)
