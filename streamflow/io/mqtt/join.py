"""Readings from several topics, put side by side on one time grid. Values are never interpolated."""

import math

from streamflow.io.timing.timestamps import Stamp
from streamflow.storable import storable

MAX_LAG_ROWS = 1000
"""How far one topic may run ahead of another before rows are passed on without the other."""

Row = tuple[list[float], Stamp]


@storable("mqtt_join", "rate hold max_fill open first origin reached last counts")
class Join:
    """A row is passed on as soon as every topic has reported for it, or for a later one.

    With a `rate`, a reading goes to the row nearest its time. Without, rows are rounds: a topic that reports a second
    time starts the next.
    """

    def __init__(self, topics: int, rate: float | None, hold: bool, max_fill: int) -> None:
        self.rate, self.hold, self.max_fill = rate, hold, max_fill
        self.open: list[tuple[list[float], list[str]]] = []
        """The rows from `first` on: their values, and the times of the readings in them."""
        self.first = 0
        self.origin: float | None = None
        self.reached = [-1] * topics
        self.last = [math.nan] * topics
        self.counts = dict.fromkeys(("surplus", "absent", "clock_jumps"), 0)

    def add(self, topic: int, value: float, seconds: float, stamp: str) -> list[Row]:
        """The rows that this reading completes."""
        done: list[Row] = []
        if self.rate is None:
            index = max(self.first, self.reached[topic] + 1)
        else:
            self.origin = seconds if self.origin is None else self.origin
            index = round((seconds - self.origin) * self.rate)
            end = self.first + len(self.open)
            if not self.first - MAX_LAG_ROWS <= index <= end + self.max_fill:
                done = self.close(end) + [([math.nan] * len(self.last), None)] * (self.max_fill * (index > end))
                self.origin, index = seconds - end / self.rate, end
                self.counts["clock_jumps"] += 1
        if index < self.first or index <= self.reached[topic]:
            self.counts["surplus"] += 1
            self.last[topic] = value if index < self.first and not math.isnan(value) else self.last[topic]
            return done
        while index >= self.first + len(self.open):
            self.open.append(([math.nan] * len(self.last), []))
        values, stamps = self.open[index - self.first]
        values[topic], self.reached[topic] = value, index
        stamps.append(stamp)
        return done + self.close(max(min(self.reached) + 1, index - (MAX_LAG_ROWS if self.rate else 0)))

    def close(self, end: float = math.inf) -> list[Row]:
        """The rows before `end`, whatever they lack."""
        count = int(max(0, min(end - self.first, len(self.open))))
        rows: list[Row] = []
        for values, stamps in self.open[:count]:
            self.counts["absent"] += len(values) - len(stamps)
            self.last = [old if math.isnan(new) else new for old, new in zip(self.last, values, strict=True)]
            rows.append((list(self.last) if self.hold else values, stamps[0] if stamps else None))
        del self.open[:count]
        self.first += count
        return rows
