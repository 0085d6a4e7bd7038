"""A look-ahead peak limiter, behind a level that comes down to spare it the work."""

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.simd import fetch, put

_AT_REST = 1 - 1e-6
_MARGIN = 10 ** (-1.5 / 20)  # under the ceiling, where a peak is put when the level comes down for it
_NEAR = 10 ** (-0.5 / 20)  # once it has come down, a peak this near the ceiling takes it further, ahead of the limiter
_AIM_PAST = 0.95  # of the goal, so that the glide ends in a finite time


@kernel
def _delay(block: Array, level: float, held: Array, at: int, out: Array) -> None:
    """What `limit` does while every gain is 1."""
    (frames, channels), size = block.shape, len(held)
    for t in range(min(frames, size - 1)):
        for c in range(channels):
            out[t, c] = held[(at + 1 + t) % size, c]
    lag = (size - 1) * channels
    for k in range(lag, block.size):
        put(out, k, level * fetch(block, k - lag))
    for t in range(max(0, frames - size), frames):
        for c in range(channels):
            held[(at + t) % size, c] = level * block[t, c]


@kernel
def _threshold(ceiling: float, headroom: Array) -> float:
    return ceiling if headroom[1] == 1 else _NEAR * ceiling


@kernel
def _glide(peak: float, ceiling: float, headroom: Array) -> float:
    """Move the level on by a frame with this peak, and return it. A peak that no level would hold is a glitch."""
    level, goal, lowest, pace = headroom[0], headroom[1], headroom[2], headroom[3]
    if peak * goal > _threshold(ceiling, headroom) and peak * lowest <= ceiling:
        goal = headroom[1] = max(lowest, _MARGIN * ceiling / peak)
    headroom[0] = max(goal, level - pace * (level - _AIM_PAST * goal))
    return headroom[0]


@kernel
def limit(
    block: Array, ceiling: float, release: float, held: Array, gains: Array, headroom: Array, position: int, out: Array
) -> int:
    """Delay `block` by `len(held) - 1` frames and keep it within the ceiling. Returns how many frames were turned down.

    `gains` is (2, len(held)): what each held frame needs, and the least of that over the frames held when it came,
    which recovers by the share `release` a frame. The mean of the second row is smooth, and is low enough in time.
    `headroom` holds the level before the limiter, its goal, its lowest value, and the share of the way it goes a frame.
    """
    size, channels, acted = len(held), block.shape[1], 0
    at, busy = position % size, 0  # `busy` counts the frames until all gains are 1 again
    for k in range(size):
        if gains[1, k] < 1:
            busy = size
    over, level, threshold = 0, headroom[0], _threshold(ceiling, headroom)
    for k in range(block.size):
        over += not abs(fetch(block, k)) * level <= threshold
    if not busy and not over and level == headroom[1]:
        _delay(block, level, held, at, out)
        return 0
    for t in range(len(block)):
        peak = 0.0
        for c in range(channels):
            peak = max(peak, abs(block[t, c]))
        before, level = level, _glide(peak, ceiling, headroom)
        peak *= level
        for c in range(channels):
            held[at, c] = level * block[t, c]
        following, gain = at + 1 if at + 1 < size else 0, 1.0
        if peak > ceiling or busy:
            gains[0, at] = ceiling / peak if peak > ceiling else 1.0
            least = gains[1, at - 1] + release * (1 - gains[1, at - 1])
            least *= before / level  # what the level has taken over, the limiter lets go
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
