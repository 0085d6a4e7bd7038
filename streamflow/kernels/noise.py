"""Noise that keeps a distance below a signal."""

import math

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.simd import fetch, put


@kernel
def add_to_noise(signal: Array, position: int, share: float, floor: float, energy: Array, noise: Array) -> None:
    """Scale unit `noise` to `floor` plus `share` of the mean power of each channel so far, and add the signal to it.

    `energy` has each channel's sum of squares over the `position` frames before these, and takes these in.
    """
    frames, channels = signal.shape
    for c in range(channels):
        so_far = energy[c]
        for t in range(frames):
            k = t * channels + c
            sample = fetch(signal, k)
            so_far += sample * sample if share else 0.0
            put(noise, k, sample + math.sqrt(floor + so_far * share / (position + t + 1)) * fetch(noise, k))
        energy[c] = so_far
