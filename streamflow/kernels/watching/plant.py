"""How far an output is from what its inputs and its own last readings explain.

The regression is solved by Givens rotations, which need no prior scale and yield the recursive residuals of Brown,
Durbin and Evans ("Techniques for testing the constancy of regression relationships over time"). Those have one
variance however little has been learned, so that a new kind of input is no surprise.
"""

import math

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.watching.compiling import step

DELAYS, LAGS = 4, 7
"""Each input is held as its last few values, and through lags of 2, 4, ... 128 rows."""
_START_UP_ROWS = (4.0, 12.0, 36.0)  # time constants of decays that stand for the plant's unknown first state
_OWN = 3 + len(_START_UP_ROWS)  # a constant, the last two outputs, and those
_GONE = 1e-12
_FORGETTING = math.sqrt(1 - 1 / 5000)  # of the triangular factor: a memory of 5,000 rows
_LEAST_COSINE = 0.3  # under this, a row is mostly new information and its residual says little


def regression(inputs: int) -> Array:
    """The triangular factor beside its right-hand side, then a row for the regressors and a row to work in."""
    terms = _OWN + inputs * (DELAYS + LAGS) if inputs else 0
    state = np.zeros((terms + 2, terms + 1))
    state[terms] = np.nan
    return state


@step
def feed_inputs(state: Array, inputs: Array) -> None:
    """A missing input keeps its last value."""
    terms = state[len(state) - 2]
    for k, rows in enumerate(_START_UP_ROWS):
        decayed = 1.0 if math.isnan(terms[0]) else terms[3 + k] * (1 - 1 / rows)
        terms[3 + k] = decayed if decayed > _GONE else 0.0
    terms[0] = 1.0
    for k in range(len(inputs)):
        first = _OWN + k * (DELAYS + LAGS)
        value = inputs[k] if math.isfinite(inputs[k]) else terms[first]
        if math.isnan(terms[first]):
            for place in range(first, first + DELAYS + LAGS):
                terms[place] = value
        for delay in range(DELAYS - 1, 0, -1):
            terms[first + delay] = terms[first + delay - 1]
        terms[first] = value
        for lag in range(LAGS):
            place = first + DELAYS + lag
            terms[place] += (terms[first + 1] - terms[place]) / (2 << lag)


@step
def residual(state: Array, output: float, learns: bool) -> tuple[float, float]:
    """The recursive residual and the prediction; NaN while there is none."""
    count = len(state) - 2
    terms, row = state[count], state[count + 1]
    terms[count], total = output, 0.0
    for k in range(count + 1):
        row[k] = terms[k]
        total += terms[k]
    terms[2], terms[1] = terms[1], output
    if math.isnan(total):
        return np.nan, np.nan
    cosines = 1.0
    for k in range(count):
        pivot = _FORGETTING * state[k, k]
        length = math.hypot(pivot, row[k])
        if not length:
            continue
        cosine, sine = pivot / length, row[k] / length
        cosines *= cosine
        for j in range(k, count + 1):
            kept = _FORGETTING * state[k, j]
            if learns:
                state[k, j] = cosine * kept + sine * row[j]
            row[j] = cosine * row[j] - sine * kept
    if cosines < _LEAST_COSINE:
        return np.nan, np.nan
    return row[count], output - row[count] / cosines


@step
def forget(state: Array) -> None:
    """Begin again, with only the past of the inputs."""
    for k in range(len(state) - 2):
        for j in range(state.shape[1]):
            state[k, j] = 0.0
    if len(state) > 2:
        terms = state[len(state) - 2]
        terms[1] = terms[2] = np.nan
        for k in range(len(_START_UP_ROWS)):
            terms[3 + k] = 1.0
