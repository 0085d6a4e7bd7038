"""A signal as a CSV table."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from streamflow.arrays import Array
from streamflow.io.tables.log import open_table
from streamflow.io.timing.stream_names import STREAM_NAMES, StreamFollower
from streamflow.io.timing.timestamps import follow, timestamps_of
from streamflow.stages.contract import MAX_CHANNELS, Context, FilterParams, Format, ParamError, Stage, WritePath
from streamflow.storable import from_plain, to_plain

_OTHER_FORMATS = (".xlsx", ".xls", ".parquet", ".gz", ".zip")


class TableOutParams(FilterParams):
    path: WritePath
    """The CSV file; `-` is standard output."""
    names: list[str] = Field([], max_length=MAX_CHANNELS)
    """The header. By default the signal's own names, or else 1, 2, ...."""


class TableOut(Stage[TableOutParams]):
    """Writes one row for each row that the source read, with its timestamp, whatever the latency on the way.

    Rows from a topic or a pipe are added to the file as they come, and it can be rotated meanwhile. Otherwise the file
    is replaced when the run ends well.
    """

    Params = TableOutParams

    def takes_interleaved(self) -> bool:
        return True

    def plan(self, inputs: list[Format]) -> None:
        (given,) = inputs
        self._names = self.params.names or list(given.names) or [str(k + 1) for k in range(given.channels)]
        if len(self._names) != given.channels:
            raise ParamError("names", f"there are {len(self._names)} for a signal of {given.channels} channel(s)")
        if (suffix := self.params.path.suffix.lower()) in _OTHER_FORMATS:
            raise ParamError("path", f"tables are written as plain CSV, not as {suffix}", "End the name with .csv.")
        self._stamps, self._late = timestamps_of(given.extras, given.rate), given.latency
        self._given = given

    def prepare(self, context: Context) -> None:
        self._live = bool(self._stamps and self._stamps.live)
        self._writer = open_table(self.params.path, self._live)
        self._follower = follow(self._stamps, self._late)
        self._topics = StreamFollower(self._given.extras, self._follower) if self._given.interleaved else None
        self._timed = False
        self.rows = 0

    def start(self) -> None:
        """A new log appears at once, so that it can be followed. An existing one is left alone until there is a row."""
        if self._live and self._stamps and self._stamps.name and not self._has_file() and not self._writer.is_stream:
            self._begin_table()

    def _has_file(self) -> bool:
        return not self._writer.is_stream and self.params.path.exists()

    def process(self, *blocks: Array) -> None:
        *topics, stamps, values = (self._topics or self._follower).rows(blocks[0])
        if stamps:
            self._begin_table()
            self._writer.write_rows(values, *[stamps] * self._timed, *topics)
            self.rows += len(stamps)

    def _begin_table(self) -> None:
        """The header waits for the first row: only then does a pipe know whether it has timestamps."""
        if self._writer.needs_header:
            time = [self._stamps.name] if self._stamps and self._stamps.name else []
            self._timed = bool(time)
            labels = time + ([self._given.extras[STREAM_NAMES].name] if self._topics else [])
            self._writer.write_header([f"{name}_" if name in self._names else name for name in labels] + self._names)

    def flush(self) -> None:
        if not (self._live and self._has_file()):
            self._begin_table()

    def summary(self) -> dict[str, Any]:
        return {"path": str(self.params.path), "rows": self.rows}

    def get_state(self) -> dict[str, Any]:
        times = to_plain(self._topics or self._follower)
        return {"file": self._writer.mark(), "rows": self.rows, "timed": self._timed, "times": times}

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._writer.resume(state["file"])
        (self._topics or self._follower).restore(from_plain(state["times"]))
        self.rows, self._timed = state["rows"], state["timed"]

    def journal_parts(self) -> list[object]:
        return [self._writer]

    def close(self, keep: bool) -> None:
        self._writer.close(keep)
