"""All the sensors of a signal: from blocks and from the clock to alarms, in an order that no block size changes."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.watching.readings import longest_after, patience_s
from streamflow.kernels.watching.records import Kind, Phase, Records
from streamflow.stages.alarms.alarms import Event
from streamflow.stages.alarms.detector import Detector, new_log
from streamflow.stages.alarms.frames import Part
from streamflow.stages.alarms.sensors import Sensor


class Finding(NamedTuple):
    """An event with its place. `event` is None for a sensor that is seen for the first time."""

    frame: int
    sensor: Sensor
    event: Event | None = None
    row: int = 0
    stamp: str = ""


class Watcher:
    """`columns` are the watched ones, which follow `inputs` others in a block."""

    def __init__(self, columns: Sequence[str], inputs: int, settings: Records, interleaved: bool) -> None:
        self._columns, self._inputs, self.settings, self._interleaved = columns, inputs, settings, interleaved
        self._log = new_log()
        self.series: dict[str, list[Sensor]] = {}
        """By "/" and the series' name."""
        self.observers: list[Callable[[Part, Sensor, Array, Array], None]] = []
        """Each is shown every sensor's readings, and what they were expected to be."""
        one = np.ones(1)
        Detector(0).process(settings, np.ones((1, 1)), 0, one, one, self._log)  # loads the kernels
        patience_s(longest_after(1.0, 1.0, 1.0), 1.0)

    def sensors(self) -> Iterator[Sensor]:
        """Those that exist: under a wildcard, a topic need not carry every column."""
        for sensors in self.series.values():
            yield from (sensor for sensor in sensors if self._exists(sensor, sensors))

    def _exists(self, sensor: Sensor, siblings: list[Sensor]) -> bool:
        return not self._interleaved or sensor.heard or not any(other.heard for other in siblings)

    def add_series(self, name: str, clock_s: float) -> list[Sensor]:
        if "/" + name not in self.series:
            self.series["/" + name] = [Sensor(name, column, self._inputs, clock_s) for column in self._columns]
        return self.series["/" + name]

    def judge(self, part: Part, clock_s: float | None) -> list[Finding]:
        """`clock_s` is the time of arrival, for a live source."""
        sensors, found = self.add_series(part.series, clock_s or 0.0), list[Finding]()
        for column, sensor in enumerate(sensors, self._inputs):
            events, expected = sensor.detector.process(
                self.settings, part.values, column, part.seconds, part.rows, self._log
            )
            if clock_s is not None or not sensor.heard:
                found += self._hear(sensor, part, column, clock_s, events)
            for event in events:
                place = int(part.rows[event.frame]), part.stamps[event.frame] or ""
                found.append(Finding(part.frames[event.frame], sensor, event, *place))
            for observer in self.observers:
                observer(part, sensor, part.values[:, column], expected)
        return [finding for finding in found if self._exists(finding.sensor, sensors)]

    def _hear(
        self, sensor: Sensor, part: Part, column: int, clock_s: float | None, events: list[Event]
    ) -> list[Finding]:
        """Note the arrival of readings, and add to `events` the end of a silence that the clock had noticed."""
        values, rows = part.values[:, column].tolist(), part.rows.tolist()
        frames = [k for k, value in enumerate(values) if math.isfinite(value) and rows[k]]
        if not frames:
            return []
        first_sight = [] if sensor.heard else [Finding(part.frames[frames[0]], sensor)]
        if clock_s is None:
            sensor.heard = True
            return first_sight
        if "silent" in sensor.open:
            events.append(Event(frames[0], Phase.OVER, Kind.SILENT, since_s=sensor.heard_at_s, now_s=clock_s))
        for frame in frames:
            sensor.hear(clock_s, float(part.seconds[frame]))
        sensor.heard_stamp = part.stamps[frames[-1]] or ""
        return first_sight

    def overdue(self, clock_s: float, silent_after_s: float, counts: dict[str, int]) -> list[Finding]:
        """The live sensors that have just become silent. `counts` has each series' rows so far."""
        found = []
        for sensor in self.sensors():
            waited_s = clock_s - sensor.heard_at_s
            if waited_s > (silent_after_s if silent_after_s > 0 else sensor.patience_s) and "silent" not in sensor.open:
                stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
                event = Event(
                    0, Phase.RAISED, Kind.SILENT, extent=sensor.detector["step_s"], since_s=0.0, now_s=waited_s
                )
                event = event._replace(since=sensor.heard_stamp)
                found.append(Finding(0, sensor, event, max(1, counts.get("/" + sensor.series, 0)), stamp))
        return found

    def ended_early(self, silent_after_s: float, row: int, stamp: str) -> list[Finding]:
        """At the end of a table: the series that stopped long before the others did."""
        end_s, found = self.latest_s(), []
        for sensor in self.sensors():
            state = sensor.detector
            patience = silent_after_s if silent_after_s > 0 else patience_s(state["longest_s"], state["intervals"])
            if end_s - state["heard_s"] > patience:
                event = Event(0, Phase.RAISED, Kind.SILENT, extent=state["step_s"], now_s=end_s)
                event = event._replace(since_row=state["heard_row"], since_s=state["heard_s"])
                found.append(Finding(0, sensor, event, row, stamp))
        return found

    def latest_s(self) -> float:
        times = (sensor.detector["now_s"] for sensor in self.sensors())
        return max((seconds for seconds in times if not math.isnan(seconds)), default=math.nan)
