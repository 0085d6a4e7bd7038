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


def operating_point(inputs: Array, error: Array, steps: Array, weights: Array) -> tuple[Array, Array, float]:
    """The steady inputs and outputs that a simulation should start from, and the mean square error that remains.

    That is the inputs' mean, zero here, unless the plant is so slow that the record shows it started elsewhere. `error`
    (outputs, rows) is of a simulation from zero, and `steps` (inputs, outputs, rows) are the step responses.
    """
    m, (p, rows) = len(inputs), error.shape
    scale = np.sqrt(weights) * np.where(np.arange(rows) < rows // 10, 1e-3, 1.0)  # any start has its own transient
    scale /= np.linalg.norm(scale)
    regressors = (np.concatenate([-steps, np.eye(p)[:, :, None] * np.ones(rows)]) * scale).reshape(m + p, -1)
    target = (error * scale).ravel()
    gram, right = regressors @ regressors.T, regressors @ target

    def with_inputs_at(level: Array) -> tuple[Array, Array, float]:
        offset = ridge_solve(gram[m:, m:], right[m:] - gram[m:, :m] @ level)
        return level, offset, float(np.sum((target - np.append(level, offset) @ regressors) ** 2))

    at_mean = with_inputs_at(np.zeros(m))
    level = ridge_solve(gram, right, (np.arange(m + p) < m) * at_mean[2] / rows)[:m]
    span = np.ptp(inputs, axis=1)
    moved = with_inputs_at(np.clip(level, inputs.min(axis=1) - span, inputs.max(axis=1) + span))
    return moved if moved[2] < 0.8 * at_mean[2] else at_mean
