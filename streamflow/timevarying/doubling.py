"""Fixed points of time-invariant recursions, each iteration covering twice as many steps as the one before.

Dewilde and van der Veen, "Inner-outer factorization and the inversion of locally finite systems of equations",
appendices A and E.
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import RunError

_MAX_DOUBLINGS = 60
_ROUNDING = 1e-17


def stein_sum(left: Array, term: Array, right: Array) -> Array:
    """The M with M = left M right + term."""
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_MAX_DOUBLINGS):
            if np.linalg.norm(left) * np.linalg.norm(right) <= _ROUNDING:
                return term
            term, left, right = term + left @ term @ right, left @ left, right @ right
    raise RunError("a Stein equation has no solution: the system is not stable")


def stein_doubling(a: Array, c: Array) -> Array:
    """A factor Y of the observability Gramian: Y* Y = A* Y* Y A + C* C."""
    y = triangular_factor(c)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_MAX_DOUBLINGS):
            if np.linalg.norm(a) <= _ROUNDING:
                return y
            y, a = triangular_factor(np.vstack([y, y @ a])), a @ a
    raise RunError("a Stein equation has no solution: the system is not stable")


def riccati_doubling(delta: Array, beta: Array, gamma: Array) -> Array:
    """The Y with |Y x|^2 the least sum of |u|^2 + |gamma x|^2 along x' = delta x + beta u.

    Every mode of delta that gamma does not see must be stable.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_MAX_DOUBLINGS):
            if np.linalg.norm(delta) <= _ROUNDING:
                return gamma
            if not np.isfinite(delta).all():
                break
            kappa = gamma @ beta
            seen = np.linalg.solve(_root_of_one_plus(kappa.conj().T).conj().T, gamma)
            driven = np.linalg.solve(_root_of_one_plus(kappa).conj().T, beta.conj().T).conj().T
            gamma, beta, delta = (
                triangular_factor(np.vstack([gamma, seen @ delta])),
                triangular_factor(np.hstack([beta, delta @ driven]).conj().T).conj().T,
                delta @ (delta - driven @ (gamma @ driven).conj().T @ gamma @ delta),
            )
    raise RunError("the doubling algorithm does not converge: the system has a zero too near the unit circle")


def triangular_factor(matrix: Array) -> Array:
    """The R of a QR factorization."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _root_of_one_plus(kappa: Array) -> Array:
    """R with R* R = I + kappa* kappa."""
    return triangular_factor(np.vstack([np.eye(kappa.shape[1]), kappa]))
