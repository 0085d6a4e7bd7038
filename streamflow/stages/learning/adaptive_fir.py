"""A long adaptive FIR: partitioned, in the frequency domain, with a Kalman gain for each bin and no delay."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.adaptation import (
    error_spectra,
    kalman_gains,
    lag_evidence,
    move_partitions,
    partition_power,
    trim_partition,
)
from streamflow.kernels.convolution import SLACK, convolve_head, keep_windows, sum_partitions
from streamflow.kernels.fourier import samples_of, spectra_of
from streamflow.kernels.simd import LANES, aligned_zeros
from streamflow.lti.systems import Fir
from streamflow.stages.filtering.convolver import in_pieces
from streamflow.storable import storable

_REGARD = 1e-3
_EVENNESS = 0.2
_CATCH_UP = 2.0  # how strongly evidence of lagging raises the variance


def _leaked(spectrum: Array, size: int) -> Array:
    """A spectrum as partitions see it. Their hard edges carry a move at a weak frequency over to the strong ones."""
    lags = np.fft.irfft(spectrum)[:size] * np.linspace(1, 0, size, endpoint=False)
    return np.maximum(2 * spectra_of(lags[None, None], size)[0, :size] - lags[0], 1e-9 * lags[0])


@storable("adaptive_fir")
class AdaptiveFir:
    """Starts from `taps` (time, outputs, inputs), as well known as the spectrum `information` says, if given.

    The first partition is applied as taps, so each frame's prediction is ready at once; the filter moves once a hop.
    """

    def __init__(self, taps: Array, hop: int, memory: float, information: Array | None = None) -> None:
        self.length, self.outputs, self.inputs = taps.shape
        self.hop, self.forget = hop, math.exp(-hop / memory)
        self.update_every = max(1, round(min(memory / 16, max(8 * hop, self.length)) / hop))
        self.routes = np.array(list(np.ndindex(self.outputs, self.inputs)))
        paths = taps.reshape(self.length, -1).T
        pieces, size = in_pieces(paths, hop), max(hop, LANES)
        count = pieces.shape[1]
        self.size, self.bank, self.head = size, spectra_of(pieces, size), np.array(paths[:, :hop], order="C")
        # Each partition's share of a step: half alike for all, half by its size, as errors go with the response.
        sizes = np.sqrt(np.sum(pieces**2, axis=(0, 2))) + 1e-300
        self.shares = 0.5 / count + 0.5 * sizes / sizes.sum()
        self.spread, self.main = float(self.shares @ self.shares), int(np.argmax(sizes))
        self.ring, self.newest = aligned_zeros(self.inputs, count * 2 * size), 0
        self.past, self.tails = (aligned_zeros(rows, 2 * size + SLACK) for rows in (self.inputs, self.outputs))
        self.belief, self.power = aligned_zeros(4, self.outputs, size), aligned_zeros(size)
        self.error, self.gains = aligned_zeros(2, self.outputs, 2 * size)
        self.sums, self.trend = aligned_zeros(1, hop + SLACK), aligned_zeros(len(self.routes), 2 * size)
        self.hops, self.first_energies = 0, None if information is not None else np.zeros(2)
        if information is not None:
            self.belief[:2] = np.minimum(self.length / _leaked(information, size), np.sum(taps**2) / len(self.routes))

    @property
    def reach(self) -> int:
        """How many past frames `warm` needs."""
        return (len(self.shares) - 1) * self.hop + 2 * self.size

    def warm(self, inputs: Array) -> None:
        """Take up as if `inputs`, `reach` frames of them, had just passed."""
        windows = np.lib.stride_tricks.sliding_window_view(inputs.T, 2 * self.size, axis=1)[:, :: self.hop]
        self.ring, self.newest = spectra_of(windows, self.size), len(self.shares) - 1
        self.past[:, : 2 * self.size - self.hop] = windows[:, -1, self.hop :]
        self._predict_tail()

    def predict(self, inputs: Array, outputs: Array, phase: int, out: Array) -> None:
        at = 2 * self.size - self.hop + phase
        convolve_head(inputs, self.past, at, self.routes, self.head, self.tails, at, self.sums, out)

    def end_hop(self, inputs: Array, outputs: Array, errors: Array, learn: bool) -> bool:
        """Learn from the hop or pass it over. True when it is time to publish the model."""
        hop, window = self.hop, 2 * self.size
        self.newest = (self.newest + 1) % len(self.shares)
        keep_windows(self.past, window, self.size, self.ring, self.newest * window)
        self.past[:, : window - hop] = self.past[:, hop:window]
        if learn:
            self.hops += 1
            if self.first_energies is not None:
                self._guess_variance(self.first_energies, inputs, outputs)
            self._move(errors)
        self._predict_tail()
        return learn and self.hops % self.update_every == 0

    def _guess_variance(self, energies: Array, inputs: Array, outputs: Array) -> None:
        """With nothing known, the response is as uncertain as the gain that its first hops show is large."""
        energies += np.vdot(inputs, inputs), np.vdot(outputs, outputs)
        self.belief[:2] = 10 * energies[1] / (energies[0] + 1e-300)
        if self.hops > len(self.shares) + 4 and energies[1] > 0:
            self.first_energies = None

    def _move(self, errors: Array) -> None:
        hop, count, belief, error = self.hop, len(self.shares), self.belief, self.error
        error_spectra(errors, error)
        partition_power(self.ring, self.newest, self.shares, self.power)
        kalman_gains(error, self.power, self.spread, self.forget, _REGARD, _EVENNESS, belief, self.gains)
        move_partitions(self.ring, self.newest, self.shares, self.gains, self.bank)
        evidence = lag_evidence(self.ring, (self.newest - self.main) % count, error, self.gains, belief, self.trend)
        belief[0] *= math.exp(_CATCH_UP * evidence)
        # A move spills over into the padding of its partition. Clear that from the first, and from one other in turn.
        for q in (0, 1 + self.hops % (count - 1)) if count > 1 else (0,):
            trim_partition(self.bank, q, self.size, min(hop, self.length - q * hop), self.head)

    def _predict_tail(self) -> None:
        count = len(self.shares)
        sum_partitions(self.ring, 0, count, self.newest, self.routes, self.bank, count, self.size, self.tails)

    def system(self) -> Fir:
        paths = samples_of(self.bank, self.size)[:, :, : self.hop].reshape(len(self.routes), -1)[:, : self.length]
        return Fir(paths.T.reshape(self.length, self.outputs, self.inputs))
