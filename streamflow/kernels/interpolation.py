"""Reading a signal between its samples, through a delay that grows steadily."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import fma, reordering_kernel
from streamflow.kernels.simd import fetch

REACH = 16
"""The interpolator uses this many samples on each side. It is flat up to 0.85 of half the rate."""
_PHASES = 256


def sinc_table() -> Array:
    """Row k holds the weights of samples `n - REACH + 1` to `n + REACH` for the point `n + k / _PHASES`."""
    x = np.arange(1 - REACH, REACH + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    return np.sinc(x) * np.i0(8 * np.sqrt(1 - (x / REACH) ** 2)) / np.i0(8)


@reordering_kernel
def read_drifting(
    signal: Array, origin: int, start: int, offset: float, drift: float, anchor: int, table: Array, out: Array
) -> None:
    """`out[k]` is the signal at `t - offset - drift * (t - anchor)` for `t = start + k`; `signal[0]` is frame `origin`.

    Frames before the signal and after t count as zero, so the result does not depend on what has arrived since.
    """
    samples, channels = np.ascontiguousarray(signal), out.shape[1]
    for k in range(len(out)):
        t = start + k
        delay = fma(drift, float(t - anchor), offset)
        whole = int(np.ceil(delay))
        phase = (whole - delay) * _PHASES
        row = min(int(phase), _PHASES - 1)
        share, first = phase - row, t - whole - origin - REACH + 1
        low, high = max(0, -first), min(2 * REACH, min(t - origin + 1, len(signal)) - first)
        for channel in range(channels):
            made = 0.0
            for j in range(low, high):
                below, above = fetch(table, row * 2 * REACH + j), fetch(table, (row + 1) * 2 * REACH + j)
                made += (below + share * (above - below)) * fetch(samples, (first + j) * channels + channel)
            out[k, channel] = made
