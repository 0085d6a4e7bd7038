"""Recursive least squares of every order at once, and the mean of those fits.

The Gram matrix is kept as `U' D U` and updated by Givens rotations without square roots (Gentleman, "Least squares
computations by Givens transformations without square roots"). Its leading parts are the fits on the first 0, 1, 2, ...
regressors. No step depends on the scale of a regressor, and none needs a starting guess.

For `size` regressors a fit is shaped (size + ROWS_BELOW, size + 1): U, and then the rows named below.
"""

import math

from numba.extending import register_jitable

from streamflow.arrays import Array

step = register_jitable(error_model="numpy")
"""For a function that only kernels call. It compiles faster than one that Python can call too."""

ROWS_BELOW = 5
_D, _TARGET, _LOSS, _ROTATED, _SHARE = range(-ROWS_BELOW, 0)
_SHARPNESS = 12.0  # a fit with 8 % more loss than the best has 1/e of its weight
_COPY = 1e-10  # what rounding leaves of a regressor that repeats earlier ones


@step
def mix_fits(fits: Array, picks: Array, state: Array, weights: Array) -> float:
    """Set `weights` to the mean over these fits and their orders, for the regressors `state[picks]`.

    A fit counts for less if its recent loss is high or the regressors are unlike those it has seen. Returns the
    leverage: the share by which the fits' own uncertainty adds to the variance of the prediction.
    """
    size, best = len(picks), math.inf
    for b in range(len(fits)):
        for k in range(size + 1):
            best = min(best, fits[b, _LOSS, k])
    total = mean_leverage = 0.0
    for b in range(len(fits)):
        fit, leverage = fits[b], 0.0
        for k in range(size):
            fit[_ROTATED, k], weights[k] = state[picks[k]], 0.0
        for k in range(size + 1):
            share = (1.0 if fit[_LOSS, k] == best else (best / fit[_LOSS, k]) ** _SHARPNESS) / (1 + leverage) ** 3
            fit[_SHARE, k], total, mean_leverage = share, total + share, mean_leverage + share * leverage
            x = fit[_ROTATED, k]
            if k < size and abs(x) > _COPY * abs(state[picks[k]]):
                leverage += min(x * x / (fit[_D, k] + 1e-300), 1e12)
                for j in range(k + 1, size):
                    fit[_ROTATED, j] -= x * fit[k, j]
            else:
                fit[_ROTATED, k] = 0.0
    for b in range(len(fits)):
        fit, above = fits[b], 0.0
        for k in range(size - 1, -1, -1):  # back substitution; each share, once used, gives its place to a weight
            above += fit[_SHARE, k + 1] / total
            value = above * fit[_TARGET, k]
            for j in range(k + 1, size):
                value -= fit[k, j] * fit[_SHARE, j + 1]
            fit[_SHARE, k + 1] = value
            weights[picks[k]] += value
    return mean_leverage / total


@step
def update_fit(
    fit: Array, picks: Array, state: Array, target: float, weight: float, kept: float, loss_kept: float, cap: float
) -> None:
    """Take in the row that `mix_fits` last saw. No order is charged over `cap`, so a wild row is soon forgotten."""
    size, error = len(picks), target
    for k in range(size + 1):
        fit[_LOSS, k] = loss_kept * fit[_LOSS, k] + weight * min(error * error, cap)
        error -= fit[_ROTATED, k] * fit[_TARGET, k]
    x = fit[_ROTATED]
    for k in range(size):
        x[k] = state[picks[k]]
    for k in range(size):
        fit[_D, k] *= kept
        lead = x[k]
        grown = fit[_D, k] + weight * lead * lead
        if abs(lead) > _COPY * abs(state[picks[k]]) and grown > 1e-280:
            sine = weight * lead / grown
            weight *= fit[_D, k] / grown
            fit[_D, k] = grown
            for j in range(k + 1, size):
                x[j] -= lead * fit[k, j]
                fit[k, j] += sine * x[j]
            target -= lead * fit[_TARGET, k]
            fit[_TARGET, k] += sine * target
