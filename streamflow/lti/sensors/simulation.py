"""The states of a TIB pair over a whole record, and what the state at its start explains."""

import numpy as np
from scipy.signal import lfilter

from streamflow.arrays import Array


def tib_states(sections: Array, order: int, signals: Array) -> Array:
    """(..., order, rows) from rest, for the sections of a real `TibBasis` and signals shaped (..., inputs, rows)."""
    states = np.zeros((*signals.shape[:-2], 2 * len(sections), signals.shape[-1]))
    for k, section in enumerate(sections):
        (a, b), (c, d) = section[:2, :2]
        dummy = 2 * k + 1 == order
        drive = section[:2, 2:] @ signals
        numerator = np.zeros_like(drive)  # of (zI - A)^-1, by the adjugate
        numerator[..., 1:] = drive[..., :-1]
        if not dummy:
            numerator[..., 2:] += np.array([[-d, b], [c, -a]]) @ drive[..., :-2]
        own = lfilter([1.0], [1.0, -a] if dummy else [1.0, -a - d, a * d - b * c], numerator)
        own[np.abs(own) < 1e-150] = 0  # products of a dying response would turn subnormal, and slow
        states[..., 2 * k : 2 * k + 2, :] = own
        signals = section[2:, :2] @ own + section[2:, 2:] @ signals
    return states[..., :order, :]


def delayed(signal: Array, rows: int) -> Array:
    """The signal (..., rows) that many rows later, with its first value before the start."""
    return signal[..., np.maximum(np.arange(signal.shape[-1]) - rows, 0)]


def ridge_solve(gram: Array, right: Array, ridge: Array | float = 0.0) -> Array:
    """The solution of normal equations, with just enough added that dependent columns do no harm."""
    return np.linalg.solve(gram + np.diag(1e-12 * np.diagonal(gram) + 1e-200 + ridge), right)


def resting_inputs(inputs: Array, error: Array, steps: Array, weights: Array) -> tuple[Array, float]:
    """The steady inputs that a simulation should start from, and the mean square error that remains.

    That is the inputs' mean, zero here, unless the plant is so slow that the record shows it started elsewhere. `error`
    (outputs, rows) is of a simulation from zero, and `steps` (inputs, outputs, rows) are the step responses.
    """
    early = np.arange(error.shape[1]) < error.shape[1] // 10  # no steady state explains every start
    error, steps = (
        x - np.sum(x * weights * ~early, -1, keepdims=True) / np.sum(weights * ~early, -1)[:, None]
        for x in (error, steps)
    )
    scale = np.sqrt(weights / weights.sum()) * np.where(early, 0.1, 1.0)
    regressors, target = (steps * scale).reshape(len(inputs), -1), (error * scale).ravel()
    gram, right = regressors @ regressors.T, regressors @ target
    left = np.sum((target - ridge_solve(gram, right) @ regressors) ** 2)
    level = -ridge_solve(gram, right, left / error.shape[1])
    span = np.ptp(inputs, axis=1)
    level = np.clip(level, inputs.min(axis=1) - span, inputs.max(axis=1) + span)
    at_mean, moved = (error * scale) ** 2, (target + level @ regressors).reshape(error.shape) ** 2
    if moved[:, ~early].sum() < 0.8 * at_mean[:, ~early].sum():
        return level, float(moved.sum())
    return np.zeros(len(inputs)), float(at_mean.sum())


def resting_outputs(error: Array, weights: Array) -> Array:
    """The offset of each output. Late rows count most: they are free of the start, and nearest to the rows to come."""
    return np.average(error, weights=weights * np.linspace(0, 1, error.shape[1]) ** 2 + 1e-300, axis=1)
