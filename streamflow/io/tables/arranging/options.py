"""What a user can say about a table's series and times, and what comes of a row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from streamflow.arrays import Array
from streamflow.io.timing.time_grid import GapPolicy
from streamflow.io.timing.timestamps import Stamp


@dataclass(frozen=True)
class ArrangeOptions:
    """The keys of `table_in` that have these names."""

    series: tuple[str, ...] | Literal[False] | None = None
    rate: float | None = None
    step_s: float | None = None
    resample: Literal["auto", "sparse", "uniform", "never"] = "auto"
    hold: tuple[str, ...] = ()
    interpolate: tuple[str, ...] = ()
    gaps: GapPolicy = "fill"
    max_fill_rows: int = 1000
    disorder: Literal["keep", "drop", "sort", "error"] = "keep"

    @property
    def one_step(self) -> bool:
        """Whether all frames must be the same time apart, as they must for a model."""
        return self.resample != "never" and bool(self.resample == "uniform" or self.rate or self.step_s)


class Reading(NamedTuple):
    seconds: float
    row: int
    """Of the table's data, from 1."""
    stamp: str
    values: list[float]


class Frame(NamedTuple):
    seconds: float
    """NaN if the row has no time."""
    row: int
    stamp: Stamp
    values: list[float]
    missing_before: int
    """How many frames of a gap go before this one."""
    step_s: float
    """NaN if it is not known."""
    series: str = ""


class Frames(NamedTuple):
    """Consecutive frames, field by field."""

    seconds: Sequence[float]
    rows: Sequence[int]
    stamps: Sequence[Stamp]
    values: Array | Sequence[list[float]]
    steps_s: Sequence[float]
    series: Sequence[str]

    @classmethod
    def of(cls, frames: Sequence[Frame]) -> "Frames":
        seconds, rows, stamps, values, _, steps_s, series = zip(*frames, strict=True)
        return cls(seconds, rows, stamps, values, steps_s, series)

    def last(self) -> Frame:
        values = list(map(float, self.values[-1]))
        return Frame(self.seconds[-1], self.rows[-1], self.stamps[-1], values, 0, self.steps_s[-1], self.series[-1])
