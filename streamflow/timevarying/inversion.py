"""Linear equations, least squares and the Moore-Penrose inverse, in time linear in the number of steps."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError, StreamflowWarning
from streamflow.timevarying.diagonal import Diagonal, assemble
from streamflow.timevarying.factorization import inner_coprime
from streamflow.timevarying.operators import Factor, FactoredInverse, checked_signal
from streamflow.timevarying.ranks import (
    RANK_TOLERANCE,
    SINGULAR,
    SOFT_CUTOFF,
    checked_tolerance,
    decided_inverse,
    is_credible,
    size_estimate,
)
from streamflow.timevarying.realization import Realization, inner_outer_sweep, outer_sweep
from streamflow.timevarying.stretches import solve_in_stretches
from streamflow.timevarying.system import TimeVaryingSystem, parts


def pseudo_inverse(
    system: TimeVaryingSystem, regularization: ArrayLike = 0.0, tolerance: float = RANK_TOLERANCE
) -> FactoredInverse:
    """The Moore-Penrose inverse `V* R^-1 U* Q` of `T = Q* U R V`, kept as those factors.

    Ranks are decided step by step: a response under `tolerance`, relative to the size of T, counts as none. A matrix
    can be singular as a whole while no step shows it, and rounding can grow until it passes for a response. The
    inverse is tested for both. If it fails, there is a StreamflowWarning, and the result is one that needs no decision:
    a relative singular value s is inverted with the weight `(1 + (1e-6 / s)^2)^-2`, and `rank` is None.

    With a positive `regularization` e the result is `T* (T T* + e I)^-1` instead, which needs no decision and whose
    gain is at most `1 / (2 sqrt(e))`. For a causal system e may be one number a step: the variance of the noise on
    that step's outputs, over the variance of the input.
    """
    size, tolerance = size_estimate(system), checked_tolerance(tolerance)
    weights = _checked_weights(regularization, system)
    first, causal = _made_causal(system)
    if weights.any():
        return FactoredInverse(first + _ridge_factors(causal, weights))
    floor = max(tolerance, SINGULAR) * size
    inverse = decided_inverse(first, inner_outer_sweep(causal, floor))
    if is_credible(inverse, system, floor, size):
        return inverse
    cutoff = max(tolerance, SOFT_CUTOFF)
    message = f"the system's rank cannot be found step by step: singular values fade out at {cutoff:g} of its size"
    warnings.warn(message, StreamflowWarning, stacklevel=2)
    return FactoredInverse(first + _faded_factors(causal, cutoff * size))


def least_squares(
    system: TimeVaryingSystem, signal: ArrayLike, regularization: ArrayLike = 0.0, tolerance: float = RANK_TOLERANCE
) -> Array:
    """The shortest u that minimises `|T u - signal|^2 + regularization |u|^2`. See `pseudo_inverse`."""
    signal = checked_signal(signal, parts(system)[0].d.rows.sum(), "outputs")
    return pseudo_inverse(system, regularization, tolerance) @ signal


def solve(system: TimeVaryingSystem, signal: ArrayLike) -> Array:
    """The u with `T u = signal`, for a square T. Raises InputError if T is singular to working precision."""
    floor = SINGULAR * size_estimate(system)
    rows, columns = system.shape
    if rows != columns:
        raise InputError(f"solve needs a square system, and this one is {rows} x {columns}: use least_squares")
    signal = checked_signal(signal, rows, "outputs")
    solution = solve_in_stretches(system, signal if signal.ndim == 2 else signal[:, None], floor).reshape(signal.shape)
    if not np.all(floor * np.abs(solution).max(axis=0, initial=0.0) <= np.abs(signal).max(axis=0, initial=0.0)):
        raise InputError(
            "the system is singular to working precision, as a channel with a zero outside the unit circle is when "
            "its output is cut off with its input: use least_squares"
        )
    return solution


def _checked_weights(regularization: ArrayLike, system: TimeVaryingSystem) -> Array:
    weights = frozen_array(regularization, "the regularization")
    if np.iscomplexobj(weights) or weights.shape not in ((), (system.steps,)) or (weights.any() and weights.min() <= 0):
        raise InputError(
            f"the regularization must be zero, a positive number, or {system.steps} positive numbers, one a step"
        )
    if weights.ndim and weights.any() and not system.is_causal:
        raise InputError("a regularization for each step needs a causal system")
    return weights


def _made_causal(system: TimeVaryingSystem) -> tuple[list[Factor], Realization]:
    """Q, unless it is not needed, and Q T."""
    if system.is_causal:
        return [], parts(system)[0]
    q, r = inner_coprime(system)
    return [Factor(parts(q)[0])], parts(r)[0]


def _faded_factors(causal: Realization, cutoff: float) -> list[Factor]:
    """G T G, where G is the regularised inverse from the factors of [T; cutoff]. The second G removes what the first
    made of rounding in the kernel."""
    penalty = Diagonal.scalars(cutoff, causal.d.columns)
    inner, outer, _, _ = inner_outer_sweep(_with_direct_outputs(causal, penalty), 0.0)
    top = replace(inner, c=inner.c.corner(causal.d.rows), d=inner.d.corner(causal.d.rows))
    regularised = [Factor(top.adjoint()), Factor(outer, outer.d.inverse())]
    return [*regularised, Factor(causal), *regularised]


def _ridge_factors(causal: Realization, weights: Array) -> list[Factor]:
    """T* To^-* To^-1, where To is the outer factor of [T, sqrt(e)]. The inner factor, far larger, is not needed."""
    noise = Diagonal.scalars(np.sqrt(weights), causal.d.rows)
    outer = outer_sweep(_with_direct_outputs(causal.adjoint(), noise), 0.0)
    whiten = Factor(outer, outer.d.inverse())
    return [whiten.adjoint(), whiten, Factor(causal.adjoint())]


def _with_direct_outputs(part: Realization, direct: Diagonal) -> Realization:
    c = assemble([[part.c], [Diagonal.null(direct.rows, part.c.columns)]])
    return replace(part, c=c, d=assemble([[part.d], [direct]]))
