"""The two halves of a partitioned convolution: the first taps directly, and the rest as products of spectra."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import flush_subnormals, kernel, restore_subnormals
from streamflow.kernels.simd import LANES, broadcast, load, multiply_add, store

SLACK = 4 * LANES
"""Rows of `past` and `sums` run this far beyond their last frame, because whole vectors are read and written."""


@kernel
def convolve_head(
    block: Array, past: Array, at: int, routes: Array, head: Array, tail: Array, phase: int, sums: Array, out: Array
) -> None:
    """Append `block` (frames, inputs) to `past` (inputs, time) at index `at`, and write the filter's output.

    Route r takes input `routes[r, 1]` to output `routes[r, 0]` through `head[r]`. `tail[o, phase:]` is what the later
    taps add. Each frame sums its taps in the same order, wherever the block was cut.
    """
    mode = flush_subnormals()
    frames = len(block)
    for i in range(block.shape[1]):
        for t in range(frames):
            past[i, at + t] = block[t, i]
    for o in range(out.shape[1]):
        for t in range(frames):
            sums[o, t] = tail[o, phase + t]
    for r in range(len(routes)):
        for t in range(0, frames, SLACK):
            target, source = routes[r, 0] * sums.shape[1] + t, routes[r, 1] * past.shape[1] + at + t
            a, b = load(sums, target), load(sums, target + LANES)
            c, d = load(sums, target + 2 * LANES), load(sums, target + 3 * LANES)
            for k in range(head.shape[1]):
                tap = broadcast(head[r, k])
                a = multiply_add(tap, load(past, source - k), a)
                b = multiply_add(tap, load(past, source - k + LANES), b)
                c = multiply_add(tap, load(past, source - k + 2 * LANES), c)
                d = multiply_add(tap, load(past, source - k + 3 * LANES), d)
            store(sums, target, a)
            store(sums, target + LANES, b)
            store(sums, target + 2 * LANES, c)
            store(sums, target + 3 * LANES, d)
    for o in range(out.shape[1]):
        for t in range(frames):
            out[t, o] = sums[o, t]
    restore_subnormals(mode)


def split_spectra(spectra: Array) -> Array:
    """Complex (..., bins) as real (..., 2, bins rounded up to whole vectors): the layout that the kernels read."""
    bins = spectra.shape[-1]
    out = np.zeros((*spectra.shape[:-1], 2, -(-bins // LANES) * LANES))
    out[..., 0, :bins], out[..., 1, :bins] = spectra.real, spectra.imag
    return out


@kernel
def keep_spectrum(spectrum: Array, ring: Array, slot: int) -> None:
    """Put complex `spectrum` (inputs, bins) in `ring` (inputs, slots, 2, width)."""
    for i in range(len(spectrum)):
        for k in range(spectrum.shape[1]):
            ring[i, slot, 0, k], ring[i, slot, 1, k] = spectrum[i, k].real, spectrum[i, k].imag


@kernel
def sum_partitions(ring: Array, newest: int, routes: Array, bank: Array, first: int, work: Array, out: Array) -> None:
    """`out[o] = sum of bank[r, first + q] * ring[i, newest - q]` over q and the routes r from any i to o.

    `ring` and `bank` hold split spectra, `work` is one such spectrum, and `out` (outputs, bins) is complex.
    """
    mode = flush_subnormals()
    slots, width = ring.shape[1], ring.shape[3]
    for o in range(len(out)):
        work[:] = 0.0
        for r in range(len(routes)):
            if routes[r, 0] != o:
                continue
            for q in range(bank.shape[1] - first):
                x = (routes[r, 1] * slots + (newest - q + slots) % slots) * 2 * width
                h = (r * bank.shape[1] + first + q) * 2 * width
                for k in range(0, width, LANES):
                    xr, xi = load(ring, x + k), load(ring, x + width + k)
                    hr, hi = load(bank, h + k), load(bank, h + width + k)
                    store(work, k, multiply_add(xr, hr, load(work, k)) - xi * hi)
                    store(work, width + k, multiply_add(xr, hi, multiply_add(xi, hr, load(work, width + k))))
        for k in range(out.shape[1]):
            out[o, k] = complex(work[0, k], work[1, k])
    restore_subnormals(mode)
