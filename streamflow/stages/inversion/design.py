"""The job that turns a model into an inverse filter, unless the one in use is as good."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.bands import on_grid, plain_routing
from streamflow.lti.channel import ChannelModel
from streamflow.lti.fitting.record import section
from streamflow.lti.inversion.correction import checked_band
from streamflow.lti.inversion.exact_correction import Aim, exact_correction
from streamflow.lti.inversion.recovery import recovery_filter
from streamflow.lti.room.acoustics import shows_no_room, shows_room
from streamflow.lti.room.area import Area, radius_m
from streamflow.lti.room.biquads import peak_gain_db
from streamflow.lti.room.curve import Curve
from streamflow.lti.room.design import plan_area
from streamflow.lti.systems import Fir
from streamflow.stages.filters.convolver import PartitionedFilter
from streamflow.stages.inversion.cascaded import CascadedFilter
from streamflow.storable import storable

_WORTH_A_SWAP = 0.3  # a change against the model's own error
_COMPARED = 8192  # taps of a state-space model, whose faint slow poles would take long to ring out
_LEAST_ERROR = 3e-6
_AUDIBLE_DB = 0.15  # RMS over log frequency: a smaller change of an area's gains is not worth a swap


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
    area: Area = "point"
    target: Curve | None = None
    match_channels: bool = True
    extra_point_lag: int = 0
    """What `auto` adds to `lag` if it finds no room."""

    def runnable(self, taps: Array, sections: tuple[Array, ...] = ()) -> PartitionedFilter | CascadedFilter:
        response = PartitionedFilter(taps)
        return response if self.area == "point" else CascadedFilter(response, sections)

    def plain(self, extra_lag: int = 0) -> PartitionedFilter | CascadedFilter:
        """The filter that only delays."""
        taps = np.zeros((self.lag + extra_lag + 1, self.channels, self.signals))
        taps[-1] = plain_routing(self.channels, self.signals)
        return self.runnable(taps)


@storable("inverse_design")
@dataclass(frozen=True)
class Design:
    taps: Array
    response: PartitionedFilter | CascadedFilter
    model: ChannelModel
    aims: tuple[Aim | None, ...]
    max_gain_db: float
    area: Area = "point"
    """Never `auto`."""
    extra_lag: int = 0
    in_room: bool = False
    gains_db: Array | None = None
    """Of an area: (loudspeakers, frequencies), trims included."""
    figures: dict[str, Any] | None = None


def design_inverse(model: ChannelModel, brief: Brief, present: Design | None) -> Design | None:
    """None if the model has not changed enough to matter."""
    area = _area_for(model, brief, present)
    present = present if present and present.area == area else None
    if area != "point":
        return _area_design(model, brief, area, present)
    if present is not None and _change(model, present.model, brief.capacity) < _WORTH_A_SWAP:
        return None
    aims: tuple[Aim | None, ...] = ()
    if brief.recovers:
        taps = recovery_filter(model, brief.lag, brief.snr_db, brief.capacity)
    else:
        lag = brief.lag + brief.extra_point_lag
        band = checked_band(brief.band_hz, model.rate or 1.0, lag, brief.max_boost_db)
        asked = band, brief.max_boost_db, brief.target, brief.signals, brief.cancel_crosstalk, brief.capacity
        taps, aims = exact_correction(model, lag, *asked, present.aims if present else ())
    if not np.isfinite(taps).all():
        raise FloatingPointError("the inverse of this model is not finite")
    gain = np.abs(fft.rfft(taps, fft.next_fast_len(2 * len(taps), True), axis=0)).max()
    in_room = not brief.recovers and (bool(present and present.in_room) or shows_room(model))
    gain_db = float(20 * np.log10(gain + 1e-300))
    return Design(taps, brief.runnable(taps), model, aims, gain_db, "point", brief.extra_point_lag, in_room)


def _area_for(model: ChannelModel, brief: Brief, present: Design | None) -> Area:
    """While the model cannot tell, `auto` keeps what it has, and begins with `seat`, which does no harm anywhere."""
    if brief.area != "auto":
        return brief.area
    if present is not None and present.area == "point":
        return "seat" if shows_room(model) else "point"
    return "point" if shows_no_room(model) else "seat"


def _area_design(model: ChannelModel, brief: Brief, area: Area, present: Design | None) -> Design | None:
    rate = model.rate or 1.0
    band = checked_band(brief.band_hz, rate, brief.lag, brief.max_boost_db)
    plan = plan_area(model, radius_m(area), band, brief.max_boost_db, brief.target, brief.match_channels)
    gains, delays_ms = plan.gains_db + plan.trims_db[:, None], (1000 * plan.delays / rate).tolist()
    if present is not None and present.gains_db is not None and present.figures is not None:
        change_db = np.sqrt(np.mean((gains - present.gains_db) ** 2, axis=1)).max()
        shift = np.abs(np.subtract(delays_ms, present.figures.get("delays_ms", 0))).max() * rate / 1000
        if change_db < _AUDIBLE_DB and shift < 1.5:
            return None
    taps, sections = plan.prefilter(brief.lag, brief.signals), plan.sections()
    before, after = plan.unevenness(sections)
    figures = {"biquads": max(map(len, sections)), "unevenness_before_db": before, "unevenness_after_db": after}
    if brief.channels > 1 and brief.match_channels:
        figures |= {"trims_db": plan.trims_db.tolist(), "delays_ms": delays_ms}
    gain_db = max(peak_gain_db(sos, rate) for sos in sections)
    return Design(taps, brief.runnable(taps, sections), model, (), gain_db, area, 0, True, gains, figures)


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
