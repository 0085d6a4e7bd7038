"""Poles for a predictor's basis, from recent rows: a long autoregression, then the Hankel SVD of its response."""

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.sensors.records import is_known, lagged, standardised
from streamflow.lti.tib.basis import tib_from_poles

_MAX_LAGS, _MAX_REGRESSORS = 64, 192  # of the long autoregression, whose cost grows with the cube of its size
_MAX_RADIUS = 0.98  # of a pole: a time constant of 50 rows, so that new states warm up within the window


def pair_for(poles: Array, order: int) -> Array:
    """`f` of the TIB pair `(f, e1)` with a pole at zero, then these poles, then zeros up to the order."""
    f = np.zeros((order, order))
    if order > 1:
        basis = tib_from_poles(np.concatenate([poles, np.zeros(order - 1 - len(poles))]))
        f[1:, 1:], f[1:, 0] = basis.a, basis.b[:, 0]
    return f


def candidate_poles(rows: Array, outputs: int, order: int) -> list[Array]:
    """A few sets of poles for the (rows, channels) given, outputs first. They leave room for plain lags."""
    response = _predictor_response(rows, outputs)
    if response is None:
        return []
    lags = response.shape[1]
    hankel = np.pad(response, ((0, 0), (0, lags)))[:, np.add.outer(np.arange(lags), np.arange(lags))].reshape(-1, lags)
    vectors = np.linalg.eigh(hankel.T @ hankel)[1][:, ::-1]
    found = []
    for count in sorted({1, order // 4, order // 2, 3 * order // 4} - {0}):
        if count < min(order - 1, lags):
            poles = np.linalg.eigvals(vectors[1:, :count].T @ vectors[:-1, :count])  # a compressed shift: stable
            poles = poles * (_MAX_RADIUS / np.maximum(np.abs(poles), _MAX_RADIUS))
            found.append(poles[np.argsort(np.abs(poles), kind="stable")])
    return found


def _predictor_response(rows: Array, outputs: int) -> Array | None:
    """The weight of each channel's lags from the second on, one row for each output and channel."""
    channels, whole = rows.shape[1], np.asarray(is_known(rows).all(axis=1))
    lags = min(_MAX_LAGS, _MAX_REGRESSORS // channels, int(whole.sum()) // (5 * channels))
    if lags < 4:
        return None
    values = standardised(rows)[0]
    past = np.concatenate([lagged(values[:, :outputs], 1, lags), lagged(values[:, outputs:], 0, lags)], axis=1)
    whole[:lags] = False
    regressors = past[whole].reshape(-1, channels * lags)
    gram = regressors.T @ regressors
    gram[np.diag_indices_from(gram)] += 1e-9 * len(rows)
    weights = np.linalg.solve(gram, regressors.T @ values[whole, :outputs])
    return weights.T.reshape(outputs * channels, lags)[:, 1:]
