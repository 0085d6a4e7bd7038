"""A model as it runs."""

from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.stages.buffers.blocks import crossfade
from streamflow.stages.buffers.delay_line import DelayLine
from streamflow.storable import storable


@storable("running_model", "runner order delay line offsets former_offsets moved move_length plain")
class RunningModel:
    """A runner of a model's system, with the model's bulk delay and operating point around it."""

    def __init__(self, runner: Any, model: ChannelModel, channels: int) -> None:
        self.runner, self.order, self.delay = runner, model.system.order, model.delay
        self.line = DelayLine(model.delay, channels)
        self.offsets: tuple[Array, ...] = model.input_offset, model.output_offset
        self.former_offsets: tuple[Array, ...] = self.offsets
        self.moved = self.move_length = 0
        self.plain = not (model.delay or model.input_offset.any() or model.output_offset.any())

    def move_offsets(self, model: ChannelModel, frames: int) -> None:
        """Fade from the present operating point to that of this model."""
        self.former_offsets = tuple(each.ravel() for each in self._offsets(1))
        self.offsets, self.moved, self.move_length = (model.input_offset, model.output_offset), 0, frames
        self.plain &= not (model.input_offset.any() or model.output_offset.any())

    def _offsets(self, frames: int) -> tuple[Array, ...]:
        if self.moved >= self.move_length:
            return self.offsets
        pairs = zip(self.former_offsets, self.offsets, strict=True)
        return tuple(crossfade(np.tile(old, (frames, 1)), new, self.moved, self.move_length) for old, new in pairs)

    def process(self, block: Array) -> Array:
        if self.plain:
            return self.runner.process(block)
        before, after = self._offsets(len(block))
        self.moved += len(block)
        return self.runner.process(self.line.process(block - before)) + after
