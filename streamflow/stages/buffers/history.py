"""The recent past of a signal."""

import numpy as np

from streamflow.arrays import Array, with_rows
from streamflow.kernels.interpolation import REACH
from streamflow.lti.fitting.record import Timing, delayed
from streamflow.storable import storable


@storable("history", "capacity end filled")
class History:
    """A ring of whole hops. Frames are numbered from the start of the stream."""

    def __init__(self, frames: int, channels: int, hop: int) -> None:
        self.capacity = -(-frames // hop) * hop
        self.ring, self.end = np.zeros((self.capacity, channels)), 0

    @property
    def filled(self) -> Array:
        """The part of the ring that has been written."""
        return self.ring[: self.end]

    @filled.setter
    def filled(self, values: Array) -> None:
        self.ring = values

    def rebuild(self) -> None:
        self.ring = with_rows(self.ring, self.capacity)

    def extend(self, frames: int) -> Array:
        """The place for the next frames, which lie within one hop."""
        at = self.end % len(self.ring)
        self.end += frames
        return self.ring[at : at + frames]

    def append(self, block: Array) -> None:
        while len(block):
            frames = min(len(block), len(self.ring) - self.end % len(self.ring))
            self.extend(frames)[:], block = block[:frames], block[frames:]

    def read(self, start: int, stop: int) -> Array:
        """These frames, with zeros for any that are not held. It may be a view, valid until the ring comes round."""
        size = len(self.ring)
        at = start % size
        if start >= 0 and start >= self.end - size and stop <= self.end and at + stop - start <= size:
            return self.ring[at : at + stop - start]
        out = np.zeros((stop - start, self.ring.shape[1]))
        low, high = max(start, 0, self.end - size), min(stop, self.end)
        while low < high:
            count = min(high - low, size - low % size)
            out[low - start : low - start + count] = self.ring[low % size : low % size + count]
            low += count
        return out

    def copy(self, start: int, stop: int) -> Array:
        frames = self.read(start, stop)
        return frames if frames.base is None else frames.copy()

    def delayed(self, timing: Timing, start: int, stop: int) -> Array:
        if not timing.drift:
            return self.read(start - int(timing.offset), stop - int(timing.offset))
        first, end = start - int(timing.at(start)) - REACH - 2, stop - int(timing.at(stop)) + REACH + 2
        return delayed(self.read(first, end), first, timing, start, stop)
