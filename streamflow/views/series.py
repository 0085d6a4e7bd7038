"""Histories of any length in bounded memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import Fir

BUCKETS, RECENT_ROWS = 1024, 400
MAX_SNAPSHOTS, MAX_SNAPSHOT_BYTES = 96, 1 << 26


class Series:
    """Rows of numbers: the latest as they came, and all of them in buckets that double in width as they fill up.

    A bucket keeps the least, the greatest and the mean of what is finite, so no spike is lost.
    """

    def __init__(self, columns: int) -> None:
        self.rows, self.width, self._recent = 0, 1, np.zeros((0, columns))
        self._low, self._high = np.full((2, BUCKETS, columns), np.nan)
        self._sum, self._count = np.zeros((2, BUCKETS, columns))

    def add(self, rows: Array) -> None:
        if not len(rows):
            return
        while self.rows + len(rows) > BUCKETS * self.width:
            self._halve()
        known = np.isfinite(rows)
        rows = np.where(known, rows, np.nan)
        at = slice(self.rows // self.width, (self.rows + len(rows) - 1) // self.width + 1)
        starts = np.maximum(np.arange(at.start, at.stop) * self.width - self.rows, 0)
        np.fmin(self._low[at], np.fmin.reduceat(rows, starts), out=self._low[at])
        np.fmax(self._high[at], np.fmax.reduceat(rows, starts), out=self._high[at])
        with np.errstate(over="ignore", invalid="ignore"):
            self._sum[at] += np.add.reduceat(np.where(known, rows, 0), starts)
        self._count[at] += np.add.reduceat(known, starts, dtype=float)
        self._recent = np.concatenate([self._recent, rows[-RECENT_ROWS:]])[-RECENT_ROWS:]
        self.rows += len(rows)

    def latest(self) -> Array:
        """The last few rows, not to be written to."""
        return self._recent

    def _halve(self) -> None:
        merges = (self._low, np.fmin, np.nan), (self._high, np.fmax, np.nan), (self._sum, np.add, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            for values, merge, empty in (*merges, (self._count, np.add, 0)):
                values[: BUCKETS // 2] = merge(values[::2], values[1::2])
                values[BUCKETS // 2 :] = empty
        self.width *= 2

    def view(self) -> dict[str, Any]:
        """A copy, with one row of each array for each column."""
        used = -(-self.rows // self.width)
        with np.errstate(invalid="ignore"):
            mean = self._sum[:used] / self._count[:used]
        arrays = {"low": self._low[:used], "high": self._high[:used], "mean": mean, "recent": self._recent}
        return {"rows": self.rows, "width": self.width} | {key: list(each.T.copy()) for key, each in arrays.items()}


@dataclass
class Snapshot:
    frame: int
    model: ChannelModel
    gain_db: Array | None = None
    """Filled in by whoever first draws it."""


class ModelHistory:
    """Models at even distances. Every second one is dropped when they grow too many or too large."""

    def __init__(self) -> None:
        self.snapshots: list[Snapshot] = []
        self._spacing = 1

    def add(self, frame: int, model: ChannelModel) -> None:
        kept = self.snapshots
        if kept and (frame // self._spacing <= kept[-1].frame // self._spacing or model is kept[-1].model):
            return
        kept = [*kept, Snapshot(frame, model)]
        while len(kept) > MAX_SNAPSHOTS or (len(kept) > 2 and sum(map(_bytes, kept)) > MAX_SNAPSHOT_BYTES):
            self._spacing *= 2
            kept = sorted({one.frame // self._spacing: one for one in kept[::-1]}.values(), key=lambda one: one.frame)
        self.snapshots = kept


def _bytes(snapshot: Snapshot) -> int:
    model, system = snapshot.model, snapshot.model.system
    return (system.taps if isinstance(system, Fir) else system.a).nbytes + 2 * model.input_spectrum.nbytes
