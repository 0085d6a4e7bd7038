"""Node `model_filter`."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.lti.sensors.records import held
from streamflow.stages.buffers.blocks import zero_non_finite
from streamflow.stages.contract import Context, FilterParams, Format, ModelEdge, ModelFormat, ParamError, Stage
from streamflow.stages.filters.fixed_model import check_rate, model_at_rate
from streamflow.stages.trajectories.following import trajectory_of

_DELAY_ALLOWED_S = 2  # history kept for the delay of a model that is yet to be learned


class ModelFilterParams(FilterParams):
    model: ModelEdge
    """The node whose models come in."""


class ModelFilter(Stage[ModelFilterParams]):
    """Simulates a channel from its model: delay, dynamics and operating point. It is silent until it has one.

    A missing input sample is taken to be the one before it, and counted.
    """

    Params = ModelFilterParams
    state_names = ("runner", "last", "missing")

    def plan(self, inputs: list[Format]) -> Format:
        models, self._given = self.model_format, inputs[0]
        self._fixed = model_at_rate(models.fixed, self._given.rate) if models and models.fixed else None
        self._outputs = models.outputs if models else self._given.channels
        self._trajectory = trajectory_of(models)
        self._first = self._trajectory[0] if self._trajectory else self._fixed
        return replace(self._given, channels=self._outputs, names=self._first.output_names if self._first else ())

    def check_model(self, model: ModelFormat) -> None:
        check_rate(model, self._given)
        if (model.inputs, model.outputs) != (self._given.channels, self._outputs):
            message = f"the signal has {self._given.channels} channel(s) but the model has {model.inputs} input(s)"
            raise ParamError("in", f"{message} and {model.outputs} output(s)", "Match them with a select node.")

    def prepare(self, context: Context) -> None:
        from streamflow.stages.filters.model_runner import ModelRunner

        model, channels, known = self._first, self._given.channels, self._trajectory or self._fixed
        delay = known.delay if known else int(_DELAY_ALLOWED_S * self._given.rate)
        self.runner, self.missing = ModelRunner(channels, self._outputs, delay), 0
        self.last = np.array(model.input_offset) if model else np.zeros(channels)
        if model:
            self.runner.use(model)

    def receive(self, model: ChannelModel, position: int) -> None:
        if self._fixed is None:
            self.runner.use(model)

    def process(self, *blocks: Array) -> Array:
        block = blocks[0]
        if count := zero_non_finite(block)[1]:
            self.missing += count
            block = held(block, self.last)
        self.last = block[-1].copy()
        return self.runner.process(block)

    def summary(self) -> dict[str, Any]:
        return {"missing": self.missing}
