"""Cascades of small sections, filtered in place with subnormals flushed.

A cascade is serial within a sample, so the kernels skew it: at step i, section k works on frame i - k. Sections that
have no frame yet, or none left, keep their state, so a block ends with nothing in flight and no delay is added.
A section's arithmetic never depends on its lane or step, so results are the same to the bit wherever blocks are cut.
Each filter returns the count of `zero_spoilt`.
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import flush_subnormals, kernel, restore_subnormals
from streamflow.kernels.simd import LANES, Vector, broadcast, lane, load, multiply_add, select, shift_in, store

DEPTH = 4
"""Vectors in flight at once: enough independent work to hide the latency of a multiply-add."""
GROUP = DEPTH * LANES

Biquad = tuple[Vector, Vector, Vector, Vector, Vector]  # b0, b1, b2, a1, a2
Memory = tuple[Vector, Vector]


@kernel
def zero_spoilt(signal: Array) -> int:
    """Zero and count the samples that are not finite or are absurdly large: one would stay in the state for ever."""
    samples, count = signal.reshape(-1), 0
    for k in range(len(samples)):
        count += not abs(samples[k]) < 1e100
    if count:
        for k in range(len(samples)):
            if not abs(samples[k]) < 1e100:
                samples[k] = 0.0
    return count


@kernel
def busy_lanes(step: int, frames: int, spacing: int) -> int:
    """The mask of the lanes l for which `step - spacing * l` is one of the frames."""
    started = min(max(step + spacing, 0) // spacing, LANES)
    finished = min(max(step + spacing - frames, 0) // spacing, LANES)
    return (1 << started) - (1 << finished)


@kernel
def _biquad(c: Biquad, memory: Memory, x: Vector) -> tuple[Vector, Memory]:
    """One sample in transposed direct form II."""
    y = multiply_add(c[0], x, memory[0])
    return y, (multiply_add(-c[3], y, multiply_add(c[1], x, memory[1])), multiply_add(-c[4], y, c[2] * x))


@kernel
def _load_biquad(table: Array, index: int) -> Biquad:
    at = 5 * LANES * index
    return (
        load(table, at),
        load(table, at + LANES),
        load(table, at + 2 * LANES),
        load(table, at + 3 * LANES),
        load(table, at + 4 * LANES),
    )


@kernel
def _load_memory(state: Array, index: int) -> Memory:
    return load(state, 2 * LANES * index), load(state, 2 * LANES * index + LANES)


@kernel
def _store_memory(state: Array, index: int, memory: Memory) -> None:
    store(state, 2 * LANES * index, memory[0])
    store(state, 2 * LANES * index + LANES, memory[1])


@kernel
def _advance(mask: int, new: Memory, old: Memory) -> Memory:
    return select(mask, new[0], old[0]), select(mask, new[1], old[1])


@kernel
def biquads_skewed(table: Array, state: Array, signal: Array) -> int:
    """Each channel in turn, through `GROUP` sections at a time.

    `table` is (vectors, 5, LANES), `state` (channels, vectors, 2, LANES) and `signal` (frames, channels). Within a
    group, lane l of vector v holds section `DEPTH * l + v`, so only one vector a step has to change lanes.
    """
    spoilt, mode = zero_spoilt(signal), flush_subnormals()
    frames, channels = signal.shape
    for channel in range(channels):
        for first in range(0, len(table), DEPTH):
            at = channel * len(table) + first
            c0, c1 = _load_biquad(table, first), _load_biquad(table, first + 1)
            c2, c3 = _load_biquad(table, first + 2), _load_biquad(table, first + 3)
            m0, m1 = _load_memory(state, at), _load_memory(state, at + 1)
            m2, m3 = _load_memory(state, at + 2), _load_memory(state, at + 3)
            y0 = y1 = y2 = y3 = broadcast(0.0)
            for step in range(frames + GROUP - 1):
                entering = shift_in(broadcast(signal[min(step, frames - 1), channel]), y3)
                y3, n3 = _biquad(c3, m3, y2)
                y2, n2 = _biquad(c2, m2, y1)
                y1, n1 = _biquad(c1, m1, y0)
                y0, n0 = _biquad(c0, m0, entering)
                if GROUP - 1 <= step < frames:
                    m0, m1, m2, m3 = n0, n1, n2, n3
                else:
                    m0 = _advance(busy_lanes(step, frames, DEPTH), n0, m0)
                    m1 = _advance(busy_lanes(step - 1, frames, DEPTH), n1, m1)
                    m2 = _advance(busy_lanes(step - 2, frames, DEPTH), n2, m2)
                    m3 = _advance(busy_lanes(step - 3, frames, DEPTH), n3, m3)
                if step >= GROUP - 1:
                    signal[step - GROUP + 1, channel] = lane(y3, LANES - 1)
            _store_memory(state, at, m0)
            _store_memory(state, at + 1, m1)
            _store_memory(state, at + 2, m2)
            _store_memory(state, at + 3, m3)
    restore_subnormals(mode)
    return spoilt


@kernel
def biquads_abreast(table: Array, state: Array, signal: Array) -> int:
    """`LANES` channels side by side, through `DEPTH` sections at a time.

    `table` is (sections, 5, LANES) with equal lanes, `state` (channels / LANES, sections, 2, LANES) and `signal`
    (frames, channels).
    """
    spoilt, mode = zero_spoilt(signal), flush_subnormals()
    frames, channels = signal.shape
    for start in range(0, frames, 256):  # a stretch that stays in the first-level cache for all the passes
        for bundle in range(len(state)):
            for first in range(0, len(table), DEPTH):
                at = bundle * len(table) + first
                c0, c1 = _load_biquad(table, first), _load_biquad(table, first + 1)
                c2, c3 = _load_biquad(table, first + 2), _load_biquad(table, first + 3)
                m0, m1 = _load_memory(state, at), _load_memory(state, at + 1)
                m2, m3 = _load_memory(state, at + 2), _load_memory(state, at + 3)
                for frame in range(start, min(start + 256, frames)):
                    place = frame * channels + bundle * LANES
                    y, m0 = _biquad(c0, m0, load(signal, place))
                    y, m1 = _biquad(c1, m1, y)
                    y, m2 = _biquad(c2, m2, y)
                    y, m3 = _biquad(c3, m3, y)
                    store(signal, place, y)
                _store_memory(state, at, m0)
                _store_memory(state, at + 1, m1)
                _store_memory(state, at + 2, m2)
                _store_memory(state, at + 3, m3)
    restore_subnormals(mode)
    return spoilt


@kernel
def matrices_skewed(table: Array, state: Array, signal: Array) -> int:
    """Sections `[x'; out] = M [x; in]` on all the channels at once, `LANES` sections at a time.

    `table` is (groups, size, size, LANES), `state` (groups, degree, LANES) and `signal` (frames, size - degree).
    """
    spoilt, mode = zero_spoilt(signal), flush_subnormals()
    frames, width = signal.shape
    degree = state.shape[1]
    size = degree + width
    given, made = np.zeros((size, LANES)), np.zeros((size, LANES))
    for group in range(len(table)):
        for step in range(frames + LANES - 1):
            for k in range(degree):
                store(given, k * LANES, load(state, (group * degree + k) * LANES))
            for k in range(width):
                at = (degree + k) * LANES
                store(given, at, shift_in(broadcast(signal[min(step, frames - 1), k]), load(made, at)))
            for row in range(size):
                at = (group * size + row) * size
                value = broadcast(0.0)
                for k in range(size):
                    value = multiply_add(load(table, (at + k) * LANES), load(given, k * LANES), value)
                store(made, row * LANES, value)
            busy = busy_lanes(step, frames, 1)
            for k in range(degree):
                store(state, (group * degree + k) * LANES, select(busy, load(made, k * LANES), load(given, k * LANES)))
            if step >= LANES - 1:
                for k in range(width):
                    signal[step - LANES + 1, k] = made[degree + k, LANES - 1]
    restore_subnormals(mode)
    return spoilt
