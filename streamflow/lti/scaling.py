"""Evening out the units of a realization's states, so that orthogonal transformations do not swamp the small ones."""

import numpy as np

from streamflow.arrays import Array


def state_scales(a: Array, b: Array, c: Array) -> Array:
    """Powers of two, one a state, to divide it by. Judged by `a` alone, a nearly nilpotent one would ruin b and c."""
    from scipy import linalg

    n = len(a)
    linked = np.zeros((n + 1, n + 1))
    linked[:n, :n] = np.abs(a)
    for border, weights in ((linked[:n, n], np.abs(b.T)), (linked[n, :n], np.abs(c))):
        border[:] = weights.max(axis=0) / weights.max() if weights.any() else 1
    scale = linalg.lapack.dgebal(linked, scale=1, permute=0)[3]
    return scale[:n] / scale[n]


def evenly_scaled(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """The same system, to the bit, in states of like size."""
    scale = state_scales(a, b, c)
    return a * scale / scale[:, None], b / scale[:, None], c * scale
