"""The largest singular values of a matrix that is known only by its products, by block Lanczos.

It works on H and H* in turn, not on H* H, so singular values down to the rounding of the largest are resolved.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.errors import InputError

MAX_BYTES = 1 << 31
_ROUNDING = 1e-15

Product = Callable[[Array], Array]


@dataclass(frozen=True)
class Operator:
    """A matrix H of about unit size. `forward` multiplies each row of its argument by H, and `backward` by H*."""

    forward: Product
    backward: Product
    shape: tuple[int, int]
    kind: np.dtype
    symmetric: bool = False


def partial_svd(matrix: Operator, rank: int, accuracy: float) -> tuple[Array, Array]:
    """The `rank` largest singular values, and the right vectors as columns. The start is random but always the same.

    The iteration stops when each residual is under `accuracy` times its singular value (the values themselves are
    good to about its square), or at a few times `rank` Lanczos vectors.
    """
    height, width = matrix.shape
    block = _block_size(rank)
    affordable = MAX_BYTES // (matrix.kind.itemsize * (width if matrix.symmetric else width + height))
    if affordable < min(_first_check(rank, block) + block, height, width):
        raise InputError(
            f"{rank} singular vectors of length {width} need over 2 GB: lower the order or cut the response"
        )
    limit = block * (min(affordable, int((rank + 32) * max(4, 2 - math.log10(accuracy)))) // block)
    if min(height, width) > limit + 2 * block:
        return _lanczos(matrix, rank, block, limit, accuracy)
    # The Lanczos vectors could fill the whole space, so start with all of it.
    whole = matrix.backward(np.eye(height)).conj() if height < width else matrix.forward(np.eye(width)).T
    _, values, right = _small_svd(whole, matrix.symmetric)
    return values[:rank], right[:, :rank]


def _block_size(rank: int) -> int:
    """Small blocks need fewer vectors in all, but the basis is read from memory once a block."""
    return 4 if rank < 32 else 8 * min(max(rank // 96, 1), 4)


def _first_check(rank: int, block: int) -> int:
    return rank + rank // 2 + 2 * block


def _small_svd(matrix: Array, symmetric: bool) -> tuple[Array, Array, Array]:
    """Left vectors (up to sign), falling singular values and right vectors."""
    if symmetric:
        values, vectors = linalg.eigh(matrix, driver="evd", check_finite=False)
        falling = np.argsort(-np.abs(values), kind="stable")
        vectors = vectors[:, falling]
        return vectors, np.abs(values[falling]), vectors
    left, values, right = linalg.svd(matrix, full_matrices=False, check_finite=False)
    return left, values, right.conj().T


def _lanczos(matrix: Operator, rank: int, block: int, limit: int, accuracy: float) -> tuple[Array, Array]:
    """Golub-Kahan bidiagonalisation, or for a symmetric matrix tridiagonalisation, where one basis serves."""
    rng, (height, width), kind = np.random.default_rng(0), matrix.shape, matrix.kind
    right = np.empty((limit + block, width), kind)  # pages that are never reached take no memory
    left = right if matrix.symmetric else np.empty((limit, height), kind)
    projected = np.zeros((limit + block, limit), kind)
    _extend(right, 0, rng.standard_normal((block, width)).astype(kind), rng)
    check = _first_check(rank, block)
    for end in range(block, limit + 1, block):
        new = slice(end - block, end)
        if not matrix.symmetric:
            parts = _extend(left, new.start, matrix.forward(right[new]), rng)
            projected[end - len(parts) : end, new] = parts
            leak = _extend(right, end, matrix.backward(left[new]), rng)[-block:]
        else:
            parts = _extend(right, end, matrix.forward(right[new]), rng)
            projected[end + block - len(parts) : end + block, new] = parts
            leak = parts[-block:]
        if end >= min(check, limit):
            u, values, v = _small_svd(projected[:end, :end], matrix.symmetric)
            residuals = np.linalg.norm(leak @ u[new, :rank], axis=0)
            if np.all(residuals <= accuracy * values[:rank] + _ROUNDING * values[0]):
                break
            check = end + max(2 * block, end // 6)
    return values[:rank], (v[:, :rank].T @ right[: len(v)]).T


def _extend(basis: Array, count: int, block: Array, rng: np.random.Generator) -> Array:
    """Add the block's new directions to `count` orthonormal rows. Returns its coordinates in the last rows, as columns.

    In exact arithmetic the block is orthogonal to all but the last two blocks, so those are taken out first and one
    pass over the rest usually does. Where the block holds nothing new, rounding noise restarts the iteration.
    """
    old, recent = basis[:count], basis[max(0, count - 2 * len(block)) : count]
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
    basis[count : count + len(block)] = fresh
    return np.vstack([known.T, fresh.conj() @ rest.T])
