"""The largest singular values and vectors of a response's block Hankel matrix, from products by FFT.

Section 6.2 of Yu, "Identification and model reduction of MIMO systems in triangular input balanced form".
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.reduction.lanczos import Operator, Product, partial_svd
from streamflow.lti.systems import Fir


def hankel_svd(taps: ArrayLike, rank: int, *, accuracy: float = 0.1) -> tuple[Array, Array]:
    """The `rank` largest Hankel singular values of a finite response, and the right singular vectors as columns.

    `taps` is (time,) or (time, outputs, inputs). Lag 0 comes first and is no part of the Hankel matrix, so the vectors
    have `(time - 1) * inputs` entries. Fewer than `rank` come back only if the matrix has fewer rows or columns.
    `accuracy` limits each vector's residual against its singular value. The same taps always give the same result.
    """
    h = Fir(taps).taps[1:]
    if rank < 0:
        raise InputError(f"the rank must be zero or more; got {rank}")
    n, p, m = h.shape
    rank, scale = min(rank, n * min(p, m)), np.abs(h).max(initial=0)
    if not rank or not scale:
        return np.zeros(rank), np.eye(n * m, rank, dtype=h.dtype)
    values, vectors = partial_svd(hankel_operator(h / scale), rank, accuracy)
    return scale * values, vectors


def hankel_operator(h: Array) -> Operator:
    """The matrix whose block (i, j) is `h[i + j]`, or zero beyond the end of h."""
    n, p, m = h.shape
    adjoint = h.conj().transpose(0, 2, 1)
    symmetric = not np.iscomplexobj(h) and np.array_equal(h, adjoint)
    forward = _product(h)
    return Operator(forward, forward if symmetric else _product(adjoint), (n * p, n * m), h.dtype, symmetric)


def _product(h: Array) -> Product:
    """The function that multiplies each row of its argument by the block Hankel matrix of h, as a correlation."""
    n, p, m = h.shape
    real = not np.iscomplexobj(h)
    size = fft.next_fast_len(2 * n - 1, real)
    transform, inverse = (fft.rfft, fft.irfft) if real else (fft.fft, fft.ifft)
    spectrum = np.ascontiguousarray(transform(h.transpose(1, 2, 0), size))

    def product(rows: Array) -> Array:
        x = transform(rows.conj().reshape(len(rows), n, m).transpose(0, 2, 1), size)
        np.conjugate(x, out=x)
        y = x[:, :1] * spectrum[:, 0]
        for j in range(1, m):
            y += x[:, j : j + 1] * spectrum[:, j]
        return inverse(y, size, overwrite_x=True)[..., :n].transpose(0, 2, 1).reshape(len(rows), n * p)

    return product
