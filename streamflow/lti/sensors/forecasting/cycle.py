"""One cycle of a stream: what each channel usually reads at each point of the period."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.forecasting.pieces import START, VALUE, expand_curves, read_curves, rewrite_curves
from streamflow.storable import storable

MAX_PERIOD_ROWS = 10_080  # a week of minutes
PIECES = 256
"""The most straight pieces in a curve, however long the period."""
USUAL, LATEST, SURPRISE = range(3)

_PASSES = 16.0  # the memory of the usual curve, in periods
_OUTLIER = 4.0  # median absolute deviations; a row beyond this is believed only if the pass before agreed
_SCALE_ROWS = 512.0  # the memory of the median absolute deviation, which then varies by a few per cent
_NOISE_REACH = 8  # rows either way, over which the median increment measures the local noise
_SURPRISE_KEPT = 0.7  # for each pass: a switch that comes a little early or late is no news for about a week
_SURPRISE_REACH = 1 / 288  # of the period, either way: five minutes of a day
_LARGEST = 1e30  # curves are held in single precision, relative to their origin


@storable("cycle", "period name start curves origin level scale mean span rows")
class Cycle:
    """For each channel, three curves over the period.

    `USUAL` is a robust mean of the passes so far, less their changes of level. `LATEST` is the last pass as it was.
    `SURPRISE` is the size of the recent outliers of prediction. Positions count rows, and may be fractions.
    """

    def __init__(self, period: float, channels: int, name: str = "") -> None:
        self.period, self.name = period, name
        """The name is "day" or "week" for a cycle that follows the clock, and empty for one that counts rows."""
        self.start = 0.0
        """The position of the first slot."""
        self.curves = np.zeros((3, channels, min(int(period), PIECES), 3), np.float32)
        self.curves[:, :, 1:, START] = np.inf
        self.curves[:SURPRISE, :, 0, VALUE] = np.nan
        self.origin = np.full(channels, np.nan)
        self.level = np.zeros(channels)
        """By how much the last period lay above the usual curve."""
        self.scale = np.zeros(channels)
        """The median absolute deviation from the usual curve and the level."""
        self.mean, self.span = np.zeros(channels), np.zeros(channels)
        """Of the usual curve."""
        self.rows = 0

    def read(self, curve: int, positions: Array) -> Array:
        """One of the three curves, shaped (rows, channels), with NaN where nothing has been seen."""
        out = np.empty((len(positions), len(self.origin)))
        read_curves(self.curves[curve], self.period, positions - self.start, out)
        return out if curve == SURPRISE else out + self.origin

    def smoothed(self, positions: Array, reach: int) -> Array:
        """(rows, channels): the median of the usual curve over this many rows either way."""
        near = self.read(USUAL, (positions[:, None] + np.arange(-reach, reach + 1)).ravel())
        return np.sort(near.reshape(len(positions), 2 * reach + 1, -1), axis=1)[:, reach]

    def expanded(self) -> Array:
        """The three curves, shaped (3, channels, slots) and relative to `origin`."""
        out = np.empty((3 * len(self.origin), int(self.period)))
        expand_curves(self.curves.reshape(len(out), -1, 3), out)
        return out.reshape(3, len(self.origin), -1)

    def learn(self, positions: Array, values: Array, surprises: Array) -> None:
        """Take in at most a period of rows. `values` and `surprises` are (rows, channels), with NaN where missing."""
        curves, expected = self.expanded(), self.read(USUAL, positions)
        count = curves.shape[2]
        slots = np.rint((positions - self.start) % self.period * (count / self.period)).astype(int) % count
        changed = np.zeros(count, bool)
        changed[slots] = True
        for channel, column in enumerate(values.T):
            known = np.abs(column) < _LARGEST
            if known.any():
                self._learn_channel(channel, curves[:, channel], slots[known], column[known], expected[known, channel])
                seen = curves[USUAL, channel][np.isfinite(curves[USUAL, channel])]
                self.mean[channel], self.span[channel] = self.origin[channel] + seen.mean(), np.ptp(seen)
        curves[SURPRISE][:, changed] *= _SURPRISE_KEPT
        reach = min(max(1, round(count * _SURPRISE_REACH)), len(slots))
        for row, channel in np.argwhere(surprises > 0):
            near = np.arange(slots[row] - reach, slots[row] + reach + 1) % count
            size = min(surprises[row, channel], _LARGEST)
            curves[SURPRISE, channel, near] = np.maximum(curves[SURPRISE, channel, near], size)
            changed[near] = True
        rewrite_curves(self.curves.reshape(-1, *self.curves.shape[2:]), curves.reshape(-1, count), changed)
        self.rows += len(positions)

    def _learn_channel(self, channel: int, curves: Array, slots: Array, values: Array, expected: Array) -> None:
        usual, latest = curves[USUAL], curves[LATEST]
        if np.isnan(self.origin[channel]):
            self.origin[channel] = _median(values)
        unseen = np.isnan(expected)
        fresh = values[unseen] - self.origin[channel]
        usual[slots[unseen]], latest[slots[unseen]] = fresh - self.level[channel], fresh
        slots, deviation = slots[~unseen], (values - expected)[~unseen]
        if not len(slots):
            return
        before = latest[slots] - usual[slots]
        latest[slots] = usual[slots] + deviation
        # The level moves evenly over these rows, or a trend would be learned as a sawtooth.
        level, lead = _median(latest - usual), np.arange(1, len(slots) + 1) / len(slots)
        deviation -= self.level[channel] + lead * (level - self.level[channel])
        before -= self.level[channel]
        self.level[channel] = level

        rows_compared = max(self.rows - self.period, 0) + len(slots)
        share = len(slots) / max(min(rows_compared, _SCALE_ROWS), len(slots))
        self.scale[channel] += share * (_median(np.abs(deviation)) - self.scale[channel])
        limit = _OUTLIER * np.maximum(self.scale[channel], _local_noise(deviation))
        agreed = np.where(deviation * before > 0, np.sign(deviation) * np.minimum(abs(deviation), abs(before)), 0)
        gain = 1 / min(max(2, 1 + self.rows // self.period), _PASSES)
        usual[slots] += np.where(np.abs(agreed) > limit, agreed, gain * np.clip(deviation, -limit, limit))

    def retune(self, period: float, position: float) -> None:
        """Take a better estimate of the period, keeping the phase at this position."""
        curves, count = self.expanded(), int(period)
        self.start = position - (position - self.start) % self.period * period / self.period
        self.period = period
        if count != curves.shape[2]:
            nearest = np.rint(np.arange(count) * curves.shape[2] / count).astype(int) % curves.shape[2]
            self.curves = np.zeros((*curves.shape[:2], min(count, PIECES), 3), np.float32)
            values = np.ascontiguousarray(curves[..., nearest]).reshape(-1, count)
            rewrite_curves(self.curves.reshape(len(values), -1, 3), values, np.ones(count, bool))


def _local_noise(deviation: Array) -> Array:
    """The median absolute deviation near each row, from the increments. Noise often grows with the reading."""
    if len(deviation) < 2:
        return np.zeros(len(deviation))
    increments, width = np.abs(np.diff(deviation)), min(2 * _NOISE_REACH + 1, len(deviation) - 1)
    first = np.clip(np.arange(len(deviation)) - _NOISE_REACH, 0, len(increments) - width)
    return np.sort(increments[first[:, None] + np.arange(width)])[:, width // 2] / np.sqrt(2)


def _median(values: Array) -> float:
    """Of those that are not NaN, which sort last. It is several times quicker than NumPy's on short arrays."""
    ordered = np.sort(values)
    count = len(ordered) - np.count_nonzero(np.isnan(ordered))
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2
