"""Normalised lattices, with subnormals flushed. `streamflow.lti.forms.Lattice` defines the structure.

Each filter returns the count of `zero_spoilt`.
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.cascade import busy_lanes, zero_spoilt
from streamflow.kernels.jit import flush_subnormals, fma, kernel, restore_subnormals
from streamflow.kernels.simd import (
    LANES,
    Vector,
    broadcast,
    lane,
    load,
    multiply_add,
    select,
    shift_in,
    shift_out,
    store,
)


@kernel
def _section(table: Array, index: int, forward: Vector, backward: Vector, y: Vector) -> tuple[Vector, Vector, Vector]:
    """The wave that goes on, the wave that goes back, and the output with this section's tap added."""
    at = 3 * LANES * index
    sine, cosine = load(table, at), load(table, at + LANES)
    back = multiply_add(sine, forward, cosine * backward)
    onward = multiply_add(cosine, forward, -(sine * backward))  # the forward wave is the serial path: one operation
    return onward, back, multiply_add(load(table, at + 2 * LANES), back, y)


@kernel
def lattice_skewed(table: Array, end_tap: float, state: Array, signal: Array) -> int:
    """Each channel in turn, in place. Lane l holds a run of sections, and at step i it works on frame i - l.

    The last section of a run takes its backward wave from the first of the next run, one frame earlier, which the same
    step has just made: so a run has at least two. `table` is (run, 3, LANES): sine, cosine and tap. `state` is
    (channels, run + 1, LANES): the wave that each section sent back, then the one that turns round at the far end.
    """
    spoilt, mode = zero_spoilt(signal), flush_subnormals()
    frames, channels = signal.shape
    run = len(table)
    for channel in range(channels):
        base = channel * (run + 1) * LANES
        turned = state[channel, run, 0]
        forward = y = broadcast(0.0)
        for step in range(frames + LANES - 1):
            forward = shift_in(broadcast(signal[min(step, frames - 1), channel]), forward)
            y = shift_in(broadcast(0.0), y)
            busy = busy_lanes(step, frames, 1)
            kept = load(state, base + LANES)
            forward, first, y = _section(table, 0, forward, kept, y)
            first = select(busy, first, load(state, base))
            store(state, base, first)
            for k in range(1, run - 1):
                waiting = load(state, base + (k + 1) * LANES)
                forward, back, y = _section(table, k, forward, waiting, y)
                store(state, base + k * LANES, select(busy, back, kept))
                kept = waiting
            forward, back, y = _section(table, run - 1, forward, shift_out(first, broadcast(turned)), y)
            store(state, base + (run - 1) * LANES, select(busy, back, kept))
            if step >= LANES - 1:
                turned = lane(forward, LANES - 1)
                signal[step - LANES + 1, channel] = fma(end_tap, turned, lane(y, LANES - 1))
        state[channel, run, 0] = turned
    restore_subnormals(mode)
    return spoilt


@kernel
def lattice_abreast(table: Array, end_tap: float, state: Array, signal: Array) -> int:
    """`LANES` channels side by side, in place.

    `table` is (order, 3, LANES) with equal lanes, `state` (channels / LANES, order + 1, LANES) and `signal`
    (frames, channels). Sections are counted from the input, and section k takes its backward wave from place k + 1.
    """
    spoilt, mode = zero_spoilt(signal), flush_subnormals()
    frames, channels = signal.shape
    order = len(table)
    for frame in range(frames):
        for bundle in range(len(state)):
            base = bundle * (order + 1) * LANES
            place = frame * channels + bundle * LANES
            forward, y = load(signal, place), broadcast(0.0)
            for k in range(order):
                forward, back, y = _section(table, k, forward, load(state, base + (k + 1) * LANES), y)
                store(state, base + k * LANES, back)
            store(state, base + order * LANES, forward)
            store(signal, place, multiply_add(broadcast(end_tap), forward, y))
    restore_subnormals(mode)
    return spoilt


@kernel
def lattice_moving(turns: Array, taps: Array, moving: bool, state: Array, signal: Array, out: Array) -> int:
    """Any number of inputs and outputs, with coefficients that take a step before each frame if `moving`.

    `turns` is (order + inputs - 1, inputs, 4): sine and cosine of each angle, then of its step. `taps` is
    (2, outputs, order + inputs): the taps, then their steps. `state` is (copies, order + inputs), `signal`
    (frames, copies * inputs) and `out` (frames, copies * outputs).
    """
    spoilt, mode = zero_spoilt(signal), flush_subnormals()
    inputs, outputs, size = turns.shape[1], taps.shape[1], taps.shape[2]
    for frame in range(len(signal)):
        if moving:
            for row in range(size - 1):
                for k in range(inputs):
                    sine, cosine = turns[row, k, 0], turns[row, k, 1]
                    turns[row, k, 0] = sine * turns[row, k, 3] + cosine * turns[row, k, 2]
                    turns[row, k, 1] = cosine * turns[row, k, 3] - sine * turns[row, k, 2]
            for output in range(outputs):
                for k in range(size):
                    taps[0, output, k] += taps[1, output, k]
        for copy in range(len(state)):
            for k in range(inputs):
                state[copy, size - inputs + k] = signal[frame, copy * inputs + k]
            for row in range(size - 2, -1, -1):
                start = row + 1 - inputs
                carried = state[copy, np.uintp(max(start, 0))]
                for k in range(max(-start, 0), inputs):
                    sine, cosine = turns[np.uintp(row), np.uintp(k), 0], turns[np.uintp(row), np.uintp(k), 1]
                    other = state[copy, np.uintp(start + k + 1)]
                    state[copy, np.uintp(start + k)] = fma(cosine, other, -sine * carried)
                    carried = fma(sine, other, cosine * carried)
                state[copy, np.uintp(row + 1)] = carried
            for output in range(outputs):
                y = 0.0
                for k in range(size):
                    y = fma(taps[0, output, k], state[copy, k], y)
                out[frame, copy * outputs + output] = y
    restore_subnormals(mode)
    return spoilt


@kernel
def chase_to_hessenberg(matrix: Array, taps: Array, inputs: int) -> None:
    """Rotate neighbouring states until `matrix` has only `inputs` subdiagonals, the outermost not negative.

    `matrix` is (order + inputs) square, states first; `taps` is (outputs, order + inputs) and follows the states.
    """
    size = len(matrix)
    for row in range(size - 1, inputs - 1, -1):
        edge = row - inputs
        for j in range(edge):
            a, b = matrix[row, j], matrix[row, j + 1]
            if a == 0:
                continue
            length = np.hypot(abs(a), abs(b))
            a, b = a / length, b / length
            for target, count in ((matrix, row + 1), (taps, len(taps))):
                for i in range(count):
                    left, right = target[i, j], target[i, j + 1]
                    target[i, j], target[i, j + 1] = b * left - a * right, np.conj(a) * left + np.conj(b) * right
            for i in range(size):
                upper, lower = matrix[j, i], matrix[j + 1, i]
                matrix[j, i], matrix[j + 1, i] = np.conj(b) * upper - np.conj(a) * lower, a * upper + b * lower
            matrix[row, j] = 0
        if matrix[row, edge] != 0:
            phase = matrix[row, edge] / abs(matrix[row, edge])
            for i in range(size):
                matrix[i, edge] *= np.conj(phase)
                matrix[edge, i] *= phase
            for i in range(len(taps)):
                taps[i, edge] *= np.conj(phase)
