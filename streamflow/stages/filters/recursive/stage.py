"""The part of a recursive filter node that does not depend on its structure: checks, conversion jobs and swaps."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import Fir, System
from streamflow.stages.buffers.blocks import crossfade
from streamflow.stages.contract import Context, Format, ModelFormat, ParamError, Stage
from streamflow.stages.filters.recursive import sources
from streamflow.stages.filters.recursive.running import RunningModel
from streamflow.stages.jobs import Job

P = TypeVar("P", bound=sources.RecursiveParams)

_POLL_FRAMES = 256  # how often a job that is late is asked for
_FORGOTTEN = 1e-16  # what is left of the slowest mode after a warm-up


def _require_stable(radius: float, limit: float) -> None:
    if not radius <= limit:
        raise InputError(f"the filter is not stable: a pole has modulus {radius:.9g}")


def converted(convert: Callable[[System], Any], model: ChannelModel, limit: float) -> tuple[ChannelModel, Any, int]:
    """A refresh job: the model, its system in the filter's form, and the frames for which it remembers an input."""
    radius = sources.pole_radius(model.system)
    _require_stable(radius, limit)
    decay = math.log(_FORGOTTEN) / math.log(min(max(radius, _FORGOTTEN), 1 - 1e-9))
    return model, convert(model.system), model.delay + model.system.order + math.ceil(2 * decay)


class RecursiveFilter(Stage[P]):
    """Runs a fixed model or those of a model edge. A subclass supplies the structure."""

    largest_radius: ClassVar[float]
    state_names = (
        *("current", "fading", "faded", "history", "position", "non_finite"),
        *("waiting", "job", "next_look", "swaps", "failures"),
    )

    def converter(self) -> Callable[[System], Any]:
        """A module-level function from a system to its form in this structure."""
        raise NotImplementedError

    def written_form(self) -> Any:
        """The form of the coefficients that are written in the graph."""
        raise NotImplementedError

    def runner(self, form: Any) -> Any:
        """A `storable` object at rest, with `process(block)`, a `structure` and a count of `non_finite` samples."""
        raise NotImplementedError

    def load_kernels(self, inputs: int, outputs: int) -> None:
        """Run every kernel that a model of this size may need."""
        raise NotImplementedError

    def glide(self, running: RunningModel, model: ChannelModel, form: Any) -> bool:
        """Move the running model to the new one in place, if this structure can."""
        return False

    def plan(self, inputs: list[Format]) -> Format:
        self._in, self._key = inputs[0], sources.source_key(self.params)
        self._fixed = sources.saved_model(self.params)
        self.fade_frames = max(1, round(self.params.fade_ms * self._in.rate / 1000))
        given = self.model_format
        if self._fixed:
            given = ModelFormat(self._fixed.rate, self._fixed.inputs, self._fixed.outputs, self._fixed)
        self.channels = self._in.channels
        self._outputs = self._outputs_for(given) if given else self.channels
        if given:
            self.check_model(given)
        elif self._key != "model":
            key, poles = sources.written_poles(self.params)
            try:
                _require_stable(np.abs(poles).max(initial=0), self.largest_radius)
            except InputError as error:
                advice = "Rounding moves the roots of a long polynomial: give sos instead." if key == "a" else ""
                raise ParamError(key, str(error), advice if len(poles) > 4 else "") from None
        mixes = given is not None and (given.inputs, given.outputs) != (1, 1)
        names = given.fixed.output_names if mixes and given and given.fixed else ()
        return replace(self._in, channels=self._outputs, names=names if mixes else self._in.names)

    def _outputs_for(self, model: ModelFormat) -> int:
        if (model.inputs, model.outputs) == (1, 1):
            return self.channels
        if model.inputs != self.channels:
            message = f"the model has {model.inputs} input(s) but the signal has {self.channels} channel(s)"
            raise ParamError(self._key, message, "Pick channels with a select node.")
        return model.outputs

    def check_model(self, model: ModelFormat) -> None:
        if self._outputs_for(model) != self._outputs:
            raise ParamError(self._key, "in a loop, the model must have as many outputs as inputs")
        if model.rate and abs(model.rate / self._in.rate - 1) > 0.01:  # a rate read from timestamps is not exact
            message = f"the model is for {model.rate:g} Hz but the signal runs at {self._in.rate:g} Hz"
            raise ParamError(self._key, message, "Resample the signal: file_in has a 'rate' key.")
        self._fixed = model.fixed
        try:
            _require_stable(sources.pole_radius(model.fixed.system) if model.fixed else 0, self.largest_radius)
        except InputError as error:
            raise ParamError(self._key, str(error)) from None

    def prepare(self, context: Context) -> None:
        from streamflow.stages.buffers.history import History

        self._jobs, self._name = context.jobs, context.name
        self.current: RunningModel | None = None
        self.fading: RunningModel | None = None
        self.history: History | None = None
        self.waiting: ChannelModel | None = None
        self.job: Job | None = None
        self.position = self.non_finite = self.next_look = self.swaps = self.failures = 0
        self.faded = self.fade_frames
        if self._fixed:
            self.current = RunningModel(self.runner(self.converter()(self._fixed.system)), self._fixed, self.channels)
        elif self.model_format:
            self.history = History(self.params.history_frames, self.channels, 1)
            self.load_kernels(self.model_format.inputs, self.model_format.outputs)
            return
        else:
            self.current = RunningModel(self.runner(self.written_form()), ChannelModel(Fir([1.0])), self.channels)
        self.current.runner.process(np.zeros((1, self.channels)))  # loads the kernel, and leaves the state at rest

    def receive(self, model: ChannelModel, position: int) -> None:
        if self.history is not None:
            self.waiting = model

    def process(self, *blocks: Array) -> Array:
        block = blocks[0]
        if self.history is None:
            return self.current.process(block)  # type: ignore[union-attr]
        parts = []
        while len(block):
            frames = self._frames_until_change(len(block))
            parts.append(self._filtered(block[:frames]))
            self.history.append(block[:frames])
            self.position += frames
            block = block[frames:]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _frames_until_change(self, most: int) -> int:
        """Start or take up a job if it is time. Swaps go one at a time, and only the latest model waits."""
        if self.faded < self.fade_frames:
            return min(most, self.fade_frames - self.faded)
        if self.job is None and self.waiting is not None:
            arguments = converted, self.converter(), self.waiting, self.largest_radius
            self.job = self._jobs.submit(self.position, self.position, *arguments)
            self.waiting, self.next_look = None, self.position
        if self.job is None:
            return most
        if self.position == self.next_look:
            if self._jobs.ready(self.job, self.position):
                job, self.job = self.job, None
                self._take_up(job)
                return self._frames_until_change(most)
            self.next_look += _POLL_FRAMES
        return min(most, self.next_look - self.position)

    def _take_up(self, job: Job) -> None:
        if job.error is not None:
            if not self.failures:
                message = f"{self._name}: a model was left out, and the filter goes on as it was: {job.error}"
                warnings.warn(message, StreamflowWarning, stacklevel=2)
            self.failures += 1
            return
        model, form, memory = job.result
        self.swaps += 1
        if self.current and self.glide(self.current, model, form):
            return
        self.non_finite += self.current.runner.non_finite if self.current else 0
        self.fading, self.current = self.current, RunningModel(self.runner(form), model, self.channels)
        if self.position and self.history:
            frames = min(memory, self.position, self.params.history_frames)
            self.current.process(self.history.read(self.position - frames, self.position))
            self.faded = self.current.runner.non_finite = 0

    def _filtered(self, block: Array) -> Array:
        out = self.current.process(block) if self.current else np.zeros((len(block), self._outputs))
        if self.faded < self.fade_frames:
            before = self.fading.process(block) if self.fading else np.zeros_like(out)
            out = crossfade(before, out, self.faded, self.fade_frames)
            self.faded += len(block)
            if self.faded == self.fade_frames:
                self.fading = None
        return out

    def summary(self) -> dict[str, Any]:
        running = {"structure": self.current.runner.structure} if self.current else {}
        if self.current and self._key in ("model", "path"):
            running |= {"order": self.current.order, "delay": self.current.delay}
        if count := self.non_finite + (self.current.runner.non_finite if self.current else 0):
            running["non_finite_samples"] = count
        return running | ({"swaps": self.swaps, "failed_swaps": self.failures} if self.history else {})


def written_sections(params: sources.RecursiveParams) -> Array:
    """The sections of `sos`, or of `zeros`, `poles` and `gain`, with a0 = 1."""
    if params.sos is not None:
        rows = np.array(params.sos)
        return rows / rows[:, 3:4]
    from scipy import signal

    gain = 1.0 if params.gain is None else params.gain
    return signal.zpk2sos(sources.roots(params.zeros), sources.roots(params.poles), gain)
