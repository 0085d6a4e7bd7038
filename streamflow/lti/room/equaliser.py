"""The gain over frequency, and the delay, that each loudspeaker gets for a listening area."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from streamflow.arrays import Array
from streamflow.lti.bands import band_weight
from streamflow.lti.room.acoustics import arrival
from streamflow.lti.room.measurements import Measurement, expected_level_db, mean_level_db
from streamflow.lti.room.spectra import STEPS, smoothed

_ROLL_OFF_DB = 10.0  # under its mean level, a loudspeaker's range has ended
_ROLL_OFF_SMOOTHING_OCTAVES = 1 / 3
_RELEASE_OCTAVES = 2 / 3  # past the end of the range, over which the boost falls to nothing
_NARROW_OCTAVES, _NARROW_DIP_DB = 1 / 6, 2.0  # a dip this narrow is filled by no more than this
_CORNER_OCTAVES = 1 / 24  # rounds the corners that the limits leave, which would ring
_MOST_TRIM_DB = 12.0  # a loudspeaker this far under the loudest is off or elsewhere, and is matched to nothing
_MOST_ALIGNMENT_S = 0.02  # 7 m of air


@dataclass(frozen=True)
class Equaliser:
    """What one loudspeaker is to get."""

    gain_db: Array
    """On the logarithmic grid."""
    level_db: float
    """The level at which it is then heard."""


def equaliser_for(
    measurements: list[Measurement],
    hz: Array,
    radius_m: float,
    band_hz: tuple[float, float],
    max_boost_db: float,
    target_db: Array,
) -> Equaliser:
    """The gain that brings the level expected over the area to the target, as far as that is wise."""
    confidence = np.max([each.confidence for each in measurements], axis=0)
    weight = band_weight(hz, *band_hz)
    inside = weight == weight.max()
    expected = expected_level_db(measurements, hz, radius_m, inside)
    boost_limit = max_boost_db * _within_range(expected, confidence * inside)
    excess = _without_narrow_dips(expected) - target_db
    level = mean_level_db(excess, confidence * inside * (boost_limit == max_boost_db))
    gain = np.minimum(level - excess, boost_limit) * weight * confidence
    return Equaliser(smoothed(gain, _CORNER_OCTAVES), level)


def _within_range(level_db: Array, weights: Array) -> Array:
    """1 between the loudspeaker's two roll-offs, falling to 0 beyond them."""
    broad = smoothed(level_db, _ROLL_OFF_SMOOTHING_OCTAVES)
    mean = mean_level_db(broad, weights)
    mean = mean_level_db(broad, weights * (broad > mean - _ROLL_OFF_DB))
    first, last = np.flatnonzero(broad >= mean - _ROLL_OFF_DB)[[0, -1]]
    steps = np.arange(len(broad))
    beyond = np.maximum(np.maximum(first - steps, steps - last), 0) / (_RELEASE_OCTAVES * STEPS)
    return np.where(beyond < 1, np.cos(np.pi / 2 * beyond) ** 2, 0.0)


def _without_narrow_dips(level_db: Array) -> Array:
    """A narrow dip is a cancellation: boosting it costs power, and rings wherever the dip is not."""
    bridged = ndimage.grey_closing(level_db, 2 * round(_NARROW_OCTAVES * STEPS / 2) + 1, mode="nearest")
    return np.maximum(level_db, bridged - _NARROW_DIP_DB)


def matching(speakers: list[list[Measurement]], levels_db: Array, rate: float) -> tuple[Array, Array]:
    """The trim in dB and the delay in frames that make all loudspeakers as soft as the softest and as late as the last.

    Times are those at the first place. A loudspeaker with no measurement has a level of minus infinity.
    """
    trims, delays = np.zeros(len(speakers)), np.zeros(len(speakers), int)
    heard = np.flatnonzero(levels_db > levels_db.max() - _MOST_TRIM_DB)
    if len(heard) > 1:
        trims[heard] = levels_db[heard].min() - levels_db[heard]
        times = np.array([_arrival_s(speakers[k]) for k in heard])
        if np.ptp(times) <= _MOST_ALIGNMENT_S:
            delays[heard] = np.round((times.max() - times) * rate)
    return trims, delays


def _arrival_s(measurements: list[Measurement]) -> float:
    first = [each for each in measurements if each.place == measurements[0].place]
    return float(np.mean([arrival(each.response, each.rate) / each.rate for each in first]))


def longest_alignment(rate: float) -> int:
    """In frames."""
    return round(_MOST_ALIGNMENT_S * rate)
