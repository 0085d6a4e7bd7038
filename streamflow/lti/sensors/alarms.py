"""From scores to alarms. One event spoils several predictions in a row, and is still one alarm."""

import numpy as np

from streamflow.arrays import Array
from streamflow.storable import storable

QUIET_ROWS = 10
"""After this many rows with no score over the threshold, the next one is a new alarm."""


@storable("alarms", "threshold rows rows_over count last_over")
class Alarms:
    """Counts one stream's alarms."""

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold
        self.rows = self.rows_over = self.count = 0
        self.last_over = -QUIET_ROWS - 1

    def check(self, scores: Array) -> list[int]:
        """The indices of the rows of these (rows, outputs) scores at which an alarm starts."""
        over, starts = scores > self.threshold, []
        for index in np.flatnonzero(over.any(axis=1)).tolist() if over.any() else ():
            if self.rows + index - self.last_over > QUIET_ROWS:
                starts.append(index)
            self.last_over = self.rows + index
            self.rows_over += 1
        self.rows, self.count = self.rows + len(scores), self.count + len(starts)
        return starts
