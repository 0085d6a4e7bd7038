"""Weighted least squares on a TIB basis with one input: sums that cost O(n) a frame, and the equations from them."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.cascade import busy_lanes
from streamflow.kernels.jit import flush_subnormals, kernel, reordering_kernel, restore_subnormals
from streamflow.kernels.simd import LANES, broadcast, fetch, lane, load, multiply_add, put, select, shift_in, store


def in_lanes(values: Array) -> Array:
    """(..., sections, n) as (..., groups, n, LANES), padded with zeros: each lane of a group holds one section."""
    *outer, count, n = values.shape
    groups = -(-count // LANES)
    padded = np.zeros((*outer, groups * LANES, n))
    padded[..., :count, :] = values
    return np.ascontiguousarray(padded.reshape(*outer, groups, LANES, n).swapaxes(-1, -2))


def out_of_lanes(values: Array, order: int) -> Array:
    """Per-state values (..., groups, 2, LANES) as (..., order)."""
    return values.swapaxes(-1, -2).reshape(*values.shape[:-3], values.shape[-3] * 2 * LANES)[..., :order]


@kernel
def run_skewed(
    sections: Array,
    state: Array,
    taps: Array,
    direct: Array,
    inputs: Array,
    outputs: Array,
    weights: Array,
    sums: Array,
    work: Array,
    out: Array,
) -> None:
    """Predict `out` from one input, and add the weighted states times the input and each output to `sums`.

    Lane l of a group works on frame s - l at step s, so eight sections run side by side; lanes outside the block hold
    still, so no delay is added. `sections` (groups, 9, LANES), `state` (groups, 2, LANES), `taps` (outputs, groups, 2,
    LANES) and `sums` (1 + outputs, groups, 2, LANES) come from `in_lanes`. `work` is (4, frames + 2 LANES) or more.
    """
    mode = flush_subnormals()
    frames, groups, zero = len(inputs), len(sections), broadcast(0.0)
    count, row = len(direct), work.shape[1]
    back = (
        2 * row + LANES + frames - 1
    )  # the weighted signals lie backwards, so that one load gives each lane its frame
    for o in range(count):
        for t in range(frames):
            u, weight = fetch(inputs, t), fetch(weights, t)
            put(work, t, u)
            put(work, row + t, direct[o] * u)
            put(work, back - t, weight * u)
            put(work, back + row - t, weight * fetch(outputs, t * count + o))
        for edge in (frames, row + frames, back + 1, back + row + 1, 2 * row, 3 * row):
            store(work, edge, zero)
        for g in range(groups):
            at, own, mine = 9 * LANES * g, 2 * LANES * g, 2 * LANES * (o * groups + g)
            a00, a01, b0 = load(sections, at), load(sections, at + LANES), load(sections, at + 2 * LANES)
            a10, a11 = load(sections, at + 3 * LANES), load(sections, at + 4 * LANES)
            b1, c0 = load(sections, at + 5 * LANES), load(sections, at + 6 * LANES)
            c1, d = load(sections, at + 7 * LANES), load(sections, at + 8 * LANES)
            x0, x1, h0, h1 = load(state, own), load(state, own + LANES), load(taps, mine), load(taps, mine + LANES)
            r0, r1 = load(sums, own), load(sums, own + LANES)
            q0, q1 = load(sums, 2 * LANES * groups + mine), load(sums, 2 * LANES * groups + mine + LANES)
            v = y = zero
            for s in range(frames + LANES - 1):
                v, wu, wy = shift_in(broadcast(fetch(work, s)), v), load(work, back - s), load(work, back + row - s)
                y = shift_in(broadcast(fetch(work, row + s)), y) + multiply_add(h1, x1, h0 * x0)
                r0, r1 = multiply_add(x0, wu, r0), multiply_add(x1, wu, r1)
                q0, q1 = multiply_add(x0, wy, q0), multiply_add(x1, wy, q1)
                n0 = multiply_add(b0, v, a00 * x0) + a01 * x1  # the adders are idle, and this chain is shorter
                n1 = multiply_add(b1, v, a10 * x0) + a11 * x1
                v = multiply_add(d, v, multiply_add(c1, x1, c0 * x0))
                if LANES - 1 <= s < frames:
                    x0, x1 = n0, n1
                else:
                    busy = busy_lanes(s, frames, 1)
                    x0, x1 = select(busy, n0, x0), select(busy, n1, x1)
                if s >= LANES - 1:
                    put(work, s - LANES + 1, lane(v, LANES - 1))
                    put(work, row + s - LANES + 1, lane(y, LANES - 1))
            store(sums, 2 * LANES * groups + mine, q0)
            store(sums, 2 * LANES * groups + mine + LANES, q1)
            if o == count - 1:  # every output runs from the same state
                store(state, own, x0)
                store(state, own + LANES, x1)
                store(sums, own, r0)
                store(sums, own + LANES, r1)
        for t in range(frames):
            put(out, t * count + o, fetch(work, row + t))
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
