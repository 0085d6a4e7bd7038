"""The recursions with an indefinite metric: the J-lossless factorization, and the complement of a contraction."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.varying.small import (
    ZERO,
    clear,
    copy,
    copy_adjoint,
    keep,
    multiply,
    orthogonalize_rows,
    recursion,
    routine,
    row_energy,
    set_identity,
    triangularize,
)
from streamflow.kernels.varying.views import Packed, block

_ORTHOGONAL = 1e-16  # an inner product of rows no longer than 1
_CONTRACTIVE = 1e-14  # the least pivot of I - G* G that is not rounding


@routine
def _hyperbolic_pairs(pairs: Array, negative: int, width: int, scattering: Array) -> int:
    """Fill in the hyperbolic rotation of each pair of a CS decomposition, and scale its part of X.

    Row i of `pairs` is [s v*, c u*, g*], with `negative` entries in v and `width` in v and u together, largest s
    first. Returns the number of rows with s > c.
    """
    count = ZERO
    for i in range(len(pairs)):
        count += row_energy(pairs, i, negative) > 0.5
    clear(scattering)
    for i in range(len(pairs)):
        s2 = row_energy(pairs, i, negative)
        gap, larger = math.sqrt(abs(2.0 * s2 - 1.0)), max(s2, 1.0 - s2)
        for row in range(width - negative):
            u = np.conj(pairs[i, negative + row]) / larger
            for j in range(negative):
                scattering[count + row, j] -= u * pairs[i, j]
            if i >= count:
                scattering[count + row, negative + i - count] = gap * u
        if i < count:
            for j in range(negative):
                scattering[i, j] = gap / larger * pairs[i, j]
        for j in range(width, pairs.shape[1]):
            pairs[i, j] *= gap
    return count


@recursion
def j_lossless_sweep(
    a: Packed, b: Packed, spare: Packed, backward: bool, factors: Packed, stages: Packed, orders: Array, work: Array
) -> None:
    """[A X-, B, A X+, spare] Theta = [X-', X+', 0], with Theta J-unitary for the signs (-, -, +, +).

    `factors` receives [X-, X+]* and `orders` the columns of X-, for the state that enters each step. `stages` receives
    Theta in scattering form, where no entry exceeds 1: the map from (x-, u, x+') to (x-', x+, w). Theta comes from a
    CS decomposition, so x+' has no share in x-'.
    """
    steps = len(orders)
    order = factors_end = stages_end = ZERO
    for i in range(steps):
        k = steps - 1 - i if backward else i
        (leaving, n), m, q = block(a, k).shape, block(b, k).shape[1], block(spare, k).shape[1]
        x, transition = work[0, :n, :n], work[1, :n, :leaving]
        factors_end, orders[k] = keep(x, factors, k, factors_end), order
        negative, width = order + m, n + m + q
        matrix = work[2, :width, : leaving + width]
        copy_adjoint(block(a, k), transition)
        multiply(x[:order, 0:], transition, matrix[:order, :leaving])
        copy_adjoint(block(b, k), matrix[order:, 0:])
        multiply(x[order:, 0:], transition, matrix[negative : n + m, :leaving])
        copy_adjoint(block(spare, k), matrix[n + m :, 0:])
        set_identity(matrix[:, leaving:])
        triangularize(matrix, leaving, work[3, 0])

        pairs = work[1, :leaving, : width + leaving]
        copy(matrix[:leaving, leaving:], pairs)
        copy(matrix[:leaving, :leaving], pairs[:, width:])
        orthogonalize_rows(pairs, negative, _ORTHOGONAL)
        order = _hyperbolic_pairs(pairs, negative, width, work[2, : leaving + width, : leaving + width])
        stages_end = keep(work[2, : order + width - negative, : negative + leaving - order], stages, k, stages_end)
        copy(pairs[:, width:], work[0, 0:, 0:])


@recursion
def complement_sweep(a: Packed, b: Packed, c: Packed, d: Packed, complement: Packed, work: Array) -> int:
    """The further outputs [D2 C2] that make a causal system an isometry, by the square root of its Riccati equation.

    Returns the last step from which the system is not strictly contractive, or -1.
    """
    rank = ZERO
    for k in range(len(complement[1]) - 1, -1, -1):
        (leaving, n), (p, m) = block(a, k).shape, block(d, k).shape
        stage, height = work[1, :leaving, : m + n], p + rank
        copy(block(b, k), stage)
        copy(block(a, k), stage[:, m:])
        known, added = work[2, :height, : m + n], work[2, height : height + m, : m + n]
        copy(block(d, k), known)
        copy(block(c, k), known[:, m:])
        multiply(work[0, :rank, :leaving], stage, known[p:, 0:])
        for i in range(m):  # a row of the Cholesky factor: column i gets length 1, and is orthogonal to the later ones
            for j in range(m + n):
                total = 1.0 if i == j else 0.0
                for row in range(height + i):
                    total -= np.conj(work[2, row, i]) * work[2, row, j]
                added[i, j] = total if j >= i else 0.0
            pivot = added[i, i].real
            if not pivot > _CONTRACTIVE:
                return k
            for j in range(i, m + n):
                added[i, j] /= math.sqrt(pivot)
        copy(added, block(complement, k))
        states = work[2, : height + m, m : m + n]
        triangularize(states, n, work[3, 0])
        rank = min(n, height + m)
        copy(states[:rank, 0:], work[0, 0:, 0:])
    return -1
