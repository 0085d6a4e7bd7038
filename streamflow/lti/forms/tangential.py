"""Lossless systems from interpolation data, and back: the tangential Schur recursion of Hanzon, Olivi and Peeters.

See chapter 4 of Yu's dissertation. Its four cases are choices of the data: points at zero give the lattice (case 1, and
case 3 with several channels); values of zero give the TIB form and the Blaschke-Potapov factors (cases 2 and 4).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.lti.balancing.square_roots import pole_section, require_stable
from streamflow.lti.conversion import SystemLike
from streamflow.lti.forms.realizations import (
    bounded_state_space,
    from_realization_matrix,
    realization_matrix,
    unitarity_error,
    unitary_completion,
)
from streamflow.lti.systems import StateSpace
from streamflow.lti.tib.basis import to_tib

_LOSSLESS = 1e-8


@dataclass(frozen=True, eq=False, init=False)
class SchurParameters:
    """The data of a lossless system of degree n with p channels. Row 0 is the outermost step, nearest the input.

    With `G[k]` the system that rows k and later make, `G[k](1 / conj(points[k])) @ directions[k] = values[k]`, and
    `G[n]` is the unitary `constant`. `points` is (n,), inside the unit circle. `directions` is (n, p), and its rows are
    scaled to length 1. `values` is (n, p) with rows shorter than 1, zero by default; `constant` defaults to identity.
    """

    points: Array
    directions: Array
    values: Array
    constant: Array

    def __init__(
        self,
        points: ArrayLike,
        directions: ArrayLike,
        values: ArrayLike | None = None,
        constant: ArrayLike | None = None,
    ) -> None:
        w = _points(points)
        u = _unit_rows(directions, len(w))
        v = frozen_array(np.zeros(u.shape) if values is None else values, "the values")
        if v.shape != u.shape or np.any(np.linalg.norm(v, axis=1) >= 1):
            raise InputError(f"the values must be shaped {u.shape}, with every row shorter than 1")
        d = frozen_array(np.eye(u.shape[1]) if constant is None else constant, "the constant")
        if d.shape != (u.shape[1],) * 2 or unitarity_error(d) > _LOSSLESS:
            raise InputError(f"the constant must be a unitary matrix of size {u.shape[1]}")
        vars(self).update(points=w, directions=u, values=v, constant=d)

    def to_state_space(self) -> StateSpace:
        """The lossless system, with a unitary realization matrix (Theorem 17)."""
        n, p = self.directions.shape
        r = np.eye(n + p, dtype=np.result_type(self.points, self.directions, self.values, self.constant))
        r[n:, n:] = self.constant  # r is [[D, C], [B, A]], and grows towards the top left
        for k in range(n - 1, -1, -1):
            right, left = _step(self.points[k], self.directions[k], self.values[k])
            r[k : k + p + 1] = left @ r[k : k + p + 1]
            r[:, k : k + p + 1] = r[:, k : k + p + 1] @ right.conj().T
        return StateSpace(r[p:, p:], r[p:, :p], r[:p, p:], r[:p, :p])


def _points(points: ArrayLike) -> Array:
    w = frozen_array(np.atleast_1d(points), "the points")
    if w.ndim != 1 or np.any(np.abs(w) >= 1):
        raise InputError("the points must be a list of numbers inside the unit circle")
    return w


def _unit_rows(directions: ArrayLike, n: int) -> Array:
    u = frozen_array(directions, "the directions")
    if u.ndim != 2 or len(u) != n or not u.shape[1] or not np.all(np.any(u, axis=1)):
        raise InputError(f"the directions must be shaped ({n}, channels), with no row of zeros; got {u.shape}")
    return frozen_array(u / np.linalg.norm(u, axis=1, keepdims=True), "the directions")


def _step(w: complex, u: Array, v: Array) -> tuple[Array, Array]:
    """The unitary U and V of equations 177 and 178."""
    size, eye = np.linalg.norm(v), np.eye(len(u))
    scale = 1 - (abs(w) * size) ** 2
    xi, eta = np.sqrt((1 - abs(w) ** 2) / scale), np.sqrt(max(1 - size**2, 0) / scale)
    along = np.outer(v / size, v.conj() / size) if size > 1e-100 else 0 * eye
    right = [[xi * u[:, None], eye - (1 + w * eta) * np.outer(u, u.conj())], [np.conj(w) * eta, xi * u.conj()]]
    return np.block(right), np.block([[xi * v[:, None], eye - (1 - eta) * along], [eta, -xi * v.conj()]])


def _unitary_realization(system: SystemLike) -> StateSpace:
    tib = to_tib(bounded_state_space(system))[1]
    if tib.inputs != tib.outputs or unitarity_error(realization_matrix(tib)) > _LOSSLESS:
        raise InputError("the system is not lossless and minimal: its response must be unitary at every frequency")
    return tib


def schur_parameters(
    lossless: SystemLike, points: ArrayLike | None = None, directions: ArrayLike | None = None
) -> SchurParameters:
    """The tangential Schur data of a stable lossless system, at one point for each state.

    Points default to zero, which gives the lattice. Each direction defaults to the channel that gives the shortest
    value, which keeps the recursion well conditioned.
    """
    g = _unitary_realization(lossless)
    n, p = g.order, g.inputs
    w = _points(np.zeros(n) if points is None else points)
    if len(w) != n:
        raise InputError(f"a system of degree {n} needs {n} points; got {len(w)}")
    u = np.zeros((n, p)) if directions is None else _unit_rows(directions, n).copy()
    if u.shape[1] != p:
        raise InputError(f"the directions need {p} columns, one a channel; got {u.shape[1]}")
    r = np.block([[g.d, g.c], [g.b, g.a]])
    r = r.astype(np.result_type(r, w, u))
    v = np.zeros((n, p), r.dtype)
    for k in range(n):
        reached = linalg.solve(np.eye(n - k) - np.conj(w[k]) * r[p:, p:], r[p:, :p])
        if directions is None:
            u[k, np.argmax(np.linalg.norm(reached, axis=0))] = 1
        x = reached @ u[k]
        if np.linalg.norm(x) ** 2 * (1 - abs(w[k]) ** 2) < 1e-13:
            raise InputError(f"direction {k + 1} reaches no state, so its value has length 1: choose another")
        v[k] = r[:p, :p] @ u[k] + np.conj(w[k]) * r[:p, p:] @ x
        turn = unitary_completion(x.conj()[None] / np.linalg.norm(x))  # makes x the first state
        r[p:] = turn @ r[p:]
        r[:, p:] = r[:, p:] @ turn.conj().T
        right, left = _step(w[k], u[k], v[k])
        r[: p + 1] = left.conj().T @ r[: p + 1]
        r[:, : p + 1] = r[:, : p + 1] @ right
        r = r[1:, 1:]
    return SchurParameters(w, u, v, linalg.polar(r)[0])


def blaschke_potapov_factor(pole: complex, null_vector: ArrayLike) -> StateSpace:
    """The lossless factor `I + ((1 - conj(pole) z) / (z - pole) - 1) u u*`, with u the null vector at length 1."""
    w = frozen_array([pole], "the pole")
    require_stable(w)
    return from_realization_matrix(pole_section(w[0], _unit_rows(np.atleast_2d(null_vector), 1)[0]), 1)


def blaschke_potapov_parameters(lossless: SystemLike) -> SchurParameters:
    """Poles (`points`) and null vectors (`directions`) of the Blaschke-Potapov factors of a stable lossless system.

    The signal passes through the factors in their order, and then through `constant` (Theorems 1 and 18).
    """
    g = _unitary_realization(lossless)
    n = g.order
    t, q = linalg.schur(g.a.conj().T) if n else (g.a, g.a)
    if np.any(np.diagonal(t, -1)):
        t, q = linalg.rsf2csf(t, q)
    poles = np.diagonal(t).conj()
    r = np.block([[t.conj().T, q.conj().T @ g.b], [g.c @ q, g.d]])
    null_vectors = np.zeros((n, g.inputs), r.dtype)
    for k in range(n):
        null_vectors[k] = r[k, n:].conj() / np.linalg.norm(r[k, n:])
        touched = [k, *range(n, len(r))]
        r[:, touched] = r[:, touched] @ pole_section(poles[k], null_vectors[k]).conj().T
    return SchurParameters(poles, null_vectors, None, linalg.polar(r[n:, n:])[0])
