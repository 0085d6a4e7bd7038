"""How a source's timestamps reach the sinks, past stages that see only numbers.

A source puts a `Timestamps` in `Format.extras[TIMESTAMPS]` and calls `add` with one entry for each frame, before it
returns those frames. A sink calls `follow` as it prepares, keeps the `Follower` in its state, and passes every block
through `Follower.rows`. Only entries between the source and a sink are held: as many as the path's latency.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from streamflow.arrays import Array
from streamflow.storable import storable

TIMESTAMPS = "timestamps"
# Further facts about each frame, which a source may send in the same way. Follow them with `Follower.take`.
ROW_NUMBERS = "row_numbers"
"""The row of the source's data, from 1, that the frame shows; of several, the latest."""
SECONDS = "seconds"
"""The frame's time in seconds, Unix time for dates; NaN if it has none."""
STEPS = "steps"
"""The seconds between frames at this point; NaN while that is not known."""
SERIES_NAME = "series_name"
"""Not for each frame: the name of the one series that a signal is, such as an entity."""

Stamp = str | None
"""A row's time as its source spelled it, "" if it has none, or None for a frame that was put in to fill a gap."""


@storable("timestamp_follower", "waiting")
class Follower:
    """One sink's place in the stream of timestamps."""

    def __init__(self, latency: int) -> None:
        self.waiting: list[Stamp] = [None] * latency

    def rows(self, block: Array) -> tuple[list[str], Array]:
        """The frames of the block that answer to rows of the source, with their times."""
        stamps = self.waiting[: len(block)]
        del self.waiting[: len(block)]
        stamps += [""] * (len(block) - len(stamps))
        real = [stamp for stamp in stamps if stamp is not None]
        return real, block if len(real) == len(block) else block[[stamp is not None for stamp in stamps]]

    def take(self, frames: int) -> list[Any]:
        """The entries of the next frames, those that fill a gap included."""
        entries = self.waiting[:frames]
        del self.waiting[:frames]
        return entries + [None] * (frames - len(entries))

    def restore(self, saved: "Follower") -> None:
        """Go on from a stored follower. This object stays the one that the source feeds."""
        self.waiting = list(saved.waiting)


class Timestamps:
    """The source's end."""

    def __init__(self, rate: float | None, live: bool, name: str | None = None) -> None:
        self.rate = rate
        """Rows a second, or None if the source cannot tell. Its format then says 1."""
        self.live = live
        """Whether rows come as they happen, so that sinks should pass each on at once."""
        self.name = name
        """The time column's name, or None if rows have no times. It may be set as late as the first `add`."""
        self.connected = True
        """False while a live source is cut off, so that silence says nothing of its sensors."""
        self.replaying = False
        """True while the rows come from a journal, after a crash."""
        self.followers: list[Follower] = []

    def add(self, stamps: Sequence[Any]) -> None:
        for follower in self.followers:
            follower.waiting.extend(stamps)


def timestamps_of(extras: Mapping[str, Any], rate: float) -> Timestamps | None:
    """The timestamps that fit a signal: none if it was resampled on the way."""
    stamps = extras.get(TIMESTAMPS)
    return stamps if stamps is not None and (stamps.rate or 1.0) == rate else None


def follow(stamps: Timestamps | None, latency: int) -> Follower:
    """A follower for a signal that trails its source by `latency` frames, which it drops."""
    follower = Follower(latency)
    if stamps is not None:
        stamps.followers.append(follower)
    return follower
