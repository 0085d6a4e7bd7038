"""How candidates for one output are ranked.

The danger in a short record is a slow or ringing pole that explains something which the inputs did not cause. It lowers
the simulation error a lot, and fails on new data. Two things give it away. It hardly lowers the error that is left once
the noise is made white. And on new inputs it departs from simpler candidates further than it does on the record; the
record's own inputs, played backwards, serve as those.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from streamflow.arrays import Array
from streamflow.lti.sensors.output_error import Fit, Record, Structure
from streamflow.lti.sensors.poles import denominators, lattice_sections, roots
from streamflow.lti.sensors.records import lagged
from streamflow.lti.sensors.simulation import resting_inputs, resting_outputs, ridge_solve, tib_states

EXACT = 1e-14
"""A mean square error, for an output of RMS 1, that the normal equations cannot improve on."""
SLOW = 0.1
"""A time constant over this share of the record is slow."""
_NOISE_LAGS = 8  # rows of the autoregression that whitens the error
# Penalties add to a cost, whose unit is the natural logarithm of a mean square error.
_PARAMETER_PENALTY = 15.0  # far above Akaike's 2, because simulation errors are strongly correlated
_SLOW_POLE_PENALTY = 0.4  # times the logarithm of the slowest time constant, of which the record holds few
_DIVERGENCE_PENALTY = 0.7  # times the logarithm of `_divergence`, a sign of overfitting
_UNSUPPORTED_PENALTY = 2.0  # for a slow pole that the whitened error does not support
_BIC_MARGIN = 6.0  # by which a slow pole must lower Schwarz's criterion to count as supported: odds of 20 to 1
_TOLERANCE = 0.3  # a candidate that costs this much more than the best has 1/e of its share
_MAX_MIXED = 8  # candidates in the mixture, each of which adds its states
_MAX_COMPARED, _COMPARED_ROWS = 20, 1024  # simpler candidates, and samples of each: these bound the work


@dataclass(frozen=True)
class Candidate:
    structure: Structure
    weights: Array
    noise: float
    """The mean square error to expect on new rows."""
    from_rest: float
    """The mean square error of the model as it will be used: from a steady state, not from the fitted start."""
    outputs: Array
    """Samples of that simulation, (2, rows): on the record, and then on its inputs backwards."""
    schwarz: float
    """The Bayesian information criterion of the whitened error, for each row."""
    cost: float
    is_slow: bool


def judged(record: Record, fit: Fit, first_row: int) -> Candidate:
    """The candidate's cost, on the rows from `first_row`: earlier ones depend on inputs from before the record."""
    structure = fit.structure
    weights = record.weights * (np.arange(len(fit.error)) >= max(first_row, *structure.delays)) + 1e-300
    rows, count = weights.sum(), len(fit.weights) - 1 - structure.settled * len(structure.angles)
    from_rest, late, outputs = _simulation_from_rest(record, fit, weights)
    error = fit.error - np.average(fit.error, weights=weights)
    schwarz = np.log(_innovation_variance(error, weights) + EXACT) + count * np.log(rows + 1) / rows
    radius = max((np.abs(roots(polynomial)).max() for polynomial in denominators(structure.angles)), default=0)
    slowness = 1 / max(1 - radius, 1e-12) / len(error)
    cost = np.log(from_rest) + 2 * schwarz + _PARAMETER_PENALTY * count / max(rows - 4 * count, rows / 4)
    cost += _SLOW_POLE_PENALTY * np.log(1 + 30 * min(slowness, 3 * SLOW))
    noise = min(from_rest, 2 * late, np.average(error**2, weights=weights) + EXACT) * (1 + 2 * count / rows)
    return Candidate(structure, fit.weights, noise, from_rest, outputs, schwarz, cost, slowness > 1.01 * SLOW)


def _simulation_from_rest(record: Record, fit: Fit, weights: Array) -> tuple[float, float, Array]:
    """The mean square error, that of the later half, and `Candidate.outputs`."""
    (m, rows), n = record.inputs.shape, len(fit.structure.angles)
    impulse, responses = np.eye(1, 2 * rows), np.zeros((m, 2 * rows))
    basis = np.concatenate([impulse, tib_states(lattice_sections(fit.structure.angles), n, impulse)])
    for j, delay in enumerate(fit.structure.delays):
        responses[j, delay:] = fit.weights[j * (n + 1) : (j + 1) * (n + 1)] @ basis[:, : 2 * rows - delay]
    output = fftconvolve(np.hstack([record.inputs, record.inputs[:, ::-1]]), responses, axes=1).sum(axis=0)[: 2 * rows]
    steps = np.cumsum(responses, axis=1)
    level, loss = resting_inputs(
        record.inputs, (record.output - output[:rows])[None], steps[:, None, :rows], weights[None]
    )
    output -= level @ steps
    output += resting_outputs((record.output - output[:rows])[None], weights[None])
    late = np.average((record.output - output[:rows])[rows // 2 :] ** 2, weights=weights[rows // 2 :])
    return loss + EXACT, late + EXACT, output.reshape(2, rows)[:, rows // 10 :: 1 + rows // _COMPARED_ROWS].copy()


def _innovation_variance(error: Array, weights: Array) -> float:
    """The mean square that an autoregression leaves. Rows with no value are left out, closing the gaps."""
    error, weights = error[weights > 1e-200], weights[weights > 1e-200]
    lags = min(_NOISE_LAGS, len(error) // 8)
    if not lags:
        return float(np.sum(error**2))
    past, error, weights = lagged(error[:, None], 1, lags)[lags:, 0], error[lags:], weights[lags:]
    left = error - past @ ridge_solve(past.T * weights @ past, past.T * weights @ error)
    return float(np.average(left**2, weights=weights))


def _divergence(candidate: Candidate, ranked: Sequence[Candidate]) -> float:
    """How many times further from the best simpler candidates this one is on new inputs than on the record."""
    simpler = [other.outputs for other in ranked if len(other.weights) < len(candidate.weights)][:_MAX_COMPARED]
    if not simpler:
        return 1.0
    distances = np.mean((np.array(simpler) - candidate.outputs) ** 2, axis=2) + candidate.from_rest
    return max(1.0, float(np.median(distances[:, 1] / distances[:, 0])))


def mixture(candidates: Sequence[Candidate], rows: float) -> list[tuple[float, Candidate]]:
    """The best few with their shares, largest first. A short record cannot tell rivals apart; their mean beats each."""
    distinct = {(len(c.weights), len(c.structure.whitener), round(c.cost, 2)): c for c in candidates[::-1]}.values()
    slow, fast = (min((c.schwarz for c in distinct if c.is_slow == kind), default=np.inf) for kind in (True, False))
    penalty = 0 if slow < fast - _BIC_MARGIN / rows else _UNSUPPORTED_PENALTY
    ranked = sorted(distinct, key=lambda c: c.cost + penalty * c.is_slow)
    costs = np.array(
        [c.cost + penalty * c.is_slow + _DIVERGENCE_PENALTY * np.log(_divergence(c, ranked)) for c in ranked]
    )
    shares = np.exp((costs.min() - costs) / _TOLERANCE)
    best = [k for k in np.argsort(costs, kind="stable")[:_MAX_MIXED] if shares[k] > 0.05]
    return [(shares[k] / shares[best].sum(), ranked[k]) for k in best]
