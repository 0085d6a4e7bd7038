"""Keeps a signal inside a ceiling without clipping it."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.limiter import limit
from streamflow.stages.buffers.blocks import for_kernels
from streamflow.storable import storable

_RELEASE_S = 0.1  # the time constant of the gain after a peak: longer than a period of bass, which it would distort
_GLIDE_S = 0.04  # the time constant of the level: a fade, and yet quick enough to relieve the limiter


@storable("limiter", "ceiling release headroom held gains position limited_frames")
class Limiter:
    """Delays by `lookahead` frames, over which the gain glides down before a peak. All channels share one gain.

    Where it would have to work, the level comes down smoothly and stays there, by at most `most_headroom_db`.
    """

    headroom: Array | None = None

    def __init__(self, ceiling: float, lookahead: int, channels: int, rate: float, most_headroom_db: float = 0) -> None:
        self.headroom = np.array([1, 1, 10 ** (-most_headroom_db / 20), -math.expm1(-1 / (_GLIDE_S * rate))])
        self.ceiling, self.release = float(ceiling), -math.expm1(-1 / (_RELEASE_S * rate))
        self.held, self.gains = np.zeros((lookahead + 1, channels)), np.ones((2, lookahead + 1))
        self.position = self.limited_frames = 0
        self.process(np.zeros((0, channels)))  # loads the kernel

    def process(self, block: Array) -> Array:
        block, out = for_kernels(block), np.empty(block.shape)
        if self.headroom is None:  # stored by a release that kept the level
            self.headroom = np.ones(4)
        state = self.held, self.gains, self.headroom, self.position
        self.limited_frames += limit(block, self.ceiling, self.release, *state, out)
        self.position += len(block)
        return out

    @property
    def turned_down_db(self) -> float:
        return 0.0 if self.headroom is None else -20 * math.log10(self.headroom[0])
