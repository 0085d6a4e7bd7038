"""The quadratic programme with an l1 cost on change, over one period or many.

Appendix A.2 of Yu, "Identification and model reduction of MIMO systems in triangular input balanced form". Its dual
has only bounds for constraints, and a step on it costs O(periods x size x factors).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError, RunError

__all__ = ["MovePlan", "plan_moves"]


@dataclass(frozen=True, eq=False)
class MovePlan:
    """The best positions, and the proof."""

    positions: Array
    """Shaped like `pull`. Where no move pays, a position equals the one before exactly."""
    cost: float
    gap: float
    """The duality gap: no plan costs less than `cost - gap`."""
    iterations: int


def plan_moves(
    pull: ArrayLike,
    change_cost: ArrayLike,
    *,
    start: ArrayLike = 0.0,
    diagonal: ArrayLike = 1.0,
    factors: ArrayLike | None = None,
    tolerance: float = 1e-11,
    max_iterations: int = 200_000,
) -> MovePlan:
    """The positions x that minimise the sum over periods of `x' H x / 2 - pull' x + change_cost' |x - x_before|`.

    `pull` is (size,) for one period, or (periods, size). `H = diag(diagonal) + factors @ factors.T`, where `factors` is
    (size, k) or (periods, size, k). `change_cost` and `diagonal` broadcast against `pull`. The first period moves from
    `start`. `tolerance` is relative: it limits the error of each move, against the size of the positions.
    """
    given = _real(pull, "pull")
    if given.ndim not in (1, 2) or not given.size:
        raise InputError(f"pull must be shaped (size,) or (periods, size), and not be empty; got {given.shape}")
    q = np.atleast_2d(given)
    c, d = _real(change_cost, "change_cost", q.shape), _real(diagonal, "diagonal", q.shape)
    x0 = _real(start, "start", (1, q.shape[1]))
    v = np.zeros((q.shape[1], 0)) if factors is None else _real(factors, "factors")
    if v.shape[:-1] not in (q.shape, q.shape[1:]):
        raise InputError(f"factors must be shaped (size, k) or (periods, size, k) to fit pull {q.shape}; got {v.shape}")
    if np.any(c < 0) or np.any(d <= 0):
        raise InputError("change_cost must not be negative, and diagonal must be above zero")
    v = np.broadcast_to(v, q.shape + v.shape[-1:])
    inverse = _inverse_curvature(d, v)

    def moves(prices: Array) -> Array:
        """Those of the positions that are best at these prices of change: the gradient of the dual."""
        return np.diff(inverse(q + np.diff(prices, axis=0, append=0)), axis=0, prepend=x0)

    size = max(np.abs(inverse(q)).max(), np.abs(x0).max())
    prices, iterations = _best_prices(moves, c, _step_sizes(d), tolerance * size, max_iterations)
    x = np.cumsum(np.vstack([x0, np.where(np.abs(prices) < c, 0, moves(prices))]), axis=0)
    made, x = np.diff(x, axis=0), x[1:]
    curved = d * x + np.einsum("tik,tk->ti", v, np.einsum("tik,ti->tk", v, x))
    cost = np.sum(x * (curved / 2 - q) + c * np.abs(made))
    residual = curved - q - np.diff(prices, axis=0, append=0)
    gap = np.sum(c * np.abs(made) - prices * made) + np.sum(residual * inverse(residual)) / 2
    return MovePlan(x.reshape(given.shape), float(cost), float(gap), iterations)


def _inverse_curvature(d: Array, v: Array) -> Callable[[Array], Array]:
    """The product with each period's H^-1, which by Woodbury's identity is a diagonal less a matrix of low rank."""
    root = np.sqrt(d)[..., None]
    left, values, _ = np.linalg.svd(v / root, full_matrices=False)
    w = left * (values / np.hypot(1, values))[:, None] / root
    return lambda x: x / d - (w @ (x[:, None] @ w).transpose(0, 2, 1))[..., 0]


def _step_sizes(d: Array) -> Array:
    """The inverse of a diagonal that lies above the dual's Hessian, so that a step never overshoots."""
    if len(d) == 1:
        return d
    return 1 / (2 / d + np.vstack([np.zeros_like(d[:1]), 2 / d[:-1]]))


def _best_prices(
    moves: Callable[[Array], Array], bound: Array, step: Array, tolerance: float, limit: int
) -> tuple[Array, int]:
    """The paper's projected iteration (483, 514), with Nesterov's momentum, which long horizons need."""
    prices = ahead = np.zeros(bound.shape)
    pace = 1.0
    for iteration in range(1, limit + 1):
        new = np.clip(ahead + step * moves(ahead), -bound, bound)
        if np.abs((new - ahead) / step).max() <= tolerance:
            return new, iteration
        if np.sum((new - ahead) * (new - prices) / step) < 0:  # the momentum has turned uphill
            pace = 1.0
        before, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
        prices, ahead = new, new + (before - 1) / pace * (new - prices)
    raise RunError(f"the plan did not settle in {limit} iterations: raise the tolerance or max_iterations")


def _real(value: ArrayLike, name: str, shape: tuple[int, ...] | None = None) -> Array:
    array = frozen_array(value, name)
    if np.iscomplexobj(array):
        raise InputError(f"{name} must be real")
    try:
        return array if shape is None else np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} is shaped {array.shape}, which does not fit {shape}") from None
