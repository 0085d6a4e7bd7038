"""The probe of a `watch` node: readings with their alarms by kind, and the state of every sensor."""

from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from streamflow.arrays import Array
from streamflow.runtime.node import Node
from streamflow.stages.alarms.alarms import Alarm
from streamflow.stages.alarms.frames import Part
from streamflow.stages.alarms.watch import Watch as WatchStage
from streamflow.views.probes import MAX_MARKS, Probe
from streamflow.views.sensors import MAX_CHARTS
from streamflow.views.series import Series

if TYPE_CHECKING:
    from streamflow.stages.alarms.sensors import Sensor, Status

_LISTED_SENSORS = 100
_LONGEST_STAMP = 64


class _Track:
    """One sensor's readings and what they were expected to be. They are drawn by their count in this run."""

    def __init__(self) -> None:
        self.series, self.rows = Series(2), np.zeros(0)
        self.marks: deque[dict[str, Any]] = deque(maxlen=MAX_MARKS)
        self.first = self.last = ""
        self.last_reading = np.nan

    def add(self, part: Part, readings: Array, expected: Array) -> None:
        real = np.flatnonzero(part.rows)
        if not len(real):
            return
        self.rows = part.rows[real]
        self.series.add(np.column_stack([readings, expected])[real])
        self.first = self.first or (part.stamps[real[0]] or "")[:_LONGEST_STAMP]
        self.last = (part.stamps[real[-1]] or "")[:_LONGEST_STAMP]
        if len(known := readings[np.isfinite(readings)]):
            self.last_reading = known[-1]

    def mark(self, alarm: Alarm) -> None:
        """The alarm's row is in the latest block, unless the clock raised it."""
        places = np.flatnonzero(self.rows == alarm.row)
        place = self.series.rows - (len(self.rows) - 1 - int(places[0]) if len(places) else 0)
        latest = self.series.latest()
        level = latest[max(0, len(latest) - 1 - (self.series.rows - place)), 0] if len(latest) else np.nan
        height = next((y for y in (level, self.last_reading) if np.isfinite(y)), 0.0)
        if self.series.rows - place >= len(latest) and np.isfinite(alarm.value):
            height = alarm.value
        fields = {"row": alarm.row, "time": alarm.time[:_LONGEST_STAMP], "kind": alarm.kind, "message": alarm.message}
        self.marks.append({"x": max(1, place), "y": float(height), **fields})


class Alarming(Probe):
    """The first sensors to report are drawn from the start, and as many more from their first alarm on."""

    def __init__(self, node: Node) -> None:
        assert isinstance(node.stage, WatchStage)
        self._stage = node.stage
        self._tracks: dict[Sensor, _Track] = {}
        self._left_out = False
        self._stage.watcher.observers.append(self._see_readings)
        self._stage.observers.append(self._see_alarm)

    def attach(self, node: Node, nodes: dict[str, Node]) -> None:
        self.node = node

    def _see_readings(self, part: Part, sensor: "Sensor", readings: Array, expected: Array) -> None:
        if sensor not in self._tracks and sensor.heard:
            if len(self._tracks) < MAX_CHARTS:
                self._tracks[sensor] = _Track()
            else:
                self._left_out = True
        if sensor in self._tracks:
            self._tracks[sensor].add(part, readings, expected)

    def _see_alarm(self, alarm: Alarm, sensors: "list[Sensor]") -> None:
        for sensor in sensors:
            if sensor not in self._tracks and len(self._tracks) < 2 * MAX_CHARTS:
                self._tracks[sensor] = _Track()
            if sensor in self._tracks:
                self._tracks[sensor].mark(alarm)

    def statuses(self) -> "list[Status]":
        return self._stage.statuses()

    def view(self) -> list[dict[str, Any]]:
        params, statuses = self._stage.params, sorted(self.statuses(), key=lambda status: status.state == "ok")
        note = f"The first {MAX_CHARTS} sensors are drawn, and as many more from their first alarm on." * self._left_out
        listed = [status._asdict() for status in statuses[:_LISTED_SENSORS]]
        states = {"kind": "states", "node": self.node.name, "sensors": listed, "count": len(statuses), "note": note}
        shared = {"kind": "alarms", "node": self.node.name, "start": 1, "step": 1}
        shared["limits"] = [limit for limit in (params.above, params.below) if limit is not None]
        charts = [
            shared
            | {"topic": sensor.series, "column": sensor.column, "first": track.first, "last": track.last}
            | {"marks": list(track.marks), "series": track.series.view()}
            for sensor, track in self._tracks.items()
        ]
        return [states, *charts]
