"""A long periodic curve held as a few straight pieces, which need not meet, so that a step stays sharp.

A curve has one value for each slot of the period. Its pieces are the rows of an array (pieces, 3): the first slot, the
value there, and the slope for each slot. They are in order, and unused rows start at infinity. NaN stands for unknown.
The pieces are found by bottom-up merging (Keogh, Chu, Hart and Pazzani, "An online algorithm for segmenting time
series").
"""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.nested_fits import step

START, VALUE, SLOPE = range(3)
_LENGTH, _MEAN, _RISE = range(3)
_BRIDGED_SLOTS = 8  # so few unknown slots are not worth a piece of their own
_LAST_RESORT = 1e300


@step
def _value_at(pieces: Array, slot: int) -> float:
    low, high = 0, len(pieces)
    while high - low > 1:
        middle = (low + high) // 2
        if pieces[middle, START] <= slot:
            low = middle
        else:
            high = middle
    return float(pieces[low, VALUE]) + float(pieces[low, SLOPE]) * (slot - float(pieces[low, START]))


@kernel
def read_curves(curves: Array, period: float, positions: Array, out: Array) -> None:
    """Fill `out` (rows, curves) with the values of `curves` (curves, pieces, 3) at these positions, in rows."""
    slots = int(period)
    for t in range(len(positions)):
        place = (positions[t] % period) * slots / period
        for c in range(len(curves)):
            out[t, c] = math.nan
            if math.isfinite(place):
                slot = int(place)
                out[t, c] = _value_at(curves[c], slot % slots)
                if place > slot:
                    out[t, c] += (place - slot) * (_value_at(curves[c], (slot + 1) % slots) - out[t, c])


@kernel
def expand_curves(curves: Array, out: Array) -> None:
    """Fill `out` (curves, slots) with every value."""
    for c in range(len(curves)):
        pieces, k = curves[c], 0
        for slot in range(out.shape[1]):
            if k + 1 < len(pieces) and pieces[k + 1, START] <= slot:
                k += 1
            out[c, slot] = float(pieces[k, VALUE]) + float(pieces[k, SLOPE]) * (slot - float(pieces[k, START]))


@step
def _merged(a: Array, b: Array) -> tuple[float, float, float]:
    """The mean and the slope of the line nearest to two neighbouring pieces, and the sum of squares that it misses."""
    length = a[_LENGTH] + b[_LENGTH]
    if math.isnan(a[_MEAN]) and math.isnan(b[_MEAN]):
        return math.nan, 0.0, -1.0
    if math.isnan(a[_MEAN]) or math.isnan(b[_MEAN]):
        known, unknown = (b, a) if math.isnan(a[_MEAN]) else (a, b)
        cost = 0.0 if unknown[_LENGTH] <= _BRIDGED_SLOTS else _LAST_RESORT
        return known[_MEAN], known[_RISE] * known[_LENGTH] / length, cost
    # Sums of squares and products about the means, of the slot (x) and the value (y).
    xx_a, xx_b, xx = (a[_LENGTH] ** 3 - a[_LENGTH]) / 12, (b[_LENGTH] ** 3 - b[_LENGTH]) / 12, (length**3 - length) / 12
    between, jump = a[_LENGTH] * b[_LENGTH] / length, b[_MEAN] - a[_MEAN]
    xy = a[_RISE] * xx_a + b[_RISE] * xx_b + between * jump * length / 2
    yy = a[_RISE] ** 2 * xx_a + b[_RISE] ** 2 * xx_b + between * jump**2
    return a[_MEAN] + jump * b[_LENGTH] / length, xy / xx, max(yy - xy * xy / xx, 0.0)


@kernel
def rewrite_curves(curves: Array, values: Array, changed: Array) -> None:
    """Make `curves` hold `values` (curves, slots), which differ from them only in the slots that `changed` marks."""
    slots, most = values.shape[1], curves.shape[1]
    for c in range(len(curves)):
        pieces = curves[c]
        lines, following, preceding = np.zeros((slots, 3)), np.zeros(slots, np.int64), np.zeros(slots, np.int64)
        count = first = k = 0
        for end in range(1, slots + 1):
            at_old_start = k + 1 < most and pieces[k + 1, START] == end
            k += at_old_start
            if end == slots or at_old_start or changed[end] or changed[end - 1]:
                head, tail = values[c, first], values[c, end - 1]
                lines[count, _LENGTH], lines[count, _MEAN] = end - first, (head + tail) / 2
                lines[count, _RISE] = (tail - head) / max(end - first - 1, 1)
                following[count], preceding[count] = count + 1, count - 1
                count, first = count + 1, end

        costs = np.full(count, math.inf)  # of merging each piece with the one that follows it
        for k in range(count - 1):
            costs[k] = _merged(lines[k], lines[k + 1])[2]
        for _ in range(count - most):
            k, least = 0, math.inf
            for j in range(count):
                if costs[j] < least:
                    k, least = j, costs[j]
            gone = following[k]
            lines[k, _MEAN], lines[k, _RISE], _ = _merged(lines[k], lines[gone])
            lines[k, _LENGTH] += lines[gone, _LENGTH]
            following[k], costs[gone], costs[k] = following[gone], math.inf, math.inf
            if following[k] < count:
                preceding[following[k]] = k
                costs[k] = _merged(lines[k], lines[following[k]])[2]
            if k:
                costs[preceding[k]] = _merged(lines[preceding[k]], lines[k])[2]

        k, start = 0, 0.0
        for j in range(most):
            pieces[j, START] = math.inf
            if k < count:
                length, mean, rise = lines[k, _LENGTH], lines[k, _MEAN], lines[k, _RISE]
                pieces[j, START], pieces[j, VALUE], pieces[j, SLOPE] = start, mean - rise * (length - 1) / 2, rise
                k, start = following[k], start + length
