"""How the name of each frame's stream reaches the stages downstream, when a signal is interleaved.

The names travel as timestamps do: the source puts a `Timestamps` in `Format.extras[STREAM_NAMES]`, and adds one name
for every frame, those that fill a gap included.
"""

from collections.abc import Mapping
from typing import Any

from streamflow.arrays import Array
from streamflow.io.timing.timestamps import Follower, Stamp, follow
from streamflow.storable import storable

STREAM_NAMES = "stream_names"


@storable("stream_follower", "names times")
class StreamFollower:
    """A stage's place in the names and the timestamps of an interleaved signal. Stages on its way have no latency."""

    def __init__(self, extras: Mapping[str, Any], times: Follower) -> None:
        self.names, self.times = follow(extras[STREAM_NAMES], 0), times

    def rows(self, block: Array) -> tuple[list[str], list[str], Array]:
        """The frames that answer to rows of the source, after their streams' names and their times."""
        names, stamps = self._take(block)
        real = [stamp is not None for stamp in stamps]
        kept = [name for name, keep in zip(names, real, strict=True) if keep]
        return kept, [stamp for stamp in stamps if stamp is not None], block[real]

    def groups(self, block: Array) -> list[tuple[str, list[int], list[int], list[str]]]:
        """For each stream in the block: its name, its frames, those of them that answer to rows, and their times."""
        groups: dict[str, tuple[str, list[int], list[int], list[str]]] = {}
        for index, (name, stamp) in enumerate(zip(*self._take(block), strict=True)):
            _, frames, rows, stamps = groups.get(name) or groups.setdefault(name, (name, [], [], []))
            frames.append(index)
            if stamp is not None:
                rows.append(index)
                stamps.append(stamp)
        return list(groups.values())

    def _take(self, block: Array) -> tuple[list[str], list[Stamp]]:
        """The name and the time of every frame."""
        stamps = self.times.waiting[: len(block)]
        del self.times.waiting[: len(block)]
        return self.names.rows(block)[0], stamps

    def restore(self, saved: "StreamFollower") -> None:
        self.names.restore(saved.names)
        self.times.restore(saved.times)
