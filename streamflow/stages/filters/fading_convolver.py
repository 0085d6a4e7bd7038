"""A convolution whose response can be changed without a click."""

from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.stages.buffers.blocks import crossfade
from streamflow.stages.filters.convolver import MOST_APART
from streamflow.storable import storable


@storable("fading_convolver", "convolver leaving waiting fade faded")
class FadingConvolver:
    """A new response starts warm and is faded in. One that comes during a fade waits for its end.

    `convolver` is a `Convolver`, or anything else with its `with_filter` and `process`.
    """

    def __init__(self, convolver: Any, fade: int) -> None:
        self.convolver, self.fade, self.faded = convolver, max(1, fade), 0
        self.leaving: Any = None
        self.waiting: Any = None

    def change_to(self, response: Any) -> None:
        if self.leaving is None:
            self.leaving, self.convolver = self.convolver, self.convolver.with_filter(response)
            self.faded, self.waiting = 0, None
        else:
            self.waiting = response

    def process(self, block: Array) -> Array:
        if self.leaving is None:
            return self.convolver.process(block)
        frames = min(len(block), self.fade - self.faded, MOST_APART)
        part = block[:frames]
        out = crossfade(self.leaving.process(part), self.convolver.process(part), self.faded, self.fade)
        self.faded += frames
        if self.faded == self.fade:
            self.leaving = None
            if self.waiting is not None:
                self.change_to(self.waiting)
        return out if frames == len(block) else np.concatenate([out, self.process(block[frames:])])
