"""Weighted least squares for a long FIR, by conjugate gradients with FFT products.

The Gram matrix of a weighted record is exactly a Toeplitz matrix plus one triangular Toeplitz product for each step in
the weights. So after one pass over the record, an iteration costs a few FFTs of the filter's length.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels import fourier
from streamflow.kernels.simd import aligned_zeros
from streamflow.kernels.toeplitz import gram_product
from streamflow.lti.fitting.spectra import BINS, correlations, faded_lags

_MAX_ITERATIONS = 200  # bounds the time of a fit; with the preconditioner a few dozen are usual
_PATIENCE = 3  # steps over which progress is judged, as a single step may gain little by chance
_TO_COME = 3.0  # times the gain of the last `_PATIENCE` steps: the most that further steps are expected to add
ROUNDING = 1e-12
"""The share of the outputs' energy below which a residual cannot be told from zero."""


@dataclass(frozen=True)
class FirFit:
    taps: Array  # (length, outputs, inputs)
    residual: float
    """The weighted energy that is left, over all outputs."""


class _Operators:
    """The matrices of the normal equations as spectra of one size, which serve all filters of up to that many taps.

    Filters are (outputs, inputs, time) here, and matrices (inputs, inputs, 2 size).
    """

    def __init__(self, first_row: Array, correlation: Array, steps: list[tuple[float, Array]], size: int) -> None:
        self.size, self._inputs = size, first_row.shape[1]
        self.toeplitz = _two_sided(first_row[:size], size)
        self.power = _two_sided(faded_lags(correlation, size), size)
        steps = [(step, past[: size - 1]) for step, past in steps if past[: size - 1].any()]
        self._steps = np.array([step for step, _ in steps])
        self._edges = aligned_zeros(len(steps), self._inputs, 2 * size)
        for edge, (_, past) in zip(self._edges, steps, strict=True):
            edge[:, 1 : 1 + len(past)] = past.T
        fourier.transform(self._edges)
        self._work = aligned_zeros(2 * self._inputs + 1, 1, 2 * size)

    def diagonal(self, spectrum: Array) -> Array:
        """The matrix that weighs each input by this real spectrum."""
        matrix, each = aligned_zeros(self._inputs, self._inputs, 2 * self.size), range(self._inputs)
        matrix[each, each, : self.size] = _at_bins(spectrum, self.size)
        return matrix

    def inverse(self, matrix: Array) -> Array:
        """Bin by bin, of a Hermitian matrix."""
        size, out = self.size, aligned_zeros(*matrix.shape)
        if self._inputs == 1:
            np.reciprocal(matrix[:, :, :size], out=out[:, :, :size])
        else:
            inverse = np.linalg.inv((matrix[:, :, :size] + 1j * matrix[:, :, size:]).transpose(2, 0, 1))
            out[:, :, :size], out[:, :, size:] = inverse.real.transpose(1, 2, 0), inverse.imag.transpose(1, 2, 0)
        return out

    def times(self, matrix: Array, x: Array, edges: bool = False) -> Array:
        out, steps = np.empty_like(x), self._steps if edges else self._steps[:0]
        gram_product(fourier.table_for(self.size), x, matrix, self._edges, steps, self._work, out)
        return out


class NormalEquations:
    """For filters of up to `longest` taps. `inputs` begins `longest` frames before `outputs` and `weights`."""

    def __init__(self, inputs: Array, outputs: Array, weights: Array, longest: int) -> None:
        edges = (np.flatnonzero(weights[1:] != weights[:-1]) + 1).tolist()
        steps = [(0, weights[0]), *((t, weights[t] - weights[t - 1]) for t in edges), (len(weights), -weights[-1])]
        self._steps = [(float(step), inputs[t : t + longest][::-1]) for t, step in steps if step]
        self._first_row, self._cross, self.correlation = correlations(inputs, outputs, weights, max(longest, BINS - 1))
        bounds = [0, *edges, len(weights)]
        self.output_energy = float(sum(weights[a] * np.vdot(outputs[a:b], outputs[a:b]) for a, b in pairwise(bounds)))
        self.input_energy = float(np.trace(self._first_row[0]))
        self._operators: dict[int, _Operators] = {}

    def solve(
        self,
        start: Array,
        prior: Array,
        regularisation: Array,
        convergence: float,
        tolerance: float = 0.0,
        skip: int = 0,
        needed: float = np.inf,
    ) -> FirFit:
        """Minimise the residual plus the distance to `prior`, weighted by the spectrum `regularisation`.

        `start` and `prior` are (length, outputs, inputs). The iteration ends once it gains less than `convergence`
        times the residual over several steps; a residual under `tolerance` of the output counts as that much. It also
        ends when the residual is not going to fall to `needed`. The first `skip` taps are held at zero.
        """
        size = fourier.size_for(len(start))
        least = ROUNDING * self.output_energy
        if size not in self._operators:
            self._operators[size] = _Operators(self._first_row, self.correlation, self._steps, size)
        operators = self._operators[size]
        penalty, is_ridge = operators.diagonal(regularisation), np.ptp(regularisation) == 0
        regularised = operators.toeplitz + penalty
        preconditioner = operators.inverse(operators.power + penalty)
        cross, x, prior_mean = (h[: len(start)].transpose(1, 2, 0).copy() for h in (self._cross, start, prior))

        def constrained(h: Array) -> Array:
            h[:, :, :skip] = 0
            return h

        def penalty_descent(h: Array) -> Array:
            """The penalty's part of the negative gradient."""
            if is_ridge:
                return regularisation[0] * (prior_mean - h)
            return operators.times(penalty, prior_mean - h)

        def dots(first: Array, second: Array) -> Array:
            return np.vecdot(first.reshape(len(x), -1), second.reshape(len(x), -1))[:, None, None] + 1e-300

        unexplained = cross - operators.times(operators.toeplitz, constrained(x), edges=True)
        residual = self.output_energy - np.vdot(x, cross + unexplained)
        r = constrained(unexplained if np.array_equal(x, prior_mean) else unexplained + penalty_descent(x))
        direction = np.zeros_like(x)
        previous_rz = np.ones((len(x), 1, 1))
        gains = []
        for _ in range(_MAX_ITERATIONS):
            z = constrained(operators.times(preconditioner, r))
            rz = dots(r, z)
            direction = z + rz / previous_rz * direction
            previous_rz = rz
            image = constrained(operators.times(regularised, direction, edges=True))
            step = rz / dots(direction, image)
            x += step * direction
            r -= step * image
            gains.append(float(np.vdot(step, rz)))
            residual = max(residual - gains[-1], least)
            recent_gain = sum(gains[-_PATIENCE:])
            converged = recent_gain < convergence * max(residual, tolerance * self.output_energy)
            hopeless = residual - _TO_COME * recent_gain > needed
            if len(gains) >= _PATIENCE and (converged or hopeless):
                break
        residual = self.output_energy - np.vdot(x, cross + r - penalty_descent(x))
        return FirFit(np.ascontiguousarray(x.transpose(2, 0, 1)), max(float(residual), least))


def _at_bins(spectrum: Array, size: int) -> Array:
    """A spectrum from 0 to half the rate, at the bins of a transform."""
    middles = (np.arange(size) + 0.5) * ((len(spectrum) - 1) / size)
    return np.interp(middles, np.arange(len(spectrum)), spectrum)[fourier.bin_ranks(size)]


def _two_sided(correlation: Array, size: int) -> Array:
    """The spectrum (n, n, 2 size) of the symmetric block Toeplitz matrix whose first row is `correlation`."""
    lags = aligned_zeros(*correlation.shape[1:], 2 * size)
    lags[:, :, : len(correlation)] = correlation.transpose(2, 1, 0)
    lags[:, :, 2 * size + 1 - len(correlation) :] = -correlation[:0:-1].transpose(1, 2, 0)  # a wrapped lag changes sign
    return fourier.transform(lags)
