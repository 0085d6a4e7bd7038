"""A gain over frequency as a few peaks and shelves, within what hardware equalisers take."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from streamflow.arrays import Array

PEAK, LOW_SHELF, HIGH_SHELF = "PK", "LSC", "HSC"
MAX_GAIN_DB = 12.0
_HZ = (20.0, 20_000.0)
_QUALITIES = {PEAK: (0.25, 8.0), LOW_SHELF: (0.4, 1.0), HIGH_SHELF: (0.4, 1.0)}  # a steeper shelf overshoots
_TRIED_QUALITIES = {PEAK: (0.4, 1.0, 2.5, 6.0), LOW_SHELF: (0.7,), HIGH_SHELF: (0.7,)}
_TRIED_CENTRES = 60
_OUTSIDE_WEIGHT = 0.05  # outside the band: of a cut, which is harmless there, against an error inside it
_GAIN_COST = 0.002  # in dB of error a dB of gain, so that two bands do not grow to cancel each other
_GOOD_ENOUGH_DB = 0.03  # RMS
_STEP = 1e-5


@dataclass(frozen=True)
class Band:
    kind: str
    hz: float
    gain_db: float
    quality: float


def biquad(band: Band, rate: float) -> Array:
    """One row for `scipy.signal.sosfilt`: the bilinear transform of the analogue band, as in Bristow-Johnson's
    "Cookbook formulae for audio EQ biquad filter coefficients"."""
    t = np.tan(np.pi * band.hz / rate)
    powers = np.array([[1, -2, 1], [t, 0, -t], [t * t, 2 * t * t, t * t]])
    top, bottom = (np.array(side) @ powers for side in _analogue(band.kind, band.gain_db, band.quality))
    return np.append(top, bottom) / bottom[0]


def _analogue(kind: str, gain_db: float, quality: float) -> tuple[list[float], list[float]]:
    """Numerator and denominator in falling powers of s, for a centre at 1 radian a second."""
    a = 10 ** (gain_db / 40)
    if kind == PEAK:
        return [1, a / quality, 1], [1, 1 / (a * quality), 1]
    middle = np.sqrt(a) / quality
    if kind == LOW_SHELF:
        return [a, a * middle, a * a], [a, middle, 1]
    return [a * a, a * middle, a], [1, middle, a]


def _gain_db(kind: str, values: Array, warped: Array, rate: float) -> Array:
    """`values` are the logarithm of the centre, the gain, and the logarithm of the quality."""
    w = warped / np.tan(np.pi * np.exp(values[0]) / rate)
    top, bottom = ((c - a * w * w) ** 2 + (b * w) ** 2 for a, b, c in _analogue(kind, values[1], np.exp(values[2])))
    return 10 * np.log10(top / bottom)


def fit_bands(hz: Array, gain_db: Array, inside: Array, rate: float, count: int) -> tuple[list[Band], float]:
    """At most `count` bands and a constant in dB that come nearest the gain on a logarithmic grid.

    Bands are added one at a time, the most useful first, and all are then refined together. Where `inside` is false,
    only a boost over the wanted gain counts in full.
    """
    fit = _Fit(hz, gain_db, inside, rate)
    while len(fit.kinds) < count and np.sqrt(np.mean(fit.residual(fit.values)[: len(hz)] ** 2)) > _GOOD_ENOUGH_DB:
        fit.add_band()
        fit.refine()
    bands = [
        Band(kind, round(float(np.exp(centre)), 1), round(float(gain), 1), round(float(np.exp(quality)), 2))
        for kind, (centre, gain, quality) in zip(fit.kinds, fit.values[1:].reshape(-1, 3), strict=True)
    ]
    return sorted((band for band in bands if band.gain_db), key=lambda band: band.hz), float(fit.values[0])


class _Fit:
    """`values` holds the constant, and then three numbers a band."""

    def __init__(self, hz: Array, gain_db: Array, inside: Array, rate: float) -> None:
        self.warped, self.wanted, self.inside, self.rate = np.tan(np.pi * hz / rate), gain_db, inside, rate
        self.centres = np.log([_HZ[0], min(_HZ[1], 0.45 * rate)])
        self.kinds: list[str] = []
        self.values = np.array([gain_db[inside].mean()])

    def _error(self, values: Array) -> Array:
        bands = zip(self.kinds, values[1:].reshape(-1, 3), strict=True)
        return values[0] + sum(_gain_db(kind, own, self.warped, self.rate) for kind, own in bands) - self.wanted

    def _weights(self, error: Array) -> Array:
        return np.where(self.inside | (error > 0), 1.0, _OUTSIDE_WEIGHT)

    def residual(self, values: Array) -> Array:
        error = self._error(values)
        return np.append(error * self._weights(error), _GAIN_COST * np.sqrt(len(error)) * values[2::3])

    def _jacobian(self, values: Array) -> Array:
        columns = [np.ones(len(self.wanted))]
        for kind, own in zip(self.kinds, values[1:].reshape(-1, 3), strict=True):
            here = _gain_db(kind, own, self.warped, self.rate)
            columns += [
                (_gain_db(kind, own + step, self.warped, self.rate) - here) / _STEP for step in _STEP * np.eye(3)
            ]
        costs = _GAIN_COST * np.sqrt(len(self.wanted)) * np.eye(len(values))[2::3]
        return np.vstack([np.transpose(columns) * self._weights(self._error(values))[:, None], costs])

    def add_band(self) -> None:
        """The trial band that, with a change of the constant, takes the most from the error."""
        error = self._error(self.values)
        weights = self._weights(error) ** 2
        trials = [
            (kind, np.array([centre, 1.0, np.log(quality)]))
            for kind, qualities in _TRIED_QUALITIES.items()
            for quality in qualities
            for centre in np.linspace(self.centres[0], self.centres[1], _TRIED_CENTRES + 2)[1:-1]
        ]
        shapes = np.array([_gain_db(kind, own, self.warped, self.rate) for kind, own in trials])
        shapes -= np.average(shapes, axis=1, weights=weights)[:, None]
        pull, size = shapes @ (weights * error), shapes**2 @ weights + 1e-12
        gains = np.clip(-pull / size, -0.99 * MAX_GAIN_DB, 0.99 * MAX_GAIN_DB)
        best = int(np.argmin(2 * gains * pull + gains**2 * size))
        kind, own = trials[best]
        self.kinds.append(kind)
        self.values = np.append(self.values, [own[0], gains[best], own[2]])

    def refine(self) -> None:
        bounds = [(-np.inf, np.inf)]
        for kind in self.kinds:
            bounds += [tuple(self.centres), (-MAX_GAIN_DB, MAX_GAIN_DB), tuple(np.log(_QUALITIES[kind]))]
        found = optimize.least_squares(
            self.residual, self.values, self._jacobian, np.transpose(bounds), x_scale="jac", ftol=1e-4, max_nfev=60
        )
        self.values = found.x
