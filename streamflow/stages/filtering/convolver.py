"""Convolution with no delay, whose output is the same to the bit wherever blocks are cut.

The first taps are summed directly. Later ones lie in FFT partitions on a fixed grid of frames; each starts at least
its own length into the response, so its output is ready before it is needed.
"""

import copy

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.convolution import SLACK, convolve_head, keep_spectrum, split_spectra, sum_partitions
from streamflow.storable import storable

HEAD, LONG = 256, 4096  # the two partition sizes


def routes_of(taps: Array) -> Array:
    """The (output, input) pairs whose response is not all zero."""
    return np.ascontiguousarray(np.argwhere(np.any(taps, axis=0)))


def partition_spectra(paths: Array, size: int) -> Array:
    """Responses (routes, time) as the split spectra of their pieces of `size` taps, each padded to twice that."""
    count = -(-paths.shape[1] // size)
    pieces = np.pad(paths, ((0, 0), (0, count * size - paths.shape[1]))).reshape(len(paths), count, size)
    return split_spectra(np.fft.rfft(pieces, 2 * size))


@storable("partitioned_filter")
class PartitionedFilter:
    """A response (time, outputs, inputs), transformed once so that a `Convolver` can take it up quickly."""

    def __init__(self, taps: Array) -> None:
        self.length, self.outputs, self.inputs = taps.shape
        self.routes = routes_of(taps)
        paths = taps[:, self.routes[:, 0], self.routes[:, 1]].T
        self.head = np.array(paths[:, :HEAD], order="C")
        self.banks = [partition_spectra(paths[:, HEAD:LONG], HEAD), partition_spectra(paths[:, LONG:], LONG)]


@storable("convolver")
class Convolver:
    """`capacity` is the longest response that `with_filter` may be given later."""

    def __init__(self, response: PartitionedFilter, capacity: int = 0) -> None:
        capacity, inputs = max(capacity, response.length), response.inputs
        self.response, self.position = response, 0
        self.past = np.zeros((inputs, 2 * LONG + SLACK))
        slots = (-(-(min(capacity, LONG) - HEAD) // HEAD), -(-(capacity - LONG) // LONG))
        self.rings = [
            split_spectra(np.zeros((inputs, count, size + 1)))
            for count, size in zip(slots, (HEAD, LONG), strict=True)
            if count > 0
        ]
        self._make_work_arrays()
        if self.rings:  # load the kernels now, not in the middle of a stream
            self._transform(0)
            self._sum(0)
        self.process(np.zeros((1, inputs)))
        self.position = 0

    def _make_work_arrays(self) -> None:
        outputs = self.response.outputs
        self.sums = np.zeros((outputs, HEAD + SLACK))
        self.tails = [np.zeros((outputs, 2 * size)) for size in (HEAD, LONG)]  # the second half of each is valid
        self.products = [np.zeros((outputs, size + 1), complex) for size in (HEAD, LONG)]
        self.work = [np.zeros(ring.shape[2:]) for ring in self.rings]

    def with_filter(self, response: PartitionedFilter) -> "Convolver":
        """A convolver that goes on as if it had run `response` on this one's input from the start."""
        other = copy.copy(self)
        other.response, other.past, other.rings = response, self.past.copy(), [ring.copy() for ring in self.rings]
        other._make_work_arrays()
        for level in reversed(range(len(self.rings))):
            other._sum(level)
        return other

    def process(self, block: Array) -> Array:
        response, out, done = self.response, np.empty((len(block), self.response.outputs)), 0
        if not block.flags.writeable:
            block = block.copy()
        while done < len(block):
            phase, at = self.position % HEAD, LONG + self.position % LONG
            end = min(len(block), done + HEAD - phase)
            piece, result, tail = block[done:end], out[done:end], self.tails[0]
            convolve_head(piece, self.past, at, response.routes, response.head, tail, HEAD + phase, self.sums, result)
            self.position += end - done
            done = end
            if self.position % HEAD == 0:
                self._end_partition()
        return out

    def _end_partition(self) -> None:
        levels = len(self.rings)
        if self.position % LONG == 0:
            if levels == 2:
                self._transform(1)
                self._sum(1)
            self.past[:, :LONG] = self.past[:, LONG : 2 * LONG]
        if levels:
            self._transform(0)
            self._sum(0)

    def _transform(self, level: int) -> None:
        size, end = (LONG, 2 * LONG) if level else (HEAD, LONG + self.position % LONG)
        ring = self.rings[level]
        keep_spectrum(np.fft.rfft(self.past[:, end - 2 * size : end]), ring, self.position // size % ring.shape[1])

    def _sum(self, level: int) -> None:
        """What this level's partitions, and the longer ones, add to the present stretch of output."""
        size, ring, response = LONG if level else HEAD, self.rings[level], self.response
        newest, products = self.position // size % ring.shape[1], self.products[level]
        sum_partitions(ring, newest, response.routes, response.banks[level], 0, self.work[level], products)
        np.fft.irfft(products, out=self.tails[level])
        if level == 0 and len(self.rings) == 2:
            start = LONG + self.position % LONG // HEAD * HEAD
            self.tails[0][:, HEAD:] += self.tails[1][:, start : start + HEAD]
