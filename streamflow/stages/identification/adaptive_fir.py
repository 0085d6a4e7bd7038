"""A long adaptive FIR: partitioned, in the frequency domain, with a Kalman gain for each bin and no delay."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.adaptation import adapt, advance_window, keep_every_window, move_and_predict, read_response
from streamflow.kernels.convolution import SLACK, convolve_head, convolve_split_head, transform_head
from streamflow.kernels.fourier import spectra_of
from streamflow.kernels.simd import LANES, aligned_copy, aligned_zeros
from streamflow.lti.systems import Fir
from streamflow.stages.filters.convolver import in_pieces
from streamflow.storable import storable

_INITIAL_VARIANCE = 10.0  # times the power gain that is seen: so wide that the first hops decide the response
_FAR_LOUDER = 10.0  # times the input's energy when the variance was guessed: the guess came from a faint lead-in
_GUESSING_HOPS = 4  # beyond the filter's length, by when the output shows the whole gain
_SPLIT = 128  # taps in the parts of a first partition that has more than twice as many; shorter FFTs gain nothing
_UPDATES_PER_MEMORY = 16  # models published at least, so that those who use them keep up with the filter
_HOPS_PER_UPDATE = 8  # otherwise, or the filter's length if that is more: reading a model out takes an FFT a partition


def _leaked(spectrum: Array, size: int) -> Array:
    """A spectrum as partitions see it. Their hard edges carry a move at a weak frequency over to the strong ones."""
    lags = np.fft.irfft(spectrum)[:size] * np.linspace(1, 0, size, endpoint=False)
    return np.maximum(2 * spectra_of(lags[None, None], size)[0, :size] - lags[0], 1e-9 * lags[0])


class SplitHead:
    """The first partition of an adaptive FIR, itself in partitions: a third of the work of applying it as taps."""

    def __init__(self, head: Array, inputs: int, outputs: int, hop: int) -> None:
        self.first = aligned_zeros(len(head), _SPLIT)
        self.bank = aligned_zeros(len(head), -(-head.shape[1] // _SPLIT) * 2 * _SPLIT)
        self.ring, self.tails = aligned_zeros(inputs, 2 * hop), aligned_zeros(outputs, 2 * _SPLIT + SLACK)
        transform_head(head, self.first, self.bank)


@storable(
    "adaptive_fir",
    "length inputs outputs hop forgetting_factor update_every partitions head step_shares main_partition input_spectra "
    "newest past kalman_state momentum hops first_energies energy_at_guess",
)
class AdaptiveFir:
    """Starts from `taps` (time, outputs, inputs), as well known as the spectrum `information` says, if given.

    The first partition is applied as taps, so each frame's prediction is ready at once; the filter moves once a hop.
    """

    energy_at_guess = math.inf
    """The input's energy in a hop when the variance was guessed, for a filter that began with nothing known."""

    def __init__(self, taps: Array, hop: int, memory: float, information: Array | None = None) -> None:
        self.length, self.outputs, self.inputs = taps.shape
        self.hop = hop
        self.forgetting_factor = math.exp(-hop / memory)
        update_frames = min(memory / _UPDATES_PER_MEMORY, max(_HOPS_PER_UPDATE * hop, self.length))
        self.update_every = max(1, round(update_frames / hop))
        paths = taps.reshape(self.length, -1).T
        pieces = in_pieces(paths, hop)
        count = pieces.shape[1]
        bins = max(hop, LANES)
        self.partitions = spectra_of(pieces, bins)
        self.head = np.array(paths[:, :hop], order="C")
        """The first partition as taps."""
        norms = np.sqrt(np.sum(pieces**2, axis=(0, 2))) + 1e-300
        self.step_shares = 0.5 / count + 0.5 * norms / norms.sum()
        """Of each partition: half alike for all, and half proportionate, as errors go with the response."""
        self.main_partition = int(np.argmax(norms))
        self.input_spectra = aligned_zeros(self.inputs, count * 2 * bins)
        """A ring with a slot for each partition, the latest at `newest`."""
        self.newest = 0
        self.past = aligned_zeros(self.inputs, 2 * bins + SLACK)
        self.kalman_state = aligned_zeros(4, self.outputs, bins)
        """By bin: the response's variance, the least that it has been, the noise's power and the input's."""
        self.momentum = aligned_zeros(len(paths), 2 * bins)
        """The recent steps of the main partition."""
        self.hops = 0
        self.first_energies = np.zeros(2) if information is None else None
        """Of the input and the output, for as long as the variance is guessed from them."""
        if information is not None:
            variance = self.length / _leaked(information, bins)
            self.kalman_state[:2] = np.minimum(variance, np.sum(taps**2) / len(paths))
        self._make_work_arrays()

    def _make_work_arrays(self) -> None:
        self.size = size = max(self.hop, LANES)
        self.routes = np.array(list(np.ndindex(self.outputs, self.inputs)))
        self.squared_shares = float(self.step_shares @ self.step_shares)
        self.tails = aligned_zeros(self.outputs, 2 * size + SLACK)
        self.power = aligned_zeros(size)
        self.error, self.gains = aligned_zeros(2, self.outputs, 2 * size)
        self.sums = aligned_zeros(1, self.hop + SLACK)
        self.split: SplitHead | None = None

    def rebuild(self) -> None:
        for name in ("partitions", "input_spectra", "past", "kalman_state", "momentum"):
            setattr(self, name, aligned_copy(getattr(self, name)))
        self._make_work_arrays()
        self._predict_tail()

    @property
    def warm_up_frames(self) -> int:
        """How many past frames `warm` needs."""
        return (len(self.step_shares) - 1) * self.hop + 2 * self.size

    def warm(self, inputs: Array) -> None:
        """Take up as if `inputs`, `warm_up_frames` of them, had just passed."""
        signals, span = np.array(inputs.T, order="C"), 2 * self.size
        keep_every_window(signals, self.hop, self.size, self.input_spectra)
        self.newest = len(self.step_shares) - 1
        self.past[:, : span - self.hop] = signals[:, self.hop - span :]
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
        self.newest = (self.newest + 1) % len(self.step_shares)
        advance_window(self.past, self.hop, self.size, self.input_spectra, self.newest)
        if learn:
            self.hops += 1
            if self.energy_at_guess < math.inf and np.vdot(inputs, inputs) > _FAR_LOUDER * self.energy_at_guess:
                errors = self._checked_guess(inputs, outputs, errors)
            if self.first_energies is not None:
                self._guess_variance(self.first_energies, inputs, outputs)
            self._adapt(errors)
        else:
            self._predict_tail()
        return learn and self.hops % self.update_every == 0

    def _guess_variance(self, energies: Array, inputs: Array, outputs: Array) -> None:
        """With nothing known, the response is as uncertain as the gain that its first hops show is large."""
        energies += np.vdot(inputs, inputs), np.vdot(outputs, outputs)
        self.kalman_state[:2] = _INITIAL_VARIANCE * energies[1] / (energies[0] + 1e-300)
        if self.hops > len(self.step_shares) + _GUESSING_HOPS and energies[1] > 0:
            self.first_energies = None
        self.energy_at_guess = float(energies[0]) / self.hops

    def _checked_guess(self, inputs: Array, outputs: Array, errors: Array) -> Array:
        """Raise the variance after a faint lead-in, or start afresh if it has misled. Returns the errors to use."""
        self.energy_at_guess = float(np.vdot(inputs, inputs))
        error = np.vdot(errors, errors)
        if error <= np.vdot(outputs, outputs):
            variances = self.kalman_state[:2]
            np.maximum(variances, _INITIAL_VARIANCE * error / self.energy_at_guess, out=variances)
            return errors
        self.partitions[:] = self.kalman_state[:] = self.momentum[:] = 0
        self.hops = 1
        self.first_energies = np.zeros(2)
        return outputs

    def _adapt(self, errors: Array) -> None:
        steps = self.step_shares, self.squared_shares, self.main_partition, self.forgetting_factor
        state = self.kalman_state, self.momentum, self.power, self.error, self.gains, self.partitions, self.head
        adapt(errors, self.input_spectra, self.newest, *steps, self.length, self.hops, *state, self.tails)
        if self.split is not None:
            transform_head(self.head, self.split.first, self.split.bank)

    def _predict_tail(self) -> None:
        """As `adapt` leaves it, to the bit, but without a move."""
        self.gains.fill(0.0)
        moves = self.step_shares, self.gains, 0, self.partitions
        move_and_predict(self.input_spectra, self.newest, *moves, self.tails, self.power)

    def system(self) -> Fir:
        paths = np.empty((len(self.routes), self.length))
        read_response(self.partitions, self.hop, self.error, paths)
        paths.flags.writeable = False  # which spares a single path its copy
        return Fir(paths.T.reshape(self.length, self.outputs, self.inputs))
