"""A realization in upper Schur form, without the matrix of Schur vectors, which is a third of the work."""

import numpy as np
from scipy import linalg

from streamflow.arrays import Array
from streamflow.errors import RunError

Triple = tuple[Array, Array, Array]

_FEW_STATES = 48  # up to here the vectors cost less than the border
_MARK = 1.2345678901234567


def upper_schur(system: Triple, left_first: bool = False) -> tuple[Triple, int]:
    """`(Q* a Q, Q* b, c Q)`. With `left_first` the poles in the left half plane lead, and their count is returned."""
    a, b, c = system
    if len(a) > _FEW_STATES and (found := _by_border(system, left_first)):
        return found
    t, q, *count = linalg.schur(a, sort="lhp" if left_first else None, check_finite=False)
    return (t, q.conj().T @ b, c @ q), sum(count)


def _by_border(system: Triple, left_first: bool) -> tuple[Triple, int] | None:
    """The Schur form of `[[marks, c, 0], [0, a, b], [0, 0, marks]]` holds the answer, unless LAPACK moves the marks."""
    a, b, c = system
    (n, m), p = b.shape, len(c)
    kind = np.result_type(a, b, c)
    if kind != a.dtype or m + p > n // 4 or not a.all():
        return None
    states, edges = slice(p, p + n), np.r_[:p, p + n : p + n + m]
    marks, b_size, c_size = _MARK * np.r_[-p:0, 1 : m + 1], np.abs(b).max(initial=0) or 1, np.abs(c).max(initial=0) or 1
    bordered = np.zeros((p + n + m,) * 2, kind, order="F")
    bordered[states, states], bordered[states, p + n :], bordered[:p, states] = a, b / b_size, c / c_size
    bordered[edges, edges] = marks
    gees = linalg.get_lapack_funcs("gees", (bordered,))
    t, count, *_, info = gees(
        lambda pole, imaginary=None: pole.real < 0,
        bordered,
        compute_v=0,
        sort_t=int(left_first),
        lwork=80 * len(bordered) + 8192,
        overwrite_a=True,
    )
    if info or not np.array_equal(t[edges, edges], marks):
        return None
    return (t[states, states], t[states, p + n :] * b_size, t[:p, states] * c_size), count - p if left_first else 0


def with_pairs_aligned(system: Triple) -> Triple:
    """Move each lone real pole of an upper Schur form down to the next one, so that the two can share a section."""
    t, b, c = system
    if not np.diagonal(t, -1)[1::2].any():
        return system
    q = np.eye(len(t), order="F")
    for k in range(0, len(t) - 2, 2):
        if t[k + 2, k + 1] != 0:
            t, q, info = linalg.lapack.dtrexc(t, q, k + 1, k + 3, overwrite_a=True, overwrite_q=True)
            if info:
                raise RunError("two poles are too close to be reordered in the real Schur form")
    return t, q.T @ b, c @ q
