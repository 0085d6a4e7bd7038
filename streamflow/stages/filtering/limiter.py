"""Keeps a signal inside a ceiling without clipping it."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.limiter import limit
from streamflow.stages.filtering.blocks import for_kernels
from streamflow.storable import storable

_RELEASE_S = 0.1


@storable("limiter")
class Limiter:
    """Delays by `lookahead` frames, over which the gain glides down before a peak. All channels share one gain."""

    def __init__(self, ceiling: float, lookahead: int, channels: int, rate: float) -> None:
        self.ceiling, self.release = float(ceiling), -math.expm1(-1 / (_RELEASE_S * rate))
        self.held, self.gains = np.zeros((lookahead + 1, channels)), np.ones((2, lookahead + 1))
        self.position = self.limited_frames = 0
        self.process(np.zeros((0, channels)))  # loads the kernel

    def process(self, block: Array) -> Array:
        block, out = for_kernels(block), np.empty(block.shape)
        self.limited_frames += limit(block, self.ceiling, self.release, self.held, self.gains, self.position, out)
        self.position += len(block)
        return out
