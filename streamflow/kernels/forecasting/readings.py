"""What kind of readings a column has: the step of a coarse sensor, on/off states, and the increase of a counter."""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.nested_fits import step
from streamflow.kernels.prediction import LARGEST

# Columns of `tallies`, one row a channel. LAST starts as NaN and the rest as zero.
LAST, STEP, ON_STEP, ON, ANALOGUE, RISES, FALLS, RESETS, OFFSET, INCREASE, BEFORE_RESET = range(11)
TALLIES = 11
# Planes of `noted`, each (rows, channels). The first four are as they were known before the row; NaN is unknown.
LAST_BEFORE, STEP_BEFORE, ON_BEFORE, OFFSET_BEFORE, OFFSET_AFTER, TOTAL, WAS_RESET = range(7)
PLANES = 7
# Columns of a forecast.
VALUE, PREDICTED, INNOVATION, SCORE, AHEAD, LOW, HIGH, AHEAD_LOW, AHEAD_HIGH = range(9)
COLUMNS = 9

_CHANGES_TO_TRUST = 8  # whole numbers of steps in a row; by chance, one change in ten looks whole
_OFF_STEP = 0.05  # of a step: what printing with few digits does to it
_ROLL_OVER_INCREASES = 4.0  # a counter that rolls over was within this many of its usual increases of doing so
_LEAST_MODULUS = 100.0
_INCREASE_ROWS = 16.0
_FINER = 10.0  # a prediction is given to this many parts of the sensor's step
_DIGITS = 12  # what is left of a double's after a difference of two readings has been multiplied


@step
def _note_step(change: float, tally: Array) -> None:
    steps = change / tally[STEP] if tally[STEP] else 0.0
    if steps < 1 - _OFF_STEP:
        tally[STEP], tally[ON_STEP] = change, 0.0
    else:
        tally[ON_STEP] = tally[ON_STEP] + 1 if abs(steps - math.floor(steps + 0.5)) < _OFF_STEP else 0.0


@step
def _modulus(last: float, value: float, increase: float) -> float:
    """The power of 2 or 10 at which a counter rolled over from `last` to `value`, or 0 if it was simply reset."""
    for base in (2.0, 10.0):
        modulus = base ** (math.floor(math.log(last) / math.log(base)) + 1.0)
        if modulus >= _LEAST_MODULUS and modulus - last + value <= _ROLL_OVER_INCREASES * increase:
            return modulus
    return 0.0


@step
def _note_count(value: float, tally: Array) -> bool:
    """Keep `value + OFFSET` rising through resets. Returns whether there was one, which hides the true increase."""
    last, was_reset = tally[LAST], False
    if value < 0 or last / 2 <= value < last:
        tally[FALLS] += 1
    elif value < last:
        modulus = _modulus(last, value, tally[INCREASE])
        tally[RESETS] += 1
        tally[OFFSET] += modulus
        tally[BEFORE_RESET], was_reset = 0.0 if modulus else last, not modulus
    elif value > last:
        # A counter that comes back where it was only read zero while its device restarted.
        was_reset = value >= tally[BEFORE_RESET] > _ROLL_OVER_INCREASES * tally[INCREASE]
        tally[BEFORE_RESET] = 0.0
        if not was_reset:
            tally[RISES] += 1
            tally[INCREASE] += (value - last - tally[INCREASE]) / min(tally[RISES], _INCREASE_ROWS)
    if was_reset:
        tally[OFFSET] += last + tally[INCREASE] - value
    return was_reset


@kernel
def note_readings(rows: Array, tallies: Array, noted: Array) -> None:
    """Follow each of (rows, channels), which is NaN where missing. `TOTAL` is the value plus the offset."""
    for t in range(len(rows)):
        for c in range(len(tallies)):
            tally, value = tallies[c], rows[t, c]
            noted[LAST_BEFORE, t, c], noted[OFFSET_BEFORE, t, c] = tally[LAST], tally[OFFSET]
            noted[STEP_BEFORE, t, c] = tally[STEP] if tally[ON_STEP] >= _CHANGES_TO_TRUST else math.nan
            noted[ON_BEFORE, t, c] = math.nan if tally[ANALOGUE] else tally[ON] or 1.0
            noted[WAS_RESET, t, c] = _note_count(value, tally)
            noted[OFFSET_AFTER, t, c], noted[TOTAL, t, c] = tally[OFFSET], value + tally[OFFSET]
            if math.isnan(value):
                continue
            if value and value != tally[ON]:  # on/off is zero and one other value
                tally[ANALOGUE] = 1.0 if tally[ON] else 0.0
                tally[ON] = value
            if abs(value - tally[LAST]) > 0:
                _note_step(abs(value - tally[LAST]), tally)
            tally[LAST] = value


@step
def _in_steps(forecast: float, last: float, step: float, outward: float) -> float:
    """The forecast to a tenth of a step; or, with `outward` of -1 or 1, down or up to a value that the sensor shows."""
    steps = np.rint((forecast - last) / step * _FINER) / _FINER
    stepped = last + step * (outward * np.ceil(outward * steps) if outward else steps)
    scale = 10.0 ** (_DIGITS - np.ceil(math.log10(max(abs(last), abs(stepped), step))))
    return np.rint(stepped * scale) / scale + 0.0 if _FINER / step < scale < LARGEST and scale >= 1 else stepped


@kernel
def limit_precision(noted: Array, first_output: int, out: Array) -> None:
    """Give the forecasts in `out` (rows, outputs, COLUMNS) no more precision than their sensors have.

    Those of an on/off state become one of its two values. A score is at most the error in standard deviations of the
    sensor's rounding, so that one step or one switch is no alarm. The innovation is brought up to date.
    """
    for t in range(len(out)):
        for i in range(out.shape[1]):
            row, c = out[t, i], first_output + i
            last, step, on = noted[LAST_BEFORE, t, c], noted[STEP_BEFORE, t, c], noted[ON_BEFORE, t, c]
            unit = abs(on) if row[VALUE] == on or (row[VALUE] == 0 and not math.isnan(on)) else step
            most = abs(row[INNOVATION]) * math.sqrt(12) / unit
            if most < row[SCORE]:
                row[SCORE] = most
            for column in range(PREDICTED, COLUMNS):
                if column in (INNOVATION, SCORE) or math.isnan(row[column]):
                    continue
                if not math.isnan(on) and not math.isnan(last):
                    row[column] = on if row[column] / on > 0.5 else 0.0
                elif not math.isnan(step):
                    outward = 0.0 if column <= AHEAD else -1.0 if column in (LOW, AHEAD_LOW) else 1.0
                    row[column] = _in_steps(row[column], last, step, outward)
            row[INNOVATION] = row[VALUE] - row[PREDICTED]
