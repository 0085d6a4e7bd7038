"""From unitary stages to plane rotations: the Schur form, the factorization, and the running cascade."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.varying.small import (
    UNDERFLOW,
    ZERO,
    copy,
    copy_adjoint,
    keep,
    multiply,
    recursion,
    rotate,
    set_identity,
    square,
    triangularize,
)
from streamflow.kernels.varying.views import Packed, block


@recursion
def schur_sweep(a: Packed, backward: bool, bases: Packed, triangles: Packed, work: Array) -> None:
    """The QR iteration A Q = Q' R. `bases` receives Q* for the state that enters each step, and `triangles` R."""
    steps = len(a[1])
    bases_end = triangles_end = ZERO
    for i in range(steps):
        k = steps - 1 - i if backward else i
        leaving, n = block(a, k).shape
        basis, q, matrix = work[0, :n, :n], work[1, :n, :n], work[2, :leaving, : n + leaving]
        bases_end = keep(basis, bases, k, bases_end)
        copy_adjoint(basis, q)
        multiply(block(a, k), q, matrix[:, :n])
        set_identity(matrix[:, n:])
        triangularize(matrix, n, work[3, 0])
        triangles_end = keep(matrix[:, :n], triangles, k, triangles_end)
        copy(matrix[:, n:], work[0, 0:, 0:])


@recursion
def factor_stages(
    stages: Packed, orders: Array, starts: Array, pairs: Array, cosines: Array, sines: Array, work: Array
) -> None:
    """Rotate each unitary [A B; C D], with A upper triangular, to the identity; record the rotations last to first.

    A column of A needs rotations with the outputs only. A column with nothing to rotate gets a phase, as (j, j).
    """
    for k in range(len(starts) - 1):
        size, place = len(block(stages, k)), starts[k + 1]
        matrix = work[0, :size, :size]
        copy(block(stages, k), matrix)
        for j in range(size):
            first = orders[k + 1] if j < min(orders[k], orders[k + 1]) else j + 1
            if first == size:
                place -= 1
                pairs[place, 0], pairs[place, 1], cosines[place] = j, j, matrix[j, j] / abs(matrix[j, j])
            for i in range(first, size):
                place -= 1
                pairs[place, 0], pairs[place, 1], cosines[place] = j, i, 1.0
                energy = square(matrix[j, j]) + square(matrix[i, j])
                if energy > UNDERFLOW:
                    cosines[place], sines[place] = matrix[j, j] / math.sqrt(energy), matrix[i, j] / math.sqrt(energy)
                    rotate(matrix, j, i, cosines[place], sines[place])


@recursion
def run_cascade(
    pairs: Array,
    cosines: Array,
    sines: Array,
    counts: Array,
    orders: Array,
    inputs: Array,
    outputs: Array,
    signal: Array,
    out: Array,
    wires: Array,
) -> None:
    """`wires` holds the state, then the inputs, then zeros; the rotations leave the next state, then the outputs."""
    place = read = written = 0
    for k in range(len(counts)):
        for i in range(orders[k], len(wires)):
            wires[i] = 0.0
        for i in range(inputs[k]):
            wires[orders[k] + i] = signal[read + i]
        for r in range(place, place + counts[k]):
            upper, lower = wires[pairs[r, 0]], wires[pairs[r, 1]]
            wires[pairs[r, 1]] = sines[r] * upper + np.conj(cosines[r]) * lower
            wires[pairs[r, 0]] = cosines[r] * upper - np.conj(sines[r]) * lower
        for i in range(outputs[k]):
            out[written + i] = wires[orders[k + 1] + i]
        place, read, written = place + counts[k], read + inputs[k], written + outputs[k]
