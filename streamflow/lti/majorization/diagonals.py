"""Matrices with given eigenvalues and a given diagonal, from n - 1 plane rotations.

Appendix A.1 of Yu, "Identification and model reduction of MIMO systems in triangular input balanced form".
"""

import bisect
import math

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError

__all__ = ["rotation_to_diagonal", "schur_horn"]

_SLACK = 1e-12  # of the sum of the magnitudes


def schur_horn(eigenvalues: ArrayLike, diagonal: ArrayLike) -> tuple[Array, Array]:
    """An orthogonal upper Hessenberg `q` and a permutation, for which `q**2 @ eigenvalues[permutation] == diagonal`.

    So `q @ diag(eigenvalues[permutation]) @ q.T` has that diagonal, which must be given in falling order. The
    eigenvalues must majorize it: the sums are equal, and no k entries add up to more than the k largest eigenvalues.
    """
    values, d = _real_list(eigenvalues, "the eigenvalues"), _real_list(diagonal, "the diagonal")
    _check_majorization(values, d)
    unused = list(np.argsort(values, kind="stable"))
    permutation, q = [unused.pop(0)], np.eye(len(d))
    carried = values[permutation[0]]
    for j in range(len(d) - 1, 0, -1):
        # Mix what is carried with an eigenvalue on the other side of d[j]: the smallest that will do.
        place = bisect.bisect_left(unused, d[j], key=values.__getitem__) if d[j] > carried else 0
        permutation.append(unused.pop(min(place, len(unused) - 1)))
        taken = values[permutation[-1]]
        share = min(max((d[j] - carried) / (taken - carried), 0), 1) if taken != carried else 0
        c, s = math.sqrt(share), math.sqrt(1 - share)
        q[j - 1 : j + 1] = np.array([[s, -c], [c, s]]) @ q[j - 1 : j + 1]
        carried = share * carried + (1 - share) * taken
    return q, np.array(permutation[::-1])


def rotation_to_diagonal(matrix: ArrayLike, diagonal: ArrayLike | None = None) -> Array:
    """A unitary `u` for which `u @ matrix @ u*` has this diagonal, or an even one. The matrix must be Hermitian."""
    h = frozen_array(matrix, "the matrix")
    if h.ndim != 2 or not h.size or h.shape[0] != h.shape[1]:
        raise InputError(f"the matrix must be square and not empty; got shape {h.shape}")
    if np.abs(h - h.conj().T).max() > 1e-9 * np.abs(h).max():
        raise InputError("the matrix must be symmetric, or Hermitian")
    values, vectors = np.linalg.eigh((h + h.conj().T) / 2)
    d = np.full(len(h), values.mean()) if diagonal is None else _real_list(diagonal, "the diagonal")
    falling = np.argsort(-d, kind="stable")
    q, permutation = schur_horn(values, d[falling])
    return (q @ vectors[:, permutation].conj().T)[np.argsort(falling)]


def _real_list(given: ArrayLike, name: str) -> Array:
    array = frozen_array(given, name)
    if array.ndim != 1 or not array.size or np.iscomplexobj(array):
        raise InputError(f"{name} must be a list of real numbers, not empty")
    return array


def _check_majorization(values: Array, d: Array) -> None:
    if len(values) != len(d):
        raise InputError(f"there are {len(values)} eigenvalues but {len(d)} diagonal entries")
    if np.any(np.diff(d) > 0):
        raise InputError("the diagonal must be in falling order")
    allowed, wanted, slack = np.cumsum(np.sort(values)[::-1]), np.cumsum(d), _SLACK * np.abs(values).sum()
    if abs(allowed[-1] - wanted[-1]) > slack:
        raise InputError(f"the diagonal adds up to {wanted[-1]:.15g} but the eigenvalues to {allowed[-1]:.15g}")
    if np.any(wanted > allowed + slack):
        k = int(np.argmax(wanted > allowed + slack))
        raise InputError(
            f"no such matrix exists: the {k + 1} largest diagonal entries add up to {wanted[k]:.6g}, "
            f"but the {k + 1} largest eigenvalues only to {allowed[k]:.6g}"
        )
