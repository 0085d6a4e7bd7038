"""A long adaptive FIR: partitioned, in the frequency domain, with a Kalman gain for each bin and no delay."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.adaptation import adapt, advance_window, read_response
from streamflow.kernels.convolution import SLACK, convolve_head, convolve_split_head, sum_partitions, transform_head
from streamflow.kernels.fourier import spectra_of
from streamflow.kernels.simd import LANES, aligned_zeros
from streamflow.lti.systems import Fir
from streamflow.stages.filters.convolver import in_pieces
from streamflow.storable import storable

_GUESS = 10.0  # the variance of an unknown response, against the power gain that is seen
_FAR_LOUDER = 10.0  # times the input's energy
_SPLIT = 128  # taps in the parts of a first partition that has more than twice as many


def _leaked(spectrum: Array, size: int) -> Array:
    """A spectrum as partitions see it. Their hard edges carry a move at a weak frequency over to the strong ones."""
    lags = np.fft.irfft(spectrum)[:size] * np.linspace(1, 0, size, endpoint=False)
    return np.maximum(2 * spectra_of(lags[None, None], size)[0, :size] - lags[0], 1e-9 * lags[0])


@storable("split_head")
class SplitHead:
    """The first partition of an adaptive FIR, itself in partitions: a third of the work of applying it as taps."""

    def __init__(self, head: Array, inputs: int, outputs: int, hop: int) -> None:
        self.first = aligned_zeros(len(head), _SPLIT)
        self.bank = aligned_zeros(len(head), -(-head.shape[1] // _SPLIT) * 2 * _SPLIT)
        self.ring, self.tails = aligned_zeros(inputs, 2 * hop), aligned_zeros(outputs, 2 * _SPLIT + SLACK)
        transform_head(head, self.first, self.bank)


@storable("adaptive_fir")
class AdaptiveFir:
    """Starts from `taps` (time, outputs, inputs), as well known as the spectrum `information` says, if given.

    The first partition is applied as taps, so each frame's prediction is ready at once; the filter moves once a hop.
    """

    split: SplitHead | None = None
    guessed_at = math.inf
    """The input's energy in a hop when the variance was guessed, for a filter that began with nothing known."""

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
        self.split = None
        self._predict_tail()

    def predict(self, inputs: Array, outputs: Array, phase: int, out: Array) -> None:
        at = 2 * self.size - self.hop + phase
        if self.head.shape[1] <= 2 * _SPLIT:
            convolve_head(inputs, self.past, at, self.routes, self.head, self.tails, at, self.sums, out)
            return
        fresh = self.split is None
        self.split = split = self.split or SplitHead(self.head, self.inputs, self.outputs, self.hop)
        parts = split.first, split.bank, split.ring, split.tails
        convolve_split_head(inputs, self.past, at, self.routes, self.tails, *parts, fresh, self.sums, out)

    def end_hop(self, inputs: Array, outputs: Array, errors: Array, learn: bool) -> bool:
        """Learn from the hop or pass it over. True when it is time to publish the model."""
        self.newest = (self.newest + 1) % len(self.shares)
        advance_window(self.past, self.hop, self.size, self.ring, self.newest)
        if learn:
            self.hops += 1
            if self.guessed_at < math.inf and np.vdot(inputs, inputs) > _FAR_LOUDER * self.guessed_at:
                errors = self._checked_guess(inputs, outputs, errors)
            if self.first_energies is not None:
                self._guess_variance(self.first_energies, inputs, outputs)
            self._move(errors)
        self._predict_tail()
        return learn and self.hops % self.update_every == 0

    def _guess_variance(self, energies: Array, inputs: Array, outputs: Array) -> None:
        """With nothing known, the response is as uncertain as the gain that its first hops show is large."""
        energies += np.vdot(inputs, inputs), np.vdot(outputs, outputs)
        self.belief[:2] = _GUESS * energies[1] / (energies[0] + 1e-300)
        if self.hops > len(self.shares) + 4 and energies[1] > 0:
            self.first_energies = None
        self.guessed_at = float(energies[0]) / self.hops

    def _checked_guess(self, inputs: Array, outputs: Array, errors: Array) -> Array:
        """Doubt what a faint lead-in has taught, or drop it if it is worse than nothing. Returns the errors to use."""
        self.guessed_at, error = float(np.vdot(inputs, inputs)), np.vdot(errors, errors)
        if error <= np.vdot(outputs, outputs):
            np.maximum(self.belief[:2], _GUESS * error / self.guessed_at, out=self.belief[:2])
            return errors
        self.bank[:] = self.belief[:] = self.trend[:] = 0
        self.hops, self.first_energies = 1, np.zeros(2)
        return outputs

    def _move(self, errors: Array) -> None:
        steps = self.shares, self.spread, self.main, self.forget, self.length, self.hops
        state = self.belief, self.trend, self.power, self.error, self.gains, self.bank, self.head
        adapt(errors, self.ring, self.newest, *steps, *state)
        if self.split is not None:
            transform_head(self.head, self.split.first, self.split.bank)

    def _predict_tail(self) -> None:
        count = len(self.shares)
        sum_partitions(self.ring, 0, count, self.newest, self.routes, self.bank, count, self.size, self.tails)

    def system(self) -> Fir:
        paths = np.empty((len(self.routes), self.length))
        read_response(self.bank, self.hop, self.error, paths)
        paths.flags.writeable = False  # which spares a single path its copy
        return Fir(paths.T.reshape(self.length, self.outputs, self.inputs))
