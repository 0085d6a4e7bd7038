"""`cascade_filter` with `form: givens`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.archive import read_arrays
from streamflow.io.models.model_file import load_trajectory
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.buffers.blocks import zero_non_finite
from streamflow.stages.contract import MAX_CHANNELS, Context, Format, ModelFormat, ParamError, Stage
from streamflow.stages.filters.recursive.sources import RecursiveParams, source_key
from streamflow.stages.trajectories.following import trajectory_of
from streamflow.stages.trajectories.limits import MAX_STATES, MAX_WARM_UP_FRAMES

if TYPE_CHECKING:
    from streamflow.timevarying import CascadeState, GivensCascade


class GivensFilter(Stage[RecursiveParams]):
    """Runs a saved trajectory, or a saved `GivensCascade`, as plane rotations that change at every frame."""

    state_names = ("states", "history", "position", "non_finite")

    def plan(self, inputs: list[Format]) -> Format:
        given, key = inputs[0], source_key(self.params)
        self._trajectory: Trajectory | None = None
        try:
            m, p, names = self._load(given)
        except InputError as error:
            raise ParamError(key, str(error)) from None
        if (m, p) != (1, 1) and m != given.channels:
            message = f"the model has {m} input(s) but the signal has {given.channels} channel(s)"
            raise ParamError(key, message, "Pick channels with a select node.")
        self._channels, self._copies = given.channels, given.channels if (m, p) == (1, 1) else 1
        return given if (m, p) == (1, 1) else replace(given, channels=p, names=names)

    def _load(self, given: Format) -> tuple[int, int, tuple[str, ...]]:
        """The inputs and outputs of a frame, and the outputs' names."""
        path, models = self.params.path, self.model_format
        self._arrays = read_arrays(path, "model file") if path else {}
        if "cosines" in self._arrays:
            return (*_channels_of(self._arrays), ())
        self._arrays, self._trajectory = {}, load_trajectory(path) if path else _saved_on(models)
        last = self._trajectory[-1]
        if last.rate and abs(last.rate / given.rate - 1) > 0.01:
            raise InputError(f"the model is for {last.rate:g} Hz but the signal runs at {given.rate:g} Hz")
        if self._trajectory.order > MAX_STATES:
            raise InputError(f"a model has {self._trajectory.order} states, over the limit of {MAX_STATES}")
        return last.inputs, last.outputs, last.output_names

    def prepare(self, context: Context) -> None:
        from streamflow.stages.buffers.history import History
        from streamflow.stages.trajectories.windows import Window
        from streamflow.timevarying import GivensCascade

        trajectory, self.position, self.non_finite = self._trajectory, 0, 0
        self.states: list[CascadeState | None] = [None] * self._copies
        self.history = History(2 * MAX_WARM_UP_FRAMES + trajectory.delay if trajectory else 1, self._channels, 1)
        if trajectory:
            self._window, self._offset = Window(trajectory, 0), trajectory[-1].input_offset
        else:
            self._cascade = GivensCascade(self._arrays)

    def process(self, *blocks: Array) -> Array:
        block, count = zero_non_finite(blocks[0])
        self.non_finite += count
        if self._trajectory:
            return self._in_windows(self._trajectory, block)
        self.position += len(block)
        if self.position > self._cascade.steps:
            raise InputError(f"the signal is longer than the cascade's {self._cascade.steps} steps")
        return self._rotated(self._cascade, block)

    def _in_windows(self, trajectory: Trajectory, block: Array) -> Array:
        from streamflow.stages.trajectories.windows import WINDOW_FRAMES, Window

        parts = []
        while len(block):
            done = self.position % WINDOW_FRAMES
            frames = min(len(block), WINDOW_FRAMES - done)
            self.history.append(block[:frames] - self._offset)
            if self._window.start != self.position - done:
                self._window = Window(trajectory, self.position - done)
            window, at = self._window, self.position - self._window.delay
            if not done:
                self.states = [None] * self._copies
            inputs = self.history.read(at - (0 if done else window.lead), at + frames)
            parts.append(self._rotated(window.cascade, inputs)[-frames:] + window.offsets[done : done + frames])
            self.position, block = self.position + frames, block[frames:]
        return np.concatenate(parts)

    def _rotated(self, cascade: "GivensCascade", inputs: Array) -> Array:
        parts = []
        for k, columns in enumerate(np.hsplit(inputs, self._copies)):
            out, self.states[k] = cascade.run(columns, self.states[k])
            parts.append(out.reshape(len(inputs), -1))
        return np.hstack(parts)

    def summary(self) -> dict[str, Any]:
        return {"structure": "givens"} | ({"non_finite_samples": self.non_finite} if self.non_finite else {})


def _saved_on(models: ModelFormat | None) -> Trajectory:
    saved = Trajectory([models.fixed], [0]) if models and models.fixed else trajectory_of(models)
    if saved is None:
        raise InputError("a Givens cascade is made from the models to come, so it needs a 'path' or a model_in node")
    return saved


def _channels_of(arrays: dict[str, Array]) -> tuple[int, int]:
    inputs, outputs = (np.unique(arrays.get(name, 0)).tolist() for name in ("inputs", "outputs"))
    fit = len(inputs) == len(outputs) == 1 and {*inputs, *outputs} <= set(range(1, MAX_CHANNELS + 1))
    if not fit or np.iscomplexobj(arrays["cosines"]) or np.iscomplexobj(arrays.get("sines", 0)):
        raise InputError("to run on a signal, a cascade must be real, with the same inputs and outputs at every step")
    return int(inputs[0]), int(outputs[0])
