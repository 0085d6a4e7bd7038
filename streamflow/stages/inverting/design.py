"""The job that turns a model into an inverse filter, unless the one in use is as good."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.lti.correction import Aim, correction_filter, on_grid, plain_routing
from streamflow.lti.fitting.record import section
from streamflow.lti.recovery import recovery_filter
from streamflow.lti.systems import Fir
from streamflow.stages.filtering.convolver import PartitionedFilter
from streamflow.storable import storable

_WORTH_A_SWAP = 0.3  # a change against the model's own error
_COMPARED = 8192  # taps of a state-space model, whose faint slow poles would take long to ring out
_LEAST_ERROR = 3e-6


@storable("inverse_brief")
@dataclass(frozen=True)
class Brief:
    """What is asked of every design. Lengths are in frames."""

    recovers: bool
    signals: int
    channels: int
    lag: int
    capacity: int
    band_hz: tuple[float, float] | None
    max_boost_db: float
    cancel_crosstalk: bool
    snr_db: float | None

    def plain(self) -> PartitionedFilter:
        """The filter that only delays."""
        taps = np.zeros((self.lag + 1, self.channels, self.signals))
        taps[-1] = plain_routing(self.channels, self.signals)
        return PartitionedFilter(taps)


@storable("inverse_design")
@dataclass(frozen=True)
class Design:
    taps: Array
    response: PartitionedFilter
    model: ChannelModel
    aims: tuple[Aim | None, ...]
    max_gain_db: float


def design_inverse(model: ChannelModel, brief: Brief, present: Design | None) -> Design | None:
    """None if the model has not changed enough to matter."""
    if present is not None and _change(model, present.model, brief.capacity) < _WORTH_A_SWAP:
        return None
    aims: tuple[Aim | None, ...] = ()
    if brief.recovers:
        taps = recovery_filter(model, brief.lag, brief.snr_db, brief.capacity)
    else:
        correction = correction_filter(
            model,
            brief.lag,
            brief.band_hz,
            brief.max_boost_db,
            signals=brief.signals,
            cancel_crosstalk=brief.cancel_crosstalk,
            max_taps=brief.capacity,
            previous=present.aims if present else (),
        )
        taps, aims = correction.taps, correction.aims
    if not np.isfinite(taps).all():
        raise FloatingPointError("the inverse of this model is not finite")
    gain = np.abs(fft.rfft(taps, fft.next_fast_len(2 * len(taps), True), axis=0)).max()
    return Design(taps, PartitionedFilter(taps), model, aims, float(20 * np.log10(gain + 1e-300)))


def _change(model: ChannelModel, before: ChannelModel, limit: int) -> float:
    """The power by which the two predict differently, over that of the model's own error."""
    new, old = (one.taps(limit if isinstance(one.system, Fir) else _COMPARED) for one in (model, before))
    shift = model.delay - before.delay
    if abs(shift) > len(old) or not np.array_equal(model.output_offset, before.output_offset):
        return np.inf
    length = max(len(new), len(old)) + abs(shift)
    new, old = (
        section(new, min(0, -shift), min(0, -shift) + length),
        section(old, min(0, shift), min(0, shift) + length),
    )
    size = 2 * fft.next_fast_len(length // 2 + 1, True)
    weight = on_grid(model.input_spectrum, size // 2 + 1) if model.input_spectrum.any() else np.ones(size // 2 + 1)
    change, whole = (weight @ np.sum(np.abs(fft.rfft(x, size, axis=0)) ** 2, axis=(1, 2)) for x in (new - old, new))
    error = 0.0 if model.error_db is None else 10 ** (model.error_db / 10)
    return float(change / (max(error, _LEAST_ERROR) * whole + 1e-300))
