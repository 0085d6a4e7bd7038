"""The state of one watched sensor, as NumPy records of 64-bit floats. This module does not load Numba.

Checkpoints store the records as plain arrays, so the fields and their order are part of that format.
"""

from typing import Any, NamedTuple

import numpy as np

Record = Any
"""One element of an array of records. In a kernel its fields are attributes."""
Records = Any

DAY_S = 86_400.0
PEAKS = 8
"""The highest peaks kept of each statistic: enough to estimate the scale of a tail to about a third."""
REPEATS = 3
"""An event far outside the usual is taken as normal once it has happened this often."""
LAST_INTERVALS = 9
DAYS, SLOTS = 15, 288
"""The daily profile reaches two weeks back, in slots of at least five minutes."""


class _Kinds(NamedTuple):
    NONE: int = 0
    SPIKE: int = 1
    SHIFT: int = 2
    CYCLE: int = 3
    NOISE: int = 4
    STUCK: int = 5
    SILENT: int = 6
    PLANT: int = 7
    LIMIT: int = 8
    FORECAST: int = 9


class _Phases(NamedTuple):
    RAISED: int = 0
    LASTING: int = 1
    """What began as a spike has turned out to be of another kind."""
    OVER: int = 2
    ACCEPTED: int = 3
    """It has lasted so long that it is taken as the new normal."""
    PASSING: int = 4
    """An alarm that is over at once, as for a spike during another event."""


class _Statistics(NamedTuple):
    READING: int = 0
    JUMP: int = 1
    """The reading less the mean of the last few."""
    LEVEL: int = 2
    SLOW_LEVEL: int = 3
    RESIDUAL: int = 4
    """The mean of the readings less what is usual at their time of day."""
    SLOW_RESIDUAL: int = 5
    NOISE: int = 6
    """The logarithm of the mean change from one reading to the next."""
    DWELL: int = 7
    """Rows since the readings last crossed their mean, negative while they are under it."""


# Named tuples, not enumerations: Numba cannot store one of those in a field of floats.
Kind, Phase, Statistic = _Kinds(), _Phases(), _Statistics()
STATISTICS = len(Statistic)
SPANS = (1.0, 1.0, 16.0, 64.0, 16.0, 64.0, 64.0, 1.0)
"""The rows over which each statistic is a mean."""


def _record(*fields: str | tuple[str, int]) -> "np.dtype[np.void]":
    return np.dtype([(one, "f8") if isinstance(one, str) else (one[0], "f8", (one[1],)) for one in fields])


SETTINGS = _record(
    "quiet_rows",  # between false alarms; used if `quiet_s` is NaN or the step is unknown
    "quiet_s",
    "warm_up_rows",
    "warm_up_s",
    "ahead_rows",
    "ahead_s",
    "silent_s",  # NaN to learn it, infinite for never, negative to leave it to a clock outside
    "above",
    "below",
    "margin",
    "early_margin",
    "outlier",
)


class Constants(NamedTuple):
    """The constants that were compared on the Numenta Anomaly Benchmark. Its script varies them."""

    margin: float = 0.5
    """Mean deviations by which a threshold clears the highest normal peak: the scale of a Gaussian's highest peaks."""
    early_margin: float = 48.0
    """More of them, divided by how often the statistic has crossed its mean: few swings say little about the range."""
    outlier: float = 2.0
    """A peak so many times as far out as the threshold is not of the tail. Of a cubic tail's, one in eight is."""


class Scales(NamedTuple):
    """What the settings come to, at a sensor's step."""

    period_rows: float
    """Between two crossings of one threshold."""
    memory_rows: float
    margin: float
    early_margin: float
    outlier: float
    sigmas: float
    """How far white noise reaches, in standard deviations."""
    warm_up_rows: float
    ahead_rows: float
    young_rows: float
    """Until so many rows have passed, whatever happens may be a normal part of the day."""


QUIET_ROWS, WARM_UP_ROWS, AHEAD_ROWS = 1000, 100, 24
"""The default settings."""

TAIL = _record(
    "rows",
    "threshold",
    "record",  # the highest peak that counts as normal
    ("peaks", PEAKS),  # in falling order
    ("peak_rows", PEAKS),
    ("outliers", REPEATS),  # the peaks of events too far out to belong to the tail
    ("outlier_rows", REPEATS),
    "block_end",
    "block_peak",
    "held_peak",  # of the block before, which is not trusted yet
    "learned",  # rows in the running mean and deviation
    "mean",
    "deviation",
    "held_mean",
    "held_deviation",
    "centre",  # the mean and the deviation that the threshold was made from
    "spread",
    "side",
    "crossings",
    "excursion_peak",  # NaN unless the threshold has been passed and the statistic has not come back
    "first_row",  # of the excursion
    "calm_rows",
    "ordinary_row",  # when the statistic was last near its centre
    "ordinary_s",
)

SENSOR = _record(
    # times
    "row",
    "first_s",
    "now_s",
    "step_s",  # NaN until it is known
    "intervals",
    ("last_intervals", LAST_INTERVALS),
    "heard_row",
    "heard_s",
    "longest_s",
    "longest_rows",
    "silent",
    # the readings as they came
    "readings",
    "last",
    "run_rows",  # of equal readings
    "run_row",
    "run_s",
    "longest_run",
    "stuck",
    "switches",  # whether every reading has been 0 or 1
    "rises",
    "falls",
    "counter",
    "before_reset",
    # the signal that is judged: the reading, a counter's rate, or a plant's residual
    "samples",
    "unexplained",  # whether the inputs are new to the plant's model, which must then learn even during an event
    "previous",
    "before_previous",
    "resolution",
    "unchanged",  # the share of samples equal to the one before
    "noise",
    "roughness",
    "recent_roughness",
    "recent",
    "recent_residual",
    "dwell",
    "residuals",
    "last_residual",
    "residual_before",
    "steady",
    "usual",
    ("statistics", STATISTICS),
    # the daily profile
    "origin_s",
    "offset",  # taken off its entries, which are in single precision
    "slots",
    "slot",
    "slot_mean",
    "slot_rows",
    "daily",
    "weekly",
    # the event in progress
    "kind",
    "announced",
    "event_row",
    "event_s",
    "event_samples",
    "held_rows",
    "passed_sample",  # when a threshold was last passed
    "jumped_sample",
    "burst_peak",
)

LIMIT = _record(
    "rows",
    "smooth",
    "smoother",
    "noise",
    "last",
    "highest",
    "held_peak",
    "block_peak",
    "kind",
    "calm_rows",
    "since_row",
    "since_s",
)

EVENT = _record(
    "frame",
    "phase",
    "kind",
    "statistic",
    "value",
    "expected",
    "extent",
    "since_row",
    "since_s",
    "now_s",
    "step_s",
    "per_step",
    "rows_left",
)
"""`extent` is what the value is measured against: the edge of the usual range, a limit or a longest run.

`statistic` is twice the statistic's number, and one more for its lower tail or for a lower limit. `per_step` tells
that the values are a counter's increases.
"""
