"""A Fourier transform for convolving inside kernels: real, in place, and with its bins in no natural order.

Take `2 size` samples as a polynomial in x. Its `size` bins are its values at the roots of `x^size = i`, which are half
of the odd multiples of `pi / (2 size)` in frequency; the other half are their conjugates. A product of two spectra is
then a convolution whose wrapped part is negated, which overlap-save throws away anyhow. Modulo `x^size - i` the first
half of the samples is the real part and the second half the imaginary part, and a spectrum is stored in the same way.
Each level splits `x^2n - w^2` into `x^n - w` and `x^n + w`, until one vector is left to transform across its lanes.
A pass over the data does two levels at once (radix 4).
"""

import functools

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import borrowing_kernel, flush_subnormals, restore_subnormals
from streamflow.kernels.simd import (
    LANES,
    NARROW,
    Vector,
    aligned_copy,
    aligned_zeros,
    broadcast,
    fetch,
    load,
    load_narrow,
    select,
    store,
    store_narrow,
    swap,
)
from streamflow.kernels.simd import multiply_add as fma

LARGEST = 4096
"""Sizes are powers of two from `LANES` on. Those of `to_spectrum` and `to_samples` end here."""
_CACHED = 512  # bins that are finished before the next are touched, as they fit in the first-level cache
_ROW = 2 * LANES


def _rows(phases: Array) -> Array:
    return np.stack([np.cos(phases), np.sin(phases)], axis=1)


@functools.cache
def twists(size: int) -> Array:
    """(nodes, 2, LANES), for sizes up to this one.

    Node n is `x^m - r^8` for any m, with children 2n and 2n + 1, and holds the powers of r.
    """
    levels = [np.full(1, np.pi / 2)]
    while len(levels[-1]) < size // LANES:
        levels.append((levels[-1][:, None] / 2 + [0, np.pi]).ravel())
    table = aligned_copy(_rows(np.outer(np.concatenate([[0], *levels]), np.arange(LANES) / LANES)))
    table.flags.writeable = False  # as kernels see a constant, so that the transforms are compiled once
    return table


_TWISTS = twists(LARGEST)
_ACROSS = _rows(np.pi / 4 * np.array([[0, 0, 0, 0, 0, 1, 2, 3], [0, 0, 0, 2, 0, 0, 0, 2]]))
"""The fixed factors between the three steps across the lanes."""


@borrowing_kernel
def times(ar: Vector, ai: Vector, br: Vector, bi: Vector) -> tuple[Vector, Vector]:
    """A complex product."""
    return fma(ar, br, -(ai * bi)), fma(ar, bi, ai * br)


@borrowing_kernel
def _signs(mask: int) -> Vector:
    return select(mask, broadcast(-1.0), broadcast(1.0))


@borrowing_kernel
def _twist(table: Array, node: int, power: int) -> tuple[Vector, Vector]:
    return broadcast(fetch(table, node * _ROW + power)), broadcast(fetch(table, node * _ROW + LANES + power))


@borrowing_kernel
def _radix_4_span(size: int) -> int:
    """The bins in the largest node that passes of radix 4 take down to one vector: `size` or half of it."""
    span = LANES
    while 4 * span <= size:
        span *= 4
    return span


@borrowing_kernel
def _split_in_four(table: Array, node: int, x: Array, first: int, quarter: int, size: int) -> None:
    (ur, ui), (vr, vi), (wr, wi) = _twist(table, node, 2), _twist(table, node, 4), _twist(table, node, 6)
    for a in range(first, first + quarter, NARROW):
        b, c, d = a + quarter, a + 2 * quarter, a + 3 * quarter
        br, bi = times(load_narrow(x, b), load_narrow(x, b + size), ur, ui)
        dr, di = times(load_narrow(x, d), load_narrow(x, d + size), wr, wi)
        br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
        cr, ci = times(load_narrow(x, c), load_narrow(x, c + size), vr, vi)
        ar, ai = load_narrow(x, a), load_narrow(x, a + size)
        ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
        store_narrow(x, a, ar + br)
        store_narrow(x, b, ar - br)
        store_narrow(x, c, cr - di)
        store_narrow(x, d, cr + di)
        store_narrow(x, a + size, ai + bi)
        store_narrow(x, b + size, ai - bi)
        store_narrow(x, c + size, ci + dr)
        store_narrow(x, d + size, ci - dr)


@borrowing_kernel
def _join_four(table: Array, node: int, x: Array, first: int, quarter: int, size: int) -> None:
    """Four times the inverse of `_split_in_four`."""
    (ur, ui), (vr, vi), (wr, wi) = _twist(table, node, 2), _twist(table, node, 4), _twist(table, node, 6)
    for a in range(first, first + quarter, NARROW):
        b, c, d = a + quarter, a + 2 * quarter, a + 3 * quarter
        ar, ai, br, bi = load_narrow(x, a), load_narrow(x, a + size), load_narrow(x, b), load_narrow(x, b + size)
        ar, ai, br, bi = ar + br, ai + bi, ar - br, ai - bi
        cr, ci, dr, di = load_narrow(x, c), load_narrow(x, c + size), load_narrow(x, d), load_narrow(x, d + size)
        cr, ci, dr, di = cr + dr, ci + di, ci - di, dr - cr
        store_narrow(x, a, ar + cr)
        store_narrow(x, a + size, ai + ci)
        cr, ci = times(ar - cr, ai - ci, vr, -vi)
        store_narrow(x, c, cr)
        store_narrow(x, c + size, ci)
        cr, ci = times(br + dr, bi + di, ur, -ui)
        store_narrow(x, b, cr)
        store_narrow(x, b + size, ci)
        cr, ci = times(br - dr, bi - di, wr, -wi)
        store_narrow(x, d, cr)
        store_narrow(x, d + size, ci)


@borrowing_kernel
def forward(table: Array, x: Array, start: int, size: int) -> None:
    """Transform `x.flat[start : start + 2 size]`, with a table from `twists`."""
    top, across = _radix_4_span(size), _ACROSS
    if top < size:
        wr, wi = _twist(table, 1, 4)
        for k in range(start, start + top, LANES):
            ar, ai = load(x, k), load(x, k + size)
            br, bi = times(load(x, k + top), load(x, k + top + size), wr, wi)
            store(x, k, ar + br)
            store(x, k + size, ai + bi)
            store(x, k + top, ar - br)
            store(x, k + top + size, ai - bi)
    block, far, middle, near = min(size, _CACHED), _signs(0xF0), _signs(0xCC), _signs(0xAA)
    for at in range(0, size, block):
        span = top
        while span > LANES:
            if at & (span - 1) == 0:
                node = (size + at) // span
                for first in range(start + at, start + at + block, span):
                    _split_in_four(table, node, x, first, span >> 2, size)
                    node += 1
            span >>= 2
        ur, ui, vr, vi = load(across, 0), load(across, LANES), load(across, _ROW), load(across, _ROW + LANES)
        row = (size + at) // LANES * _ROW
        for k in range(start + at, start + at + block, LANES):  # two loops, as short ones overlap their turns better
            r, i = times(load(x, k), load(x, k + size), load(table, row), load(table, row + LANES))
            r, i = times(fma(far, r, swap(r, 4)), fma(far, i, swap(i, 4)), ur, ui)
            store(x, k, r)
            store(x, k + size, i)
            row += _ROW
        for k in range(start + at, start + at + block, LANES):
            r, i = load(x, k), load(x, k + size)
            r, i = times(fma(middle, r, swap(r, 2)), fma(middle, i, swap(i, 2)), vr, vi)
            store(x, k, fma(near, r, swap(r, 1)))
            store(x, k + size, fma(near, i, swap(i, 1)))


@borrowing_kernel
def backward(table: Array, x: Array, start: int, size: int) -> None:
    """Undo `forward`."""
    top, across, scale = _radix_4_span(size), _ACROSS, broadcast(1 / size)
    block, far, middle, near = min(size, _CACHED), _signs(0xF0), _signs(0xCC), _signs(0xAA)
    for end in range(block, size + 1, block):
        ur, ui = scale * load(across, 0), -scale * load(across, LANES)
        vr, vi, row = load(across, _ROW), -load(across, _ROW + LANES), (size + end - block) // LANES * _ROW
        for k in range(start + end - block, start + end, LANES):
            r, i = load(x, k), load(x, k + size)
            r, i = times(fma(near, r, swap(r, 1)), fma(near, i, swap(i, 1)), vr, vi)
            store(x, k, fma(middle, r, swap(r, 2)))
            store(x, k + size, fma(middle, i, swap(i, 2)))
        for k in range(start + end - block, start + end, LANES):
            r, i = times(load(x, k), load(x, k + size), ur, ui)
            wr, wi = load(table, row), -load(table, row + LANES)
            r, i = times(fma(far, r, swap(r, 4)), fma(far, i, swap(i, 4)), wr, wi)
            store(x, k, r)
            store(x, k + size, i)
            row += _ROW
        span = 4 * LANES
        while span <= top and end & (span - 1) == 0:
            at = end - max(block, span)
            node = (size + at) // span
            for first in range(start + at, start + end, span):
                _join_four(table, node, x, first, span >> 2, size)
                node += 1
            span <<= 2
    if top < size:
        wr, wi = _twist(table, 1, 4)
        for k in range(start, start + top, LANES):
            ar, ai, br, bi = load(x, k), load(x, k + size), load(x, k + top), load(x, k + top + size)
            r, i = times(ar - br, ai - bi, wr, -wi)
            store(x, k, ar + br)
            store(x, k + size, ai + bi)
            store(x, k + top, r)
            store(x, k + top + size, i)


@borrowing_kernel
def to_spectrum(x: Array, start: int, size: int) -> None:
    """Transform `x.flat[start : start + 2 size]`."""
    forward(_TWISTS, x, start, size)


@borrowing_kernel
def to_samples(x: Array, start: int, size: int) -> None:
    """Undo `to_spectrum`."""
    backward(_TWISTS, x, start, size)


@borrowing_kernel
def _each_row(table: Array, rows: Array, to_spectra: bool) -> None:
    mode = flush_subnormals()
    for start in range(0, rows.size, rows.shape[1]):
        if to_spectra:
            forward(table, rows, start, rows.shape[1] // 2)
        else:
            backward(table, rows, start, rows.shape[1] // 2)
    restore_subnormals(mode)


def transform(x: Array, forward: bool = True) -> Array:
    """Turn the C-ordered `x` (..., 2 size) into spectra or back, in place and at any size. Returns it."""
    _each_row(table_for(x.shape[-1] // 2), x.reshape(-1, x.shape[-1]), forward)
    return x


def padded_spectra(x: Array, size: int) -> Array:
    """The spectra (..., 2 size) of signals (..., time) that are filled up with zeros."""
    out = aligned_zeros(*x.shape[:-1], 2 * size)
    out[..., : x.shape[-1]] = x
    return transform(out)


def spectra_of(pieces: Array, size: int) -> Array:
    """Signals (rows, pieces, time), each padded to `2 size`, as their spectra end to end: (rows, pieces * 2 size)."""
    return padded_spectra(pieces, size).reshape(len(pieces), pieces.shape[1] * 2 * size)


def samples_of(spectra: Array, size: int) -> Array:
    """The inverse of `spectra_of`: (rows, pieces, 2 size)."""
    return transform(spectra.reshape(len(spectra), -1, 2 * size).copy(), forward=False)


@borrowing_kernel
def multiply_spectra(
    a: Array, x: int, b: Array, h: int, real: float, imaginary: float, add: bool, out: Array, y: int, size: int
) -> None:
    """The product of the spectra at `a.flat[x]` and `b.flat[h]` goes to `out.flat[y]`, or is added there.

    The two parts of the second are scaled by `real` and `imaginary`, so 1 and -1 conjugate it.
    """
    of_real, of_imaginary, zero = broadcast(real), broadcast(imaginary), broadcast(0.0)
    for n in range(0, size, LANES):
        xr, xi = load(a, x + n), load(a, x + size + n)
        hr, hi = of_real * load(b, h + n), of_imaginary * load(b, h + size + n)
        yr, yi = (load(out, y + n), load(out, y + size + n)) if add else (zero, zero)
        store(out, y + n, fma(xr, hr, fma(-xi, hi, yr)))
        store(out, y + size + n, fma(xr, hi, fma(xi, hr, yi)))


@borrowing_kernel
def sum_products(a: Array, b: Array, conjugate: bool, add: bool, out: Array) -> None:
    """`out[i, j]` becomes, or gains, the sum over k of `a[i, k] b[j, k]`, for spectra along the last axis.

    `conjugate` is for b.
    """
    mode = flush_subnormals()
    terms, width, sign = a.shape[1], a.shape[2], -1.0 if conjugate else 1.0
    for i in range(len(a)):
        for j in range(len(b)):
            for k in range(terms):
                x, h, y = (i * terms + k) * width, (j * terms + k) * width, (i * len(b) + j) * width
                multiply_spectra(a, x, b, h, 1.0, sign, add or k > 0, out, y, width // 2)
    restore_subnormals(mode)


def table_for(size: int) -> Array:
    return twists(max(size, LARGEST))


def size_for(length: int) -> int:
    """The least size at which two signals of this length can be convolved."""
    return max(LANES, 1 << (length - 1).bit_length())


@functools.cache
def bin_ranks(size: int) -> Array:
    """Where each bin stands in the order of frequency. Rank k is at `(k + 1/2) pi / size`, or at its negative."""
    real, imaginary = padded_spectra(np.array([0.0, 1.0]), size).reshape(2, size)
    return (np.abs(np.arctan2(imaginary, real)) * size / np.pi).astype(np.intp)
