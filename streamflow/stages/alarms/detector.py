"""One sensor's detector: the arrays that the kernel works on."""

from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.watching import plant, records
from streamflow.kernels.watching.records import EVENT, LIMIT, SENSOR, TAIL, Records
from streamflow.kernels.watching.rows import watch_rows
from streamflow.stages.alarms.alarms import Event
from streamflow.storable import storable

_LOG_LENGTH = 256
_UNKNOWN_AT_FIRST = ("first_s", "now_s", "step_s", "heard_s", "last", "before_reset", "run_s", "usual")


def new_log() -> Records:
    return np.zeros(_LOG_LENGTH, EVENT)


def _floats(kind: "np.dtype[np.void]", *shape: int) -> Array:
    return np.zeros((*shape[:-1], shape[-1] * kind.itemsize // 8))


@storable("watch_detector", "inputs sensor tails limits days regression")
class Detector:
    """Judges one column of one series. Its arrays are plain floats, which checkpoints can hold, viewed as records."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.sensor = _floats(SENSOR, 1)
        self.tails = _floats(TAIL, records.STATISTICS, 2)
        self.limits = _floats(LIMIT, 2)
        self.days = np.full(0 if inputs else records.DAYS * records.SLOTS, np.nan, np.float32)
        self.regression = plant.regression(inputs)
        for name in _UNKNOWN_AT_FIRST:
            self.sensor.view(SENSOR)[name] = np.nan

    def __getitem__(self, field: str) -> float:
        return float(self.sensor[SENSOR.fields[field][1] // 8])  # type: ignore[index]

    def process(
        self, settings: Records, block: Array, column: int, times: Array, rows: Array, log: Records
    ) -> tuple[list[Event], Array]:
        """The events of a block, and what each reading was expected to be. `log` is scratch, from `new_log`."""
        state: tuple[Any, ...] = (self.sensor.view(SENSOR), self.tails.view(TAIL), self.limits.view(LIMIT))
        state += (self.days, self.regression, settings, block, self.inputs, column, times, rows)
        events, expected, reached = list[Event](), np.empty(len(block)), 0
        while reached < len(block):
            reached = watch_rows(*state, reached, expected, log)  # type: ignore[call-arg]
            if count := int(log[0]["frame"]):
                found = log[1 : count + 1].tolist()
                events += [Event(int(f), int(p), int(k), int(s), *rest) for f, p, k, s, *rest in found]
        return events, expected
