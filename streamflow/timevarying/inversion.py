"""Linear equations, least squares and the Moore-Penrose inverse, in time linear in the number of steps."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.timevarying.diagonal import Diagonal, assemble
from streamflow.timevarying.factorization import RANK_TOLERANCE, checked_tolerance, inner_coprime, size_estimate
from streamflow.timevarying.operators import Factor, FactoredInverse, checked_signal
from streamflow.timevarying.realization import Realization, inner_outer_sweep, outer_sweep
from streamflow.timevarying.system import TimeVaryingSystem, parts

_SINGULAR = 1e-15  # the reciprocal of a condition number at which no digit is left


def pseudo_inverse(
    system: TimeVaryingSystem, regularization: ArrayLike = 0.0, tolerance: float = RANK_TOLERANCE
) -> FactoredInverse:
    """The Moore-Penrose inverse `V* R^-1 U* Q` of `T = Q* U R V`, kept as those factors.

    Ranks are decided step by step: a response under `tolerance`, relative to the size of T, counts as none. With a
    positive `regularization` e it is `T* (T T* + e I)^-1` instead, which needs no decision and whose gain is at most
    `1 / (2 sqrt(e))`. For a causal system e may be one number a step: the variance of the noise on that step's
    outputs, over the variance of the input.
    """
    return _inverse(system, regularization, checked_tolerance(tolerance) * size_estimate(system))


def least_squares(
    system: TimeVaryingSystem, signal: ArrayLike, regularization: ArrayLike = 0.0, tolerance: float = RANK_TOLERANCE
) -> Array:
    """The shortest u that minimises `|T u - signal|^2 + regularization |u|^2`. See `pseudo_inverse`."""
    size = size_estimate(system)
    signal = checked_signal(signal, system.shape[0], "outputs")
    solution = _inverse(system, regularization, checked_tolerance(tolerance) * size) @ signal
    return solution if np.any(regularization) else _bounded(solution, signal, size)


def solve(system: TimeVaryingSystem, signal: ArrayLike) -> Array:
    """The u with `T u = signal`, for a square T. Raises InputError if T is singular to working precision."""
    size = size_estimate(system)
    rows, columns = system.shape
    if rows != columns:
        raise InputError(f"solve needs a square system, and this one is {rows} x {columns}: use least_squares")
    signal = checked_signal(signal, rows, "outputs")
    inverse = _inverse(system, 0.0, _SINGULAR * size)
    if inverse.rank < rows:
        raise InputError(f"the system is singular, with rank {inverse.rank} of {rows}: use least_squares")
    return _bounded(inverse @ signal, signal, size)


def _inverse(system: TimeVaryingSystem, regularization: ArrayLike, floor: float) -> FactoredInverse:
    weights = frozen_array(regularization, "the regularization")
    if np.iscomplexobj(weights) or weights.shape not in ((), (system.steps,)) or (weights.any() and weights.min() <= 0):
        raise InputError(
            f"the regularization must be zero, a positive number, or {system.steps} positive numbers, one a step"
        )
    first = []
    if not system.is_causal:
        if weights.ndim and weights.any():
            raise InputError("a regularization for each step needs a causal system")
        q, system = inner_coprime(system)
        first = [Factor(parts(q)[0])]
    causal = parts(system)[0]
    return FactoredInverse(first + (_ridge_factors(causal, weights) if weights.any() else _urv_factors(causal, floor)))


def _urv_factors(causal: Realization, floor: float) -> list[Factor]:
    left = inner_outer_sweep(causal, floor)
    outer, last = left.outer, []
    if np.any(outer.d.rows != outer.d.columns):
        right = inner_outer_sweep(outer.adjoint(), 0.0)  # the rows are independent: no rank is left to decide
        outer, last = right.outer.adjoint(), [Factor(right.inner)]
    return [Factor(left.inner.adjoint()), Factor(outer, outer.d.inverse()), *last]


def _ridge_factors(causal: Realization, weights: Array) -> list[Factor]:
    """T* To^-* To^-1, where To is the outer factor of [T, sqrt(e)]. The inner factor, far larger, is not needed."""
    noise = Diagonal.scalars(np.sqrt(weights), causal.d.rows)
    b = assemble([[causal.b, Diagonal.null(causal.b.rows, noise.columns)]])
    outer = outer_sweep(replace(causal, b=b, d=assemble([[causal.d, noise]])).adjoint(), 0.0)
    whiten = Factor(outer, outer.d.inverse())
    return [whiten.adjoint(), whiten, Factor(causal.adjoint())]


def _bounded(solution: Array, signal: Array, size: float) -> Array:
    """A matrix can be singular as a whole while no single step shows it."""
    largest = np.abs(solution).max(axis=0, initial=0.0)
    if not np.all(_SINGULAR * size * largest <= np.abs(signal).max(axis=0, initial=0.0)):
        raise InputError(
            "the system is singular to working precision, as a channel with a zero outside the unit circle is when "
            "its output is cut off with its input: use least_squares with a regularization, or keep the output's tail"
        )
    return solution
