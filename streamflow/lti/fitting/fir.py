"""Weighted least squares for a long FIR, by conjugate gradients with FFT products.

The Gram matrix of a weighted record is exactly a Toeplitz matrix plus one triangular Toeplitz product for each step in
the weights. So after one pass over the record, an iteration costs a few FFTs of the filter's length.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from streamflow.arrays import Array
from streamflow.lti.correction import on_grid
from streamflow.lti.fitting.record import section
from streamflow.lti.fitting.spectra import autocorrelation, correlations, piece_length, piece_spectra, smooth_spectrum
from streamflow.lti.spectral_factor import inverse, product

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
        size = 2 * fft.next_fast_len(length, True)

        def transform(x: Array) -> Array:
            return fft.rfft(x, size, axis=0)

        def back(spectrum: Array) -> Array:
            return fft.irfft(spectrum, size, axis=0)[:length]

        def free(x: Array) -> Array:
            x[:skip] = 0
            return x

        row = self._first_row[:length]
        toeplitz = transform(row).swapaxes(1, 2) + transform(row).conj() - row[0]
        edges = [(step, transform(section(past, -1, length - 1))[:, :, None]) for step, past in self._steps]
        edges = [(step * edge, edge.conj().swapaxes(1, 2)) for step, edge in edges if edge.any()]
        stiff = on_grid(stiffness, size // 2 + 1)[:, None, None]
        whiten = inverse(smooth_spectrum(self.correlation, size // 2 + 1).conj() + stiff * np.eye(m))

        def gram(x: Array, matrix: Array) -> Array:
            spectrum = transform(x)
            total = product(matrix, spectrum)
            for edge, flipped in edges:
                total += edge * transform(back(product(flipped, spectrum)))
            return back(total)

        def residual_of(x: Array) -> float:
            left = self.output_energy - 2 * np.vdot(x, cross) + np.vdot(x, gram(x, toeplitz))
            return max(float(left), ROUNDING * self.output_energy)

        cross, x, centre = (np.array(h[:length].swapaxes(1, 2)) for h in (self._cross, start, prior))
        regularised = toeplitz + stiff * np.eye(m)
        r = free(cross + back(stiff * transform(centre)) - gram(free(x), regularised))
        left, gains, direction, before = residual_of(x), [], np.zeros_like(x), np.ones(x.shape[2])
        for _ in range(_MAX_ITERATIONS):
            z = free(back(product(whiten, transform(r))))
            now = np.einsum("kio,kio->o", r, z) + 1e-300
            direction, before = z + now / before * direction, now
            image = free(gram(direction, regularised))
            step = now / (np.einsum("kio,kio->o", direction, image) + 1e-300)
            x += step * direction
            r -= step * image
            gains.append(float(step @ now))
            left = max(left - gains[-1], ROUNDING * self.output_energy)
            if len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < tolerance * max(left, enough * self.output_energy):
                break
        return FirFit(np.ascontiguousarray(x.swapaxes(1, 2)), residual_of(x))
