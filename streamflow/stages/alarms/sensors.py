"""What is kept of each watched sensor besides its detector: its open alarms, and when it was last heard."""

import math
from typing import NamedTuple

from streamflow.kernels.watching.readings import longest_after, patience_s
from streamflow.kernels.watching.records import DAY_S, Kind, Phase
from streamflow.stages.alarms.alarms import KIND_NAMES, Alarm, Event
from streamflow.stages.alarms.detector import Detector
from streamflow.storable import storable

_LEAST_PATIENCE_S = 3.0  # a network stalls for that long without anything being wrong
_FIRST_PATIENCE_S = DAY_S + 3600  # even a sensor on a battery reports once a day
_BURST_S = 0.02  # readings that arrive closer together than this were queued somewhere
_BY_URGENCY = ("silent", "limit", "stuck", "plant", "shift", "cycle", "noise", "spike", "forecast")


class Status(NamedTuple):
    """A sensor at one moment."""

    series: str
    column: str
    state: str
    """ "ok", or the kind of its most urgent open alarm."""
    kinds: list[str]
    time: str
    message: str
    """Of that alarm, or else of the last notice."""
    age_s: float
    """Since its last reading."""


def _slot(event: Event) -> str:
    """Alarms in different slots can be open together."""
    if event.kind in (Kind.LIMIT, Kind.FORECAST):
        return "below" if event.statistic % 2 else "above"
    return KIND_NAMES[event.kind] if event.kind in (Kind.SILENT, Kind.STUCK) else "pattern"


@storable(
    "watched_sensor",
    "series column detector open last_notice heard heard_at_s heard_stamp heard_stamp_s longest_s intervals patience_s",
)
class Sensor:
    """One column of one series. Times that end in `_at_s` are on the clock of `Listening`."""

    def __init__(self, series: str, column: str, inputs: int, clock_s: float) -> None:
        self.series, self.column, self.detector = series, column, Detector(inputs)
        self.open: dict[str, list[str]] = {}
        """The kind, time and message of each alarm that is not over, by its slot."""
        self.last_notice = ["", ""]
        self.heard_at_s, self.heard_stamp_s = clock_s, math.nan
        self.heard, self.heard_stamp = False, ""
        self.longest_s, self.intervals = 0.0, 0
        self.patience_s = _FIRST_PATIENCE_S

    def hear(self, clock_s: float, stamp_s: float) -> None:
        """A reading has arrived. In a burst its own time, if it has one, says more of the sensor's pace."""
        interval_s = clock_s - self.heard_at_s
        if interval_s < _BURST_S and stamp_s > self.heard_stamp_s:
            interval_s = stamp_s - self.heard_stamp_s
        if self.heard and interval_s > 0:
            self.longest_s = longest_after(self.longest_s, float(self.intervals), interval_s)
            self.intervals += 1
            self.patience_s = max(_LEAST_PATIENCE_S, patience_s(self.longest_s, float(self.intervals)))
        self.heard, self.heard_at_s, self.heard_stamp_s = True, clock_s, stamp_s

    def is_news(self, event: Event) -> bool:
        """The clock and the rows' times may both notice one silence."""
        return event.kind != Kind.SILENT or event.is_alarm != ("silent" in self.open)

    def note(self, event: Event, alarm: Alarm) -> None:
        if event.phase == Phase.LASTING:
            self.open.pop("pattern", None)
        if event.phase in (Phase.RAISED, Phase.LASTING):
            self.open[_slot(event)] = [KIND_NAMES[event.kind], alarm.time, alarm.message]
        elif event.phase != Phase.PASSING:
            self.open.pop(_slot(event), None)
            self.last_notice = [alarm.time, alarm.message]

    def status(self, age_s: float = math.nan) -> Status:
        alarms = sorted(self.open.values(), key=lambda alarm: _BY_URGENCY.index(alarm[0]))
        state, time, message = alarms[0] if alarms else ("ok", *self.last_notice)
        return Status(self.series, self.column, state, [alarm[0] for alarm in alarms], time, message, age_s)
