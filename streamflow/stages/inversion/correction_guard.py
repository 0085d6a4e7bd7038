"""Node `correction_guard`."""

import math
import mmap
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import StreamflowWarning
from streamflow.lti.bands import SLOWEST_AUDIO
from streamflow.lti.channel import ChannelModel
from streamflow.stages.contract import (
    MAX_SECONDS,
    Context,
    Format,
    ModelEdge,
    ModelFormat,
    ParamError,
    Signal,
    Stage,
)
from streamflow.stages.inversion.target import AreaKey, TargetParams, measured_target
from streamflow.stages.jobs import Job

_WINDOW_S, _STEPS = 1.4, 32  # a measurement's length, and how often in one its result is asked after
_LOST_DB = -5.0  # by default nothing is designed from more error, so holding that back only delays a withdrawal
_PATIENCE_S = 10.0  # for a few refreshes; harm that is done meanwhile shows in the measurements
_STRIKES = 2
_LONGEST_REST = 64  # times `rest_s`
_FORGIVEN_AFTER = 40  # good measurements in a row
_MAX_SAMPLES = 1 << 25


class CorrectionGuardParams(TargetParams):
    program: Signal
    """The node whose signal should be heard."""
    drive: Signal
    """The `inverse_filter`, whose signal is played."""
    heard: Signal
    """The node that gives what the microphones hear."""
    model: ModelEdge
    """The node whose models are passed on. The inverse takes its models from this guard instead."""
    band_hz: tuple[float, float] | None = None
    """[low, high]: where to measure; by default 40 Hz to 16 kHz."""
    area: AreaKey = "point"
    """That of the inverse. For any but `point`, only sixth-octave levels are judged."""
    margin_db: float = Field(1.5, ge=0, le=60)
    """How much more uneven than the plain channel the corrected one may measure."""
    rest_s: float = Field(10, gt=0, le=MAX_SECONDS)
    """How long the signal stays plain before the latest model is tried. It doubles while the tries keep failing."""


class CorrectionGuard(Stage[CorrectionGuardParams]):
    """Passes models on to an inverse, and withdraws them if the correction measures worse than none.

    It compares how uneven the response at the microphones is with the correction and without it, from the signals
    alone. Two bad measurements in a row, about three seconds, make the inverse fade back to the plain signal.
    An identifier that loses the channel, as when xruns move the delay, gets ten seconds to find it again.
    """

    Params = CorrectionGuardParams
    state_names = (
        "window",
        "window_start",
        "heard_lag",
        "position",
        "job",
        "latest",
        "strikes",
        "good",
        "resting_until",
        "rests",
        "figures",
        "patient_until",
    )
    patient_until = 0
    """The frame before which a model that has lost the channel is held back."""
    window_start: int | None = None
    heard_lag = 0
    """Frames by which the window of what is heard begins later, for a channel with a long delay."""
    pads_short_inputs = False
    tunable = ("band_hz", "margin_db", "rest_s")

    def plan(self, inputs: list[Format]) -> None:
        self._rate, self._channels = inputs[0].rate, [given.channels for given in inputs]
        self._length = 1 << max(10, round(math.log2(_WINDOW_S * self._rate)))
        self._target = measured_target(self.params)
        self._smooth = self.params.area != "point" and self._rate >= SLOWEST_AUDIO
        low, high = self.params.band_hz or (0, 1)
        if not 0 <= low < high:
            raise ParamError("band_hz", f"{low:g} to {high:g} Hz is not a band", "Give the low end first.")
        if self._length * sum(self._channels) > _MAX_SAMPLES:
            raise ParamError("heard", f"at this rate, these channels would need more than {_MAX_SAMPLES:,} samples")

    def plan_models(self, inputs: list[Format]) -> ModelFormat:
        return ModelFormat(self._rate, inputs[1].channels, inputs[2].channels)

    def check_model(self, model: ModelFormat) -> None:
        if [model.inputs, model.outputs] != self._channels[1:]:
            signals = f"'drive' has {self._channels[1]} channel(s) and 'heard' {self._channels[2]}"
            raise ParamError("model", f"the model has {model.inputs} in and {model.outputs} out, but {signals}")
        if model.rate not in (None, self._rate):
            raise ParamError("model", f"the model is for {model.rate:g} Hz but the signals run at {self._rate:g} Hz")

    def prepare(self, context: Context) -> None:
        from streamflow.stages.inversion.colouration import colouration_db

        self._jobs, self._measure, self.window = context.jobs, colouration_db, self._empty_window()
        self.job: Job | None = None
        self.latest: ChannelModel | None = None
        self.resting_until: int | None = None
        self.position = self.strikes = self.good = self.rests = 0
        self.figures: dict[str, Any] = {"fallbacks": 0, "unevenness_db": None, "plain_unevenness_db": None}

    def _empty_window(self) -> list[Array]:
        """Fresh pages are cleared as they fill. NumPy may clear all at once, which takes half a millisecond."""
        pages = (mmap.mmap(-1, 8 * self._length * channels, access=mmap.ACCESS_COPY) for channels in self._channels)
        return [np.frombuffer(memory).reshape(self._length, -1) for memory in pages]

    def receive(self, model: ChannelModel, position: int) -> None:
        self.latest = model
        error_db = -math.inf if model.error_db is None else model.error_db
        if error_db <= _LOST_DB:
            self.patient_until = position + round(_PATIENCE_S * self._rate)
        if self.resting_until is None and (error_db <= _LOST_DB or position >= self.patient_until):
            self.publish(model, position + 1)

    def process(self, *blocks: Array) -> None:
        done, step = 0, self._length // _STEPS
        if self.window_start is None:
            self.window_start = self.position - self.position % self._length
        while done < len(blocks[0]):
            frames = min(len(blocks[0]) - done, step - self.position % step)
            for kept, block, lag in zip(self.window, blocks, (0, 0, self.heard_lag), strict=True):
                if 0 <= (at := self.position - self.window_start - lag) < self._length:
                    kept[at : at + frames] = block[done : done + frames]
            done, self.position = done + frames, self.position + frames
            if self.position % step == 0:
                self._attend()

    def _attend(self) -> None:
        if self.job is not None and self._jobs.ready(self.job, self.position):
            job, self.job = self.job, None
            if job.result is not None:
                self._judge(*job.result)
        if self.resting_until is not None and self.position >= self.resting_until and self.latest is not None:
            self.resting_until = None
            self.publish(self.latest, self.position)
        if self.position == (self.window_start or 0) + self.heard_lag + self._length:
            self._end_window()

    def _end_window(self) -> None:
        step, delay = self._length // _STEPS, self.latest.delay if self.latest else 0
        self.window_start, self.heard_lag = self.position, max(0, delay // step - _STEPS // 8) * step
        if self.job is None and self.resting_until is None:
            work = *self.window, self._rate, self.params.band_hz, self._target, self._smooth
            self.job = self._jobs.submit(self.position, self.position, self._measure, *work)
            self.window = self._empty_window()

    def _judge(self, corrected_db: float, plain_db: float) -> None:
        self.figures |= {"unevenness_db": corrected_db, "plain_unevenness_db": plain_db}
        worse = corrected_db > plain_db + self.params.margin_db
        self.strikes, self.good = (self.strikes + 1, 0) if worse else (0, self.good + 1)
        self.rests = 0 if self.good >= _FORGIVEN_AFTER else self.rests
        if self.strikes < _STRIKES or self.latest is None:
            return
        rest_s = self.params.rest_s * min(2**self.rests, _LONGEST_REST)
        self.strikes, self.rests, self.resting_until = 0, self.rests + 1, self.position + round(rest_s * self._rate)
        self.figures["fallbacks"] += 1
        self.publish(replace(self.latest, error_db=0.0), self.position)
        measured = f"uneven by {corrected_db:.1f} dB, against {plain_db:.1f} dB without it"
        message = f"at {self.position / self._rate:.1f} s the correction is making things worse ({measured})"
        warnings.warn(f"{message}: playing the plain signal for {rest_s:g} s", StreamflowWarning, stacklevel=1)

    def summary(self) -> dict[str, Any]:
        return {"state": "watching" if self.resting_until is None else "playing plain", **self.figures}
