"""The correction for a listening area, from a model to biquads."""

from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.bands import SLOWEST_AUDIO, plain_routing
from streamflow.lti.channel import ChannelModel
from streamflow.lti.room.biquads import MAX_BIQUADS, gain_db_of, minimum_phase_biquads, with_gain
from streamflow.lti.room.curve import Curve, level_db
from streamflow.lti.room.equaliser import equaliser_for, matching
from streamflow.lti.room.excess_phase import phase_correction
from streamflow.lti.room.measurements import Measurement, measurements_of
from streamflow.lti.room.spectra import judged_band, log_grid, unevenness_db


@dataclass(frozen=True)
class AreaPlan:
    """What each loudspeaker is to get, before that is made into filters."""

    rate: float
    band_hz: tuple[float, float]
    max_boost_db: float
    hz: Array
    target_db: Array
    measurements: list[list[Measurement]]
    gains_db: Array
    """(loudspeakers, frequencies), without the trims."""
    trims_db: Array
    delays: Array
    """In frames."""

    def sections(self, most: int = MAX_BIQUADS) -> tuple[Array, ...]:
        """Each loudspeaker's biquads, with its trim."""
        shapes = (minimum_phase_biquads(self.hz, gain, self.rate, self.band_hz, most) for gain in self.gains_db)
        pairs = zip(shapes, self.trims_db, strict=True)
        return tuple(with_gain(sos, trim, self.max_boost_db, self.rate) for sos, trim in pairs)

    def prefilter(self, lookahead: int, signals: int) -> Array:
        """The taps (time, loudspeakers, signals) before the biquads: routing, delays, and what undoes a crossover."""
        taps = np.zeros((lookahead + 1 + self.delays.max(), len(self.delays)))
        for k, (measurements, delay) in enumerate(zip(self.measurements, self.delays, strict=True)):
            taps[delay : delay + lookahead + 1, k] = phase_correction(measurements, self.rate, lookahead)
        return taps[:, :, None] * plain_routing(len(self.delays), signals)

    def unevenness(self, sections: tuple[Array, ...]) -> tuple[float, float]:
        """In dB, at the measured positions: without the sections, and with them."""
        judged, before, after = judged_band(self.hz, self.band_hz), [], []
        for measurements, sos in zip(self.measurements, sections, strict=True):
            gain = 10 ** (gain_db_of(sos, self.hz, self.rate) / 10)
            for each in measurements:
                known = judged & (each.confidence >= each.confidence[judged].max() / 2)
                before.append(unevenness_db(each.power, self.target_db, known))
                after.append(unevenness_db(each.power * gain, self.target_db, known))
        return float(np.mean(before)), float(np.mean(after))


def plan_area(
    model: ChannelModel,
    radius_m: float,
    band_hz: tuple[float, float],
    max_boost_db: float,
    target: Curve | None = None,
    match_channels: bool = True,
) -> AreaPlan:
    """`target` is what the microphone should measure. A loudspeaker of which nothing is known is left alone."""
    rate = model.rate or 0.0
    if rate < SLOWEST_AUDIO:
        raise InputError(f"an area is for sound in a room: it needs a model at {SLOWEST_AUDIO} Hz or more")
    hz = log_grid(rate)
    if not judged_band(hz, band_hz).any():
        raise InputError(f"an area needs a wider band than {band_hz[0]:g} to {band_hz[1]:g} Hz, above 10 Hz")
    speakers, target_db = measurements_of(model, hz), level_db(target, hz)
    if not any(speakers):
        raise InputError("the model has no response inside the band, so there is nothing to correct")
    gains, levels = np.zeros((len(speakers), len(hz))), np.full(len(speakers), -np.inf)
    for k, measurements in enumerate(speakers):
        if measurements:
            equaliser = equaliser_for(measurements, hz, radius_m, band_hz, max_boost_db, target_db)
            gains[k], levels[k] = equaliser.gain_db, equaliser.level_db
    unmatched = np.zeros(len(speakers)), np.zeros(len(speakers), int)
    trims, delays = matching(speakers, levels, rate) if match_channels else unmatched
    return AreaPlan(rate, band_hz, max_boost_db, hz, target_db, speakers, gains, trims, delays)
