"""The events that a call of the kernel has found."""

import numpy as np

from streamflow.kernels.watching.compiling import step
from streamflow.kernels.watching.records import Record, Records

MOST_IN_A_ROW = 12


@step
def note(
    log: Records, phase: int, kind: float, value: float, expected: float, extent: float, row: float, seconds: float
) -> Record:
    """Add an event that began at `row` and `seconds`. The first record only counts the others, in its `frame`."""
    log[0].frame += 1
    event = log[int(log[0].frame)]
    event.phase, event.kind, event.statistic = phase, kind, 0.0
    event.per_step, event.rows_left = 0.0, np.nan
    event.value, event.expected, event.extent = value, expected, extent
    event.since_row, event.since_s = row, seconds
    return event
