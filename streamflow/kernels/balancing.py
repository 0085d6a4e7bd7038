"""The inner steps of input balancing: a Schur pair is turned into lossless sections, one diagonal block at a time.

This is Hammarling's square-root method for the Stein equation ("Numerical solution of the stable, non-negative
definite Lyapunov equation"), arranged so that the sections come out beside the Gramian's factor.
"""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import reordering_kernel

_HARMLESS_CONDITION = 100.0  # by how much the closed form of a 2 x 2 Stein equation may magnify rounding errors


@reordering_kernel
def rotate_to_triangle(rows: Array) -> Array:
    """The orthogonal Q of `rows = L Q`, by plane rotations. `rows` is overwritten with L, which is lower triangular."""
    count, width = rows.shape
    q = np.zeros((width, width))
    for i in range(width):
        q[i, i] = 1.0
    for i in range(count):
        for j in range(i + 1, width):
            radius = math.hypot(rows[i, i], rows[i, j])
            if radius > 0.0:
                c, s = rows[i, i] / radius, rows[i, j] / radius
                for k in range(i, count):
                    rows[k, i], rows[k, j] = c * rows[k, i] + s * rows[k, j], c * rows[k, j] - s * rows[k, i]
                for k in range(width):
                    q[i, k], q[j, k] = c * q[i, k] + s * q[j, k], c * q[j, k] - s * q[i, k]
                rows[i, j] = 0.0
    return q


@reordering_kernel
def pair_section(a: Array, b: Array, k: int, root: Array) -> Array:
    """The orthogonal section S for the real states k and k + 1, whose poles are complex.

    `root` (2, 2) is set to the L with `[A L, B] = L S[:2]`. It is zero if the input does not reach these states.
    """
    m = b.shape[1]
    size = 0.0
    for j in range(m):
        size = max(size, abs(b[k, j]), abs(b[k + 1, j]))
    rows = np.zeros((2, 2 + m))
    rows[0, 2] = 1.0
    first = second = cross = 0.0
    if size > 0.0:
        for j in range(m):
            x, y = b[k, j] / size, b[k + 1, j] / size
            rows[0, 2 + j], rows[1, 2 + j] = x, y
            first, second, cross = first + x * x, second + y * y, cross + x * y

    # Turn the states so that the second is the less driven. It then keeps its relative accuracy, however weak it is.
    angle = 0.5 * math.atan2(2.0 * cross, first - second)
    c, s = math.cos(angle), math.sin(angle)
    mean, half = 0.5 * (a[k, k] + a[k + 1, k + 1]), 0.5 * (a[k, k] - a[k + 1, k + 1])
    upper, lower = a[k, k + 1], a[k + 1, k]
    shift = half * (c * c - s * s) + (upper + lower) * c * s
    a00, a11 = mean + shift, mean - shift
    a01, a10 = upper * c * c - lower * s * s - 2.0 * half * c * s, lower * c * c - upper * s * s - 2.0 * half * c * s

    # (z + 1) / det(zI - A) and (z - 1) / det(zI - A) are orthogonal, which gives a factor of the Gramian outright.
    factor = np.zeros((2, 2 * m))
    product = half * half + upper * lower
    damping = 2.0 * ((1.0 - mean) * (1.0 + mean) + product)
    for j in range(m):
        x, y = c * rows[0, 2 + j] + s * rows[1, 2 + j], c * rows[1, 2 + j] - s * rows[0, 2 + j]
        rows[0, 2 + j], rows[1, 2 + j] = x, y
        for side in range(2):
            z = 1.0 - 2.0 * side
            weight = 1.0 / math.sqrt(damping * ((z - mean) * (z - mean) - product))
            factor[0, 2 * j + side] = weight * ((z - a11) * x + a01 * y)
            factor[1, 2 * j + side] = weight * ((z - a00) * y + a10 * x)
    rotate_to_triangle(factor)
    factor[1, 1] = abs(factor[1, 1])
    for j in range(2):
        rows[0, j], rows[1, j] = a00 * factor[0, j] + a01 * factor[1, j], a10 * factor[0, j] + a11 * factor[1, j]
        root[0, j] = size * (c * factor[0, j] - s * factor[1, j])
        root[1, j] = size * (s * factor[0, j] + c * factor[1, j])
    return rotate_to_triangle(rows)


@reordering_kernel
def _solve_in_place(system: Array, size: int) -> None:
    """Elimination with pivoting on `size` rows. Column 4 goes in as the right side and comes out as the solution."""
    for i in range(size):
        best = i
        for r in range(i + 1, size):
            if abs(system[r, i]) > abs(system[best, i]):
                best = r
        inverse = 1.0 / system[best, i]
        for j in range(5):
            system[best, j], system[i, j] = system[i, j], system[best, j] * inverse
        for r in range(i + 1, size):
            weight = system[r, i]
            for j in range(5):
                system[r, j] -= weight * system[i, j]
    for i in range(size - 2, -1, -1):
        for j in range(i + 1, size):
            system[i, 4] -= system[i, j] * system[j, 4]


@reordering_kernel
def _solved_outright(a: Array, b: Array, i: int, start: int, section: Array, columns: Array, driven: Array) -> bool:
    """X and `A X` for the real block A at i and a section S of two states, unless their poles are close.

    By the Cayley-Hamilton theorem, `X - A X S' = R` is `(I - trace(S) A + det(S) A^2) X = R - A R adj(S')`.
    """
    a00, a01, a10, a11 = a[i, i], a[i, i + 1], a[i + 1, i], a[i + 1, i + 1]
    s00, s01, s10, s11 = section[0, 0], section[0, 1], section[1, 0], section[1, 1]
    product = s00 * s11 - s01 * s10
    constant, slope = 1.0 - product * (a00 * a11 - a01 * a10), product * (a00 + a11) - s00 - s11
    n00, n01, n10, n11 = constant + slope * a00, slope * a01, slope * a10, constant + slope * a11
    determinant = n00 * n11 - n01 * n10
    spread = (abs(n00) + abs(n01) + abs(n10) + abs(n11)) * (1.0 + abs(a01) + abs(a10))
    if not spread < _HARMLESS_CONDITION * abs(determinant):
        return False
    d00 = d01 = d10 = d11 = 0.0 * a00
    for j in range(np.uint64(start), np.uint64(i)):
        d00, d01 = d00 + a[i, j] * columns[0, j], d01 + a[i, j] * columns[1, j]
        d10, d11 = d10 + a[i + 1, j] * columns[0, j], d11 + a[i + 1, j] * columns[1, j]
    r00, r01, r10, r11 = d00 * s00 + d01 * s01, d00 * s10 + d01 * s11, d10 * s00 + d11 * s01, d10 * s10 + d11 * s11
    for j in range(b.shape[1]):
        r00, r01 = r00 + b[i, j] * section[0, 2 + j], r01 + b[i, j] * section[1, 2 + j]
        r10, r11 = r10 + b[i + 1, j] * section[0, 2 + j], r11 + b[i + 1, j] * section[1, 2 + j]
    t00, t01, t10, t11 = r00 * s11 - r01 * s01, r01 * s00 - r00 * s10, r10 * s11 - r11 * s01, r11 * s00 - r10 * s10
    r00, r01 = (r00 - a00 * t00 - a01 * t10) / determinant, (r01 - a00 * t01 - a01 * t11) / determinant
    r10, r11 = (r10 - a10 * t00 - a11 * t10) / determinant, (r11 - a10 * t01 - a11 * t11) / determinant
    x00, x01, x10, x11 = n11 * r00 - n01 * r10, n11 * r01 - n01 * r11, n00 * r10 - n10 * r00, n00 * r11 - n10 * r01
    columns[0, i], columns[1, i], columns[0, i + 1], columns[1, i + 1] = x00, x01, x10, x11
    driven[0, 0], driven[0, 1] = d00 + a00 * x00 + a01 * x10, d01 + a00 * x01 + a01 * x11
    driven[1, 0], driven[1, 1] = d10 + a10 * x00 + a11 * x10, d11 + a10 * x01 + a11 * x11
    return True


@reordering_kernel
def pass_section(a: Array, first: Array, b: Array, k: int, section: Array, columns: Array) -> None:
    """Take the section that starts at state k out of the pair. `a` is lower quasi-triangular.

    `first` (n,) holds the column at which each row of `a` begins. `columns` (section's states, n) is the section's part
    of the transposed Gramian factor X: it comes with the diagonal block set, and the rest is filled in. The later rows
    of `b` become those driven by the section's output.
    """
    n, m = b.shape
    s = columns.shape[0]
    system = np.zeros((4, 5), a.dtype)
    driven = np.zeros((2, s + m), a.dtype)  # rows of [A X, B]
    i = k + s
    while i < n:
        r = 2 if i + 1 < n and a[i, i + 1] != 0 else 1
        start = max(k, min(first[i], first[i + r - 1]))
        if not (r == s == 2 and _solved_outright(a, b, i, start, section, columns, driven)):
            for p in range(r):
                for q in range(s):
                    total = 0.0 * a[0, 0]
                    for j in range(np.uint64(start), np.uint64(i)):  # unsigned, so that it vectorises
                        total += a[i + p, j] * columns[q, j]
                    driven[p, q] = total
                for q in range(s):
                    total = 0.0 * a[0, 0]
                    for j in range(s):
                        total += driven[p, j] * np.conj(section[q, j])
                    for j in range(m):
                        total += b[i + p, j] * np.conj(section[q, s + j])
                    system[p * s + q, 4] = total
                    for u in range(r):
                        for v in range(s):
                            system[p * s + q, u * s + v] = -a[i + p, i + u] * np.conj(section[q, v])
                    system[p * s + q, p * s + q] += 1.0
            _solve_in_place(system, r * s)
            for p in range(r):
                for q in range(s):
                    columns[q, i + p] = system[p * s + q, 4]
                    for u in range(r):
                        driven[p, q] += a[i + p, i + u] * system[u * s + q, 4]
        for p in range(r):
            for j in range(m):
                driven[p, s + j] = b[i + p, j]
            for q in range(m):
                total = 0.0 * a[0, 0]
                for j in range(s + m):
                    total += driven[p, j] * np.conj(section[s + q, j])
                b[i + p, q] = total
        i += r
