"""Weighted least squares on a TIB basis with one input: sums that cost O(n) a frame, and the equations from them."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.cascade import busy_lanes
from streamflow.kernels.jit import (
    borrowing_kernel,
    flush_subnormals,
    fma,
    kernel,
    reordering_kernel,
    restore_subnormals,
)
from streamflow.kernels.simd import (
    LANES,
    Vector,
    aligned_copy,
    broadcast,
    fetch,
    lane,
    load,
    multiply_add,
    put,
    select,
    shift_in,
    store,
)


def in_lanes(values: Array) -> Array:
    """(..., sections, n) as (..., run, n, LANES), padded with zeros: each lane holds a run of sections."""
    *outer, count, n = values.shape
    run = -(-count // LANES)
    padded = np.zeros((*outer, LANES * run, n))
    padded[..., :count, :] = values
    return aligned_copy(np.moveaxis(padded.reshape(*outer, LANES, run, n), -3, -1))


@borrowing_kernel
def _add(sums: Array, at: int, x0: Vector, x1: Vector, weighted: Vector) -> None:
    store(sums, at, multiply_add(x0, weighted, load(sums, at)))
    store(sums, at + LANES, multiply_add(x1, weighted, load(sums, at + LANES)))


@borrowing_kernel
def _tapped(taps: Array, at: int, x0: Vector, x1: Vector, so_far: Vector) -> Vector:
    return multiply_add(load(taps, at + LANES), x1, multiply_add(load(taps, at), x0, so_far))


@borrowing_kernel
def run_skewed(
    sections: Array,
    state: Array,
    taps: Array,
    direct: Array,
    inputs: Array,
    outputs: Array,
    weights: Array,
    phase: int,
    sums: Array,
    work: Array,
    out: Array,
) -> None:
    """Predict `out` from one input, and add the weighted states times the input and each output to `sums`.

    Lane l works on frame s - l at step s, so eight runs of sections go side by side; lanes outside the block hold
    still, so no delay is added. A section is an all-pass lattice with an inner and an outer reflection. `sections` and
    `state` (run, 2, LANES), `taps` (outputs, run, 2, LANES) and `sums` (1 + outputs, run, 2, LANES) come from
    `in_lanes`. The block's weights begin at `phase`. `work` is (1 + outputs, frames + 3 LANES) or more.
    """
    mode = flush_subnormals()
    frames, count, size, row, zero = len(inputs), len(direct), state.size, work.shape[1], broadcast(0.0)
    # A row of `work` has an output's sums so far, then a weighted signal backwards: one load gives each lane its frame.
    back = 2 * LANES + frames - 1
    for t in range(frames):
        put(work, back - t, fetch(weights, phase + t) * fetch(inputs, t))
    for o in range(count):
        for t in range(frames):
            put(work, (1 + o) * row + back - t, fetch(weights, phase + t) * fetch(outputs, t * count + o))
    for start in range(0, work.size, row):
        for edge in (0, LANES, back + 1):
            store(work, start + edge, zero)
    v = y = zero
    for s in range(frames + LANES - 1):
        done, steady = s - LANES + 1, LANES - 1 <= s < frames
        for o in range(1, count):
            other, wy = shift_in(zero, load(work, o * row)), load(work, (1 + o) * row + back - s)
            for at in range(0, size, 2 * LANES):
                x0, x1 = load(state, at), load(state, at + LANES)
                other = _tapped(taps, o * size + at, x0, x1, other)
                _add(sums, (1 + o) * size + at, x0, x1, wy)
            store(work, o * row, other)
            if done >= 0:
                put(out, done * count + o, fma(direct[o], fetch(inputs, done), lane(other, LANES - 1)))
        v, y = shift_in(broadcast(fetch(inputs, min(s, frames - 1))), v), shift_in(zero, y)
        wu, wy = load(work, back - s), load(work, row + back - s)
        for at in range(0, size, 2 * LANES):
            x0, x1, k0, k1 = load(state, at), load(state, at + LANES), load(sections, at), load(sections, at + LANES)
            forward = multiply_add(-k1, x1, v)
            n0, v = multiply_add(-k0, x0, forward), multiply_add(k1, forward, x1)
            n1 = multiply_add(k0, n0, x0)
            if not steady:
                busy = busy_lanes(s, frames, 1)
                n0, n1 = select(busy, n0, x0), select(busy, n1, x1)
            store(state, at, n0)
            store(state, at + LANES, n1)
            y = _tapped(taps, at, x0, x1, y)
            _add(sums, at, x0, x1, wu)
            _add(sums, size + at, x0, x1, wy)
        if done >= 0:
            put(out, done * count, fma(direct[0], fetch(inputs, done), lane(y, LANES - 1)))
    restore_subnormals(mode)


@reordering_kernel
def fold_hop(
    sums: Array, hop_sums: Array, input_sums: Array, decay: float, weights: Array, inputs: Array, outputs: Array
) -> None:
    """Let `sums` decay and move `hop_sums` into it. `input_sums` sums the input times itself and each output."""
    mode = flush_subnormals()
    for k in range(0, sums.size, LANES):
        store(sums, k, multiply_add(broadcast(decay), load(sums, k), load(hop_sums, k)))
        store(hop_sums, k, broadcast(0.0))
    count, energy = outputs.shape[1], 0.0
    for t in range(len(inputs)):
        energy += fetch(weights, t) * fetch(inputs, t) * fetch(inputs, t)
    input_sums[0] = decay * input_sums[0] + energy
    for o in range(count):
        added = 0.0
        for t in range(len(inputs)):
            added += fetch(weights, t) * fetch(inputs, t) * fetch(outputs, t * count + o)
        input_sums[1 + o] = decay * input_sums[1 + o] + added
    restore_subnormals(mode)


@kernel
def stein_right_side(a: Array, b: Array, r: Array, s: float, z: Array, edges: Array, scale: float, out: Array) -> None:
    """`out = a r b' + b r' a' + s b b' - z z' - scale edges`, for vectors `b`, `r` and `z`."""
    mode = flush_subnormals()
    n, v = len(a), np.empty(len(a))
    for i in range(n):
        made = s / 2 * b[i]
        for j in range(min(n, i + 2)):
            made += fetch(a, i * n + j) * fetch(r, j)
        v[i] = made
    for i in range(n):
        vi, bi, zi = v[i], b[i], z[i]
        for j in range(n):
            put(
                out, i * n + j, vi * fetch(b, j) + bi * fetch(v, j) - zi * fetch(z, j) - scale * fetch(edges, i * n + j)
            )
    restore_subnormals(mode)


@kernel
def add_priors(gram: Array, first: Array, of_first: float, second: Array, of_second: float, ridge: float) -> Array:
    """The weighted sum of three matrices, with `ridge` times its trace added to its diagonal."""
    mode = flush_subnormals()
    n, out, trace = len(gram), np.empty_like(gram), 0.0
    for k in range(n * n):
        put(out, k, fetch(gram, k) + of_first * fetch(first, k) + of_second * fetch(second, k))
    for k in range(n):
        trace += out[k, k]
    for k in range(n):
        out[k, k] += ridge * trace
    restore_subnormals(mode)
    return out
