"""The filter to put before a channel, so that what comes out is even inside a band and untouched outside it."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.bands import default_band
from streamflow.lti.conversion import SystemLike, as_model
from streamflow.lti.inversion.exact_correction import Reference, exact_correction
from streamflow.lti.inversion.fixed_lag import MAX_LAG
from streamflow.lti.room.acoustics import shows_room
from streamflow.lti.room.area import Area, parse_area, radius_m
from streamflow.lti.room.biquads import MAX_BIQUADS, through_cascades
from streamflow.lti.room.curve import as_curve, summed
from streamflow.lti.room.design import plan_area
from streamflow.storable import storable


@storable("correction")
@dataclass(frozen=True)
class Correction:
    taps: Array
    """The whole filter: (time, the channel's inputs, signals)."""
    aims: tuple[Reference | None, ...]
    sections: tuple[Array, ...] = ()
    """For a listening area: the biquads of each of the channel's inputs, as rows for `scipy.signal.sosfilt`."""
    prefilter: Array | None = None
    """For a listening area: the taps that go before those, with the look-ahead and the delay of each loudspeaker."""
    unevenness_db: tuple[float, float] | None = None
    """For a listening area: the spread of the sixth-octave level where it was measured, before and after."""


def correction_filter(
    model: SystemLike,
    lookahead: int,
    band_hz: tuple[float, float] | None = None,
    max_boost_db: float = 12.0,
    *,
    area: Area = "point",
    target: ArrayLike | None = None,
    mic_calibration: ArrayLike | None = None,
    match_channels: bool = True,
    max_biquads: int = MAX_BIQUADS,
    signals: int | None = None,
    cancel_crosstalk: bool = True,
    max_taps: int = 1 << 17,
    previous: tuple[Reference | None, ...] = (),
) -> Correction:
    """The correction of a model, which delays the signal by `lookahead` frames more than the channel does.

    Inside the band it aims at `target`, or else at a flat response, at the channel's geometric mean level over log
    frequency. `mic_calibration` is the microphone's own response. Both are rows of Hz and dB. The gain never exceeds
    `max_boost_db`, and where the model is uncertain the signal is left alone.

    The `area` "point" gives the fixed-lag inverse, which is exact at the microphones. With as many `signals` as the
    channel has outputs, each goes to its own output alone. Otherwise, or without `cancel_crosstalk`, each of the
    channel's inputs is corrected by itself, for all the outputs in the least-squares sense.

    "seat", "sofa" or a radius in centimetres correct only what holds over that area, and over the model's `places`,
    with at most `max_biquads` a loudspeaker. They need no look-ahead, and use any that is given to undo a crossover's
    phase. `match_channels` makes the loudspeakers equally loud and equally late. "auto" is "seat" if the model shows a
    room, and "point" if not.
    """
    model = as_model(model)
    rate, signals, area = model.rate or 1.0, signals or model.inputs, parse_area(area)
    band = checked_band(band_hz, rate, lookahead, max_boost_db)
    if signals not in (model.inputs, model.outputs) or not model.system.is_real:
        raise InputError(f"a correction needs a real model with {signals} input(s) or output(s)")
    curves = {"the target": target, "the microphone's calibration": mic_calibration}
    curve = summed(*(as_curve(rows, what) for what, rows in curves.items() if rows is not None))
    if area == "auto":
        area = "seat" if shows_room(model) else "point"
    if area == "point":
        asked = band, max_boost_db, curve, signals, cancel_crosstalk, max_taps, previous
        return Correction(*exact_correction(model, lookahead, *asked))
    plan = plan_area(model, radius_m(area), band, max_boost_db, curve, match_channels)
    prefilter, sections = plan.prefilter(lookahead, signals), plan.sections(max_biquads)
    taps = through_cascades(prefilter, sections, rate)[:max_taps]
    return Correction(taps, (), sections, prefilter, plan.unevenness(sections))


def checked_band(
    band_hz: tuple[float, float] | None, rate: float, lookahead: int, max_boost_db: float
) -> tuple[float, float]:
    """The band, or the default one, if it and the other limits make sense."""
    low, high = band_hz or default_band(rate)
    if not 0 <= low < high or low >= rate / 2 or not 0 <= lookahead <= MAX_LAG or not 0 <= max_boost_db <= 60:
        raise InputError(
            f"a correction needs 0 <= low < high with low under {rate / 2:g} Hz, "
            f"0 to {MAX_LAG} frames of look-ahead and 0 to 60 dB of boost; "
            f"got {low:g} to {high:g} Hz, {lookahead} frames and {max_boost_db:g} dB"
        )
    return low, high
