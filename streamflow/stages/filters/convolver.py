"""Convolution with no delay, whose output is the same to the bit wherever blocks are cut.

The first taps are summed directly. Later ones lie in FFT partitions on a fixed grid of frames; each starts at least
its own length into the response, so its output is ready before it is needed.
"""

import copy

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.convolution import HEAD, LONG, SIZES, SLACK, convolve, renew_tails
from streamflow.kernels.fourier import spectra_of
from streamflow.kernels.simd import aligned_copy, aligned_zeros
from streamflow.stages.buffers.blocks import for_kernels
from streamflow.storable import storable

MOST_APART = LONG


def routes_of(taps: Array) -> Array:
    """The (output, input) pairs whose response is not all zero."""
    return np.ascontiguousarray(np.argwhere(np.any(taps, axis=0)))


def in_pieces(paths: Array, size: int) -> Array:
    """Responses (routes, time) as (routes, pieces, size), the last piece filled up with zeros."""
    count = -(-paths.shape[1] // size)
    return np.pad(paths, ((0, 0), (0, count * size - paths.shape[1]))).reshape(len(paths), count, size)


def _last_size(length: int) -> int:
    """The size of the partition that a response of this length ends in."""
    return max(size for size in SIZES if size < length or size == HEAD)


def _whole(length: int) -> int:
    """The length up to the end of that partition."""
    return length + -length % _last_size(length)


@storable("partitioned_filter", "outputs inputs routes paths")
class PartitionedFilter:
    """A response (time, outputs, inputs), transformed once so that a `Convolver` can take it up quickly."""

    def __init__(self, taps: Array) -> None:
        _, self.outputs, self.inputs = taps.shape
        self.routes = routes_of(taps)
        self.paths = taps[:, self.routes[:, 0], self.routes[:, 1]].T
        """The response of each route: (routes, time)."""
        self.rebuild()

    def rebuild(self) -> None:
        paths, self.length = self.paths, self.paths.shape[1]
        self.head = np.array(paths[:, :HEAD], float, order="C")
        self.bank = aligned_zeros(len(paths), 2 * _whole(self.length))
        for size, end in zip(SIZES, (self.length, *SIZES[:-1]), strict=True):
            self.bank[:, 2 * size : 2 * _whole(end)] = spectra_of(in_pieces(paths[:, size:end], size), size)


@storable("convolver", "response capacity position recent")
class Convolver:
    """`capacity` is the longest response that `with_filter` may be given later."""

    def __init__(self, response: PartitionedFilter, capacity: int = 0) -> None:
        self.response, self.position = response, 0
        self.capacity = _whole(max(capacity, response.length))
        self.recent = np.zeros((0, response.inputs))
        self.rebuild()

    @property
    def recent(self) -> Array:
        """The input that later output can depend on, from the start of a partition: (frames, inputs)."""
        count = min(self.position, self.capacity + self.position % _last_size(self.capacity))
        frames = np.concatenate([*self.partitions[:-1], self.past[:, : LONG + self.position % LONG].T])
        return frames[len(frames) - count :]

    @recent.setter
    def recent(self, frames: Array) -> None:
        self.to_replay = frames

    def rebuild(self) -> None:
        """Run over the recent input again, which leaves the same spectra and tails to the bit."""
        inputs, frames = self.response.inputs, self.to_replay
        self.past = aligned_zeros(inputs, 2 * LONG + SLACK)
        self.ring = aligned_zeros(inputs, 2 * min(self.capacity, LONG))
        self.long_ring = aligned_zeros(inputs, 2 * self.capacity if self.capacity > LONG else 0)
        """It has a slot to spare, for a convolver that shares it and is ahead."""
        self.long_ring.fill(0)  # so that its pages are mapped now, and not in the middle of a stream
        self.sums = aligned_zeros(1, HEAD + SLACK)
        self.partitions: tuple[Array, ...] = ()
        """The latest whole partitions of the input, oldest first, if `past` is too short for them. Never changed."""
        self.position, self.to_replay = self.position - len(frames), frames[:0].copy()
        self.tails = self._no_tails()
        self.process(frames)  # also loads the kernels now, not in the middle of a stream
        self._renew_tails()

    def with_filter(self, response: PartitionedFilter) -> "Convolver":
        """A convolver that goes on as if it had run `response` on this one's input from the start.

        The two share the input's long spectra, which are too large to copy between two blocks. If both go on, they
        must get the same input, and stay within `MOST_APART` frames of each other.
        """
        other = copy.copy(self)
        other.response = response
        other.past, other.ring, other.sums = map(aligned_copy, (self.past, self.ring, self.sums))
        other.tails = other._no_tails()
        other._renew_tails()
        return other

    def _no_tails(self) -> Array:
        size = _last_size(self.response.length)
        return aligned_zeros(self.response.outputs, (6 if size == LONG else 4) * size + SLACK)

    def _renew_tails(self) -> None:
        renew_tails(self.position, self.response.routes, self.response.bank, self.ring, self.long_ring, self.tails)

    def _keep_partitions(self, block: Array) -> None:
        """Those that this block completes."""
        phase, count = self.position % LONG, self.capacity // LONG
        begun = self.past[:, LONG : LONG + phase].T
        completed = [
            block[stop - LONG : stop].copy() if stop >= LONG else np.concatenate([begun, block[:stop]])
            for stop in range(LONG - phase, len(block) + 1, LONG)[-count:]
        ]
        self.partitions = (*self.partitions, *completed)[-count:]

    def process(self, block: Array) -> Array:
        response, block = self.response, for_kernels(block)
        if self.capacity > LONG and self.position % LONG + len(block) >= LONG:
            self._keep_partitions(block)
        out = np.empty((len(block), response.outputs))
        state = self.past, self.ring, self.long_ring, self.tails, self.sums
        convolve(block, self.position, response.routes, response.head, response.bank, *state, out)
        self.position += len(block)
        return out
