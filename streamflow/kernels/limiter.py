"""A look-ahead peak limiter."""

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel

_AT_REST = 1 - 1e-6


@kernel
def limit(block: Array, ceiling: float, release: float, held: Array, gains: Array, position: int, out: Array) -> int:
    """Delay `block` by `len(held) - 1` frames and keep it within the ceiling. Returns how many frames were turned down.

    `gains` is (2, len(held)): what each held frame needs, and the least of that over the frames held when it came,
    which recovers by the share `release` a frame. The mean of the second row is smooth, and is low enough in time.
    """
    size, channels, acted = len(held), block.shape[1], 0
    at, busy = position % size, 0  # `busy` counts the frames until all gains are 1 again
    for k in range(size):
        if gains[1, k] < 1:
            busy = size
    for t in range(len(block)):
        peak = 0.0
        for c in range(channels):
            held[at, c] = block[t, c]
            peak = max(peak, abs(block[t, c]))
        following, gain = at + 1 if at + 1 < size else 0, 1.0
        if peak > ceiling or busy:
            gains[0, at] = ceiling / peak if peak > ceiling else 1.0
            least = gains[1, at - 1] + release * (1 - gains[1, at - 1])
            least = 1.0 if least > _AT_REST else least
            for k in range(size):
                least = min(least, gains[0, k])
            gains[1, at], gain = least, 0.0
            for k in range(size):
                gain += gains[1, k]
            gain, busy = gain / size, size if least < 1 else max(0, busy - 1)
            acted += gain < 0.999
        for c in range(channels):
            out[t, c] = min(max(gain * held[following, c], -ceiling), ceiling)
        at = following
    return acted
