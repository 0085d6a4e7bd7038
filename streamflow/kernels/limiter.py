"""A look-ahead peak limiter."""

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.simd import fetch, put

_AT_REST = 1 - 1e-6


@kernel
def _delay(block: Array, held: Array, at: int, out: Array) -> None:
    """What `limit` does while every gain is 1."""
    (frames, channels), size = block.shape, len(held)
    for t in range(min(frames, size - 1)):
        for c in range(channels):
            out[t, c] = held[(at + 1 + t) % size, c]
    lag = (size - 1) * channels
    for k in range(lag, block.size):
        put(out, k, fetch(block, k - lag))
    for t in range(max(0, frames - size), frames):
        for c in range(channels):
            held[(at + t) % size, c] = block[t, c]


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
    over = 0
    for k in range(block.size):
        over += not abs(fetch(block, k)) <= ceiling
    if not busy and not over:
        _delay(block, held, at, out)
        return 0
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
