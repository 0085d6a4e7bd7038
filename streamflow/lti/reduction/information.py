"""Distance and reduction in the coefficients of the log transfer function, where the Fisher information is Euclidean.

Sections 2.7 and 6.3 of Yu, "Identification and model reduction of MIMO systems in triangular input balanced form".
Only a minimum-phase system has such coefficients, so any other counts as the minimum-phase one with its spectrum. The
theory is for one channel; a matrix system is taken entry by entry.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from streamflow.arrays import Array, frozen_array
from streamflow.errors import InputError
from streamflow.lti.conversion import SystemLike
from streamflow.lti.reduction import norms
from streamflow.lti.reduction.decomposition import Decomposition
from streamflow.lti.reduction.order_search import Reduction, at_target, check_target
from streamflow.lti.reduction.reduce import prepared
from streamflow.lti.systems import Fir, StateSpace, System

__all__ = ["CepstralReduction", "information_distance", "reduce_cepstrum"]

_LARGEST_GRID = 1 << 19
_MOST_COEFFICIENTS = 1 << 15  # that a reduction looks at; the rest count towards its error
_SETTLED = 1e-12


@dataclass(frozen=True, eq=False)
class CepstralReduction:
    """A small model of `log H`, and the system that it stands for."""

    log_system: StateSpace
    """In TIB coordinates. Its impulse response is the reduced cepstrum."""
    system: Fir
    """`exp(log_system)`, entry by entry, with the original's sign. It is minimum phase, and not rational."""
    hankel_values: Array
    """Of the original's cepstrum, at least to the first one dropped."""
    error: float
    """The information distance from the original, in nepers."""

    @property
    def order(self) -> int:
        return self.log_system.order


def information_distance(one: SystemLike, other: SystemLike | None = None) -> float:
    """The Euclidean distance between two systems' cepstra, in nepers; with one system, its distance from white noise.

    For close systems it is the RMS of the relative error of the frequency response.
    """
    first = _cepstrum(prepared(one))
    second = np.zeros_like(first[:1]) if other is None else _cepstrum(prepared(other))
    if first.shape[1:] != second.shape[1:]:
        raise InputError(f"the systems' (outputs, inputs) differ: {first.shape[1:]} and {second.shape[1:]}")
    count = max(len(first), len(second))
    return norms.length(Fir(first).impulse_response(count) - Fir(second).impulse_response(count))


def reduce_cepstrum(
    system: SystemLike, order: int | None = None, *, tolerance: float | None = None, max_order: int = 512
) -> CepstralReduction:
    """The hybrid reduction of `log H`, to an order or to an information distance of at most `tolerance` nepers.

    It weighs the relative error alike at all frequencies, so it follows notches and stopbands as closely as peaks.
    """
    check_target(order, tolerance, max_order)
    source = prepared(system)
    cepstrum = Fir(_cepstrum(source))
    decomposition = Decomposition(Fir(cepstrum.taps[:_MOST_COEFFICIENTS]))

    def at(states: int) -> Reduction:
        model = decomposition.hybrid(states)
        values = frozen_array(decomposition.values, "the Hankel singular values")
        return Reduction(model, values, norms.h2_distance(cepstrum, model), None)

    best = at_target(at, order, tolerance, max_order)
    taps = _exponential(best.system)
    # The spectrum says nothing of a constant phase, such as a minus sign: take the one nearest the original's.
    match = np.sum(source.impulse_response(len(taps)) * taps.conj(), axis=0)
    turn = np.where(match == 0, 1, np.sign(match))
    return CepstralReduction(best.system, Fir(taps * turn), best.hankel_values, best.error)


def _cepstrum(system: System) -> Array:
    """The power series of `log H`, (lag, outputs, inputs), on a grid that is refined until the series has died away."""
    size = 1 << max(8, math.ceil(math.log2(4 * len(system.taps)))) if isinstance(system, Fir) else 256
    while True:
        magnitude = np.abs(_half_step_spectrum(system, size))
        peak = magnitude.max(axis=0)
        if not peak.all():
            row, column = np.argwhere(peak == 0)[0] + 1
            raise InputError(f"the response from input {column} to output {row} is zero, so it has no logarithm")
        logarithm = np.log(np.maximum(magnitude, np.finfo(float).eps * peak))
        series = 2 * fft.ifft(logarithm, axis=0)[: size // 2] / _half_step(size)[: size // 2]
        series[0] = series[0].real / 2
        if size >= _LARGEST_GRID or norms.length(series[size // 4 :]) < _SETTLED * max(1, norms.length(series)):
            return series.real if system.is_real else series
        size *= 2


def _half_step(size: int) -> Array:
    """The factors that move an FFT's grid by half a step, off the zeros that filters often have at z = 1 and -1."""
    return np.exp(-1j * np.pi / size * np.arange(size))[:, None, None]


def _half_step_spectrum(system: System, size: int) -> Array:
    if isinstance(system, Fir):
        return fft.fft(system.impulse_response(size) * _half_step(size), axis=0)
    # On this grid z^size = -1, so the endless response folds exactly onto `size` lags.
    folded = np.linalg.solve(np.eye(system.order) + np.linalg.matrix_power(system.a, size), system.b)
    taps = StateSpace(system.a, folded, system.c, system.d).impulse_response(size + 1)
    taps[0] -= taps[size]
    return fft.fft(taps[:size] * _half_step(size), axis=0)


def _exponential(log_system: StateSpace) -> Array:
    """The response of `exp(log_system)`, entry by entry, until it has died away."""
    size = 1024
    while True:
        taps = fft.ifft(np.exp(_half_step_spectrum(log_system, size)), axis=0) / _half_step(size)
        remaining = np.sqrt(np.cumsum(np.abs(taps[::-1]) ** 2, axis=0))[::-1]
        needed = np.count_nonzero(np.any(remaining > _SETTLED * remaining[0], axis=(1, 2)))
        if needed <= size // 2 or size >= _LARGEST_GRID:
            return taps[:needed].real if log_system.is_real else taps[:needed]
        size *= 2
