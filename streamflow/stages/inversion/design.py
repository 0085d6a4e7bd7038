"""The job that turns a model into an inverse filter, unless the one in use is as good."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from streamflow.arrays import Array
from streamflow.lti.bands import default_band, plain_routing
from streamflow.lti.channel import ChannelModel
from streamflow.lti.inversion.correction import checked_band
from streamflow.lti.inversion.exact_correction import Reference, exact_correction
from streamflow.lti.inversion.recovery import recovery_filter
from streamflow.lti.room.acoustics import shows_no_room, shows_room
from streamflow.lti.room.area import Area, radius_m
from streamflow.lti.room.biquads import peak_gain_db
from streamflow.lti.room.curve import Curve
from streamflow.lti.room.design import plan_area
from streamflow.stages.filters.convolver import PartitionedFilter
from streamflow.stages.inversion.cascaded import CascadedFilter
from streamflow.stages.inversion.change import Change
from streamflow.storable import storable

_ARRIVAL_JITTER = 1.5  # frames by which a loudspeaker's delay may seem to move without a swap
_AUDIBLE_DB = 0.15  # RMS over log frequency: a smaller change of an area's gains is not worth a swap


@storable("inverse_brief")
@dataclass(frozen=True)
class InverseSpec:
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

    @property
    def no_sections(self) -> tuple[()] | None:
        """Any area but `point` may need biquads later, so all its filters run as cascades."""
        return None if self.area == "point" else ()

    def plain(self, extra_lag: int = 0) -> PartitionedFilter | CascadedFilter:
        """The filter that only delays."""
        taps = np.zeros((self.lag + extra_lag + 1, self.channels, self.signals))
        taps[-1] = plain_routing(self.channels, self.signals)
        return _runnable(taps, self.no_sections)


@storable("inverse_design", aims="references")
@dataclass(frozen=True)
class Design:
    taps: Array
    model: ChannelModel
    references: tuple[Reference | None, ...]
    max_gain_db: float
    area: Area = "point"
    """Never `auto`."""
    extra_lag: int = 0
    in_room: bool = False
    gains_db: Array | None = None
    """Of an area: (loudspeakers, frequencies), trims included."""
    figures: dict[str, Any] | None = None
    sections: tuple[Array, ...] | None = None
    """The biquads that follow the taps, if it runs as a `CascadedFilter`."""

    @cached_property
    def response(self) -> PartitionedFilter | CascadedFilter:
        """The filter, ready to run."""
        return _runnable(self.taps, self.sections)


def _runnable(taps: Array, sections: tuple[Array, ...] | None) -> PartitionedFilter | CascadedFilter:
    response = PartitionedFilter(taps)
    return response if sections is None else CascadedFilter(response, sections)


def design_inverse(model: ChannelModel, spec: InverseSpec, current: Design | None) -> Design | None:
    """None if the model has not changed enough to matter."""
    area = _area_for(model, spec, current)
    current = current if current and current.area == area else None
    design = _point_design(model, spec, current) if area == "point" else _area_design(model, spec, area, current)
    if design is not None:
        _ = design.response  # transformed here, and not on the stream's thread
    return design


def _point_design(model: ChannelModel, spec: InverseSpec, current: Design | None) -> Design | None:
    if current is not None and not _is_outdated(current, model, spec):
        return None
    references: tuple[Reference | None, ...] = ()
    if spec.recovers:
        taps = recovery_filter(model, spec.lag, spec.snr_db, spec.capacity)
    else:
        lag = spec.lag + spec.extra_point_lag
        band = checked_band(spec.band_hz, model.rate or 1.0, lag, spec.max_boost_db)
        asked = band, spec.max_boost_db, spec.target, spec.signals, spec.cancel_crosstalk, spec.capacity
        taps, references = exact_correction(model, lag, *asked, current.references if current else ())
    if not np.isfinite(taps).all():
        raise FloatingPointError("the inverse of this model is not finite")
    gain = np.abs(fft.rfft(taps, fft.next_fast_len(2 * len(taps), True), axis=0)).max()
    in_room = not spec.recovers and (bool(current and current.in_room) or shows_room(model))
    gain_db = float(20 * np.log10(gain + 1e-300))
    return Design(taps, model, references, gain_db, "point", spec.extra_point_lag, in_room, sections=spec.no_sections)


def _is_outdated(design: Design, model: ChannelModel, spec: InverseSpec) -> bool:
    """A correction does not depend on the bulk delay, so a jump of the round trip alone is no change to it."""
    shifts = {model.delay - design.model.delay} | (set() if spec.recovers else {0})
    missed = min((reference.missed if reference else 0.0 for reference in design.references), default=0.0)
    band = spec.band_hz or default_band(model.rate or 1.0)
    changes = (Change(model, design.model, shift, spec.capacity) for shift in sorted(shifts, key=abs, reverse=True))
    return all(change.exceeds_model_error() and change.is_heard(design.taps, missed, band) for change in changes)


def _area_for(model: ChannelModel, spec: InverseSpec, current: Design | None) -> Area:
    """While the model cannot tell, `auto` keeps what it has, and begins with `seat`, which does no harm anywhere."""
    if spec.area != "auto":
        return spec.area
    if current is not None and current.area == "point":
        return "seat" if shows_room(model) else "point"
    return "point" if shows_no_room(model) else "seat"


def _area_design(model: ChannelModel, spec: InverseSpec, area: Area, current: Design | None) -> Design | None:
    rate = model.rate or 1.0
    band = checked_band(spec.band_hz, rate, spec.lag, spec.max_boost_db)
    plan = plan_area(model, radius_m(area), band, spec.max_boost_db, spec.target, spec.match_channels)
    gains, delays_ms = plan.gains_db + plan.trims_db[:, None], (1000 * plan.delays / rate).tolist()
    if current is not None and current.gains_db is not None and current.figures is not None:
        change_db = np.sqrt(np.mean((gains - current.gains_db) ** 2, axis=1)).max()
        shift = np.abs(np.subtract(delays_ms, current.figures.get("delays_ms", 0))).max() * rate / 1000
        if change_db < _AUDIBLE_DB and shift < _ARRIVAL_JITTER:
            return None
    taps, sections = plan.prefilter(spec.lag, spec.signals), plan.sections()
    before, after = plan.unevenness(sections)
    figures = {"biquads": max(map(len, sections)), "unevenness_before_db": before, "unevenness_after_db": after}
    if spec.channels > 1 and spec.match_channels:
        figures |= {"trims_db": plan.trims_db.tolist(), "delays_ms": delays_ms}
    gain_db = max(peak_gain_db(sos, rate) for sos in sections)
    return Design(taps, model, (), gain_db, area, in_room=True, gains_db=gains, figures=figures, sections=sections)
