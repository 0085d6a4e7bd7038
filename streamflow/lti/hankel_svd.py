"""The largest singular values and vectors of a response's block Hankel matrix, which is never formed.

Block Lanczos on products by FFT, after section 6.2 of Yu's dissertation. It works on H and H* in turn, not on H* H,
so singular values down to the rounding of the largest are resolved.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.systems import Fir

__all__ = ["hankel_svd"]

MAX_LANCZOS_ENTRIES = 1 << 29
_BLOCK = 8
_ROUNDING = 1e-15

Product = Callable[[Array], Array]


def hankel_svd(taps: ArrayLike, rank: int, *, accuracy: float = 0.1) -> tuple[Array, Array]:
    """The `rank` largest Hankel singular values of a finite response, and the right singular vectors as columns.

    `taps` is (time,) or (time, outputs, inputs). Lag 0 comes first and is no part of the Hankel matrix, so the vectors
    have `(time - 1) * inputs` entries. Fewer than `rank` come back only if the matrix has fewer rows or columns.

    The iteration stops when each residual is under `accuracy` times its singular value (the values themselves are
    good to about its square), or at `4 * rank + 128` Lanczos vectors. The same taps always give the same result.
    """
    h = Fir(taps).taps[1:]
    if rank < 0:
        raise InputError(f"the rank must be zero or more; got {rank}")
    n, p, m = h.shape
    rank, scale = min(rank, n * min(p, m)), np.abs(h).max(initial=0)
    if not rank or not scale:
        return np.zeros(rank), np.eye(n * m, rank, dtype=h.dtype)
    h = h / scale
    limit = _BLOCK * -(-(4 * rank + 128) // _BLOCK)
    if min(limit, n * min(p, m)) * n * (p + m) > MAX_LANCZOS_ENTRIES:
        raise InputError(
            f"{rank} singular vectors of {n} taps need too much memory: lower the order or cut the response"
        )
    symmetric = p == m and not np.iscomplexobj(h) and np.array_equal(h, h.transpose(0, 2, 1))
    forward = _hankel_product(h)
    backward = None if symmetric else _hankel_product(h.conj().transpose(0, 2, 1))
    if n * min(p, m) > limit + 2 * _BLOCK:
        values, rows = _lanczos(forward, backward, (n * p, n * m), h.dtype, rank, limit, accuracy)
    else:  # the Lanczos vectors could fill the whole space, so start with all of it
        whole = backward(np.eye(n * p)).conj() if backward and p < m else forward(np.eye(n * m)).T
        values, right = _small_svd(whole, symmetric)[1:]
        rows = right[:, :rank].T
    return scale * values[:rank], rows.T


def _hankel_product(h: Array) -> Product:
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


def _small_svd(matrix: Array, symmetric: bool) -> tuple[Array, Array, Array]:
    """Left vectors (up to sign), falling singular values and right vectors."""
    if symmetric:
        values, vectors = linalg.eigh(matrix, driver="evd", check_finite=False)
        falling = np.argsort(-np.abs(values), kind="stable")
        vectors = vectors[:, falling]
        return vectors, np.abs(values[falling]), vectors
    left, values, right = linalg.svd(matrix, full_matrices=False, check_finite=False)
    return left, values, right.conj().T


def _lanczos(
    forward: Product,
    backward: Product | None,
    shape: tuple[int, int],
    kind: np.dtype,
    rank: int,
    limit: int,
    accuracy: float,
) -> tuple[Array, Array]:
    """Singular values, and right vectors as rows. With no `backward` the matrix is symmetric, and one basis serves."""
    rng = np.random.default_rng(0)
    right = np.empty((limit + _BLOCK, shape[1]), kind)  # pages that are never reached take no memory
    left = np.empty((limit, shape[0]), kind) if backward else right
    projected = np.zeros((limit + _BLOCK, limit), kind)
    _extend(right, 0, rng.standard_normal((_BLOCK, shape[1])).astype(kind), rng)
    check = rank + rank // 2 + 2 * _BLOCK
    for end in range(_BLOCK, limit + 1, _BLOCK):
        new = slice(end - _BLOCK, end)
        if backward:
            parts = _extend(left, new.start, forward(right[new]), rng)
            projected[end - len(parts) : end, new] = parts
            leak = _extend(right, end, backward(left[new]), rng)[-_BLOCK:]
        else:
            parts = _extend(right, end, forward(right[new]), rng)
            projected[end + _BLOCK - len(parts) : end + _BLOCK, new] = parts
            leak = parts[-_BLOCK:]
        if end >= min(check, limit):
            u, values, v = _small_svd(projected[:end, :end], not backward)
            residuals = np.linalg.norm(leak @ u[new, :rank], axis=0)
            if np.all(residuals <= accuracy * values[:rank] + _ROUNDING * values[0]):
                break
            check = end + max(2 * _BLOCK, end // 6)
    return values, v[:, :rank].T @ right[: len(v)]


def _extend(basis: Array, count: int, block: Array, rng: np.random.Generator) -> Array:
    """Add the block's new directions to `count` orthonormal rows. Returns its coordinates in the last rows, as columns.

    In exact arithmetic the block is orthogonal to all but the last two blocks, so those are taken out first and one
    pass over the rest usually does. Where the block holds nothing new, rounding noise restarts the iteration.
    """
    old, recent = basis[:count], basis[max(0, count - 2 * _BLOCK) : count]
    known = (block.conj() @ recent.T).conj()
    fresh = rest = block - known @ recent
    for attempt in range(8):
        powers, directions = np.linalg.eigh(fresh @ fresh.conj().T)
        if powers[-1] <= 0:
            fresh = rng.standard_normal(block.shape).astype(block.dtype)
            continue
        fresh = (directions / np.sqrt(np.maximum(powers, _ROUNDING * powers[-1]))).conj().T @ fresh
        if attempt and powers[0] > 0.25:
            break
        if powers[0] < _ROUNDING * powers[-1]:
            fresh += _ROUNDING / np.sqrt(block.shape[1]) * rng.standard_normal(block.shape)
        fresh -= (fresh.conj() @ old.T).conj() @ old
    basis[count : count + _BLOCK] = fresh
    return np.vstack([known.T, fresh.conj() @ rest.T])
