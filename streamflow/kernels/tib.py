"""The states of a real TIB basis, and what the adaptive filters need from them.

A regressor row is the states before a sample, then that sample's inputs. Coefficients are `[C D]`, one row an output.
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import flush_subnormals, fma, kernel, reordering_kernel, restore_subnormals
from streamflow.kernels.simd import LANES, broadcast, lane, load, multiply_add, select, shift_in, store, total


@kernel
def run_states(sections: Array, state: Array, inputs: Array, rows: Array) -> None:
    """Fill `rows` (frames, order + m). `state` is (sections, 2), followed by 2m numbers of work space."""
    mode = flush_subnormals()
    count, m = len(sections), inputs.shape[1]
    order, work = rows.shape[1] - m, 2 * count
    for t in range(len(inputs)):
        for k in range(work):
            rows[t, k] = state[k]
        for i in range(m):
            rows[t, order + i] = state[work + i] = inputs[t, i]
        if m == 1:
            v = inputs[t, 0]
            for k in range(count):
                x0, x1 = state[2 * k], state[2 * k + 1]
                state[2 * k] = fma(sections[k, 0, 2], v, fma(sections[k, 0, 1], x1, sections[k, 0, 0] * x0))
                state[2 * k + 1] = fma(sections[k, 1, 2], v, fma(sections[k, 1, 1], x1, sections[k, 1, 0] * x0))
                v = fma(sections[k, 2, 2], v, fma(sections[k, 2, 1], x1, sections[k, 2, 0] * x0))
            continue
        for k in range(count):
            x0, x1 = state[2 * k], state[2 * k + 1]
            given, made = work + m * (k & 1), work + m - m * (k & 1)
            for j in range(2 + m):
                value = fma(sections[k, j, 1], x1, sections[k, j, 0] * x0)
                for i in range(m):
                    value = fma(sections[k, j, 2 + i], state[given + i], value)
                state[2 * k + j if j < 2 else made + j - 2] = value
    restore_subnormals(mode)


@kernel
def predict_rows(rows: Array, coefficients: Array, outputs: Array, step: float, floor: float, out: Array) -> None:
    """`out = rows @ coefficients.T`. With a `step`, each sample then moves the coefficients by normalised LMS."""
    mode = flush_subnormals()
    size = rows.shape[1]
    whole = size - size % LANES
    for t in range(len(rows)):
        for o in range(len(coefficients)):
            dots = squares = broadcast(0.0)
            for k in range(0, whole, LANES):
                z = load(rows, t * size + k)
                dots, squares = multiply_add(z, load(coefficients, o * size + k), dots), multiply_add(z, z, squares)
            dot, energy = total(dots), total(squares)
            for k in range(whole, size):
                dot, energy = fma(rows[t, k], coefficients[o, k], dot), fma(rows[t, k], rows[t, k], energy)
            out[t, o] = dot
            if step > 0 and energy > 0:
                gain = step * (outputs[t, o] - dot) / (energy + floor)
                for k in range(size):
                    coefficients[o, k] = fma(gain, rows[t, k], coefficients[o, k])
    restore_subnormals(mode)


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
    LANES) and `sums` (1 + outputs, groups, 2, LANES) come from `in_lanes`. `work` is (4, frames + LANES) or longer.
    """
    mode = flush_subnormals()
    frames, groups, zero = len(inputs), len(sections), broadcast(0.0)
    for o in range(len(direct)):
        for t in range(frames):
            work[0, t], work[1, t] = inputs[t, 0], direct[o] * inputs[t, 0]
            work[2, t], work[3, t] = weights[t] * inputs[t, 0], weights[t] * outputs[t, o]
        work[:, frames : frames + LANES] = 0.0
        for g in range(groups):
            at, own, mine = 9 * LANES * g, 2 * LANES * g, 2 * LANES * (o * groups + g)
            a00, a01, b0 = load(sections, at), load(sections, at + LANES), load(sections, at + 2 * LANES)
            a10, a11 = load(sections, at + 3 * LANES), load(sections, at + 4 * LANES)
            b1, c0 = load(sections, at + 5 * LANES), load(sections, at + 6 * LANES)
            c1, d = load(sections, at + 7 * LANES), load(sections, at + 8 * LANES)
            x0, x1, h0, h1 = load(state, own), load(state, own + LANES), load(taps, mine), load(taps, mine + LANES)
            r0, r1 = load(sums, own), load(sums, own + LANES)
            q0, q1 = load(sums, 2 * LANES * groups + mine), load(sums, 2 * LANES * groups + mine + LANES)
            v = y = wu = wy = zero
            for s in range(frames + LANES - 1):
                v, y = shift_in(broadcast(work[0, s]), v), shift_in(broadcast(work[1, s]), y)
                wu, wy = shift_in(broadcast(work[2, s]), wu), shift_in(broadcast(work[3, s]), wy)
                y = multiply_add(h1, x1, multiply_add(h0, x0, y))
                r0, r1 = multiply_add(x0, wu, r0), multiply_add(x1, wu, r1)
                q0, q1 = multiply_add(x0, wy, q0), multiply_add(x1, wy, q1)
                n0 = multiply_add(b0, v, multiply_add(a01, x1, a00 * x0))
                n1 = multiply_add(b1, v, multiply_add(a11, x1, a10 * x0))
                v = multiply_add(d, v, multiply_add(c1, x1, c0 * x0))
                if LANES - 1 <= s < frames:
                    x0, x1 = n0, n1
                else:
                    active = ((2 << min(s, LANES)) - 1) & (-1 << max(0, s - frames + 1))
                    x0, x1 = select(active, n0, x0), select(active, n1, x1)
                if s >= LANES - 1:
                    work[0, s - LANES + 1], work[1, s - LANES + 1] = lane(v, LANES - 1), lane(y, LANES - 1)
            store(sums, 2 * LANES * groups + mine, q0)
            store(sums, 2 * LANES * groups + mine + LANES, q1)
            if o == len(direct) - 1:  # every output runs from the same state
                store(state, own, x0)
                store(state, own + LANES, x1)
                store(sums, own, r0)
                store(sums, own + LANES, r1)
        for t in range(frames):
            out[t, o] = work[1, t]
    restore_subnormals(mode)


@reordering_kernel
def solve_stein(a: Array, forget: float, q: Array) -> Array:
    """The symmetric `r` with `forget r - a r a' = q`, for `a` lower triangular in blocks of two. O(n^3 / 2)."""
    mode = flush_subnormals()
    n = len(a)
    r, mixed = np.zeros((n, n)), np.zeros((2, n))  # `mixed` is two rows of a @ r
    for i in range(0, n, 2):
        p00, p01, p10, p11 = a[i, i], a[i, i + 1], a[i + 1, i], a[i + 1, i + 1]
        s00, s01, s10, s11 = p00 * p00 + p01 * p10, p01 * (p00 + p11), p10 * (p00 + p11), p11 * p11 + p01 * p10
        mixed[:] = 0.0
        for k in range(i):
            upper, lower = a[i, k], a[i + 1, k]
            for j in range(i):
                mixed[0, j] += upper * r[k, j]
                mixed[1, j] += lower * r[k, j]
        for j in range(0, i + 2, 2):
            if j == i:  # these two columns of the earlier rows have only just been found
                for k in range(i):
                    for row in range(2):
                        mixed[row, i] += a[i + row, k] * r[i, k]
                        mixed[row, i + 1] += a[i + row, k] * r[i + 1, k]
            g00, g01, g10, g11 = q[i, j], q[i, j + 1], q[i + 1, j], q[i + 1, j + 1]
            for k in range(j + 2):
                g00 += mixed[0, k] * a[j, k]
                g01 += mixed[0, k] * a[j + 1, k]
                g10 += mixed[1, k] * a[j, k]
                g11 += mixed[1, k] * a[j + 1, k]
            # forget x - p x b' = g, by the Cayley-Hamilton theorem for b
            b00, b01, b10, b11 = a[j, j], a[j, j + 1], a[j + 1, j], a[j + 1, j + 1]
            trace, det = forget * (b00 + b11), b00 * b11 - b01 * b10
            t00, t01 = g00 * b11 - g01 * b01, g01 * b00 - g00 * b10
            t10, t11 = g10 * b11 - g11 * b01, g11 * b00 - g10 * b10
            e00, e01 = forget * g00 - p00 * t00 - p01 * t10, forget * g01 - p00 * t01 - p01 * t11
            e10, e11 = forget * g10 - p10 * t00 - p11 * t10, forget * g11 - p10 * t01 - p11 * t11
            m00, m01 = forget * forget - trace * p00 + det * s00, det * s01 - trace * p01
            m10, m11 = det * s10 - trace * p10, forget * forget - trace * p11 + det * s11
            scale = 1 / (m00 * m11 - m01 * m10)
            for column, e0, e1 in ((j, e00, e10), (j + 1, e01, e11)):
                x0, x1 = scale * (m11 * e0 - m01 * e1), scale * (m00 * e1 - m10 * e0)
                r[i, column] = r[column, i] = x0
                r[i + 1, column] = r[column, i + 1] = x1
                mixed[0, column] += p00 * x0 + p01 * x1
                mixed[1, column] += p10 * x0 + p11 * x1
    restore_subnormals(mode)
    return r


@reordering_kernel
def fold_hop(
    sums: Array, hop_sums: Array, input_sums: Array, decay: float, weights: Array, inputs: Array, outputs: Array
) -> None:
    """Let `sums` decay and move `hop_sums` into it. `input_sums` sums the input times itself and each output."""
    mode = flush_subnormals()
    kept, new = sums.reshape(-1), hop_sums.reshape(-1)
    for k in range(len(kept)):
        kept[k], new[k] = decay * kept[k] + new[k], 0.0
    u, y, count = inputs.reshape(-1), outputs.reshape(-1), outputs.shape[1]
    for o in range(1 + count):
        added = 0.0
        for t in range(len(u)):
            added += weights[t] * u[t] * (y[t * count + o - 1] if o else u[t])
        input_sums[o] = decay * input_sums[o] + added
    restore_subnormals(mode)
