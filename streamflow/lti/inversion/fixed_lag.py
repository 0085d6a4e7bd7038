"""The regularised fixed-lag inverse of a response, through the inner-outer factorization.

Among causal filters `f`, minimise over frequency

    weight |h f - target|^2 + plain_weight |f - plain|^2 + damping |f|^2.

Factor the stack `[sqrt(weight) h; sqrt(plain_weight + damping)]` as inner times outer. The adjoint of the inner part is
anticausal, and the delay in `target` decides how much of it survives; the outer part has a stable causal inverse. So
zeros outside the circle cost look-ahead, and zeros on it are moved inside by the regularisation.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from streamflow.arrays import Array
from streamflow.lti.channel import length_without_tail
from streamflow.lti.spectral_factor import adjoint, causal_part, inverse, outer_factor, power_of, product

_LIMIT_ROUNDS = 12  # solves with more damping, before the rest of an excess gain is scaled away
_LIMIT_SLACK = 1.003  # a gain ratio of 0.03 dB, which is cheaper to scale away than to solve for
MAX_LAG = 1 << 21
_NEGLIGIBLE_TAIL = 1e-9  # of the energy
_SHARE_OF_ERROR = 1e-3  # a tail 30 dB under what the filter misses anyway adds 0.004 dB to that


@dataclass(frozen=True)
class InverseProblem:
    """The terms above on `rfft` bins. The three weights are (bins,), and `plain_weight + damping` is positive."""

    channel: Array  # (bins, outputs, inputs)
    target: Array  # (bins, outputs, signals)
    plain: Array  # (bins, inputs, signals)
    weight: Array
    plain_weight: Array
    damping: Array


def delay_spectrum(frames: int | Array, bins: int) -> Array:
    """(bins, ...) for delays of any shape."""
    turn, stride = np.asarray(frames) * (-1j * np.pi / (bins - 1)), math.isqrt(bins)
    coarse, fine = (np.exp(np.multiply.outer(k, turn)) for k in (np.arange(0, bins, stride), np.arange(stride)))
    return (coarse[:, None] * fine).reshape(-1, *turn.shape)[:bins]  # a product costs far less than an exponential


def largest_gain(spectrum: Array) -> Array:
    """The largest singular value in each bin."""
    if min(spectrum.shape[1:]) == 1:
        return np.sqrt(power_of(spectrum))
    return np.sqrt(np.linalg.eigvalsh(product(adjoint(spectrum), spectrum))[:, -1])


def solve_inverse(
    problem: InverseProblem,
    gain_limit: Array | None = None,
    tail: float = _NEGLIGIBLE_TAIL,
    programme: Array | None = None,
) -> Array:
    """The filter's taps (time, inputs, signals): at most half the grid, less a `tail` share of the energy.

    With the power density (bins,) of a `programme`, that is the share of what is heard of it through the channel.

    Where its gain passes `gain_limit` (bins,), the damping is raised and the problem solved again. What little is left
    over the highest of those limits is scaled away, so that one always holds.
    """
    weighted = problem.weight[:, None, None] * adjoint(problem.channel)
    fit = product(weighted, problem.channel)
    wanted = product(weighted, problem.target) + problem.plain_weight[:, None, None] * problem.plain
    damping, outer, identity = problem.damping, None, np.eye(fit.shape[1])
    for _ in range(_LIMIT_ROUNDS):
        power = fit + (problem.plain_weight + damping)[:, None, None] * identity
        outer = outer_factor(power, outer)
        undo = inverse(outer)
        spectrum = product(undo, causal_part(product(adjoint(undo), wanted)))
        if gain_limit is None:
            break
        excess = largest_gain(spectrum) / gain_limit
        if excess.max() <= _LIMIT_SLACK:
            break
        weakest = 1 / largest_gain(undo) ** 2
        damping = damping + _smoothed(weakest * np.maximum(1.01 * excess - 1, 0) * 3)
    taps = fft.irfft(spectrum, axis=0)[: len(spectrum) - 1]
    if programme is None:
        taps = taps[: length_without_tail(taps, tail)].copy()
    else:
        missed = power_of(product(problem.channel, spectrum) - problem.target)
        wanted = power_of(problem.target)
        tail = max(tail, _SHARE_OF_ERROR * (programme @ missed) / (programme @ wanted + 1e-300))
        heard = np.sqrt(programme * power_of(problem.channel))[:, None, None]
        taps = _faded_out(taps, length_without_tail(fft.irfft(spectrum * heard, axis=0)[: len(taps)], tail))
    if gain_limit is not None:
        fine = fft.rfft(taps, max(2 * (len(spectrum) - 1), fft.next_fast_len(8 * len(taps), True)), axis=0)
        taps *= min(1.0, gain_limit.max() / (_highest(largest_gain(fine)) * 1.001 + 1e-300))
    return taps


def _highest(gains: Array) -> float:
    """The peak, which may lie between two bins: the top of a parabola through each maximum and its neighbours."""
    padded = np.pad(gains, 1, "reflect")
    at = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    left, top, right = padded[at], gains[at], padded[at + 2]
    return float(np.max(top + (left - right) ** 2 / (8 * (2 * top - left - right) + 1e-300), initial=0))


def _smoothed(values: Array) -> Array:
    """Spread over a few bins without lowering a peak, so that the filter does not grow longer than the grid."""
    return np.maximum(ndimage.uniform_filter1d(ndimage.maximum_filter1d(values, 5), 5), 0)


def _faded_out(taps: Array, needed: int) -> Array:
    """The taps that are needed, and a quarter as many fading out: a step would spread what rings outside the band."""
    kept = taps[: needed + needed // 4].copy()
    kept[needed:] *= np.cos(np.linspace(0, np.pi / 2, len(kept) - needed + 2)[1:-1, None, None]) ** 2
    return kept
