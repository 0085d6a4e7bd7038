"""The few stable poles of Glover's all-pass completion, without a Schur form of all its states.

The leading states nearly span the stable invariant subspace already. Each round of inverse iteration, shifted by the
poles found so far, about squares the error. Projections use the indefinite inner product in which those states are
positive and the others negative, as they are in the completion's Gramians.
"""

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.kernels.hessenberg import shifted_solves
from streamflow.lti.balancing.schur import Triple

_ROUNDS = 8  # two to five are usual
_SAFE = 0.1  # a residual, against the pole's distance from the axis, under which its shift is sure to be nearest it
_SETTLED = 1e-13  # the residual of an eigenvector, against the norm of the matrix
_INVARIANT = 1e-12  # that of the subspaces, over the cosine between them, for the result to be used


def stable_term(system: Triple, count: int) -> Triple | None:
    """The term with the `count` poles in the left half plane, of a real system. None unless right to rounding."""
    a, b, c = system
    size, signs = linalg.norm(a, 1), np.where(np.arange(len(a)) < count, 1.0, -1.0)[:, None]
    form = _Hessenberg(a)
    try:
        poles, vectors = _eigenpairs(a, form, signs, size)
        left = form.solved(poles, signs * vectors.conj(), transposed=True)
        v, w = (_orthonormal(_real_span(poles, each)) for each in (vectors, left))
        if v.shape[1] != count or poles.real.max() >= 0:
            return None
        moved, left_moved, overlap = a @ v, w.T @ a, w.T @ v
        missed = max(np.abs(moved - v @ (v.T @ moved)).max(), np.abs(left_moved - left_moved @ w @ w.T).max())
        if not missed <= _INVARIANT * size * np.linalg.svd(overlap, compute_uv=False)[-1]:
            return None
        return np.linalg.solve(overlap, w.T @ moved), np.linalg.solve(overlap, w.T @ b), c @ v
    except np.linalg.LinAlgError:
        return None


def _eigenpairs(a: Array, form: "_Hessenberg", signs: Array, size: float) -> tuple[Array, Array]:
    """The leftmost poles, one of each conjugate pair, and their eigenvectors."""
    count = int(np.count_nonzero(signs > 0))
    basis = np.eye(len(a), count)
    for _ in range(_ROUNDS):
        moved, weighted = a @ basis, (signs * basis).T
        poles, mixes = np.linalg.eig(np.linalg.solve(weighted @ basis, weighted @ moved))
        chosen = np.argsort(poles.real)[:count]
        chosen = chosen[poles[chosen].imag >= 0]
        poles, mixes = poles[chosen] + 0j, mixes[:, chosen]
        vectors = _times(basis, mixes)
        residuals = np.linalg.norm(_times(moved, mixes) - vectors * poles, axis=0)
        unsettled = residuals > _SETTLED * size
        if not unsettled.any():
            break
        # An old vector stays beside its successor while that might yet turn towards an unstable pole.
        doubtful = residuals > _SAFE * np.abs(poles.real)
        former = _real_span(poles[doubtful], vectors[:, doubtful])
        vectors[:, unsettled] = form.solved(poles[unsettled], vectors[:, unsettled])
        basis = _orthonormal(np.hstack([_real_span(poles, vectors), former]))
    return poles, vectors


def _real_span(poles: Array, vectors: Array) -> Array:
    return np.hstack([vectors.real, vectors.imag[:, poles.imag != 0]])


def _orthonormal(columns: Array) -> Array:
    return linalg.lapack.dorgqr(*linalg.lapack.dgeqrf(columns)[:2])[0]


class _Hessenberg:
    """`a = Q H Q'`. A shifted solve then takes a time that grows only with the square of the order."""

    def __init__(self, a: Array) -> None:
        work = 64 * len(a) + 8192
        packed, scales, _ = linalg.lapack.dgehrd(a, lwork=work)
        self._q = linalg.lapack.dorghr(packed, scales, lwork=work)[0]
        self._columns = np.ascontiguousarray(packed.T)

    def solved(self, shifts: Array, sides: Array, transposed: bool = False) -> Array:
        """Each column divided by `a - shift I`, or by its transpose, and scaled to a largest entry of 1."""
        turned = _times(self._q.T, sides)
        if transposed:  # with rows and columns reversed, the transpose is upper Hessenberg too
            flipped = np.ascontiguousarray(self._columns.T[::-1, ::-1])
            made = shifted_solves(flipped, shifts, np.ascontiguousarray(turned[::-1].T)).T[::-1]
        else:
            made = shifted_solves(self._columns, shifts, np.ascontiguousarray(turned.T)).T
        return _times(self._q, made / np.abs(made).max(axis=0))


def _times(real: Array, vectors: Array) -> Array:
    """A real matrix times complex columns, at half the cost of a complex product."""
    return (real @ np.ascontiguousarray(vectors, complex).view(float)).view(complex)
