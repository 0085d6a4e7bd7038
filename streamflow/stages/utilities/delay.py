"""Node `delay`."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.stages.buffers.delay_line import DelayLine
from streamflow.stages.contract import Context, FilterParams, Format, ParamError, Stage

MAX_FRAMES, MAX_SAMPLES = 1 << 22, 1 << 26


class DelayParams(FilterParams):
    frames: int | None = Field(None, ge=0, le=MAX_FRAMES)
    """The delay in frames."""
    delay_ms: float | None = Field(None, ge=0, le=1e12)
    """Or the delay in milliseconds, rounded to whole frames."""


class Delay(Stage[DelayParams]):
    """Delays a signal on purpose: parallel branches are not delayed to match, and the output is that much longer."""

    Params = DelayParams
    state_names = ("line",)

    def plan(self, inputs: list[Format]) -> Format:
        given, frames, milliseconds = inputs[0], self.params.frames, self.params.delay_ms
        if (frames is None) == (milliseconds is None):
            raise ParamError("delay_ms", "give either 'frames' or 'delay_ms'")
        self._shape = (frames or round((milliseconds or 0) * given.rate / 1000), given.channels)
        if self._shape[0] > MAX_FRAMES:
            raise ParamError("delay_ms", f"this is {self._shape[0]} frames; the limit is {MAX_FRAMES}")
        if self._shape[0] * given.channels > MAX_SAMPLES:
            raise ParamError("in", f"{given.channels} channels of this delay are over {MAX_SAMPLES:,} samples")
        return replace(given, frames=None if given.frames is None else given.frames + self._shape[0])

    def prepare(self, context: Context) -> None:
        self.line = DelayLine(*self._shape)

    def process(self, *blocks: Array) -> Array:
        return self.line.process(blocks[0])

    def flush(self) -> Array:
        return self.line.process(np.zeros(self._shape))
