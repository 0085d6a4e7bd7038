"""From unitary stages to plane rotations: the Schur form, the factorization, and the running cascade."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.varying.small import (
    UNDERFLOW,
    copy,
    copy_adjoint,
    multiply,
    recursion,
    rotate,
    set_identity,
    square,
    triangularize,
)
from streamflow.kernels.varying.views import Packed, block


@recursion
def schur_sweep(a: Packed, b: Packed, c: Packed, backward: bool, upper: Packed, lower: Packed, work: Array) -> None:
    """The QR iteration A Q = Q' R. `upper` receives [R, Q'* B] and `lower` C Q; work[0] holds Q*, before and after."""
    steps = len(a[1])
    for i in range(steps):
        k = steps - 1 - i if backward else i
        (leaving, n), m = block(a, k).shape, block(b, k).shape[1]
        q, matrix = work[1, :n, :n], work[2, :leaving, : n + m + leaving]
        copy_adjoint(work[0, :n, :n], q)
        multiply(block(c, k), q, block(lower, k))
        multiply(block(a, k), q, matrix[:, :n])
        copy(block(b, k), matrix[:, n:])
        set_identity(matrix[:, n + m :])
        triangularize(matrix, n, work[3, 0])
        copy(matrix[:, : n + m], block(upper, k))
        copy(matrix[:, n + m :], work[0, 0:, 0:])


@recursion
def factor_stages(adjoints: Packed, orders: Array, pairs: Array, cosines: Array, sines: Array, work: Array) -> None:
    """Record the rotations that take each unitary [A* C*; B* D*], with A* upper triangular, to the identity.

    Their product is the stage. A column of A* needs rotations with the inputs only. A column with nothing to rotate
    gets a phase, as the pair (j, j).
    """
    place = 0
    for k in range(len(orders) - 1):
        size = len(block(adjoints, k))
        matrix = work[0, :size, :size]
        copy(block(adjoints, k), matrix)
        for j in range(size):
            first = orders[k] if j < min(orders[k], orders[k + 1]) else j + 1
            if first == size:
                pairs[place, 0], pairs[place, 1], cosines[place] = j, j, np.conj(matrix[j, j]) / abs(matrix[j, j])
                place += 1
            for i in range(first, size):
                pairs[place, 0], pairs[place, 1], cosines[place] = j, i, 1.0
                energy = square(matrix[j, j]) + square(matrix[i, j])
                if energy > UNDERFLOW:
                    cosine, sine = matrix[j, j] / math.sqrt(energy), matrix[i, j] / math.sqrt(energy)
                    rotate(matrix, j, i, cosine, sine)
                    cosines[place], sines[place] = np.conj(cosine), -sine
                place += 1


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
