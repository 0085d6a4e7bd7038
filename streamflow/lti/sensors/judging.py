"""How candidates for one output are ranked.

The danger in a short record is a slow pole that explains a drift which the inputs did not cause. It lowers the
simulation error a lot and then fails on new data. It hardly lowers the error that is left once the noise is made white,
so that error counts too, and a pole as slow as the record has to earn its place by it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.sensors.output_error import Fit, Record, Structure
from streamflow.lti.sensors.poles import denominators
from streamflow.lti.sensors.records import lagged
from streamflow.lti.sensors.simulation import operating_point, ridge_solve

EXACT = 1e-14
"""A mean square error, for an output of RMS 1, that the normal equations cannot improve on."""
SLOW = 0.1
"""A time constant over this share of the record is slow."""
_NOISE_LAGS = 8
_PER_PARAMETER = 15.0  # far above Akaike's 2, because simulation errors are strongly correlated
_PER_SLOWNESS = 0.4
_UNEARNED = 2.0
_EVIDENCE = 6.0  # in Schwarz's criterion
_TOLERANCE = 0.3  # a candidate that costs this much more than the best has 1/e of its share
_KEPT = 8


@dataclass(frozen=True)
class Candidate:
    structure: Structure
    weights: Array
    noise: float
    """The mean square error to expect on new rows."""
    schwarz: float
    """The Bayesian information criterion of the whitened error, for each row."""
    cost: float
    is_slow: bool


def judged(record: Record, fit: Fit, first_row: int) -> Candidate:
    """The candidate's cost, on the rows from `first_row`: earlier ones depend on inputs from before the record."""
    weights = record.weights * (np.arange(len(fit.error)) >= max(first_row, *fit.structure.delays)) + 1e-300
    rows, count = weights.sum(), len(fit.weights) - 1
    from_rest = _error_from_rest(record, fit, weights) + EXACT
    error = fit.error - np.average(fit.error, weights=weights)
    schwarz = np.log(_white_part(error, weights) + EXACT) + count * np.log(rows + 1) / rows
    radius = max((np.abs(np.roots(polynomial)).max() for polynomial in denominators(fit.structure.angles)), default=0)
    slowness = 1 / max(1 - radius, 1e-12) / len(error)
    cost = np.log(from_rest) + schwarz + _PER_PARAMETER * count / rows
    cost += _PER_SLOWNESS * np.log(1 + 30 * min(slowness, 3 * SLOW))
    noise = min(from_rest, np.average(error**2, weights=weights) + EXACT) * (1 + 2 * count / rows)
    return Candidate(fit.structure, fit.weights, float(noise), float(schwarz), float(cost), slowness > 1.01 * SLOW)


def _error_from_rest(record: Record, fit: Fit, weights: Array) -> float:
    """The mean square error of the model as it will be used: from a steady state, not from the fitted start."""
    (m, rows), n = record.inputs.shape, len(fit.structure.angles)
    driven = m * (n + 1)
    error = record.output - fit.weights[:driven] @ fit.regressors[:driven]
    readout, lag = fit.weights[:driven].reshape(m, n + 1), max(fit.structure.delays)
    responses = np.zeros((m, rows))
    responses[:, 0], responses[:, 1 : rows - lag] = readout[:, 0], readout[:, 1:] @ fit.regressors[driven:-1, lag:-1]
    return operating_point(record.inputs, error[None], np.cumsum(responses, axis=1)[:, None], weights[None])[2]


def _white_part(error: Array, weights: Array) -> float:
    """The mean square that an autoregression leaves. Rows with no value are left out, closing the gaps."""
    error, weights = error[weights > 1e-200], weights[weights > 1e-200]
    lags = min(_NOISE_LAGS, len(error) // 8)
    if not lags:
        return float(np.sum(error**2))
    past, error, weights = lagged(error[:, None], 1, lags)[lags:, 0], error[lags:], weights[lags:]
    left = error - past @ ridge_solve(past.T * weights @ past, past.T * weights @ error)
    return float(np.average(left**2, weights=weights))


def mixture(candidates: Sequence[Candidate], rows: float) -> list[tuple[float, Candidate]]:
    """The best few with their shares, largest first. A short record cannot tell rivals apart; their mean beats each."""
    distinct = {(len(c.weights), len(c.structure.whitener), round(c.cost, 2)): c for c in candidates[::-1]}
    candidates = list(distinct.values())
    slow, schwarz = np.array([c.is_slow for c in candidates]), np.array([c.schwarz for c in candidates])
    earned = schwarz[slow].min(initial=np.inf) < schwarz[~slow].min(initial=np.inf) - _EVIDENCE / rows
    costs = np.array([c.cost for c in candidates]) + (0 if earned else _UNEARNED) * slow
    shares = np.exp((costs.min() - costs) / _TOLERANCE)
    best = [k for k in np.argsort(costs, kind="stable")[:_KEPT] if shares[k] > 0.05]
    return [(shares[k] / shares[best].sum(), candidates[k]) for k in best]
