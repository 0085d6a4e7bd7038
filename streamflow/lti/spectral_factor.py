"""The outer factor of a power spectrum, on an FFT grid: by the cepstrum, or by its matrix form.

Spectra here are those of real sequences: `rfft` bins along the first axis, from 0 to half the rate.
"""

import numpy as np
from scipy import fft

from streamflow.arrays import Array

_NEWTON_STEPS, _NEWTON_TOLERANCE = 40, 1e-7


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def product(left: Array, right: Array) -> Array:
    """Matrix products bin by bin. For such small matrices this is several times faster than `@`."""
    total = left[:, :, :1] * right[:, :1]
    for k in range(1, left.shape[2]):
        total += left[:, :, k : k + 1] * right[:, k : k + 1]
    return total


def power_of(values: Array) -> Array:
    """The sum of the squared magnitudes at each index of the first axis."""
    squares = values.real**2 + values.imag**2
    return squares.ravel() if squares.size == len(squares) else squares.reshape(len(squares), -1).sum(axis=1)


def inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def causal_part(spectrum: Array, lag_zero: float = 1.0) -> Array:
    """The spectrum with its negative lags removed, and lag zero scaled."""
    lags = fft.irfft(spectrum, axis=0)
    lags[0] *= lag_zero
    lags[len(lags) // 2] *= 0.5
    lags[len(lags) // 2 + 1 :] = 0
    return fft.rfft(lags, axis=0)


def minimum_phase(power: Array) -> Array:
    """The causal, causally invertible spectrum whose squared magnitude is this positive `power`."""
    return np.exp(causal_part(np.log(power), 0.5))


def outer_factor(power: Array, start: Array | None = None) -> Array:
    """Causal and causally invertible `o` with `o* o = power`, which is positive definite and (bins, n, n).

    The matrix case is Newton's iteration from Wilson, "The factorization of matricial spectral densities". `start`,
    the factor of a spectrum nearby, saves most of its steps.
    """
    n = power.shape[-1]
    if n == 1:
        return minimum_phase(power.real)
    if start is None:
        start = minimum_phase(np.trace(power, axis1=1, axis2=2).real)[:, None, None] * np.eye(n)
    outer, before = start, np.inf
    for _ in range(_NEWTON_STEPS):
        undo = inverse(outer)
        mismatch = product(adjoint(undo), product(power, undo)) - np.eye(n)
        size = float(np.sqrt(np.mean(np.abs(mismatch) ** 2)))
        if size < _NEWTON_TOLERANCE or 0.8 * before < size < 1e-2:  # converged, or as near as this grid allows
            break
        outer, before = outer + product(causal_part(mismatch, 0.5), outer), size
    return outer
