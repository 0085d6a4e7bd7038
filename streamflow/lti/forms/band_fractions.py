"""An input balanced pair as a ratio of two band matrices. See sections 5.2 and 5.3 of Yu's dissertation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.forms.lattice import Lattice
from streamflow.lti.tib.basis import TibBasis

_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class BandFraction:
    """`m x' = n x + b u`: the pair `(m^-1 n, m^-1 b)`, with sparse bands, and only `inputs` rows of `b` not zero."""

    m: sparse.csr_array
    n: sparse.csr_array
    b: Array

    def advance(self, state: ArrayLike, inputs: ArrayLike) -> Array:
        """The next state, in a time proportional to the order."""
        return spsolve(self.m, self.n @ np.asarray(state) + self.b @ np.atleast_1d(inputs), "NATURAL")


def band_fraction(form: TibBasis | Lattice) -> BandFraction:
    """The band fraction of a TIB basis (Theorem 29) or of a lattice (Proposition 24), in that form's own states.

    For a TIB basis with p inputs, `m` and `n` are lower triangular with p subdiagonals; real sections for conjugate
    poles widen `n` by one on each side. For a lattice, `m` has p superdiagonals, and `n` has p subdiagonals and
    nothing above them but in its last p rows.
    With several inputs the fraction need not exist (Remark 28), and this raises `InputError`.
    """
    if not isinstance(form, TibBasis | Lattice):
        raise InputError(f"expected a basis from to_tib or a lattice from to_lattice; got a {type(form).__name__}")
    if isinstance(form, Lattice):
        system = form.to_state_space()
        m, n, b = _eliminated(system.a[::-1, ::-1], system.b[::-1], form.inputs)
        return BandFraction(sparse.csr_array(m[::-1, ::-1]), sparse.csr_array(n[::-1, ::-1]), b[::-1])
    lower, rotations = _triangular_times_rotations(form.a)
    m, n, b = _eliminated(lower, form.b, 0)
    scale = 1 / np.sqrt(1 - np.abs(np.diagonal(lower)[:, None]) ** 2)  # one input then gives equations 225 and 226
    return BandFraction(sparse.csr_array(scale * m), sparse.csr_array(scale * n @ rotations), scale * b)


def _triangular_times_rotations(a: Array) -> tuple[Array, Array]:
    """`a = L G`, with G unitary and not the identity only on the 2 x 2 blocks of `a` (equation 324)."""
    g = np.eye(len(a), dtype=a.dtype)
    for k in np.flatnonzero(np.diagonal(a, 1)):
        g[k : k + 2, k : k + 2] = np.linalg.qr(a[k : k + 2, k : k + 2].conj().T)[0].conj().T
    return np.tril(a @ g.conj().T), g


def _eliminated(a: Array, b: Array, superdiagonals: int) -> tuple[Array, Array, Array]:
    """M, `M a` and `M b`. Left of the band, each row of `[b a]` is a combination of the p rows above it."""
    order, p = b.shape
    rows = np.hstack([b, a])
    m, made = np.eye(order, dtype=rows.dtype), rows.copy()
    for i in range(p, order):
        width = i + superdiagonals
        m[i, i - p : i] = -np.linalg.lstsq(rows[i - p : i, :width].T, rows[i, :width], rcond=_TOLERANCE / 100)[0]
        made[i] = m[i, i - p : i + 1] @ rows[i - p : i + 1]
        if np.abs(made[i, :width]).max() > _TOLERANCE:
            raise InputError(
                f"there is no band fraction: the {p} null vectors before state {i + 1} are dependent, or nearly so. "
                "Use the sections of the form itself, which always exist"
            )
        made[i, :width] = 0
    return m, made[:, p:], made[:, :p]
