"""The clock by which a live sensor's silence is measured."""

import time

from streamflow.storable import storable

_LONGEST_STEP_S = 1.0  # between two looks at the clock: any more was a stall of this program, or a sleep
_OUTAGE_S = 600.0


@storable("listening_clock", "seconds away_s looked")
class Listening:
    """Seconds in which readings could have arrived. So a restart, or a broker's short absence, silences no sensor.

    After ten minutes without the broker it runs on, as the sensors are then unwatched, whatever the reason.
    """

    def __init__(self) -> None:
        self.seconds = self.away_s = 0.0
        self.looked: float | None = None

    def resume(self) -> None:
        self.looked, self.away_s = None, 0.0

    def advance(self, connected: bool) -> float:
        now = time.monotonic()
        step_s = 0.0 if self.looked is None else min(now - self.looked, _LONGEST_STEP_S)
        self.looked, self.away_s = now, 0.0 if connected else self.away_s + step_s
        if connected or self.away_s > _OUTAGE_S:
            self.seconds += step_s
        return self.seconds
