"""Whether a model differs enough from an earlier one to be worth a new inverse."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.fourier import bin_ranks, padded_spectra, size_for
from streamflow.lti.bands import band_weight, pink_power
from streamflow.lti.channel import ChannelModel
from streamflow.lti.fitting.record import section
from streamflow.lti.spectral_factor import power_of, product
from streamflow.lti.systems import Fir

_WORTH_A_SWAP = 0.3  # a change against the model's own error
_COMPARED = 8192  # taps of a state-space model, whose faint slow poles would take long to ring out
_LEAST_ERROR = 3e-6  # of the output's power (-55 dB): a model that is better still gains a correction nothing
_SHARE_OF_MISS = 0.02  # of what a correction misses anyway: following a smaller change would gain under 0.1 dB
_ALWAYS_HEARD = 1e-3  # of the output's power (-30 dB): such a change can ripple the level by 0.2 dB
_FEWEST_BINS = 1024  # to resolve the spectrum of the input


class Change:
    """From the model `before` to one whose response begins `shift` frames later. FIRs count up to `limit` taps."""

    def __init__(self, model: ChannelModel, before: ChannelModel, shift: int, limit: int) -> None:
        self._model, self._share = model, np.inf
        """The power by which the two predict differently for the input that was learned from, over the output's."""
        new, old = (one.taps(limit if isinstance(one.system, Fir) else _COMPARED) for one in (model, before))
        if abs(shift) > len(old) or not np.array_equal(model.output_offset, before.output_offset):
            return
        length = max(len(new), len(old)) + abs(shift)
        self._new = section(new, min(0, -shift), min(0, -shift) + length)
        self._difference = self._new - section(old, min(0, shift), min(0, shift) + length)
        size = max(_FEWEST_BINS, size_for((length + 1) // 2))
        known = model.input_spectrum if model.input_spectrum.any() else np.ones(1)
        weight = np.interp(np.arange(0.5, size) / size, np.linspace(0, 1, len(known)), known)[bin_ranks(size)]
        changed, whole = (np.sum(_spectra(taps, size) ** 2 @ weight) for taps in (self._difference, self._new))
        self._share = float(changed / (whole + 1e-300))

    def exceeds_model_error(self) -> bool:
        error = 0.0 if self._model.error_db is None else 10 ** (self._model.error_db / 10)
        return self._share >= _WORTH_A_SWAP * max(error, _LEAST_ERROR)

    def is_heard(self, correction: Array, missed: float, band_hz: tuple[float, float]) -> bool:
        """Through the taps of a correction that misses this share of its aim anyway, in the programme or pink noise."""
        least = min(_SHARE_OF_MISS * missed, _ALWAYS_HEARD)
        if self._share >= least:
            return True
        size = max(_FEWEST_BINS, size_for((max(len(self._new), len(correction)) + 1) // 2))
        hz = np.arange(0.5, size) * ((self._model.rate or 1.0) / 2 / size)
        weight = (band_weight(hz, *band_hz) * pink_power(hz, band_hz[0]))[bin_ranks(size)]
        through = _matrices(correction, size)
        changed, whole = (power_of(product(_matrices(taps, size), through)) for taps in (self._difference, self._new))
        return bool(weight @ changed >= least * (weight @ whole))


def _spectra(taps: Array, size: int) -> Array:
    """(rows, columns, real and imaginary part, bins), in the kernels' order: their transform is the fastest."""
    return padded_spectra(taps.transpose(1, 2, 0), size).reshape(*taps.shape[1:], 2, size)


def _matrices(taps: Array, size: int) -> Array:
    real, imaginary = _spectra(taps, size).transpose(2, 3, 0, 1)
    return real + 1j * imaginary
