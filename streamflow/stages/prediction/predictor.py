"""Node `predictor`."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import StreamflowWarning
from streamflow.io.tables.names import shown
from streamflow.io.timing.stream_names import StreamFollower
from streamflow.io.timing.timestamps import ROW_NUMBERS, SECONDS, STEPS, follow, timestamps_of
from streamflow.lti.sensors.alarms import Alarms
from streamflow.lti.sensors.records import MAX_HORIZON_ROWS
from streamflow.stages.contract import Context, FilterParams, Format, ModelFormat, ParamError, Stage
from streamflow.storable import from_plain, to_plain

if TYPE_CHECKING:
    from streamflow.lti.sensors.forecasting.forecaster import Forecaster

MAX_COLUMNS = 16
MAX_STATES = 128
_SHOWN_FROM_A_FILE = 20
_UNITS_S = {"ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86_400.0, "w": 604_800.0}
_FORECASTER_COLUMNS = (
    "", "_predicted", "_innovation", "_score", "_ahead", "_low", "_high", "_ahead_low", "_ahead_high", "_alarm"
)  # fmt: skip
"""The ends of the names of what `Forecaster.process` gives, and then of the column that this stage adds."""
_TIMING = (SECONDS, STEPS, ROW_NUMBERS)
_SCORE = _FORECASTER_COLUMNS.index("_score")


class PredictorParams(FilterParams):
    inputs: int = Field(0, ge=0, lt=MAX_COLUMNS)
    """How many of the channels, the first ones, are known inputs. The rest are predicted."""
    horizon: int | str = 1
    """How long before its row a prediction is made: up to 10,080 rows, or a time such as `90min`, `6h`, `1d` or `1w`.
    Inputs are used up to the predicted row."""
    interval: float | None = Field(None, ge=0.5, le=0.999)
    """Add `c_low` and `c_high` for each output, between which this share of its values should lie, such as 0.9."""
    order: int | None = Field(None, ge=1, le=64)
    """The most states for each channel; by default 16, and fewer for more than three channels."""
    memory_rows: float = Field(2000, ge=10, le=1e12)
    """The time constant of forgetting. A second fit, ten times shorter, takes over while it predicts better."""
    alarm_score: float = Field(6.0, gt=0)
    """A score over this many standard deviations raises an alarm."""
    alarm_column: bool = False
    """Add `c_alarm` for each output: 1 where the score is over `alarm_score`, else 0."""
    model_every_rows: int | None = Field(None, ge=1)
    """Publish the model this often, and at the end. By default no model is published."""


class PredictorStage(Stage[PredictorParams]):
    """Predicts channels from their own past, their cycles and known inputs, and scores each surprise.

    For an output `c` it gives `c`, `c_predicted`, `c_innovation` and `c_score`; with a horizon over 1 also `c_ahead`,
    the forecast just made. Its model, if asked for, leads from the inputs and the innovations to the outputs.
    Under a wildcard, each topic has a predictor of its own.
    """

    Params = PredictorParams
    state_names = ("streams", "last_alarm")

    def takes_interleaved(self) -> bool:
        return not self.params.model_every_rows

    def plan(self, inputs: list[Format]) -> Format:
        (given,), params = inputs, self.params
        if params.inputs >= given.channels:
            raise ParamError("inputs", f"that leaves none of the {given.channels} channel(s) to predict")
        if given.channels > MAX_COLUMNS:
            raise ParamError("in", f"{given.channels} channels are over the limit of {MAX_COLUMNS}")
        if given.channels * (params.order or 1) > MAX_STATES:
            raise ParamError("order", f"the {given.channels} channels would have over {MAX_STATES} states in all")
        self._given, self._stamps = given, timestamps_of(given.extras, given.rate)
        self._names = given.names or tuple(str(k + 1) for k in range(given.channels))
        self._outputs = self._names[params.inputs :]
        self._horizon, self._horizon_s = self._planned_horizon()
        looks_ahead = self._horizon > 1 or self._horizon_s is not None
        ends = ["", "_predicted", "_innovation", "_score"] + ["_ahead"] * looks_ahead + ["_alarm"] * params.alarm_column
        if params.interval:
            ends += ["_low", "_high"] + ["_ahead_low", "_ahead_high"] * looks_ahead
        self._columns = [_FORECASTER_COLUMNS.index(end) for end in ends]
        names = tuple(name + end for name in self._outputs for end in ends)
        return replace(given, channels=len(names), names=names)

    def _known_step_s(self) -> float | None:
        """The seconds between rows, if the source can tell before the run."""
        rate = self._stamps.rate if self._stamps else self._given.rate
        return 1 / rate if rate else None

    def _planned_horizon(self) -> tuple[int, float | None]:
        """In rows; or in seconds, which each stream turns into rows at its own step."""
        text = str(self.params.horizon).strip()
        if re.fullmatch(r"[+-]?\d{1,30}", text):
            if not 1 <= int(text) <= MAX_HORIZON_ROWS:
                raise ParamError("horizon", f"it must be 1 to {MAX_HORIZON_ROWS:,} rows; got {text}")
            return int(text), None
        match = re.fullmatch(r"(\d{0,12}\.?\d{1,12}) ?([a-z]+)", text)
        if not match or match[2] not in _UNITS_S or not float(match[1]):
            advice = "Give a whole number of rows, or a time such as 90s, 15min, 6h, 1d or 1w."
            raise ParamError("horizon", f"'{shown(text)}' is no horizon", advice)
        seconds, step_s = float(match[1]) * _UNITS_S[match[2]], self._known_step_s()
        if step_s is None:
            if self._stamps and not self._stamps.live and not self._stamps.name:
                raise ParamError("horizon", f"the rows have no times to measure {text} by", "Give a number of rows.")
        elif not 1 <= round(seconds / step_s) <= MAX_HORIZON_ROWS:
            message = (
                f"{text} is {seconds / step_s:,.6g} rows of {step_s:g} s, and it must be 1 to {MAX_HORIZON_ROWS:,}"
            )
            raise ParamError("horizon", message)
        return 1, seconds

    def plan_models(self, inputs: list[Format]) -> ModelFormat | None:
        rate = self._stamps.rate if self._stamps else self._given.rate
        self._format = ModelFormat(rate, len(self._names), len(self._outputs))
        return self._format if self.params.model_every_rows else None

    def prepare(self, context: Context) -> None:
        from streamflow.lti.sensors.forecasting.forecaster import load_kernels

        p, given = self.params, self._given
        load_kernels(self._horizon > 1 or self._horizon_s is not None, bool(p.interval), bool(p.model_every_rows))
        self.streams: dict[str, tuple[Forecaster, Alarms]] = {}
        """By "/" and the topic, which is empty for a signal that is one stream."""
        self.last_alarm = ""
        self._follower = follow(self._stamps, given.latency)
        self._topics = StreamFollower(given.extras, self._follower) if given.interleaved else None
        self._clocks = {
            key: follow(given.extras[key], given.latency) for key in _TIMING if self._stamps and key in given.extras
        }
        self._told_of_horizon = False

    def _new_forecaster(self) -> "Forecaster":
        from streamflow.lti.sensors.forecasting.forecaster import Forecaster

        p = self.params
        horizon = {"horizon": self._horizon, "horizon_s": self._horizon_s}
        keys: dict[str, Any] = {"order": p.order, "memory_rows": p.memory_rows, "interval": p.interval, **horizon}
        return Forecaster(len(self._outputs), p.inputs, **keys)

    def _stream(self, topic: str = "") -> "tuple[Forecaster, Alarms]":
        if "/" + topic not in self.streams:
            self.streams["/" + topic] = self._new_forecaster(), Alarms(self.params.alarm_score)
        return self.streams["/" + topic]

    def _timing(self, frames: int) -> Array:
        """(3, frames): each frame's time and step in seconds, and its row in the source; NaN where unknown."""
        timing = np.full((len(_TIMING), frames), np.nan)
        timing[1] = self._known_step_s() or np.nan
        for row, key in enumerate(_TIMING):
            if key in self._clocks:
                given = np.array(self._clocks[key].take(frames), float)
                np.copyto(timing[row], given, where=np.isfinite(given))
        return timing

    def _forecast(self, topic: str, block: Array, timing: Array) -> Array:
        forecaster = self._stream(topic)[0]
        result = forecaster.process(block, timing[0], timing[1])
        if not self._told_of_horizon and forecaster.clock.step_s > 0 and not forecaster.has_horizon():
            self._told_of_horizon = True
            text = f"{shown(topic)}: " * bool(topic) + f"rows come every {forecaster.clock.step_s:g} s, so the horizon "
            text += f"{self.params.horizon} is over {MAX_HORIZON_ROWS:,} rows. There are no forecasts at this rate"
            warnings.warn(text, StreamflowWarning, stacklevel=1)
        return result

    def _predict(self, block: Array, timing: Array) -> Array:
        forecaster, every, parts = self._stream()[0], self.params.model_every_rows, []
        numbers = timing[2]
        while len(block):
            count = every - forecaster.rows % every if every else len(block)
            parts.append(self._forecast("", block[:count], timing[:, :count]))
            block, timing = block[count:], timing[:, count:]
            if every and not forecaster.rows % every:
                self._publish()
        result = parts[0] if len(parts) == 1 else np.concatenate(parts)
        stamps, rows = self._follower.rows(np.arange(len(result)))
        self._raise_alarms("", stamps, numbers[rows], result[rows])
        return result

    def _predict_by_topic(self, block: Array, timing: Array, topics: StreamFollower) -> Array:
        result = np.empty((len(block), len(self._outputs), len(_FORECASTER_COLUMNS) - 1))
        for topic, frames, rows, stamps in topics.groups(block):
            result[frames] = self._forecast(topic, block[frames], timing[:, frames])
            self._raise_alarms(topic, stamps, timing[2, rows], result[rows])
        return result

    def process(self, *blocks: Array) -> Array:
        (block,), timing = blocks, self._timing(len(blocks[0]))
        result = self._predict_by_topic(block, timing, self._topics) if self._topics else self._predict(block, timing)
        if self.params.alarm_column:
            result = np.concatenate([result, result[..., [_SCORE]] > self.params.alarm_score], axis=2)
        return np.ascontiguousarray(result[..., self._columns]).reshape(len(block), -1)

    def _raise_alarms(self, topic: str, stamps: list[str], numbers: Array, result: Array) -> None:
        alarms = self._stream(topic)[1]
        before, number = alarms.rows, alarms.count
        for index in alarms.check(result[..., _SCORE]):
            worst = int(np.nanargmax(result[index, :, _SCORE]))
            value, predicted, _, score = result[index, worst, : _SCORE + 1]
            row = before + index + 1 if np.isnan(numbers[index]) else int(numbers[index])
            self.last_alarm = f"{shown(topic)}, " * bool(topic) + f"row {row}"
            self.last_alarm += f" ({stamps[index]})" if stamps[index] else ""
            text = f"alarm at {self.last_alarm}: {self._outputs[worst]} is {value:g}, "
            text += f"predicted {predicted:g}, score {score:.1f}"
            number, live = number + 1, bool(self._stamps and self._stamps.live)
            if number == _SHOWN_FROM_A_FILE and not live:
                text += ". Further alarms are only counted"
            if number <= _SHOWN_FROM_A_FILE or live:  # `warn` would remember every text for as long as the run lasts
                warnings.warn_explicit(text, StreamflowWarning, __file__, 0)

    def _publish(self) -> None:
        forecaster, m = self._stream()[0], self.params.inputs
        names = [name + "_increase" * counts for name, counts in zip(self._names, forecaster.counters(), strict=True)]
        sources = (*names[:m], *(f"{name}_innovation" for name in names[m:]))
        named = replace(forecaster.model(), rate=self._format.rate, input_names=sources, output_names=tuple(names[m:]))
        self.publish(named, forecaster.rows)

    def flush(self) -> None:
        if self.params.model_every_rows and self._stream()[0].rows % self.params.model_every_rows:
            self._publish()

    def summary(self) -> dict[str, Any]:
        streams = list(self.streams.values()) if self._topics else [self._stream()]
        return {
            **({"streams": len(streams)} if self._topics else {}),
            "alarms": sum(alarms.count for _, alarms in streams),
            "rows_over_threshold": sum(alarms.rows_over for _, alarms in streams),
            "last_alarm": self.last_alarm or None,
            "recent_rms_error": None if self._topics else streams[0][0].noise_level().tolist(),
            "pole_refreshes": sum(forecaster.predictor.plain.refreshes for forecaster, _ in streams),
            **self._findings([forecaster for forecaster, _ in streams]),
        }

    def _findings(self, forecasters: "list[Forecaster]") -> dict[str, Any]:
        found: dict[str, Any] = {}
        if self._topics:
            found["streams_with_cycles"] = sum(bool(forecaster.cycles()) for forecaster in forecasters)
        else:
            found["cycle_rows"] = [round(rows) if rows % 1 == 0 else round(rows, 2) for rows in forecasters[0].cycles()]
            found["counters"] = [
                name for name, counts in zip(self._names, forecasters[0].counters(), strict=True) if counts
            ]
        if self.params.interval and forecasters:
            inside, count = np.sum([forecaster.coverage_counts for forecaster in forecasters], axis=0)
            found["coverage_percent"] = (100 * inside / count).tolist() if count.all() else None
        return found

    def get_state(self) -> dict[str, Any]:
        times = {"times": to_plain(self._topics or self._follower)}
        return {**super().get_state(), **times, "clocks": to_plain(self._clocks)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        from streamflow.lti.sensors.predictor import Predictor

        super().set_state(state)
        (self._topics or self._follower).restore(from_plain(state["times"]))
        for key, saved in from_plain(state.get("clocks", {})).items():
            if key in self._clocks:
                self._clocks[key].restore(saved)
        for key, (stored, alarms) in self.streams.items():
            if isinstance(stored, Predictor):  # a checkpoint of version 1 holds the recursive predictor alone
                self.streams[key] = self._new_forecaster(), alarms
                self.streams[key][0].continue_from(stored)
