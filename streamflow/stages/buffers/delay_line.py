"""A delay of whole frames."""

import numpy as np

from streamflow.arrays import Array
from streamflow.storable import storable


@storable("delay_line", "ring oldest")
class DelayLine:
    def __init__(self, frames: int, channels: int) -> None:
        self.ring, self.oldest = np.zeros((frames, channels)), 0

    def process(self, block: Array) -> Array:
        size, count = len(self.ring), len(block)
        if not size:
            return block
        if count >= size:
            out = np.concatenate([self.ring[self.oldest :], self.ring[: self.oldest], block[: count - size]])
            self.ring[:], self.oldest = block[count - size :], 0
            return out
        first = min(count, size - self.oldest)
        out = np.concatenate([self.ring[self.oldest : self.oldest + first], self.ring[: count - first]])
        self.ring[self.oldest : self.oldest + first], self.ring[: count - first] = block[:first], block[first:]
        self.oldest = (self.oldest + count) % size
        return out
