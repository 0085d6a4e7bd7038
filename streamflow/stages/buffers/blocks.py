"""Small operations on blocks that several stages need."""

import numpy as np

from streamflow.arrays import Array

LARGEST_SAMPLE = 1e40  # past what 32-bit floats hold; products of powers must not overflow


def zero_non_finite(block: Array) -> tuple[Array, int]:
    """The block with zeros for samples that are not finite or absurdly large, and how many those were."""
    if np.vdot(block, block) < LARGEST_SAMPLE**2:
        return block, 0
    good = np.abs(block) < LARGEST_SAMPLE
    return np.where(good, block, 0.0), int(good.size - np.count_nonzero(good))


def for_kernels(block: Array) -> Array:
    """The block, or a copy if it is read-only or has gaps: a kernel would be compiled anew for such an array."""
    return block if block.flags.carray else block.copy()


def crossfade(old: Array, new: Array, done: int, length: int) -> Array:
    """The next frames of a fade that takes `length` frames, of which `done` have passed. Its slope has no jumps."""
    x = np.minimum(np.arange(done + 1, done + 1 + len(old)) / length, 1.0)[:, None]
    share = x * x * (3 - 2 * x)
    return np.where(x < 1, old + share * (new - old), new)
