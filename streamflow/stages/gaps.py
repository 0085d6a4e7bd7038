"""How the runtime marks a dropout for the stages that learn: as a NaN that can be told from one in the data."""

import numpy as np

from streamflow.arrays import Array

_GAP_BITS = 0x7FF8_0000_0067_6170  # a quiet NaN; no 32-bit float widens to one with these low bits
GAP = np.array(_GAP_BITS, np.uint64).view(np.float64)[()]


def is_gap(block: Array) -> Array:
    """True for each sample that is `GAP`."""
    return block.view(np.uint64) == _GAP_BITS
