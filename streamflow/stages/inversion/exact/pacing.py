"""From a smoother's sweeps, which each give a hop of frames, to one frame out for each frame in."""

from collections.abc import Callable

import numpy as np

from streamflow.arrays import Array
from streamflow.stages.inversion.exact.smoother import Smoother


def paced(
    smoother: Smoother, block: Array, latency: int, ready: Array, sweep: Callable[[int], Array]
) -> tuple[Array, Array]:
    """Feed `block` to the smoother. Returns as many estimates, `latency` frames late, and those that are left over.

    `ready` is what the last call left over. Whenever that runs out, `sweep(first)` gives the hop from frame `first` on,
    so sweeps fall on the same frames for any block size. Before the smoother's origin the estimates are zero.
    """
    out = np.zeros((len(block), ready.shape[1]))
    done = 0
    while done < len(block):
        next_out = smoother.position - latency
        early = smoother.origin - next_out
        frames = min(len(block) - done, early if early > 0 else len(ready) or 1)
        smoother.feed(block[done : done + frames])
        if early <= 0:
            if not len(ready):
                ready = sweep(next_out)
            out[done : done + frames] = ready[:frames]
            ready = ready[frames:]
        done += frames
    return out, ready
