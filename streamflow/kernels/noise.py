"""Noise that keeps a distance below a signal."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.simd import fetch, put


@kernel
def add_to_noise(signal: Array, position: int, share: float, floor: float, energy: Array, noise: Array) -> None:
    """Scale unit `noise` to `floor` plus `share` of the mean power of each channel so far, and add the signal to it.

    `energy` has each channel's sum of squares over the `position` frames before these, and takes these in.
    """
    frames, channels = signal.shape
    powers = np.empty(frames)
    for c in range(channels):
        so_far = energy[c]
        for t in range(frames):  # apart from the roots, which can then be taken several at a time
            so_far += fetch(signal, t * channels + c) ** 2 if share else 0.0
            powers[t] = so_far
        energy[c] = so_far
        for t in range(frames):
            powers[t] = math.sqrt(floor + powers[t] * share / (position + t + 1))
        for t in range(frames):
            k = t * channels + c
            put(noise, k, fetch(signal, k) + powers[t] * fetch(noise, k))
