"""A Fourier transform for convolving inside kernels: real, in place, and with its bins in no natural order.

Take `2 size` samples as a polynomial in x. Its `size` bins are its values at the roots of `x^size = i`, which are half
of the odd multiples of `pi / (2 size)` in frequency; the other half are their conjugates. A product of two spectra is
then a convolution whose wrapped part is negated, which overlap-save throws away anyhow. Modulo `x^size - i` the first
half of the samples is the real part and the second half the imaginary part, and a spectrum is stored in the same way.
Each pass splits `x^2n - w^2` into `x^n - w` and `x^n + w`, until one vector is left to transform across its lanes.
"""

import functools

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import flush_subnormals, kernel, restore_subnormals
from streamflow.kernels.simd import LANES, Vector, aligned_zeros, broadcast, fetch, load, select, store, swap
from streamflow.kernels.simd import multiply_add as fma

LARGEST = 4096
"""Sizes are powers of two from `LANES` on. Those of `to_spectrum` and `to_samples` end here."""
_CACHED = 1024  # bins that are finished before the next are touched, as they fit in the first-level cache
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
    return _rows(np.outer(np.concatenate([[0], *levels]), np.arange(LANES) / LANES))


_TWISTS = twists(LARGEST)
_ACROSS = _rows(np.pi / 4 * np.array([[0, 0, 0, 0, 0, 1, 2, 3], [0, 0, 0, 2, 0, 0, 0, 2]]))
"""The fixed factors between the three steps across the lanes."""


@kernel
def times(ar: Vector, ai: Vector, br: Vector, bi: Vector) -> tuple[Vector, Vector]:
    """A complex product."""
    return fma(ar, br, -(ai * bi)), fma(ar, bi, ai * br)


@kernel
def _signs(mask: int) -> Vector:
    return select(mask, broadcast(-1.0), broadcast(1.0))


@kernel
def _forward(table: Array, x: Array, start: int, size: int) -> None:
    block, across = min(size, _CACHED), _ACROSS
    far, middle, near = _signs(0xF0), _signs(0xCC), _signs(0xAA)
    for at in range(0, size, block):
        half = at & -at if at else size  # the largest node that begins here
        while (half := half // 2) >= LANES:
            node = (size + at) // (2 * half)
            for first in range(start + at, start + at + block, 2 * half):
                wr, wi = broadcast(fetch(table, node * _ROW + 4)), broadcast(fetch(table, node * _ROW + LANES + 4))
                for k in range(first, first + half, LANES):
                    ar, ai = load(x, k), load(x, k + size)
                    br, bi = times(load(x, k + half), load(x, k + half + size), wr, wi)
                    store(x, k, ar + br)
                    store(x, k + size, ai + bi)
                    store(x, k + half, ar - br)
                    store(x, k + half + size, ai - bi)
                node += 1
        ur, ui, vr, vi = load(across, 0), load(across, LANES), load(across, _ROW), load(across, _ROW + LANES)
        node = (size + at) // LANES
        for k in range(start + at, start + at + block, LANES):
            r, i = times(load(x, k), load(x, k + size), load(table, node * _ROW), load(table, node * _ROW + LANES))
            r, i = times(fma(far, r, swap(r, 4)), fma(far, i, swap(i, 4)), ur, ui)
            r, i = times(fma(middle, r, swap(r, 2)), fma(middle, i, swap(i, 2)), vr, vi)
            store(x, k, fma(near, r, swap(r, 1)))
            store(x, k + size, fma(near, i, swap(i, 1)))
            node += 1


@kernel
def _backward(table: Array, x: Array, start: int, size: int) -> None:
    block, across, scale = min(size, _CACHED), _ACROSS, broadcast(1 / size)
    far, middle, near = _signs(0xF0), _signs(0xCC), _signs(0xAA)
    for end in range(block, size + 1, block):
        ur, ui = scale * load(across, 0), -scale * load(across, LANES)
        vr, vi, node = load(across, _ROW), -load(across, _ROW + LANES), (size + end - block) // LANES
        for k in range(start + end - block, start + end, LANES):
            r, i = load(x, k), load(x, k + size)
            r, i = times(fma(near, r, swap(r, 1)), fma(near, i, swap(i, 1)), vr, vi)
            r, i = times(fma(middle, r, swap(r, 2)), fma(middle, i, swap(i, 2)), ur, ui)
            wr, wi = load(table, node * _ROW), -load(table, node * _ROW + LANES)
            r, i = times(fma(far, r, swap(r, 4)), fma(far, i, swap(i, 4)), wr, wi)
            store(x, k, r)
            store(x, k + size, i)
            node += 1
        half = LANES
        while half < end & -end:  # the largest node that ends here
            at = end - max(block, 2 * half)
            node = (size + at) // (2 * half)
            for first in range(start + at, start + end, 2 * half):
                wr, wi = broadcast(fetch(table, node * _ROW + 4)), -broadcast(fetch(table, node * _ROW + LANES + 4))
                for k in range(first, first + half, LANES):
                    ar, ai, br, bi = load(x, k), load(x, k + size), load(x, k + half), load(x, k + half + size)
                    r, i = times(ar - br, ai - bi, wr, wi)
                    store(x, k, ar + br)
                    store(x, k + size, ai + bi)
                    store(x, k + half, r)
                    store(x, k + half + size, i)
                node += 1
            half *= 2


@kernel
def to_spectrum(x: Array, start: int, size: int) -> None:
    """Transform `x.flat[start : start + 2 size]`."""
    _forward(_TWISTS, x, start, size)


@kernel
def to_samples(x: Array, start: int, size: int) -> None:
    """Undo `to_spectrum`."""
    _backward(_TWISTS, x, start, size)


@kernel
def _each_row(table: Array, rows: Array, forward: bool) -> None:
    mode = flush_subnormals()
    for start in range(0, rows.size, rows.shape[1]):
        if forward:
            _forward(table, rows, start, rows.shape[1] // 2)
        else:
            _backward(table, rows, start, rows.shape[1] // 2)
    restore_subnormals(mode)


def transform(x: Array, forward: bool = True) -> Array:
    """Turn the C-ordered `x` (..., 2 size) into spectra or back, in place and at any size. Returns it."""
    table = twists(max(x.shape[-1] // 2, LARGEST)).view()
    table.flags.writeable = False  # as kernels see a constant, so that the transforms are compiled once
    _each_row(table, x.reshape(-1, x.shape[-1]), forward)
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


@kernel
def add_products(a: Array, b: Array, conjugate: bool, shift: int, out: Array) -> None:
    """`out[i, j] += sum over k of a[i, k + shift] b[j, k]`, for spectra along the last axis. `conjugate` is for b."""
    mode = flush_subnormals()
    terms, width, sign = a.shape[1], a.shape[2], broadcast(-1.0 if conjugate else 1.0)
    size = width // 2
    for i in range(len(a)):
        for j in range(len(b)):
            for k in range(terms - shift):
                x, h, y = (i * terms + k + shift) * width, (j * terms + k) * width, (i * len(b) + j) * width
                for n in range(0, size, LANES):
                    xr, xi = load(a, x + n), load(a, x + size + n)
                    hr, hi = load(b, h + n), sign * load(b, h + size + n)
                    store(out, y + n, fma(xr, hr, fma(-xi, hi, load(out, y + n))))
                    store(out, y + size + n, fma(xr, hi, fma(xi, hr, load(out, y + size + n))))
    restore_subnormals(mode)


def products(a: Array, b: Array, conjugate: bool = False, shift: int = 0) -> Array:
    """What `add_products` adds."""
    out = aligned_zeros(len(a), len(b), a.shape[2])
    add_products(a, b, conjugate, shift, out)
    return out


def size_for(length: int) -> int:
    """The least size at which two signals of this length can be convolved."""
    return max(LANES, 1 << (length - 1).bit_length())


@functools.cache
def bin_ranks(size: int) -> Array:
    """Where each bin stands in the order of frequency. Rank k is at `(k + 1/2) pi / size`, or at its negative."""
    real, imaginary = padded_spectra(np.array([0.0, 1.0]), size).reshape(2, size)
    return (np.abs(np.arctan2(imaginary, real)) * size / np.pi).astype(np.intp)
