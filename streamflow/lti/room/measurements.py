"""What the microphones have measured of one loudspeaker, and what to expect of it over the area around them."""

from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.bands import SOUND_M_S
from streamflow.lti.channel import ChannelModel
from streamflow.lti.room.acoustics import LONGEST_S
from streamflow.lti.room.spectra import cell_means, decibels, power_on_grid, smoothed

_FINE_OCTAVES, _MEDIUM_OCTAVES, _BROAD_OCTAVES = 1 / 12, 1 / 5, 0.6
_MEDIUM_HOLDS_M = 0.15  # at this distance, half of the detail between those last two widths is still there
_CONFIDENCE_OCTAVES = 1 / 3


@dataclass(frozen=True)
class Measurement:
    """One loudspeaker at one microphone position."""

    response: Array
    rate: float
    place: int
    power: Array
    """On the logarithmic grid."""
    confidence: Array
    """From 0, where the programme had no energy to learn from, to 1."""


def measurements_of(model: ChannelModel, hz: Array) -> list[list[Measurement]]:
    """For each of the model's inputs, all its measurements: at each kept place, and each output that hears it."""
    found: list[list[Measurement]] = [[] for _ in range(model.inputs)]
    for number, place in enumerate(model.places or (model,)):
        rate = place.rate or 1.0
        taps = place.taps(int(LONGEST_S * rate))
        variance = cell_means(place.uncertainty, rate, hz) if place.uncertainty.size else np.zeros(len(hz))
        for output, speaker in np.argwhere(np.any(taps, axis=0)):
            response = taps[:, output, speaker]
            power = power_on_grid(response, rate, hz)
            broad = smoothed(power, _CONFIDENCE_OCTAVES) + 1e-300
            # Squared, so that a level is trusted fully once it stands 10 dB clear of its error.
            confidence = smoothed(1 / (1 + np.minimum(variance / broad, 1e6) ** 2), _CONFIDENCE_OCTAVES / 2)
            found[speaker].append(Measurement(response, rate, number, power, confidence * (hz < 0.47 * rate)))
    return found


def mean_level_db(level_db: Array, weights: Array) -> float:
    return float(np.average(level_db, weights=weights + 1e-12))


def expected_level_db(measurements: list[Measurement], hz: Array, radius_m: float, inside: Array) -> Array:
    """The level to expect within a radius of the measurements, at the mean loudness of those at the first place.

    A diffuse field's coherence at a distance r is `sinc(2 f r / c)`, so fine detail counts by the square of that, and
    broader detail counts further away. What several positions agree on is no accident of one, and counts too.
    """
    levels = np.array([decibels(smoothed(each.power, _FINE_OCTAVES)) for each in measurements])
    weights = np.array([each.confidence for each in measurements]) + 1e-6
    shared = weights.prod(axis=0) * inside
    loudness = np.array([mean_level_db(level, shared / (shared.max() + 1e-300)) for level in levels])
    first = [each.place == measurements[0].place for each in measurements]
    fine = np.average(levels - loudness[:, None], axis=0, weights=weights) + loudness[first].mean()
    known = weights.max(axis=0) ** 2  # what is not known must not spread into what is
    medium, broad = (
        smoothed(fine * known, width) / smoothed(known, width) for width in (_MEDIUM_OCTAVES, _BROAD_OCTAVES)
    )
    chance = (1 - np.sinc(2 * hz * radius_m / SOUND_M_S) ** 2) / np.sqrt(len(measurements))
    medium_chance = chance * radius_m / (radius_m + _MEDIUM_HOLDS_M)
    return fine - chance * (fine - medium) - medium_chance * (medium - broad)
