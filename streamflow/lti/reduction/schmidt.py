"""The optimal Hankel-norm approximation of a long response with one input or one output, from one Schmidt vector.

By the theorem of Adamjan, Arov and Krein, the approximant of order r is the stable part of q(z) / v(z), where v is the
right Hankel singular vector of the first value dropped and q is the part of its response that comes before time zero.
This costs a few FFTs, where Glover's construction would need a state for every tap.
"""

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.reduction.hankel_svd import hankel_svd
from streamflow.lti.reduction.hybrid import transposed
from streamflow.lti.reduction.truncation import projected_realization
from streamflow.lti.systems import Fir, StateSpace

_ALIASING = 1e-9
_GRID = 1 << 21
_WINDOW = 4  # the approximant is realized from this many times the taps of the response


def schmidt_approximant(response: Fir, order: int) -> StateSpace:
    """The approximant, unless rounding or a pole within 1e-5 of the circle spoils it: the caller must measure it."""
    if response.inputs > 1:
        return transposed(schmidt_approximant(transposed(response), order))
    values, vectors = hankel_svd(response.taps, order + 1, accuracy=1e-10)
    taps = _stable_laurent_terms(response.taps[:, :, 0], vectors[:, order], _WINDOW * len(response.taps))
    # Damp the terms until cutting them off leaves no trace, realize them, and take the damping out of the poles.
    tail = np.linalg.norm(taps[-len(response.taps) :]) / (_ALIASING * values[order])
    damping = max(tail, 1) ** (-1 / len(taps))
    damped = projected_realization(Fir(taps * damping ** np.arange(len(taps))[:, None]), order)[0]
    return StateSpace(damped.a / damping, damped.b / damping, damped.c, response.taps[0])


def _stable_laurent_terms(taps: Array, v: Array, count: int) -> Array:
    """The first coefficients of 1, 1/z, 1/z^2, ... in q(z) / v(z), shaped (count, outputs).

    v has many zeros barely outside the unit circle, so the ratio is sampled on a circle a little inside it.
    """
    real = not np.iscomplexobj(taps)
    transform, inverse = (fft.rfft, fft.irfft) if real else (fft.fft, fft.ifft)
    n, size = len(v), fft.next_fast_len(max(min(_GRID, 512 * count), 4 * count), real)
    powers = _ALIASING ** (np.arange(count) / size)
    denominator = transform(v * powers[:n], size)
    denominator[denominator == 0] = np.inf
    terms = np.empty((count, taps.shape[1]), taps.dtype)
    for output, h in enumerate(taps.T):
        q = inverse(transform(v, 2 * n + 2) * transform(h.conj(), 2 * n + 2).conj())[:n]
        terms[:, output] = inverse(transform(q * powers[:n], size) / denominator, size)[-np.arange(count)] * powers
    return terms
