"""One output as a sum of delayed inputs through TIB bases with common poles, fitted by its simulation error.

For given poles the weights of the states, the offset and the starting state are linear least squares; the poles move
by Gauss-Newton steps on what is left (Golub and Pereyra's variable projection, with Kaufman's Jacobian).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from streamflow.arrays import Array
from streamflow.lti.sensors.poles import denominators, lattice_sections, within
from streamflow.lti.sensors.simulation import delayed, ridge_solve, tib_states
from streamflow.storable import storable

_PRIOR_GAIN = 10.0  # the squared H2 norm that is no surprise, between signals of RMS 1
_CONVERGED = 2e-3  # of the loss: a step that gains less ends the iteration


@dataclass(frozen=True)
class Record:
    """Standardised inputs (inputs, rows) and one output, with each row's weight: zero where the output is missing."""

    inputs: Array
    output: Array
    weights: Array
    slowest: float = 500.0
    """The longest time constant allowed, in lengths of the record. The default passes for an integrator."""

    @property
    def radius(self) -> float:
        return max(0.5, 1 - 1 / (self.slowest * len(self.output)))


@storable("sensor_structure")
@dataclass(frozen=True)
class Structure:
    angles: Array
    delays: tuple[int, ...]
    whitener: Array
    """The filter that the error goes through before it is squared: [1] for plain simulation error."""
    settled: bool = False
    """Whether the plant is taken to be at rest on the first row's inputs. If not, its starting state is fitted."""


@dataclass(frozen=True)
class Fit:
    structure: Structure
    weights: Array
    """Of the rows of `regressors`: for each input itself and its states, then the starting state, then the offset."""
    regressors: Array
    error: Array
    loss: float
    """The mean square of the whitened error."""


def whitened(record: Record, structure: Structure, signals: Array) -> Array:
    """(..., rows) through the whitener and weighted. A row counts only if all that it depends on is known."""
    taps, scale = structure.whitener, np.sqrt(record.weights)
    out = signals.copy()
    for lag in range(1, len(taps)):
        out[..., lag:] += taps[lag] * signals[..., :-lag]
        scale[lag:] *= record.weights[:-lag] > 0
    scale[: max(structure.delays) + len(taps) - 1] = 0
    out *= scale / max(float(np.linalg.norm(scale)), 1e-300)
    return out


def linear_fit(record: Record, structure: Structure) -> Fit:
    """The best weights for these poles."""
    n, rows = len(structure.angles), len(record.output)
    inputs = record.inputs - structure.settled * record.inputs[:, :1]
    signals = np.array([*map(delayed, inputs, structure.delays), np.eye(1, rows, max(structure.delays))[0]])[:, None]
    states = tib_states(lattice_sections(structure.angles), n, signals)
    driven = np.concatenate([signals[:-1], states[:-1]], axis=1).reshape(-1, rows)
    free = np.concatenate([states[-1, :, 1:], states[-1, :, -1:]], axis=1) * (not structure.settled)
    regressors = np.concatenate([driven, free, np.ones((1, rows))])
    white, target = whitened(record, structure, regressors), whitened(record, structure, record.output)
    gram, right = white @ white.T, white @ target
    loss = np.sum((target - ridge_solve(gram, right) @ white) ** 2)
    weights = ridge_solve(gram, right, _ridge(record, structure, loss, len(gram)))
    loss = np.sum((target - weights @ white) ** 2) + _ridge(record, structure, loss, len(gram)) @ weights**2
    return Fit(structure, weights, regressors, record.output - weights @ regressors, float(loss) + 1e-300)


def _ridge(record: Record, structure: Structure, loss: float, size: int) -> Array:
    """The basis is orthonormal, so this charges for gain at frequencies that the inputs leave unexplored."""
    driven = len(structure.delays) * (len(structure.angles) + 1)
    return (np.arange(size) < driven) * loss / (_PRIOR_GAIN * record.weights.sum())


def _pole_slopes(fit: Fit) -> Array:
    """(order, rows): how the fitted output moves with each angle, but for what the weights can make up."""
    moving, k = fit.weights[:-1] @ fit.regressors[:-1], np.tanh(fit.structure.angles)
    slopes = np.zeros((len(k), len(moving)))
    for i, polynomial in zip(range(0, len(k), 2), denominators(fit.structure.angles), strict=True):
        slopes[i] = first = lfilter([0.0, -1.0], polynomial, moving)
        if len(polynomial) == 3:
            slopes[i], slopes[i + 1] = (1 + k[i + 1]) * first, k[i] * first + np.append(0, first[:-1])
    return slopes * (1 - k[:, None] ** 2)


def refined(record: Record, fit: Fit, steps: int = 25) -> Fit:
    """The fit with its poles moved to the nearest minimum, by Levenberg and Marquardt's method."""
    n, damping = len(fit.structure.angles), 1e-2
    for _ in range(steps if n else 0):
        white = whitened(record, fit.structure, np.concatenate([_pole_slopes(fit), fit.regressors]))
        gram, ridge = white @ white.T, _ridge(record, fit.structure, fit.loss, len(fit.weights))
        right = white @ whitened(record, fit.structure, fit.error) - np.append(np.zeros(n), ridge * fit.weights)
        for _ in range(6):
            move = ridge_solve(gram, right, np.append(np.full(n, damping * fit.loss), ridge))[:n]
            angles = within(fit.structure.angles + move / max(1.0, np.abs(move).max()), record.radius)
            trial = linear_fit(record, replace(fit.structure, angles=angles))
            if trial.loss < fit.loss:
                break
            damping *= 8
        else:
            break
        before, fit, damping = fit.loss, trial, damping / 4
        if fit.loss > (1 - _CONVERGED) * before:
            break
    return fit
