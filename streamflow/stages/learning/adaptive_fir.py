"""A long adaptive FIR: partitioned, in the frequency domain, with a Kalman gain for each bin and no delay."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.adaptation import kalman_gains, lag_evidence, move_partitions, partition_power
from streamflow.kernels.convolution import SLACK, convolve_head, keep_spectrum, split_spectra, sum_partitions
from streamflow.lti.systems import Fir
from streamflow.stages.filtering.convolver import partition_spectra
from streamflow.storable import storable

_REGARD = 1e-3
_EVENNESS = 0.2
_CATCH_UP = 2.0  # how strongly evidence of lagging raises the variance


def _leaked(spectrum: Array, hop: int) -> Array:
    """A spectrum as partitions see it. Their hard edges carry a move at a weak frequency over to the strong ones."""
    lags = np.fft.irfft(spectrum)[:hop] * np.linspace(1, 0, hop, endpoint=False)
    return np.maximum(2 * np.fft.rfft(lags, 2 * hop).real - lags[0], 1e-9 * lags[0])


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
        self.bank, self.head = partition_spectra(paths, hop), np.array(paths[:, :hop], order="C")
        count, width = self.bank.shape[1], self.bank.shape[3]
        # Each partition's share of a step: half alike for all, half by its size, as errors go with the response.
        sizes = np.sqrt(np.sum(self.bank**2, axis=(0, 2, 3))) + 1e-300
        self.shares = 0.5 / count + 0.5 * sizes / sizes.sum()
        self.spread, self.main = float(self.shares @ self.shares), int(np.argmax(sizes))
        self.ring, self.newest = np.zeros((self.inputs, count, 2, width)), 0
        self.past = np.zeros((self.inputs, 2 * hop + SLACK))
        self.tail, self.padded_error = np.zeros((2, self.outputs, 2 * hop))
        self.belief = np.zeros((4, self.outputs, hop + 1))
        self.sums, self.work, self.power = np.zeros((self.outputs, hop + SLACK)), np.zeros((2, width)), np.zeros(width)
        self.gains, self.trend = np.zeros((self.outputs, 2, width)), np.zeros((len(self.routes), 2, width))
        self.products = np.zeros((self.outputs, hop + 1), complex)
        self.hops, self.first_energies = 0, None if information is not None else np.zeros(2)
        if information is not None:
            self.belief[:2] = np.minimum(self.length / _leaked(information, hop), np.sum(taps**2) / len(self.routes))

    @property
    def reach(self) -> int:
        """How many past frames `warm` needs."""
        return (self.ring.shape[1] + 1) * self.hop

    def warm(self, inputs: Array) -> None:
        """Take up as if `inputs`, `reach` frames of them, had just passed."""
        windows = np.lib.stride_tricks.sliding_window_view(inputs.T, 2 * self.hop, axis=1)[:, :: self.hop]
        self.ring, self.newest = split_spectra(np.fft.rfft(windows)), self.ring.shape[1] - 1
        self.past[:, : self.hop] = inputs[-self.hop :].T
        self._predict_tail()

    def predict(self, inputs: Array, outputs: Array, phase: int, out: Array) -> None:
        at = self.hop + phase
        convolve_head(inputs, self.past, at, self.routes, self.head, self.tail, at, self.sums, out)

    def end_hop(self, inputs: Array, outputs: Array, errors: Array, learn: bool) -> bool:
        """Learn from the hop or pass it over. True when it is time to publish the model."""
        hop = self.hop
        self.newest = (self.newest + 1) % self.ring.shape[1]
        keep_spectrum(np.fft.rfft(self.past[:, : 2 * hop]), self.ring, self.newest)
        self.past[:, :hop] = self.past[:, hop : 2 * hop]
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
        if self.hops > self.ring.shape[1] + 4 and energies[1] > 0:
            self.first_energies = None

    def _move(self, errors: Array) -> None:
        hop, count, belief = self.hop, self.ring.shape[1], self.belief
        self.padded_error[:, hop:] = errors.T
        error = np.fft.rfft(self.padded_error, out=self.products)
        partition_power(self.ring, self.newest, self.shares, self.power)
        kalman_gains(error, self.power, self.spread, self.forget, _REGARD, _EVENNESS, belief, self.gains)
        move_partitions(self.ring, self.newest, self.shares, self.gains, self.bank)
        evidence = lag_evidence(self.ring, (self.newest - self.main) % count, error, self.gains, belief, self.trend)
        belief[0] *= math.exp(_CATCH_UP * evidence)
        # A move spills over into the padding of its partition. Clear that from the first, and from one other in turn.
        chosen = [0, 1 + self.hops % (count - 1)] if count > 1 else [0]
        pieces = self._pieces(self.bank[:, chosen])
        for k, q in enumerate(chosen):
            pieces[:, k, self.length - q * hop :] = 0
        self.head[:] = pieces[:, 0, : self.head.shape[1]]
        spectra = np.fft.rfft(pieces, 2 * hop)
        self.bank[:, chosen, 0, : hop + 1], self.bank[:, chosen, 1, : hop + 1] = spectra.real, spectra.imag

    def _pieces(self, spectra: Array) -> Array:
        bins = self.hop + 1
        return np.fft.irfft(spectra[:, :, 0, :bins] + 1j * spectra[:, :, 1, :bins])[:, :, : self.hop]

    def _predict_tail(self) -> None:
        sum_partitions(self.ring, self.newest, self.routes, self.bank, 1, self.work, self.products)
        np.fft.irfft(self.products, out=self.tail)

    def system(self) -> Fir:
        paths = self._pieces(self.bank).reshape(len(self.routes), -1)[:, : self.length]
        return Fir(paths.T.reshape(self.length, self.outputs, self.inputs))
