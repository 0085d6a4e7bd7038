"""Regularised least squares for the input of a time-varying system: a forward square-root recursion, a backward sweep.

The vector z holds a step's inputs, then the states. A step reads `outputs = readout @ z + noise`, where noise and
inputs have unit variance, and moves on to `z' = update @ z + fresh inputs`. Vectors are padded to whole lanes.
"""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import flush_subnormals, kernel, restore_subnormals
from streamflow.kernels.simd import LANES, broadcast, load, multiply_add, select, store, total

Strips = tuple[Array, Array, Array]
_GROUP = 4
_NOTHING = 1e-280  # of a sum of squares, whose root could not be inverted


def in_strips(matrix: Array) -> Strips:
    """A padded square matrix as the pieces of its columns, `LANES` rows high, that are not zero.

    Returns the pieces, their columns, and where each strip of rows begins among them. Columns fall within a strip.
    """
    pieces = matrix.reshape(-1, LANES, len(matrix)).swapaxes(1, 2)[:, ::-1]
    strips, places = np.nonzero(pieces.any(axis=2))
    starts = np.searchsorted(strips, np.arange(len(pieces) + 1))
    return np.ascontiguousarray(pieces[strips, places]), (len(matrix) - 1 - places).astype(np.uint64), starts


@kernel
def _multiply(matrix: Strips, vectors: Array, source: int) -> None:
    """One of two `vectors` becomes the matrix times the other."""
    pieces, columns, starts = matrix
    given, target = np.uint64(source), (1 - source) * vectors.shape[1]
    for strip in range(len(starts) - 1):
        even = odd = broadcast(0.0)
        first, end = starts[strip], starts[strip + 1]
        for e in range(first, end - 1, 2):
            even = multiply_add(load(pieces, e * LANES), broadcast(vectors[given, columns[np.uint64(e)]]), even)
            odd = multiply_add(load(pieces, (e + 1) * LANES), broadcast(vectors[given, columns[np.uint64(e + 1)]]), odd)
        if (end - first) & 1:
            even = multiply_add(load(pieces, (end - 1) * LANES), broadcast(vectors[given, columns[end - 1]]), even)
        store(vectors, target + strip * LANES, even + odd)


@kernel
def _observe(root: Array, size: int, readouts: Array, row: int, gains: Array, gain: int) -> float:
    """Rotate one output into the root. Leaves the gain at `gain`, and returns the innovation's variance."""
    width, variance, spread = root.shape[1], 1.0, 1.0
    for i in range(0, width, LANES):
        store(gains, gain + i, broadcast(0.0))
    for j in range(size - 1, -1, -1):
        top, products = j - j % LANES, broadcast(0.0)
        for i in range(top, width, LANES):
            products = multiply_add(load(readouts, row + i), load(root, j * width + i), products)
        seen = total(products)
        variance += seen * seen
        wider = math.sqrt(variance)
        cosine, sine = broadcast(spread / wider), broadcast(seen / wider)
        for i in range(top, width, LANES):
            kept, column = load(gains, gain + i), load(root, j * width + i)
            store(gains, gain + i, multiply_add(cosine, kept, sine * column))
            store(root, j * width + i, multiply_add(cosine, column, -(sine * kept)))
        spread = wider
    for i in range(0, width, LANES):
        store(gains, gain + i, load(gains, gain + i) * broadcast(1 / spread))
    return variance


@kernel
def _move_root(update: Strips, root: Array, size: int, inputs: int, moved: Array) -> None:
    """Multiply every column by the update, `inputs` places further on, and rotate them back to a triangle."""
    pieces, columns, starts = update
    width = root.shape[1]
    for j in range(size - 1 - (size - 1) % _GROUP, -1, -_GROUP):  # four sums at once hide each other's latency
        top, last = max(j - 1, 0) // LANES, np.uint64(size - 1)
        j0 = np.uint64(j)
        j1, j2, j3 = min(np.uint64(j + 1), last), min(np.uint64(j + 2), last), min(np.uint64(j + 3), last)
        for strip in range(top, width // LANES):
            s0 = s1 = s2 = s3 = broadcast(0.0)
            for e in range(starts[strip], starts[strip + 1]):
                k, piece = columns[np.uint64(e)], load(pieces, e * LANES)
                if k < j0:
                    break
                s0, s1 = (
                    multiply_add(piece, broadcast(root[j0, k]), s0),
                    multiply_add(piece, broadcast(root[j1, k]), s1),
                )
                s2, s3 = (
                    multiply_add(piece, broadcast(root[j2, k]), s2),
                    multiply_add(piece, broadcast(root[j3, k]), s3),
                )
            store(moved, strip * LANES, s0)
            store(moved, strip * LANES + width, s1)
            store(moved, strip * LANES + 2 * width, s2)
            store(moved, strip * LANES + 3 * width, s3)
        for row in range(min(_GROUP, size - j)):
            for i in range(top * LANES, width, LANES):
                store(root, (j + row + inputs) * width + i, load(moved, row * width + i))
    for i in range(inputs, size):
        top, pivot = i - i % LANES, root[i, i]
        for j in range(i + 1, min(i + inputs + 2, size + inputs)):
            stray = root[j, i]
            if stray == 0:
                continue
            energy = pivot * pivot + stray * stray
            if energy < _NOTHING:
                root[j, i] = 0.0
                continue
            length = math.sqrt(energy)
            cosine, sine, cleared = broadcast(pivot / length), broadcast(stray / length), 1 << (i - top)
            for k in range(top, width, LANES):
                one, other = load(root, i * width + k), load(root, j * width + k)
                store(root, i * width + k, multiply_add(cosine, one, sine * other))
                rest = multiply_add(cosine, other, -(sine * one))
                store(root, j * width + k, select(cleared, broadcast(0.0), rest))
                cleared = 0
            pivot = length


@kernel
def filter_forward(
    update: Strips,
    inputs: int,
    readouts: Array,
    which: Array,
    outputs: Array,
    silent: int,
    mean: Array,
    root: Array,
    gains: Array,
    variances: Array,
    moving: bool,
    innovations: Array,
) -> None:
    """Take in `outputs` (frames, p), frame t through `readouts[which[t]]`. The first `silent` frames have no input.

    `mean[0]` is the estimate of z, and `mean[1]` work space. Row j of `root` (size + inputs, width) is column j of the
    lower triangular factor of its covariance, which the update must keep triangular but for blocks of two. If `moving`,
    each frame's `gains` (frames, p, width) and `variances` (p) are found. If not, the root is left alone and
    `gains[0]` serves every frame. `innovations` receives them over their variances.
    """
    mode = flush_subnormals()
    count, width, size = outputs.shape[1], root.shape[1], len(root) - inputs
    work = np.empty((_GROUP, width))
    for t in range(len(outputs)):
        now = t & 1
        for o in range(count):
            row, gain = (which[t] * count + o) * width, (t * count * moving + o) * width
            if moving:
                variances[o] = _observe(root, size, readouts, row, gains, gain)
            products = broadcast(0.0)
            for i in range(0, width, LANES):
                products = multiply_add(load(readouts, row + i), load(mean, now * width + i), products)
            error = outputs[t, o] - total(products)
            innovations[t, o] = error / variances[o]
            for i in range(0, width, LANES):
                moved = multiply_add(load(gains, gain + i), broadcast(error), load(mean, now * width + i))
                store(mean, now * width + i, moved)
        _multiply(update, mean, now)
        if moving:
            _move_root(update, root, size, inputs, work)
            for j in range(inputs):
                for i in range(width):
                    root[j, i] = 1.0 if i == j and t + 1 >= silent else 0.0
    for i in range(width):
        mean[0, i] = mean[len(outputs) & 1, i]
    restore_subnormals(mode)


@kernel
def sweep_backward(
    transposed: Strips,
    readouts: Array,
    which: Array,
    gains: Array,
    moving: bool,
    innovations: Array,
    adjoint: Array,
    estimates: Array,
) -> None:
    """Carry `adjoint[0]`, the gradient at z, from after the last frame to the first. Its head is a frame's inputs."""
    mode = flush_subnormals()
    frames, count, width = len(innovations), innovations.shape[1], adjoint.shape[1]
    for step in range(frames):
        t, now = frames - 1 - step, 1 - (step & 1)
        _multiply(transposed, adjoint, 1 - now)
        for o in range(count - 1, -1, -1):
            row, gain = (which[t] * count + o) * width, (t * count * moving + o) * width
            products = broadcast(0.0)
            for i in range(0, width, LANES):
                products = multiply_add(load(gains, gain + i), load(adjoint, now * width + i), products)
            weight = broadcast(innovations[t, o] - total(products))
            for i in range(0, width, LANES):
                moved = multiply_add(load(readouts, row + i), weight, load(adjoint, now * width + i))
                store(adjoint, now * width + i, moved)
        for i in range(estimates.shape[1]):
            estimates[t, i] = adjoint[now, i]
    for i in range(width):
        adjoint[0, i] = adjoint[frames & 1, i]
    restore_subnormals(mode)
