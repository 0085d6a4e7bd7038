"""The normalised tapped lattice, for any number of inputs and outputs. See section 3.3 of Yu's dissertation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.lti.conversion import SystemLike
from streamflow.lti.conversion.schur_recursion import Rotations, lattice_system, schur_recursion, turn, turns
from streamflow.lti.forms.realizations import MAX_ORDER, bounded_state_space, unitary_completion
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import to_tib
from streamflow.storable import storable


@storable("lattice")
@dataclass(frozen=True, eq=False, init=False)
class Lattice:
    """A lossless network of plane rotations, and taps on what comes out of it.

    One sample starts from `e = [state, input]`. From the last row r of `sines` up to the first, and along each row,
    entry (r, k) turns the pair `e[j], e[j + 1]`, where `j = r + 1 - inputs + k`, by `[[-conj(s), conj(c)], [c, s]]`;
    entries with j < 0 are not used. Then `e` is `[next state, all-pass output]`, and the output is `taps @ e`.

    `sines` and `cosines` are (order + inputs - 1, inputs), and `taps` is (outputs, order + inputs). With one input they
    may be plain lists, and `sines` holds the reflection coefficients. `cosines` defaults to `sqrt(1 - |sines|^2)`.
    """

    sines: Array
    cosines: Array
    taps: Array

    def __init__(self, sines: ArrayLike, taps: ArrayLike, cosines: ArrayLike | None = None) -> None:
        s, taps = np.atleast_1d(frozen_array(sines, "sines")), np.atleast_2d(frozen_array(taps, "taps"))
        s = s[:, None] if s.ndim == 1 else s
        if s.ndim != 2 or taps.ndim != 2 or not 1 <= s.shape[1] <= taps.shape[1] == len(s) + 1:
            raise InputError(
                f"sines {s.shape} and taps {taps.shape} do not fit together: "
                "they must be (order + inputs - 1, inputs) and (outputs, order + inputs)"
            )
        if cosines is None:
            if np.any(np.abs(s) > 1):
                raise InputError(f"a reflection coefficient has modulus {np.abs(s).max():.6g}; none may be over 1")
            cosines = np.sqrt((1 - np.abs(s)) * (1 + np.abs(s)))
        c = frozen_array(cosines, "cosines")
        if c.size != s.size or np.any(np.abs(np.abs(s) ** 2 + np.abs(c.reshape(s.shape)) ** 2 - 1) > 1e-12):
            raise InputError("each sine needs one cosine, and the squares of the two must add up to 1")
        vars(self).update(sines=s, cosines=c.reshape(s.shape), taps=taps)

    @property
    def inputs(self) -> int:
        return self.sines.shape[1]

    @property
    def outputs(self) -> int:
        return len(self.taps)

    @property
    def order(self) -> int:
        return self.taps.shape[1] - self.inputs

    def to_state_space(self) -> StateSpace:
        """An input balanced realization in the lattice's own states; `a` has `inputs` subdiagonals."""
        return lattice_system(Rotations(self.sines, self.cosines, self.taps))


def to_lattice(system: SystemLike) -> Lattice:
    """The lattice of a stable system: its TIB form, turned by plane rotations into a unitary Hessenberg matrix.

    No polynomial is formed, so high orders and poles near the circle keep their accuracy.
    """
    from streamflow.kernels.lattice import chase_to_hessenberg

    tib = to_tib(bounded_state_space(system))[1]
    n, m = tib.order, tib.inputs
    kind = float if tib.is_real else complex
    q = unitary_completion(np.hstack([tib.a, tib.b]).astype(kind))
    q[-1] *= (-1) ** len(turns(n, m)) / np.linalg.slogdet(q)[0]  # each turn has determinant -1
    q, taps = np.ascontiguousarray(q), np.ascontiguousarray(np.hstack([tib.c, tib.d]) @ q.conj().T)
    chase_to_hessenberg(q, taps, m)
    sines, cosines = np.zeros((n + m - 1, m), kind), np.ones((n + m - 1, m), kind)
    for r, k, j in turns(n, m):
        if length := np.hypot(*np.abs(q[r + 1, j : j + 2])):
            cosines[r, k], sines[r, k] = q[r + 1, j : j + 2] / length
        q[:, j : j + 2] = q[:, j : j + 2] @ turn(sines[r, k], cosines[r, k]).conj().T
    return Lattice(sines, taps, cosines)


def lattice_from_polynomials(b: ArrayLike, a: ArrayLike) -> Lattice:
    """The lattice of `(b[0] + b[1] / z + ...) / (a[0] + a[1] / z + ...)`, by the Schur recursion."""
    b, a = np.atleast_1d(frozen_array(b, "b")), np.atleast_1d(frozen_array(a, "a"))
    if b.ndim != 1 or a.ndim != 1 or not len(b) or not a[:1].any():
        raise InputError("b and a must be lists of coefficients, and a[0] must not be zero")
    n = max(len(a), len(b)) - 1
    if n > MAX_ORDER:
        raise InputError(f"the order is {n}, over the limit of {MAX_ORDER}")
    b, a = (np.pad(each, (0, n + 1 - len(each))) for each in (b, a))
    sines, cosines, taps = schur_recursion(b[None], a)
    return Lattice(sines, taps, cosines)
