"""Node `predictor`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import StreamflowWarning
from streamflow.io.stream_names import StreamFollower
from streamflow.io.tables.names import shown
from streamflow.io.timestamps import follow, timestamps_of
from streamflow.lti.sensors.alarms import Alarms
from streamflow.stages.contract import Context, FilterParams, Format, ModelFormat, ParamError, Stage
from streamflow.storable import from_plain, to_plain

if TYPE_CHECKING:
    from streamflow.lti.sensors.predictor import Predictor

MAX_COLUMNS = 16
MAX_STATES = 128
_SHOWN_FROM_A_FILE = 20


class PredictorParams(FilterParams):
    inputs: int = Field(0, ge=0, lt=MAX_COLUMNS)
    """How many of the channels, the first ones, are known inputs. The rest are predicted."""
    horizon: int = Field(1, ge=1, le=256)
    """How many rows before its own a prediction is made. Inputs are used up to the predicted row."""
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
    """Predicts channels from their own past and from known inputs, and scores each surprise.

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
        ends = ["", "_predicted", "_innovation", "_score"] + ["_ahead"] * (params.horizon > 1)
        self._kept = len(ends)
        names = tuple(name + end for name in self._outputs for end in ends + ["_alarm"] * params.alarm_column)
        return replace(given, channels=len(names), names=names)

    def plan_models(self, inputs: list[Format]) -> ModelFormat | None:
        rate = self._stamps.rate if self._stamps else self._given.rate
        self._format = ModelFormat(rate, len(self._names), len(self._outputs))
        return self._format if self.params.model_every_rows else None

    def prepare(self, context: Context) -> None:
        from streamflow.lti.sensors.predictor import Predictor

        p = self.params
        trial = Predictor(1)  # loads the kernels
        trial.process(np.zeros((1, 1)))
        if p.model_every_rows:
            trial.model()
        self.streams: dict[str, tuple[Predictor, Alarms]] = {}
        """By "/" and the topic, which is empty for a signal that is one stream."""
        self.last_alarm = ""
        self._follower = follow(self._stamps, self._given.latency)
        self._topics = StreamFollower(self._given.extras, self._follower) if self._given.interleaved else None

    def _stream(self, topic: str = "") -> "tuple[Predictor, Alarms]":
        if "/" + topic not in self.streams:
            from streamflow.lti.sensors.predictor import Predictor

            p = self.params
            new = Predictor(len(self._outputs), p.inputs, order=p.order, horizon=p.horizon, memory_rows=p.memory_rows)
            self.streams["/" + topic] = new, Alarms(p.alarm_score)
        return self.streams["/" + topic]

    def _predict(self, block: Array) -> Array:
        predictor, every, parts = self._stream()[0], self.params.model_every_rows, []
        while len(block):
            count = every - predictor.rows % every if every else len(block)
            parts.append(predictor.process(block[:count]))
            block = block[count:]
            if every and not predictor.rows % every:
                self._publish()
        result = parts[0] if len(parts) == 1 else np.concatenate(parts)
        self._raise_alarms("", *self._follower.rows(result))
        return result

    def _predict_by_topic(self, block: Array, topics: StreamFollower) -> Array:
        result = np.empty((len(block), len(self._outputs), 5))
        for topic, frames, rows, stamps in topics.groups(block):
            result[frames] = self._stream(topic)[0].process(block[frames])
            self._raise_alarms(topic, stamps, result[rows])
        return result

    def process(self, *blocks: Array) -> Array:
        result = self._predict_by_topic(blocks[0], self._topics) if self._topics else self._predict(blocks[0])
        out = result[..., : self._kept]
        if self.params.alarm_column:
            out = np.concatenate([out, result[..., 3:4] > self.params.alarm_score], axis=2)
        return np.ascontiguousarray(out).reshape(len(out), -1)

    def _raise_alarms(self, topic: str, stamps: list[str], result: Array) -> None:
        alarms = self._stream(topic)[1]
        before, number = alarms.rows, alarms.count
        for index in alarms.check(result[..., 3]):
            worst = int(np.nanargmax(result[index, :, 3]))
            value, predicted, _, score, _ = result[index, worst]
            self.last_alarm = f"{shown(topic)}, " * bool(topic) + f"row {before + index + 1}"
            self.last_alarm += f" ({stamps[index]})" if stamps[index] else ""
            text = f"alarm at {self.last_alarm}: {self._outputs[worst]} is {value:g}, "
            text += f"predicted {predicted:g}, score {score:.1f}"
            number, live = number + 1, bool(self._stamps and self._stamps.live)
            if number == _SHOWN_FROM_A_FILE and not live:
                text += ". Further alarms are only counted"
            if number <= _SHOWN_FROM_A_FILE or live:  # `warn` would remember every text for as long as the run lasts
                warnings.warn_explicit(text, StreamflowWarning, __file__, 0)

    def _publish(self) -> None:
        predictor = self._stream()[0]
        model = predictor.model()
        sources = self._names[: self.params.inputs] + tuple(f"{name}_innovation" for name in self._outputs)
        named = replace(model, rate=self._format.rate, input_names=sources, output_names=self._outputs)
        self.publish(named, predictor.rows)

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
            "pole_refreshes": sum(predictor.refreshes for predictor, _ in streams),
        }

    def get_state(self) -> dict[str, Any]:
        return {**super().get_state(), "times": to_plain(self._topics or self._follower)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        (self._topics or self._follower).restore(from_plain(state["times"]))
