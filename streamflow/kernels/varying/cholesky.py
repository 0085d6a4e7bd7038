"""The Riccati recursion that factors a Hermitian positive definite system."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.varying.small import clear, copy, copy_adjoint, multiply, multiply_add, recursion
from streamflow.kernels.varying.views import Packed, block


@recursion
def cholesky_sweep(a: Packed, b: Packed, c: Packed, d: Packed, gains: Packed, work: Array) -> tuple[int, float]:
    """`gains` receives the [D; B] of the causal L with L L* = T. Its A and C are those of T.

    With P the Gramian of L's state, the first columns of [D, B*; B, 0] - [C; A] P [C; A]* are eliminated as in any
    Cholesky factorization, which leaves minus the next P. Returns the first step with a pivot that is not positive, or
    -1, and the least ratio of a pivot to its diagonal entry.
    """
    least = 1.0
    clear(work[0, 0:, 0:])
    for k in range(len(gains[1])):
        (leaving, n), direct = block(a, k).shape, block(d, k)
        m = len(direct)
        size = m + leaving
        adjoint, partial, schur = work[1, :n, :size], work[2, :n, :size], work[3, :size, :size]
        copy_adjoint(block(c, k), adjoint)
        copy_adjoint(block(a, k), adjoint[:, m:])
        multiply(work[0, :n, :n], adjoint, partial)
        clear(schur)
        copy(direct, schur)
        copy(block(b, k), schur[m:, 0:])
        multiply_add(block(c, k), partial[:, :m], schur[:m, :m])
        multiply_add(block(a, k), partial, schur[m:, 0:])
        out = block(gains, k)
        for j in range(m):
            pivot = schur[j, j].real
            if not pivot > 0:
                return k, 0.0
            least, root = min(least, pivot / direct[j, j].real), math.sqrt(pivot)
            out[j, j] = root
            for i in range(j + 1, size):
                out[i, j] = schur[i, j] / root
                for later in range(j + 1, i + 1):
                    schur[i, later] -= out[i, j] * np.conj(out[later, j])
        for i in range(leaving):
            for j in range(i):
                work[0, i, j], work[0, j, i] = schur[m + i, m + j], np.conj(schur[m + i, m + j])
            work[0, i, i] = schur[m + i, m + i].real
    return -1, least
