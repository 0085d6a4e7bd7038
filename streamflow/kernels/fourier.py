"""A Fourier transform for convolving inside kernels: real, in place, and with its bins in no natural order.

Take `2 size` samples as a polynomial in x. Its `size` bins are its values at the roots of `x^size = i`, which are half
of the odd multiples of `pi / (2 size)` in frequency; the other half are their conjugates. A product of two spectra is
then a convolution whose wrapped part is negated, which overlap-save throws away anyhow. Modulo `x^size - i` the first
half of the samples is the real part and the second half the imaginary part, and a spectrum is stored in the same way.
Each pass splits `x^2n - w^2` into `x^n - w` and `x^n + w`, until one vector is left to transform across its lanes.
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.simd import LANES, Vector, aligned_zeros, broadcast, fetch, load, select, store, swap
from streamflow.kernels.simd import multiply_add as fma

LARGEST = 4096
"""Sizes are the powers of two from `LANES` to this."""


def _twists() -> Array:
    """(nodes, 2, LANES). Node n is `x^m - r^8` for any m, with children 2n and 2n + 1, and holds the powers of r.

    Rows 0 and -1 hold the fixed factors between the three steps across the lanes.
    """
    angles = np.full(2 * LARGEST // LANES + 1, np.pi / 2)
    for node in range(2, len(angles)):
        angles[node] = angles[node // 2] / 2 + np.pi * (node % 2)
    phases = np.outer(angles, np.arange(LANES) / LANES)
    phases[0], phases[-1] = np.pi / 4 * np.array([[0, 0, 0, 0, 0, 1, 2, 3], [0, 0, 0, 2, 0, 0, 0, 2]])
    return np.stack([np.cos(phases), np.sin(phases)], axis=1)


_TWISTS = _twists()
_ROW, _LAST = 2 * LANES, _TWISTS.size - 2 * LANES


@kernel
def times(ar: Vector, ai: Vector, br: Vector, bi: Vector) -> tuple[Vector, Vector]:
    """A complex product."""
    return fma(ar, br, -(ai * bi)), fma(ar, bi, ai * br)


@kernel
def _signs(mask: int) -> Vector:
    return select(mask, broadcast(-1.0), broadcast(1.0))


@kernel
def to_spectrum(x: Array, start: int, size: int) -> None:
    """Transform `x.flat[start : start + 2 size]`."""
    table, node, half = _TWISTS, 1, size // 2
    while half >= LANES:
        for first in range(start, start + size, 2 * half):
            wr, wi = broadcast(fetch(table, node * _ROW + 4)), broadcast(fetch(table, node * _ROW + LANES + 4))
            for k in range(first, first + half, LANES):
                ar, ai = load(x, k), load(x, k + size)
                br, bi = times(load(x, k + half), load(x, k + half + size), wr, wi)
                store(x, k, ar + br)
                store(x, k + size, ai + bi)
                store(x, k + half, ar - br)
                store(x, k + half + size, ai - bi)
            node += 1
        half //= 2
    far, middle, near = _signs(0xF0), _signs(0xCC), _signs(0xAA)
    ur, ui, vr, vi = load(table, 0), load(table, LANES), load(table, _LAST), load(table, _LAST + LANES)
    for k in range(start, start + size, LANES):
        r, i = times(load(x, k), load(x, k + size), load(table, node * _ROW), load(table, node * _ROW + LANES))
        r, i = times(fma(far, r, swap(r, 4)), fma(far, i, swap(i, 4)), ur, ui)
        r, i = times(fma(middle, r, swap(r, 2)), fma(middle, i, swap(i, 2)), vr, vi)
        store(x, k, fma(near, r, swap(r, 1)))
        store(x, k + size, fma(near, i, swap(i, 1)))
        node += 1


@kernel
def to_samples(x: Array, start: int, size: int) -> None:
    """Undo `to_spectrum`, step by step."""
    table, node, scale = _TWISTS, size // LANES, broadcast(1 / size)
    far, middle, near = _signs(0xF0), _signs(0xCC), _signs(0xAA)
    ur, ui = scale * load(table, 0), -scale * load(table, LANES)
    vr, vi = load(table, _LAST), -load(table, _LAST + LANES)
    for k in range(start, start + size, LANES):
        r, i = load(x, k), load(x, k + size)
        r, i = times(fma(near, r, swap(r, 1)), fma(near, i, swap(i, 1)), vr, vi)
        r, i = times(fma(middle, r, swap(r, 2)), fma(middle, i, swap(i, 2)), ur, ui)
        wr, wi = load(table, node * _ROW), -load(table, node * _ROW + LANES)
        r, i = times(fma(far, r, swap(r, 4)), fma(far, i, swap(i, 4)), wr, wi)
        store(x, k, r)
        store(x, k + size, i)
        node += 1
    half = LANES
    while half < size:
        node = size // (2 * half)
        for first in range(start, start + size, 2 * half):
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


def spectra_of(pieces: Array, size: int) -> Array:
    """Signals (rows, pieces, time), each padded to `2 size`, as their spectra end to end: (rows, pieces * 2 size)."""
    rows, count, length = pieces.shape
    out = aligned_zeros(rows, count * 2 * size)
    out.reshape(rows, count, 2 * size)[:, :, :length] = pieces
    for start in range(0, out.size, 2 * size):
        to_spectrum(out, start, size)
    return out


def samples_of(spectra: Array, size: int) -> Array:
    """The inverse of `spectra_of`: (rows, pieces, 2 size)."""
    out = spectra.copy()
    for start in range(0, out.size, 2 * size):
        to_samples(out, start, size)
    return out.reshape(len(out), -1, 2 * size)
