"""Intervals around forecasts, from the quantiles of their past errors.

Each error is taken in units of the mean absolute error at the time of its forecast, and counted in a histogram that
forgets. So the interval may be lopsided, and tails may be heavy. The share that each tail cuts off is steered until
the misses come as often as was asked (Gibbs and Candes, "Adaptive conformal inference under distribution shift").
"""

import math

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.nested_fits import step
from streamflow.kernels.prediction import LARGEST

SCALE, SEEN, MISSING, STEERING = range(4)  # entries of `running`
BINS = 240
_BIN_WIDTH = 0.075  # in asinh(error / _FINE), so the outermost bins are at 1,000 mean errors
_FINE = 0.25  # mean errors: bins are of even width below this, and in even ratio above
_ERRORS_TO_START = 24
_SCALE_ROWS, _HISTOGRAM_ROWS = 100.0, 2000.0
_OUTLIER = 10.0  # mean errors: the most that the scale takes in of one row
_STEERING_ROWS = 25.0  # errors are correlated over the horizon, so steering is slower by that many rows
_MOST_STEERING = 4.0  # the logarithm of the factor on the tails' share
_WIDENED_ROWS = 100.0  # in a gap an interval grows as a random walk's does, for so many rows


@step
def _tail_edge(counts: Array, share: float, upper: bool) -> float:
    """The error, in mean errors, beyond which this share of the counts lies."""
    total = 0.0
    for k in range(BINS):
        total += counts[k]
    wanted = max(share * (total + 1) - 1, 0.0)  # the error to come is one of them
    for k in range(BINS):
        count = counts[BINS - 1 - k if upper else k]
        if count > wanted:
            edge = _FINE * math.sinh((k + wanted / count - BINS / 2) * _BIN_WIDTH)
            return -edge if upper else edge
        wanted -= count
    return 0.0


@kernel
def bound_errors(
    errors: Array, level: float, position: int, running: Array, counts: Array, due: Array, out: Array
) -> None:
    """Fill `out` (rows, 4): the least and the most error to expect of this row's prediction, and of the forecast ahead.

    `due` (horizon, 3) has those two for the rows to come, and the scale. It starts as NaN.
    """
    horizon, missed_share = len(due), 1 - level
    scale_rows = max(_SCALE_ROWS, 2.0 * horizon)
    kept = 1 - 1 / max(_HISTOGRAM_ROWS, 20.0 * horizon, 20 / missed_share)
    for t in range(len(errors)):
        error, slot = errors[t], due[(position + t) % horizon]
        out[t, 0], out[t, 1] = slot[0], slot[1]
        running[MISSING] += 1
        if abs(error) < LARGEST:
            if not math.isnan(slot[0]):
                missed = not slot[0] <= error <= slot[1]
                steering = running[STEERING] + (1 - missed / missed_share) * missed_share**0.5 / (
                    _STEERING_ROWS + 2 * horizon
                )
                running[STEERING] = min(max(steering, -_MOST_STEERING), math.log(2.0))
            scale = running[SCALE] if math.isnan(slot[2]) else slot[2]
            if running[SEEN]:
                size = error / scale if scale else 0.0
                for k in range(BINS):
                    counts[k] *= kept
                counts[int(min(max(math.asinh(size / _FINE) / _BIN_WIDTH + BINS / 2, 0), BINS - 1))] += 1
            seen = running[SEEN] = running[SEEN] + 1
            taken = min(abs(error), _OUTLIER * running[SCALE] or math.inf)
            running[SCALE] += (taken - running[SCALE]) / min(1 + seen / 4, scale_rows)
            running[MISSING] = 0.0
        if running[SEEN] >= _ERRORS_TO_START:
            tail = min(missed_share / 2 * math.exp(running[STEERING]), 0.5)
            slot[2] = running[SCALE] * math.sqrt(1 + min(running[MISSING], _WIDENED_ROWS) / horizon)
            slot[0] = min(slot[2] * _tail_edge(counts, tail, False), 0.0)
            slot[1] = max(slot[2] * _tail_edge(counts, tail, True), 0.0)
        out[t, 2], out[t, 3] = slot[0], slot[1]
