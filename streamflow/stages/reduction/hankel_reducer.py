"""Node `hankel_reducer`."""

import math
import warnings
from dataclasses import replace
from typing import Any, Literal

from pydantic import Field

from streamflow.errors import InputError, StreamflowWarning
from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import StateSpace
from streamflow.stages.contract import MAX_SECONDS, Context, Format, ModelEdge, ModelFormat, ParamError, Params, Stage
from streamflow.stages.jobs import Job

_DEFAULT_TOLERANCE_DB = -40.0
_JOB_S = 0.25  # the stream time that a reduction is given before its result is due


class HankelReducerParams(Params):
    model: ModelEdge
    """The node whose models come in."""
    order: int | None = Field(None, ge=0, le=1024)
    """The most states that a reduced model may have. Give this or `tolerance_db`."""
    tolerance_db: float | None = Field(None, ge=-280, lt=0)
    """Use as few states as keep the error of the impulse response this far under the response. Default: -40."""
    max_order: int = Field(256, ge=1, le=1024)
    """The most states to try for `tolerance_db`."""
    method: Literal["hybrid", "balanced", "hankel"] = "hybrid"
    """The hybrid reduction, balanced truncation, or the optimal Hankel-norm approximation."""
    every_s: float = Field(2, ge=0, le=MAX_SECONDS)
    """The shortest time from one reduction to the next. Of the models that come in meanwhile, the last is taken."""


def reduced_model(model: ChannelModel, settings: dict[str, Any]) -> tuple[ChannelModel, float]:
    """The refresh job: the model with a smaller system, and the relative error of that."""
    from streamflow.lti.reduction.reduce import reduce_system

    reduction = reduce_system(model.system, keep_unstable=False, **settings)
    return replace(model, system=reduction.system), reduction.error


class HankelReducer(Stage[HankelReducerParams]):
    """Publishes a smaller copy of the models that come in, with their delay, offsets, levels and names.

    If a reduction fails, the last good model stays. A fixed model is reduced before the stream starts, and the last
    model once more as it ends.
    """

    Params = HankelReducerParams
    state_names = ("latest", "waiting", "job", "position", "next_start", "figures", "failure")

    def plan_models(self, inputs: list[Format]) -> ModelFormat | None:
        if self.params.order is not None and self.params.tolerance_db is not None:
            raise ParamError("order", "give 'order' or 'tolerance_db', not both", "'max_order' limits a tolerance.")
        return self.model_format and replace(self.model_format, fixed=None)

    def check_model(self, model: ModelFormat) -> None:
        self._fixed, self._rate = model.fixed, model.rate or 1

    def prepare(self, context: Context) -> None:
        params, self._jobs, self._name = self.params, context.jobs, context.name
        tolerance = 10 ** ((params.tolerance_db or _DEFAULT_TOLERANCE_DB) / 20) if params.order is None else None
        self._settings = params.model_dump(include={"order", "max_order", "method"}) | {"tolerance": tolerance}
        self.latest: ChannelModel | None = None
        self.job: Job | None = None
        self.failure: str | None = None
        self.waiting, self.position, self.next_start = False, 0, 0
        self.figures: dict[str, Any] = {"reductions": 0, "failed": 0}
        if self._fixed is not None:
            self._take(self._jobs.run_now(reduced_model, self._fixed, self._settings), 0)
            self._require_a_model()
        else:  # loads the kernels
            reduced_model(ChannelModel(StateSpace([[0, 0.5], [-0.5, 0]], [[1], [0]], [[1, 0]])), {"order": 2})

    def receive(self, model: ChannelModel, position: int) -> None:
        if self._fixed is None:
            self.latest, self.waiting = model, True

    def advance(self, position: int) -> None:
        self.position = position
        if self.job is not None and self._jobs.ready(self.job, position):
            self._take(self.job, position)
            self.job = None
        if self.waiting and self.job is None and position >= self.next_start:
            due = position + round(min(_JOB_S, self.params.every_s) * self._rate)
            self.job = self._jobs.submit(position, due, reduced_model, self.latest, self._settings)
            self.waiting, self.next_start = False, position + round(self.params.every_s * self._rate)

    def flush(self) -> None:
        if self.waiting or self.job is not None:
            # Past the last frame, so that this model is saved but no filter takes it up at a block's edge.
            after_end = self.position + math.ceil(self._rate) + 1
            self._take(self._jobs.run_now(reduced_model, self.latest, self._settings), after_end)
        self._require_a_model()

    def _require_a_model(self) -> None:
        if self.failure and not self.figures["reductions"]:
            raise InputError(f"no model from '{self.params.model}' could be reduced: {self.failure}")

    def _take(self, job: Job, position: int) -> None:
        if job.error is None:
            model, error = job.result
            self.figures["reductions"] += 1
            self.figures |= {"order": model.system.order, "error_db": 20 * math.log10(max(error, 1e-16))}
            self.publish(model, position)
            return
        first, self.failure = self.failure is None, job.error.removeprefix("InputError: ")
        self.figures["failed"] += 1
        if first and self._fixed is None:
            warnings.warn(f"{self._name}: a model was not reduced: {self.failure}", StreamflowWarning, stacklevel=2)

    def summary(self) -> dict[str, Any]:
        return self.figures | {"last_failure": self.failure}
