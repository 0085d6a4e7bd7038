"""A plain limit, with a warning while the forecast crosses it. A lower limit is an upper one, mirrored."""

import numpy as np

from streamflow.kernels.watching.compiling import step
from streamflow.kernels.watching.log import note
from streamflow.kernels.watching.records import Kind, Phase, Record, Records

_WEIGHT = 2 / 17  # of Brown's double exponential smoothing: a span of 16 rows
_NOISE_ROWS = 256.0
_BLOCK_ROWS = 32  # a level counts as seen before once it is one to two blocks old
_SIGNIFICANT = 0.2  # of the mean change between rows: five standard errors of the slope, in white noise
_CALM_ROWS = 8  # inside the limit, so that a reading that hovers at it is one event
_HOVERING = 1 / 8  # of a calm row: what one counts for while the limit is within reach of the noise


@step
def _trend(state: Record, value: float) -> tuple[float, float]:
    """The level, and its slope in a row."""
    if not state.rows:
        state.smooth = state.smoother = state.last = value
        state.highest = state.held_peak = state.block_peak = -np.inf
    state.rows += 1
    state.noise += (abs(value - state.last) - state.noise) / min(state.rows, _NOISE_ROWS)
    state.last = value
    state.smooth += _WEIGHT * (value - state.smooth)
    state.smoother += _WEIGHT * (state.smooth - state.smoother)
    lead = state.smooth - state.smoother
    return state.smooth + lead, lead * _WEIGHT / (1 - _WEIGHT)


@step
def _note_level(state: Record, level: float) -> None:
    """Keep the highest level from which the readings turned back by themselves."""
    state.block_peak = max(state.block_peak, level)
    if state.kind == Kind.LIMIT:
        state.block_peak = state.held_peak = -np.inf
    elif state.kind == Kind.NONE and not state.rows % _BLOCK_ROWS:
        state.highest = max(state.highest, state.held_peak)
        state.held_peak, state.block_peak = state.block_peak, -np.inf


@step
def check_limit(
    state: Record, sensor: Record, sign: float, limit: float, reading: float, ahead: float, usual: float, log: Records
) -> None:
    """`ahead` is the forecast's reach in rows, and `usual` is the daily profile's forecast there, or NaN.

    A trend is extrapolated only from a level not seen before, or each swing of a thermostat would be a warning.
    """
    value, edge = sign * reading, sign * limit
    level, slope = _trend(state, value)
    forecast, rows_left = sign * usual, ahead
    rising = slope > _SIGNIFICANT * state.noise and state.smooth > state.highest > -np.inf
    if rising and level + ahead * slope > edge:
        forecast, rows_left = level + ahead * slope, max(1.0, (edge - level) / slope)
    _note_level(state, state.smooth)
    kind = Kind.LIMIT if value > edge else Kind.FORECAST if forecast > edge and ahead else Kind.NONE
    if kind != Kind.NONE and state.kind != kind and state.kind != Kind.LIMIT:
        state.kind, state.calm_rows, state.since_row, state.since_s = kind, 0.0, sensor.row, sensor.now_s
        expected = limit if kind == Kind.LIMIT else sign * forecast
        event = note(log, Phase.RAISED, kind, reading, expected, limit, sensor.row, sensor.now_s)
        event.statistic, event.rows_left = sign < 0, rows_left
    elif state.kind != Kind.NONE:
        hovering = state.smooth + 2 * state.noise > edge
        state.calm_rows = 0.0 if kind != Kind.NONE else state.calm_rows + (_HOVERING if hovering else 1.0)
        if state.calm_rows >= _CALM_ROWS:
            event = note(log, Phase.OVER, state.kind, reading, np.nan, limit, state.since_row, state.since_s)
            event.statistic, state.kind = sign < 0, Kind.NONE
