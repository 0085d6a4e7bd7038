"""Arrays laid out for the vector kernels."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.simd import LANES, aligned_zeros


def aligned(values: Array) -> Array:
    """A writable copy that starts on a cache line."""
    copy = aligned_zeros(*values.shape)
    copy[...] = values
    return copy


def in_every_lane(values: Array) -> Array:
    return aligned(np.repeat(values[..., None], LANES, axis=-1))


def widened(block: Array, channels: int) -> Array:
    """A copy of the block, with silent channels added up to that many."""
    if block.shape[1] == channels:
        return block.copy()
    wide = np.zeros((len(block), channels))
    wide[:, : block.shape[1]] = block
    return wide
