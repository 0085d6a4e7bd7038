"""The states of a real TIB basis, and what the adaptive filters need from them.

A regressor row is the states before a sample, then that sample's inputs. Coefficients are `[C D]`, one row an output.
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.cascade import busy_lanes
from streamflow.kernels.jit import flush_subnormals, fma, kernel, reordering_kernel, restore_subnormals
from streamflow.kernels.simd import (
    LANES,
    Vector,
    broadcast,
    fetch,
    lane,
    load,
    multiply_add,
    put,
    put_pairs,
    select,
    shift_in,
    shift_out,
    store,
    total,
)


@kernel
def _gathered(array: Array, start: int, stride: int) -> Vector:
    """`array.flat[start::stride]` across the lanes, with zeros past its end."""
    values = broadcast(0.0)
    for k in range(start, start + LANES * stride, stride):
        values = shift_out(values, broadcast(fetch(array, k) if k < array.size else 0.0))
    return values


@kernel
def _run_one_input(sections: Array, state: Array, inputs: Array, rows: Array) -> None:
    """Eight sections side by side, lane l on frame s - l at step s. The last column carries what they pass on."""
    frames, width = rows.shape
    for t in range(frames):
        put(rows, (t + 1) * width - 1, fetch(inputs, t))
    for first in range(0, len(sections), LANES):
        at, used, v = 9 * first, min(LANES, len(sections) - first), broadcast(0.0)
        a00, a01, b0 = _gathered(sections, at, 9), _gathered(sections, at + 1, 9), _gathered(sections, at + 2, 9)
        a10, a11, b1 = _gathered(sections, at + 3, 9), _gathered(sections, at + 4, 9), _gathered(sections, at + 5, 9)
        c0, c1, d = _gathered(sections, at + 6, 9), _gathered(sections, at + 7, 9), _gathered(sections, at + 8, 9)
        x0, x1 = _gathered(state, 2 * first, 2), _gathered(state, 2 * first + 1, 2)
        for s in range(frames + LANES - 1):
            v = shift_in(broadcast(fetch(rows, (s + 1) * width - 1) if s < frames else 0.0), v)
            n0 = multiply_add(b0, v, multiply_add(a01, x1, a00 * x0))
            n1 = multiply_add(b1, v, multiply_add(a11, x1, a10 * x0))
            v = multiply_add(d, v, multiply_add(c1, x1, c0 * x0))
            if LANES - 1 <= s < frames and used == LANES:
                put_pairs(rows, s * width + 2 * first, 2 - width, x0, x1)
                x0, x1 = n0, n1
            else:
                for k in range(max(0, s - frames + 1), min(used, s + 1)):
                    put(rows, (s - k) * width + 2 * (first + k), lane(x0, k))
                    put(rows, (s - k) * width + 2 * (first + k) + 1, lane(x1, k))
                busy = busy_lanes(s, frames, 1)
                x0, x1 = select(busy, n0, x0), select(busy, n1, x1)
            if s >= LANES - 1:
                put(rows, (s - LANES + 2) * width - 1, lane(v, LANES - 1))
        for k in range(used):
            put(state, 2 * (first + k), lane(x0, k))
            put(state, 2 * (first + k) + 1, lane(x1, k))
    for t in range(frames):
        put(rows, (t + 1) * width - 1, fetch(inputs, t))


@kernel
def _run_many_inputs(sections: Array, state: Array, inputs: Array, rows: Array) -> None:
    count, m = len(sections), inputs.shape[1]
    order, work = rows.shape[1] - m, 2 * count
    for t in range(len(inputs)):
        for k in range(work):
            put(rows, t * (order + m) + k, fetch(state, k))
        for i in range(m):
            rows[t, order + i] = state[work + i] = inputs[t, i]
        for k in range(count):
            x0, x1 = fetch(state, 2 * k), fetch(state, 2 * k + 1)
            given, made = work + m * (k & 1), work + m - m * (k & 1)
            for j in range(2 + m):
                row = (k * (2 + m) + j) * (2 + m)
                value = fma(fetch(sections, row + 1), x1, fetch(sections, row) * x0)
                for i in range(m):
                    value = fma(fetch(sections, row + 2 + i), fetch(state, given + i), value)
                put(state, 2 * k + j if j < 2 else made + j - 2, value)


@kernel
def run_states(sections: Array, state: Array, inputs: Array, rows: Array) -> None:
    """Fill `rows` (frames, order + m). `state` is (sections, 2), followed by 2m numbers of work space."""
    mode = flush_subnormals()
    if inputs.shape[1] == 1:
        _run_one_input(sections, state, inputs, rows)
    else:
        _run_many_inputs(sections, state, inputs, rows)
    restore_subnormals(mode)


@kernel
def predict_rows(rows: Array, coefficients: Array, outputs: Array, step: float, floor: float, out: Array) -> None:
    """`out = rows @ coefficients.T`. With a `step`, each sample then moves the coefficients by normalised LMS."""
    mode = flush_subnormals()
    size, count = rows.shape[1], len(coefficients)
    whole = size - size % (2 * LANES)
    for t in range(len(rows)):
        for o in range(count):
            z, c = t * size, o * size
            even = odd = squares = broadcast(0.0)  # two sums, as each sample waits for the one before
            for k in range(0, whole, 2 * LANES):
                z0, z1 = load(rows, z + k), load(rows, z + k + LANES)
                even = multiply_add(z0, load(coefficients, c + k), even)
                odd = multiply_add(z1, load(coefficients, c + k + LANES), odd)
                squares += multiply_add(z0, z0, z1 * z1)
            dot = energy = 0.0
            for k in range(whole, size):
                one = fetch(rows, z + k)
                dot, energy = fma(one, fetch(coefficients, c + k), dot), fma(one, one, energy)
            dot, energy = dot + total(even + odd), energy + total(squares)
            put(out, t * count + o, dot)
            if step > 0 and energy > 0:
                gain = step / (energy + floor + 1e-300) * (fetch(outputs, t * count + o) - dot)
                for k in range(0, whole, LANES):
                    moved = multiply_add(broadcast(gain), load(rows, z + k), load(coefficients, c + k))
                    store(coefficients, c + k, moved)
                for k in range(whole, size):
                    put(coefficients, c + k, fma(gain, fetch(rows, z + k), fetch(coefficients, c + k)))
    restore_subnormals(mode)


@kernel
def _block(matrix: Array, i: int, j: int) -> tuple[float, float, float, float]:
    """`matrix[i : i + 2, j : j + 2]`, row by row."""
    upper, lower = i * matrix.shape[1] + j, (i + 1) * matrix.shape[1] + j
    return fetch(matrix, upper), fetch(matrix, upper + 1), fetch(matrix, lower), fetch(matrix, lower + 1)


@kernel
def _two_rows_times(left: Array, row: int, inner: int, right: Array, below: int, out: Array) -> None:
    """`out = left[row : row + 2, :inner] @ right[:inner]`, in the columns up to `inner + 2` at least.

    `right` is zero further than `below` under its diagonal.
    """
    width, start = right.shape[1], row * left.shape[1]
    for j in range(0, inner + 2, 2 * LANES):
        u0 = u1 = l0 = l1 = broadcast(0.0)
        for k in range(min(inner, j + 2 * LANES + below)):
            upper, lower = broadcast(fetch(left, start + k)), broadcast(fetch(left, start + left.shape[1] + k))
            first, second = load(right, k * width + j), load(right, k * width + j + LANES)
            u0, u1 = multiply_add(upper, first, u0), multiply_add(upper, second, u1)
            l0, l1 = multiply_add(lower, first, l0), multiply_add(lower, second, l1)
        store(out, j, u0)
        store(out, j + LANES, u1)
        store(out, width + j, l0)
        store(out, width + j + LANES, l1)


@reordering_kernel
def solve_stein(a: Array, forget: float, q: Array) -> Array:
    """The symmetric `r` with `forget r - a r a' = q`, for `a` lower triangular in blocks of two. O(n^3)."""
    mode = flush_subnormals()
    n = len(a)
    w = n + -n % (2 * LANES) + LANES  # whole pairs of vectors, and one more so that a column spreads over the cache
    r, turned = np.zeros((n, w)), np.zeros((n, w))
    mixed, known = np.zeros((2, w)), np.zeros((2, w))  # two rows of a r and of a r a', from the r found so far
    for i in range(n):
        for j in range(n):
            put(turned, j * w + i, fetch(a, i * n + j))
    for i in range(0, n, 2):
        p00, p01, p10, p11 = _block(a, i, i)
        s00, s01, s10, s11 = p00 * p00 + p01 * p10, p01 * (p00 + p11), p10 * (p00 + p11), p11 * p11 + p01 * p10
        _two_rows_times(a, i, i, r, n, mixed)
        _two_rows_times(mixed, 0, i, turned, 1, known)
        for j in range(0, i + 2, 2):
            (q00, q01, q10, q11), (g00, g01, g10, g11) = _block(q, i, j), _block(known, 0, j)
            g00, g01, g10, g11 = g00 + q00, g01 + q01, g10 + q10, g11 + q11
            if j == i:  # these two columns of the earlier rows have only just been found
                m00 = m01 = m10 = m11 = 0.0
                for k in range(i):
                    a0, a1, r0, r1 = fetch(a, i * n + k), fetch(a, i * n + n + k), r[i, k], r[i + 1, k]
                    m00, m01, m10, m11 = m00 + a0 * r0, m01 + a0 * r1, m10 + a1 * r0, m11 + a1 * r1
                g00, g01 = g00 + m00 * p00 + m01 * p01, g01 + m00 * p10 + m01 * p11
                g10, g11 = g10 + m10 * p00 + m11 * p01, g11 + m10 * p10 + m11 * p11
            # forget x - p x b' = g, by the Cayley-Hamilton theorem for b
            b00, b01, b10, b11 = _block(a, j, j)
            trace, det = forget * (b00 + b11), b00 * b11 - b01 * b10
            t00, t01 = g00 * b11 - g01 * b01, g01 * b00 - g00 * b10
            t10, t11 = g10 * b11 - g11 * b01, g11 * b00 - g10 * b10
            e00, e01 = forget * g00 - p00 * t00 - p01 * t10, forget * g01 - p00 * t01 - p01 * t11
            e10, e11 = forget * g10 - p10 * t00 - p11 * t10, forget * g11 - p10 * t01 - p11 * t11
            m00, m01 = forget * forget - trace * p00 + det * s00, det * s01 - trace * p01
            m10, m11 = det * s10 - trace * p10, forget * forget - trace * p11 + det * s11
            scale = 1 / (m00 * m11 - m01 * m10)
            x00, x10 = scale * (m11 * e00 - m01 * e10), scale * (m00 * e10 - m10 * e00)
            x01, x11 = scale * (m11 * e01 - m01 * e11), scale * (m00 * e11 - m10 * e01)
            for row, column, x in ((i, j, x00), (i + 1, j, x10), (i, j + 1, x01), (i + 1, j + 1, x11)):
                put(r, row * w + column, x)
                put(r, column * w + row, x)
            y00, y01 = broadcast(p00 * x00 + p01 * x10), broadcast(p00 * x01 + p01 * x11)
            y10, y11 = broadcast(p10 * x00 + p11 * x10), broadcast(p10 * x01 + p11 * x11)
            for k in range((j + 2) & -LANES, i + 2, LANES):
                left, right = load(turned, j * w + k), load(turned, j * w + w + k)
                store(known, k, multiply_add(y00, left, multiply_add(y01, right, load(known, k))))
                store(known, w + k, multiply_add(y10, left, multiply_add(y11, right, load(known, w + k))))
    restore_subnormals(mode)
    return r[:, :n]
