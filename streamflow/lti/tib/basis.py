"""Triangular input balanced (TIB) pairs: `a` is (block) lower triangular and `a a* + b b* = I`.

The states of such a pair are orthonormal for white input. See Yu, "Identification and model reduction of MIMO systems
in triangular input balanced form", chapters 3 to 5.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.lti.conversion import SystemLike, as_system
from streamflow.lti.conversion.polynomials import without_companion
from streamflow.lti.systems import StateSpace
from streamflow.storable import storable

__all__ = ["TibBasis", "tib_from_pair", "tib_from_poles", "to_tib"]

_BALANCED = 1e-12
_NEGLIGIBLE = 1e-60  # set to zero in powers of `a`, before products of such entries turn subnormal and slow


@storable("tib_basis")
@dataclass(frozen=True, eq=False, init=False)
class TibBasis:
    """A TIB pair as a cascade of lossless sections. Make one with `tib_from_poles`, `tib_from_pair` or `to_tib`.

    A section maps (its states, the vector passed on by the section before; the input for the first) to (its next
    states, the vector it passes on). A real basis has orthogonal sections of two states, shaped (K, 2 + m, 2 + m); with
    an odd order the last state is a dummy that stays zero. A complex basis has unitary sections of one state.
    """

    sections: Array
    a: Array
    b: Array

    def __init__(self, sections: ArrayLike, order: int) -> None:
        sections = frozen_array(sections, "the sections")
        s = 1 if np.iscomplexobj(sections) else 2
        if sections.ndim != 3 or len(sections) != -(-order // s) or not s < sections.shape[1] == sections.shape[2]:
            raise InputError(f"sections shaped {sections.shape} do not make a basis of order {order}")
        n, m = s * len(sections), sections.shape[1] - s
        rows = np.zeros((n + m, n + m), sections.dtype)  # [a b] so far, then the vector being passed on
        rows[n:, n:] = np.eye(m)
        for k, section in zip(range(0, n, s), sections, strict=True):
            made = section[:, s:] @ rows[n:]
            made[:, k : k + s] = section[:, :s]
            rows[k : k + s], rows[n:] = made[:s], made[s:]
        a, b = frozen_array(rows[:order, :order], "A"), frozen_array(rows[:order, n:], "B")
        vars(self).update(sections=sections, a=a, b=b)

    @property
    def order(self) -> int:
        return len(self.a)

    @property
    def inputs(self) -> int:
        return self.b.shape[1]

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.sections)

    @property
    def poles(self) -> Array:
        """The poles in the order of the cascade, as complex numbers."""
        from streamflow.lti.balancing.square_roots import block_poles

        return block_poles(self.a)

    @property
    def null_vectors(self) -> Array:
        """One unit row for each of `poles`. `tib_from_poles` makes a basis of the same span from the two."""
        from streamflow.lti.tib.null_vectors import complex_null_vectors, real_null_vectors

        return real_null_vectors(self.sections, self.poles) if self.is_real else complex_null_vectors(self.a, self.b)

    def responses(self, length: int) -> Array:
        """`b, ab, a^2 b, ...`, shaped (length, order, inputs): the states at lags 1, 2, ... after an impulse."""
        return power_sequence(self.a, self.b, length)


def power_sequence(a: Array, b: Array, length: int) -> Array:
    """`b, ab, a^2 b, ...` for a contraction `a`, shaped (length, n, m), by repeated doubling."""
    n, m = b.shape
    rows = np.empty((max(length, 1) * m, n), np.result_type(a, b))
    rows[:m], leap, done = b.T, a.T.copy(), m
    while done < len(rows):
        count = min(done, len(rows) - done)
        np.matmul(rows[:count], leap, out=rows[done : done + count])
        done += count
        if done < len(rows):
            leap = leap @ leap
            leap[np.abs(leap) < _NEGLIGIBLE] = 0
    return np.ascontiguousarray(rows.reshape(max(length, 1), m, n).transpose(0, 2, 1)[:length])


def tib_from_poles(poles: ArrayLike, null_vectors: ArrayLike | None = None, *, real: bool | None = None) -> TibBasis:
    """The TIB pair with these poles, in cascade order, and these null vectors, shaped (poles, inputs).

    Without null vectors there is one input. Their lengths do not matter.

    The basis is real if the poles are closed under conjugation and the null vectors of the real poles are real;
    `real=False` asks for the complex form anyway. In the real form a conjugate pair shares a section, which takes
    the null vector of the pole listed first (the other follows from it), and a lone real pole moves down to the next.
    """
    from streamflow.lti.balancing.square_roots import pole_section, require_stable
    from streamflow.lti.tib.null_vectors import real_sections

    w = np.atleast_1d(frozen_array(poles, "the poles")).astype(complex)
    if w.ndim != 1:
        raise InputError(f"the poles must be a list of numbers; got shape {w.shape}")
    require_stable(w)
    u = np.ones((len(w), 1)) if null_vectors is None else frozen_array(null_vectors, "the null vectors")
    if u.ndim != 2 or len(u) != len(w) or not u.shape[1]:
        raise InputError(f"the null vectors must be shaped ({len(w)}, inputs), one row a pole; got {u.shape}")
    if not np.all(np.any(u, axis=1)):
        raise InputError(f"null vector {np.argmin(np.any(u, axis=1)) + 1} is zero")
    u = u / np.abs(u).max(axis=1, keepdims=True)
    u = u / np.linalg.norm(u, axis=1, keepdims=True)
    sections = None if real is False else real_sections(w, u)
    if sections is not None:
        return _joined(sections, u.shape[1], real=True)
    if real:
        raise InputError("a real basis needs poles in conjugate pairs, and real null vectors for the real poles")
    return _joined([pole_section(*each) for each in zip(w, u, strict=True)], u.shape[1], real=False)


def tib_from_pair(a: ArrayLike, b: ArrayLike) -> TibBasis:
    """The TIB pair with the poles of a stable pair, whose responses span those of the pair.

    The pair need not be balanced. If it nearly is, the change of coordinates is nearly a rotation.
    """
    b = np.atleast_2d(frozen_array(b, "B"))
    return to_tib(StateSpace(a, b, np.zeros((0, len(b)))))[0]


def to_tib(system: SystemLike) -> tuple[TibBasis, StateSpace]:
    """A basis for a stable system, and the system in its coordinates. Order and poles stay, minimal or not.

    A system in TIB coordinates already, as every FIR is, keeps its matrices.
    """
    from streamflow.lti.balancing.square_roots import block_poles, require_stable, tib_sections

    system = as_system(system).to_state_space()
    real = not (np.iscomplexobj(system.a) or np.iscomplexobj(system.b))
    if not system.inputs:
        raise InputError("a system with no inputs has no TIB form")
    if _is_tib(system.a, system.b, real):
        require_stable(block_poles(system.a))
        basis = _joined(_peeled_sections(system.a, system.b, real), system.inputs, real)
        if system.a.dtype == system.b.dtype:
            vars(basis).update(a=system.a, b=system.b)  # the same to rounding; shared, so that they are to the bit
        return basis, system
    sections, c = tib_sections(without_companion(system))
    basis = _joined(sections, system.inputs, system.is_real)
    return basis, StateSpace(basis.a, basis.b, c, system.d)


def _is_tib(a: Array, b: Array, real: bool) -> bool:
    if np.any(np.diagonal(a, 1)[1::2] if real else np.diagonal(a, 1)) or np.any(np.triu(a, 2)):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.abs(a @ a.conj().T + b @ b.conj().T - np.eye(len(a))).max(initial=0) < _BALANCED)


def _peeled_sections(a: Array, b: Array, real: bool) -> list[Array]:
    """The sections of a TIB pair: complete the first rows to a unitary matrix, and rotate it out of the later rows."""
    sections, step = [], 2 if real else 1
    for k in range(0, len(a), step):
        rows = np.hstack([a[k:, k : k + step], b])
        s = min(step, len(rows))
        section = np.linalg.qr(rows[:s].conj().T, "complete")[0].conj().T
        section[:s] = rows[:s]
        sections.append(section)
        b = rows[s:] @ section[s:].conj().T
    return sections


def _joined(sections: list[Array], m: int, real: bool) -> TibBasis:
    """The basis of these sections. Real sections of one state are joined in twos, and a last one gets a dummy."""
    order = sum(len(section) - m for section in sections)
    if not real:
        return TibBasis(np.array(sections, complex).reshape(order, 1 + m, 1 + m), order)
    joined = np.tile(np.eye(2 + m), ((order + 1) // 2, 1, 1))
    k = 0
    for section in sections:
        if len(section) == 2 + m:
            joined[k // 2] = section
        else:
            touched = [k % 2, *range(2, 2 + m)]
            joined[k // 2, touched] = section @ joined[k // 2, touched]
        k += len(section) - m
    return TibBasis(joined, order)
