"""Recursive prediction from the states of a TIB pair that is driven by the data.

Every channel, outputs first, drives its own copy of the pair `(f, e1)`, whose first pole is zero. The state vector is
those copies end to end and then a 1. Each output is a mean of least-squares fits to it, of every order and of
a few lengths of memory.

Where a value is missing its prediction is fed in instead, and a Kalman filter follows the error of the state.
"""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.nested_fits import mix_fits, step, update_fit

# Columns of `stats`, one row a channel. Values are relative to ORIGIN, the first that was seen.
ORIGIN, LAST, LOW, HIGH, VARIANCE, VARIANCE_AHEAD, QUANTUM, SEEN, MISSING, DOUBT, ECHO = range(11)
STATS = 11
# Planes of `out`, each (rows, outputs).
PREDICTED, SCORE, AHEAD, ERROR = range(4)

LARGEST = 1e100  # beyond this a value counts as missing: its square must not overflow
WARM_UP_ROWS = 24
_VARIANCE_ROWS, _LOSS_ROWS = 200.0, 100.0
_START_FADES = 8.0  # at first a memory is the rows seen over this: the errors of learning must not linger
_OUTLIER = 6.0  # standard deviations
_GLITCH = 2.0  # spans beyond the values seen so far
_ECHO_KEPT = 0.6
_MAX_SCORE = 1e6


@step
def _transition(f: Array, weights: Array, stats: Array, free: np.bool_, t: Array) -> None:
    """The matrix that advances the state when missing outputs are predicted and missing inputs held; all, if `free`."""
    n, size = len(f), len(t)
    for r in range(size):
        for c in range(size):
            t[r, c] = f[r % n, c % n] if r // n == c // n and r < size - 1 else 0.0
    t[size - 1, size - 1] = 1.0
    for channel in range(len(stats)):
        if free or stats[channel, MISSING]:
            for c in range(size):
                t[channel * n, c] = weights[channel, c] if channel < len(weights) else 1.0 * (c == channel * n)


@step
def _multiply(a: Array, b: Array, out: Array) -> None:
    """`out = (a b)'`, skipping the many zeros of `a`."""
    for r in range(len(a)):
        for c in range(b.shape[1]):
            out[c, r] = 0.0
        for k in range(len(b)):
            if a[r, k]:
                for c in range(b.shape[1]):
                    out[c, r] += a[r, k] * b[k, c]


@step
def _advance_spread(f: Array, weights: Array, stats: Array, spread: Array, t: Array, product: Array) -> bool:
    """One step of the covariance of the state's error. False once it is negligible."""
    n = len(f)
    _transition(f, weights, stats, np.bool_(False), t)
    _multiply(t, spread, product)
    _multiply(t, product, spread)
    matters, excess = False, 1.0
    for channel in range(len(stats)):
        spread[channel * n, channel * n] += stats[channel, DOUBT]
        span = stats[channel, HIGH] - stats[channel, LOW]
        for k in range(channel * n, (channel + 1) * n):
            matters |= spread[k, k] > 0.01 * stats[channel, VARIANCE]
            if span > 0 and stats[channel, MISSING]:
                excess = max(excess, spread[k, k] / (4 * span * span))
    for r in range(len(spread)):
        for c in range(len(spread)):
            spread[r, c] = spread[r, c] / excess if matters and excess < math.inf else 0.0
    return matters


@step
def _uncertainty(row: Array, spread: Array, gain: Array) -> float:
    """`row spread row'`, leaving `spread row'` in `gain`."""
    total = 0.0
    for r in range(len(row)):
        gain[r] = 0.0
        for c in range(len(row)):
            gain[r] += spread[r, c] * row[c]
        total += row[r] * gain[r]
    return max(total, 0.0)


@step
def _bounded(value: float, stat: Array, reach: float) -> float:
    """The value, kept within `reach` spans of the values seen."""
    margin = reach * (stat[HIGH] - stat[LOW])
    low, high = min(stat[LOW] - margin, stat[LAST]), max(stat[HIGH] + margin, stat[LAST])
    return stat[LAST] if math.isnan(value) else min(max(value, low), high)


@step
def _observe(value: float, plausible: float, stat: Array) -> None:
    change = abs(value - stat[LAST])
    if change and not stat[MISSING] and (not stat[QUANTUM] or change < stat[QUANTUM]):
        stat[QUANTUM] = change
    stat[LAST], stat[LOW], stat[HIGH] = value, min(stat[LOW], plausible), max(stat[HIGH], plausible)
    stat[SEEN] += 1
    stat[MISSING] = 0.0


@step
def score_error(error: float, stat: Array, column: np.int64, leverage: float, extra: float, seen: float) -> float:
    """The error in standard deviations. The running variance in `stat[column]` then takes it in, clipped."""
    variance = max(stat[column], stat[QUANTUM] ** 2 / 12)
    expected = variance * (1 + leverage) + extra
    score = min(abs(error) / math.sqrt(expected), _MAX_SCORE) if expected else _MAX_SCORE * (error != 0)
    memory = min(1 + max(seen, 0.0) / _START_FADES, _VARIANCE_ROWS)
    if seen > 0:
        ordinary = variance > 0 and seen >= WARM_UP_ROWS
        square = variance * min(score, _OUTLIER) ** 2 if ordinary else error * error / (1 + leverage)
        stat[column] += (square - stat[column]) / memory
    score /= math.sqrt(1 + _OUTLIER / memory)  # a variance from few rows may be too small
    return score if seen >= WARM_UP_ROWS else math.nan


@step
def damp_echo(score: float, stat: Array, horizon: int) -> float:
    """An outlier throws the next predictions off. Those rows are no news, so their scores are scaled down."""
    damped = score / math.sqrt(1 + stat[ECHO])
    stat[ECHO] = stat[ECHO] * (1 - (1 - _ECHO_KEPT) / horizon) + (score * score if score > _OUTLIER else 0.0)
    return damped


@step
def _look_ahead(
    t: Array,
    weights: Array,
    stats: Array,
    state: Array,
    errors: Array,
    spread: Array,
    steps: int,
    work: Array,
    due: Array,
) -> None:
    """Fill in `due` for the row `steps` on, by taking each output's weights back through that many transitions."""
    size, outputs = len(state), len(weights)
    n, inputs, row, spare = (size - 1) // len(stats), len(stats) - outputs, work[0], work[1]
    for i in range(outputs):
        for k in range(size):
            row[k] = weights[i, k]
        ahead = 0.0
        for wait in range(steps):
            for j in range(inputs):
                due[i, 2 + wait * inputs + j] = row[(outputs + j) * n]
            for j in range(outputs if wait == steps - 1 else 0):
                ahead += row[j * n] * errors[j]
            for c in range(size):
                spare[c] = 0.0
            for k in range(size):
                for c in range(size):
                    spare[c] += row[k] * t[k, c]
            row, spare = spare, row
        for k in range(size):
            ahead += row[k] * state[k]
        due[i, 0] = math.nan if not stats[i, SEEN] else ahead if math.isfinite(ahead) else stats[i, LAST]
        due[i, 1] = _uncertainty(row, spread, spare)


@kernel
def predict_rows(
    rows: Array,
    f: Array,
    picks: Array,
    kept: Array,
    position: int,
    state: Array,
    spread: Array,
    stats: Array,
    fits: Array,
    weights: Array,
    due: Array,
    out: Array,
) -> None:
    """Predict, score and learn each row of (rows, channels) in turn.

    With `size` states, `picks` (outputs, size) is the order in which each output takes them up, `spread` is
    (size, size), `fits` (outputs, memories, ...) and `weights` (outputs, size). `due` holds the predictions made
    for the next rows, (horizon, outputs, 2 + horizon * inputs): the value, its added variance, and what a step in each
    input will still change. `position` is the number of rows before these, and `kept` each memory's forgetting.
    """
    n, size, outputs, channels, horizon = len(f), len(state), len(fits), len(stats), len(due)
    inputs = channels - outputs
    reach = 2.0 if inputs else 0.25
    work = np.zeros((3, size + 6, size))
    x, gain, change, predicted, leverage, extra = work[2, 0], work[2, 1], work[2, 2], work[2, 3], work[2, 4], work[2, 5]
    t_matrix, product = work[0, :size], work[1, :size]
    for t in range(len(rows)):
        uncertain = False
        for c in range(channels):
            stat, known = stats[c], abs(rows[t, c]) < LARGEST
            if known and not stat[SEEN]:
                stat[ORIGIN] = rows[t, c]
            if c >= outputs:
                change[c] = rows[t, c] - stat[ORIGIN] - stat[LAST] if known else 0.0
                if known:
                    _observe(rows[t, c] - stat[ORIGIN], rows[t, c] - stat[ORIGIN], stat)
                    stat[VARIANCE] += (change[c] ** 2 - stat[VARIANCE]) / min(stat[SEEN], _VARIANCE_ROWS)
                stat[MISSING], stat[DOUBT] = not known, 0.0 if known else stat[VARIANCE]
            uncertain |= stat[DOUBT] > 0
            for r in range(n):
                x[r] = stat[LAST] if r == 0 else 0.0
                for k in range(min(r + 2, n)):
                    x[r] += f[r, k] * state[c * n + k]
            for r in range(n):
                state[c * n + r] = x[r]
                uncertain |= spread[c * n + r, c * n + r] > 0
        uncertain = uncertain and _advance_spread(f, weights, stats, spread, t_matrix, product)

        for i in range(outputs):
            leverage[i] = mix_fits(fits[i], picks[i], state, weights[i])
            weights[i, i * n] += 1.0  # what is fitted is the change from the last value
            predicted[i] = 0.0
            for k in range(size):
                predicted[i] += weights[i, k] * state[k]
            predicted[i] = _bounded(predicted[i], stats[i], reach if stats[i, MISSING] else 100.0)
            extra[i] = _uncertainty(weights[i], spread, gain) if uncertain else 0.0

        slot = (position + t) % horizon
        for i in range(outputs):
            stat, value = stats[i], rows[t, i] - stats[i, ORIGIN]
            given, seen = predicted[i], stat[SEEN]
            if horizon > 1:
                for wait in range(horizon):
                    for j in range(inputs):
                        later = due[(slot + wait) % horizon, i]
                        later[0] += later[2 + wait * inputs + j] * change[outputs + j]
                given = math.nan if math.isnan(due[slot, i, 0]) else _bounded(due[slot, i, 0], stat, reach)
            out[PREDICTED, t, i] = given + stat[ORIGIN] if seen else math.nan
            out[SCORE, t, i] = out[AHEAD, t, i] = out[ERROR, t, i] = math.nan
            change[i] = 0.0
            if not abs(rows[t, i]) < LARGEST:
                stat[LAST], stat[MISSING], stat[DOUBT] = predicted[i], 1.0, stat[VARIANCE]
                continue
            error = change[i] = out[ERROR, t, i] = value - predicted[i]
            variance = max(stat[VARIANCE], stat[QUANTUM] ** 2 / 12)
            score = out[SCORE, t, i] = score_error(error, stat, np.int64(VARIANCE), leverage[i], extra[i], seen)
            if horizon > 1:
                counted = 0.0 if math.isnan(given) else seen - horizon + 1
                out[SCORE, t, i] = score_error(
                    value - given, stat, np.int64(VARIANCE_AHEAD), leverage[i], due[slot, i, 1], counted
                )
            out[SCORE, t, i] = damp_echo(out[SCORE, t, i], stat, horizon)
            weight = variance / (variance + extra[i]) if variance else 1.0
            weight *= min(1.0, seen / n) ** 6.0  # the first rows depend on what came before the stream
            # A glitch, such as -999, would spoil the fits for their whole memory. It is fed in, since it may be a true
            # jump, but in doubt: the rows that it touches carry no weight, and the next one can take it out again.
            margin = _GLITCH * (stat[HIGH] - stat[LOW])
            plausible = (
                min(max(value, stat[LOW] - margin), stat[HIGH] + margin) if score > _OUTLIER and margin else value
            )
            stat[DOUBT] = error * error if plausible != value else 0.0
            if plausible != value:
                weight *= (_OUTLIER / score) ** 4
            target, cap = value - state[i * n], 4 * error * error + 9 * variance
            loss_kept = 1 - 1 / min(4 + seen / _START_FADES, _LOSS_ROWS)
            for b in range(len(kept) if seen else 0):  # a flat stretch teaches nothing, so nothing is forgotten in it
                update_fit(fits[i, b], picks[i], state, target, weight, kept[b] if target else 1.0, loss_kept, cap)
            _observe(value, plausible, stat)

        for i in range(outputs if uncertain else 0):
            total = _uncertainty(weights[i], spread, gain) + stats[i, VARIANCE]
            if not stats[i, MISSING] and total > 0 and not stats[i, DOUBT]:
                error = stats[i, LAST]
                for k in range(size):
                    error -= weights[i, k] * state[k]
                change[i] = error * stats[i, VARIANCE] / total
                for r in range(size):
                    state[r] += gain[r] / total * error
                    for c in range(size):
                        spread[r, c] -= gain[r] / total * gain[c]

        if horizon > 1:
            _transition(f, weights, stats, np.bool_(True), t_matrix)
            _look_ahead(t_matrix, weights, stats, state, change, spread, horizon, product, due[slot])
            for i in range(outputs):
                if stats[i, SEEN]:
                    out[AHEAD, t, i] = _bounded(due[slot, i, 0], stats[i], reach) + stats[i, ORIGIN]
