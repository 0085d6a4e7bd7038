"""A forecast for many rows ahead, made directly: a robust regression on simple forecasts, mixed with those forecasts.

Everything is relative to the anchor, which is the cycles' baseline plus the slow mean of the deviation from it. A
forecast waits in the ring `due` with its regressors, and is learned from when its row comes. The late regressors, which
depend on the inputs up to that row, are first taken as if the inputs stood still, and corrected then.
"""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.nested_fits import mix_fits, step, update_fit
from streamflow.kernels.prediction import LARGEST, VARIANCE, damp_echo, score_error

# Columns of `given`. The guides follow: each cycle's own forecasts for the row ahead, and then its fit to this row.
VALUE, BASELINE, BASELINE_AHEAD, RECURSIVE, RECURSIVE_AHEAD, GUIDES = range(6)
# Entries of `running`. The means follow, one for each of `MEAN_ROWS`.
ROWS, LAST, LEVEL, SCALE, PLAIN_LEVEL, PLAIN_SCALE, MATURED = range(7)
RUN, RUN_LEVEL, RUN_FROM, RUN_ROUGHNESS, RUN_STRAYS, LONGEST_RUN, MEANS = range(7, 14)
# Columns of `due`. The regressors follow, the late ones first, and then three entries for each of those.
ANCHOR, REGRESSION, MIXTURE, REGRESSORS = range(4)
_ASSUMED, _IN_REGRESSION, _IN_MIXTURE = range(3)
# Entries of `losses`. The plain forecasts follow.
_BY_REGRESSION, _BY_ANCHOR, _BY_RECURSION, PLAIN = range(4)
# Columns of `out`.
PREDICTED, SCORE, AHEAD = range(3)

MEAN_ROWS = (1.0, 4.0, 16.0, 64.0, 256.0, 1024.0)
INPUT_ROWS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0)
"""Time constants of the means of the deviation, and of each input."""
OTHER_REGRESSORS = 4 + len(MEAN_ROWS)
"""Besides the late ones and the guides."""

_LEAST_LEVEL_ROWS = 200.0
_SCALE_ROWS = 64.0
_OUTLIER, _WILD = 4.0, 10.0  # in mean absolute deviations: what a mean takes in of a row, and what a regressor does
_LEAST_RUN, _RUN_LEVEL_ROWS, _STRAYS = 6.0, 32.0, 3  # rows: to believe a new level, to measure it, and to give it up
_STEADY = 4.0  # a new level lies further out than this many of the mean changes from row to row
_FLAT = 0.8  # a signal is taken for flat if no forecast has less than this share of the anchor's error
_HUBER = 0.5  # of the mean absolute error: errors over this count by their size, not their square
_SHARPNESS = 30.0  # a forecast with 3 % more error than the best has 1/e of its share


@step
def _follow(value: float, running: Array, level: int, memory: float) -> float:
    """Update the slow mean `running[level]` and the scale that is stored after it. Returns the value, clipped."""
    rows, error, limit = running[ROWS], value - running[level], _OUTLIER * running[level + 1]
    if limit > 0 and rows > _SCALE_ROWS / 4:
        error = min(max(error, -limit), limit)
    clipped = running[level] + error
    running[level] += error / min(rows, memory)
    if rows > 1:
        running[level + 1] += (abs(error) - running[level + 1]) / min(rows - 1, max(_SCALE_ROWS, memory / 4))
    return clipped


@step
def _follow_run(deviation: float, horizon: int, running: Array) -> None:
    """Follow a run of rows that lie away from the slow mean. One that lasts for two horizons becomes the level."""
    if not running[RUN]:
        if abs(deviation - running[LEVEL]) > _OUTLIER * running[SCALE] and running[ROWS] > _SCALE_ROWS:
            running[RUN], running[RUN_LEVEL], running[RUN_FROM] = 1.0, deviation, running[LEVEL]
            running[RUN_ROUGHNESS] = running[RUN_STRAYS] = 0.0
        return
    is_back = abs(deviation - running[RUN_FROM]) < abs(deviation - running[RUN_LEVEL])
    running[RUN_STRAYS] = running[RUN_STRAYS] + 1 if is_back else 0.0
    running[RUN] += 1
    memory = min(running[RUN], _RUN_LEVEL_ROWS)
    running[RUN_LEVEL] += (deviation - running[RUN_LEVEL]) / memory
    running[RUN_ROUGHNESS] += (abs(deviation - running[LAST]) - running[RUN_ROUGHNESS]) / memory
    if running[RUN_STRAYS] >= _STRAYS:
        running[LONGEST_RUN], running[RUN] = max(running[LONGEST_RUN], running[RUN]), 0.0
    elif running[RUN] >= max(2 * horizon, _RUN_LEVEL_ROWS):
        running[PLAIN_LEVEL] += running[RUN_LEVEL] - running[LEVEL]
        running[LEVEL], running[RUN] = running[RUN_LEVEL], 0.0
        for k in range(len(MEAN_ROWS)):
            running[MEANS + k] = running[LEVEL]


@step
def _has_shifted(running: Array, least_run: float, losses: Array) -> bool:
    """Whether a flat signal has moved to a new level: steadily, and for longer than it has ever been away.

    The mixture would learn that only a horizon later, when its forecasts had failed.
    """
    for k in range(len(losses)):
        if losses[k] < _FLAT * losses[_BY_ANCHOR]:
            return False
    is_steady = abs(running[RUN_LEVEL] - running[RUN_FROM]) > _STEADY * running[RUN_ROUGHNESS]
    return is_steady and running[RUN] > max(_LEAST_RUN, running[LONGEST_RUN], least_run)


@step
def _follow_inputs(inputs: Array, means: Array, memory: float) -> None:
    """`means` is (inputs, time constants + 1): a cascade of low-passes, and then the slow mean."""
    for j in range(len(means)):
        value = passed = inputs[j] if abs(inputs[j]) < LARGEST else means[j, 0]
        for k in range(len(INPUT_ROWS)):
            means[j, k] = passed if math.isnan(means[j, k]) else means[j, k] + (passed - means[j, k]) / INPUT_ROWS[k]
            passed = means[j, k]
        means[j, -1] = value if math.isnan(means[j, -1]) else means[j, -1] + (value - means[j, -1]) / memory


@step
def _fill_regressors(given: Array, running: Array, first: int, x: Array) -> None:
    """From `first` on: the plain forecasts that the mixture takes as they are, then what only the regression uses."""
    guides = (len(given) - GUIDES) // 3
    level = running[LEVEL]
    anchor = given[BASELINE_AHEAD] + level
    x[first] = running[LAST] - level
    for k in range(2 * guides):
        x[first + 1 + k] = given[GUIDES + k] - anchor
    at = first + 1 + 2 * guides
    for k in range(len(MEAN_ROWS)):
        x[at + k] = running[MEANS + k] - level
    at += len(MEAN_ROWS)
    x[at] = running[PLAIN_LEVEL] - anchor
    x[at + 1] = running[PLAIN_LEVEL] - given[BASELINE] - level
    x[at + 2] = running[SCALE]
    for k in range(guides):
        x[at + 3 + k] = given[GUIDES + 2 * guides + k] - given[BASELINE] - level
    limit = _WILD * max(running[PLAIN_SCALE], running[SCALE])
    for k in range(first, len(x)):
        x[k] = 0.0 if math.isnan(x[k]) else min(max(x[k], -limit), limit)


@step
def _charge(target: float, slot: Array, lates: int, recursive: bool, memory: float, losses: Array) -> None:
    """Move each forecast's mean absolute error. None is charged much over the others, so a glitch is soon forgotten."""
    most = 0.0
    for k in range(len(losses)):
        most = max(most, _WILD**2 * losses[k])
    for k in range(len(losses)):
        forecast = 0.0
        if k == _BY_REGRESSION:
            forecast = slot[REGRESSION]
        elif k == _BY_RECURSION and recursive:
            forecast = slot[REGRESSORS]
        elif k >= PLAIN:
            forecast = slot[REGRESSORS + lates + k - PLAIN]
        losses[k] += (min(abs(target - forecast), most or math.inf) - losses[k]) / memory


@step
def _share_out(losses: Array, first: int, matured: float, shares: Array) -> None:
    """Each forecast's share of the mixture. Until some have been judged, the `first` has it all."""
    best, total = math.inf, 0.0
    for k in range(len(losses)):
        best = min(best, losses[k])
    for k in range(len(losses)):
        shares[k] = 1.0 if losses[k] == best else (best / losses[k]) ** _SHARPNESS
        if matured < _SCALE_ROWS / 4:
            shares[k] = k == first
        total += shares[k]
    for k in range(len(losses)):
        shares[k] /= total


@kernel
def forecast_rows(
    given: Array,
    inputs: Array,
    recursive: bool,
    position: int,
    memory: float,
    least_run: float,
    running: Array,
    input_means: Array,
    stat: Array,
    fits: Array,
    losses: Array,
    due: Array,
    out: Array,
) -> None:
    """Score and learn each row of `given`, and forecast the row `len(due)` later.

    The late regressor is the recursive predictor's forecast if `recursive`. Else they are the means of the `inputs`.
    `position` is the number of rows before these, and `memory` is in rows. A departure that lasts for fewer than
    `least_run` rows is not taken for a new level.
    """
    horizon, size = len(due), fits.shape[2] - 1
    lates, per_input = (due.shape[1] - REGRESSORS - size) // 3, len(INPUT_ROWS)
    picks, weights, shares = np.arange(size), np.zeros(size), np.zeros(len(losses))
    level_rows, kept = max(_LEAST_LEVEL_ROWS, 2.0 * horizon), math.exp(-1 / memory)
    for t in range(len(given)):
        row, slot = given[t], due[(position + t) % horizon]
        value, x, late = row[VALUE], slot[REGRESSORS : REGRESSORS + size], slot[REGRESSORS + size :]
        _follow_inputs(inputs[t], input_means, level_rows)
        for k in range(lates):
            now = row[RECURSIVE] if recursive else input_means[k // per_input, k % per_input]
            change = now - late[3 * k + _ASSUMED]
            if abs(change) < LARGEST:
                x[k] += change
                slot[REGRESSION] += late[3 * k + _IN_REGRESSION] * change
                slot[MIXTURE] += late[3 * k + _IN_MIXTURE] * change
        predicted = out[t, PREDICTED] = slot[ANCHOR] + slot[MIXTURE]
        out[t, SCORE] = out[t, AHEAD] = math.nan

        if abs(value) < LARGEST and not math.isnan(predicted):
            matured = running[MATURED] = running[MATURED] + 1
            score = score_error(value - predicted, stat, np.int64(VARIANCE), 0.0, 0.0, matured)
            out[t, SCORE] = damp_echo(score, stat, horizon)
            target, loss_rows = value - slot[ANCHOR], min(1 + matured / 4, memory / 2)
            _charge(target, slot, lates, recursive, loss_rows, losses)
            leverage, error = mix_fits(fits, picks, x, weights), target
            for k in range(size):
                error -= weights[k] * x[k]
            bend = _HUBER * losses[_BY_ANCHOR]
            weight = 1.0 if abs(error) <= bend or not bend else bend / abs(error)
            cap = 4 * error * error + 9 * bend * bend * (1 + min(leverage, 1.0))
            update_fit(fits[0], picks, x, target, weight, kept, 1 - 1 / (1 + loss_rows), cap)
        if abs(value) < LARGEST:
            rows = running[ROWS] = running[ROWS] + 1
            _follow_run(value - row[BASELINE], horizon, running)
            running[LAST] = value - row[BASELINE]
            _follow(value, running, PLAIN_LEVEL, level_rows)
            clipped = _follow(running[LAST], running, LEVEL, level_rows)
            for k in range(len(MEAN_ROWS)):
                running[MEANS + k] += (clipped - running[MEANS + k]) / min(rows, MEAN_ROWS[k])
        if not running[ROWS]:
            continue

        slot[ANCHOR] = row[BASELINE_AHEAD] + running[LEVEL]
        for k in range(lates):
            assumed = late[3 * k + _ASSUMED] = row[RECURSIVE_AHEAD] if recursive else input_means[k // per_input, 0]
            x[k] = assumed - (slot[ANCHOR] if recursive else input_means[k // per_input, -1])
            x[k] = x[k] if abs(x[k]) < LARGEST else 0.0
        _fill_regressors(row, running, lates, x)
        if running[MATURED] > _SCALE_ROWS and _has_shifted(running, least_run, losses):
            slot[ANCHOR] = row[BASELINE_AHEAD] + running[RUN_LEVEL]
            for k in range(size):
                x[k] = 0.0
        mix_fits(fits, picks, x, weights)
        slot[REGRESSION] = 0.0
        for k in range(size):
            slot[REGRESSION] += weights[k] * x[k]
        _share_out(losses, _BY_RECURSION if recursive else PLAIN, running[MATURED], shares)
        by_recursion = shares[_BY_RECURSION] if recursive else 0.0
        slot[MIXTURE] = shares[_BY_REGRESSION] * slot[REGRESSION] + by_recursion * x[0]
        for k in range(PLAIN, len(shares)):
            slot[MIXTURE] += shares[k] * x[lates + k - PLAIN]
        for k in range(lates):
            late[3 * k + _IN_REGRESSION] = weights[k]
            late[3 * k + _IN_MIXTURE] = shares[_BY_REGRESSION] * weights[k] + by_recursion
        out[t, AHEAD] = slot[ANCHOR] + slot[MIXTURE]
