"""Weighted least squares for a long FIR, by conjugate gradients with FFT products.

The Gram matrix of a weighted record is exactly a Toeplitz matrix plus one triangular Toeplitz product for each step in
the weights. So after one pass over the record, an iteration costs a few FFTs of the filter's length.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from streamflow.arrays import Array
from streamflow.kernels import fourier
from streamflow.kernels.simd import aligned_copy
from streamflow.lti.correction import on_grid
from streamflow.lti.fitting.record import section
from streamflow.lti.fitting.spectra import autocorrelation, correlations, faded_lags, piece_length, piece_spectra
from streamflow.lti.spectral_factor import inverse

_MAX_ITERATIONS, _PATIENCE = 200, 5
ROUNDING = 1e-12
"""The share of the outputs' energy below which a residual cannot be told from zero."""


@dataclass(frozen=True)
class FirFit:
    taps: Array  # (length, outputs, inputs)
    residual: float
    """The weighted energy that is left, over all outputs."""


class NormalEquations:
    """For filters of up to `longest` taps. `inputs` begins `longest` frames before `outputs` and `weights`."""

    def __init__(self, inputs: Array, outputs: Array, weights: Array, longest: int) -> None:
        piece = piece_length(longest)
        past = piece_spectra(inputs, piece)

        def against_past(samples: Array) -> Array:
            return correlations(piece_spectra(samples * weights[:, None], piece, longest), past, longest)

        self._first_row, self._cross = against_past(inputs[longest:]), against_past(outputs)
        steps = np.diff(weights, prepend=0, append=0)
        self._steps = [(steps[t], inputs[t : t + longest][::-1]) for t in np.flatnonzero(steps)]
        gain = np.sqrt(weights)
        if len(self._steps) > 2:
            gain = ndimage.uniform_filter1d(ndimage.uniform_filter1d(gain, 128), 128)
        self.correlation = autocorrelation(inputs[longest:] * gain[:, None], max(longest, 1024))
        self.output_energy = float(np.einsum("t,to,to", weights, outputs, outputs))
        self.input_energy = float(np.trace(self._first_row[0]))

    def solve(
        self, start: Array, prior: Array, stiffness: Array, tolerance: float, enough: float = 0.0, skip: int = 0
    ) -> FirFit:
        """Minimise the residual plus the distance to `prior`, weighted by the spectrum `stiffness`.

        `start` and `prior` are (length, outputs, inputs). The iteration ends once it gains less than `tolerance` times
        the residual over several steps; a residual under `enough` of the output counts as that much.
        The first `skip` taps are held at zero.
        """
        length, _, m = start.shape
        size = fourier.size_for(length)

        def transform(x: Array) -> Array:
            return fourier.padded_spectra(x, size)

        def back(spectrum: Array) -> Array:
            return fourier.transform(spectrum, forward=False)[:, :, :length]

        def free(x: Array) -> Array:
            x[:, :, :skip] = 0
            return x

        # Filters are (outputs, inputs, time) here, and matrices (inputs, inputs, bins).
        stiff = on_grid(stiffness, size)[fourier.bin_ranks(size)] * np.eye(m)[:, :, None]
        toeplitz = _two_sided(self._first_row[:length], size)
        whiten = inverse((_two_sided(faded_lags(self.correlation, size), size) + stiff).transpose(2, 0, 1))
        toeplitz, stiff, whiten = map(_in_halves, (toeplitz, stiff, whiten.transpose(1, 2, 0)))
        edges = [(step, transform(section(past, -1, length - 1).T[None])) for step, past in self._steps]
        edges = [(np.ascontiguousarray(step * edge.swapaxes(0, 1)), edge) for step, edge in edges if edge.any()]

        def gram(x: Array, matrix: Array) -> Array:
            spectrum = transform(x)
            total = fourier.products(spectrum, matrix)
            for stepped, edge in edges:
                part = fourier.transform(fourier.products(spectrum, edge, conjugate=True), forward=False)
                part[:, :, length:] = 0
                fourier.add_products(fourier.transform(part), stepped, False, 0, total)
            return back(total)

        def residual_of(x: Array) -> float:
            left = self.output_energy - 2 * np.vdot(x, cross) + np.vdot(x, gram(x, toeplitz))
            return max(float(left), ROUNDING * self.output_energy)

        def dots(x: Array, y: Array) -> Array:
            return np.vecdot(x, y).sum(axis=1)[:, None, None] + 1e-300

        cross, x, centre = (h[:length].transpose(1, 2, 0).copy() for h in (self._cross, start, prior))
        regularised = toeplitz + stiff
        r = free(cross + back(fourier.products(transform(centre), stiff)) - gram(free(x), regularised))
        left, gains, direction, before = residual_of(x), [], np.zeros_like(x), np.ones((len(x), 1, 1))
        for _ in range(_MAX_ITERATIONS):
            z = free(back(fourier.products(transform(r), whiten)))
            now = dots(r, z)
            direction, before = z + now / before * direction, now
            image = free(gram(direction, regularised))
            step = now / dots(direction, image)
            x += step * direction
            r -= step * image
            gains.append(float(np.vdot(step, now)))
            left = max(left - gains[-1], ROUNDING * self.output_energy)
            if len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < tolerance * max(left, enough * self.output_energy):
                break
        return FirFit(np.ascontiguousarray(x.transpose(2, 0, 1)), residual_of(x))


def _two_sided(correlation: Array, size: int) -> Array:
    """The complex spectrum (n, n, size) of the symmetric block Toeplitz matrix whose first row is `correlation`."""
    halves = fourier.padded_spectra(correlation.transpose(1, 2, 0), size)
    one_side = halves[:, :, :size] + 1j * halves[:, :, size:]
    return one_side.swapaxes(0, 1) + one_side.conj() - correlation[0, :, :, None]


def _in_halves(spectrum: Array) -> Array:
    return aligned_copy(np.concatenate([spectrum.real, spectrum.imag], axis=-1))
