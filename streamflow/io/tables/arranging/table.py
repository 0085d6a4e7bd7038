"""A table as a signal. A plain one is read as it stands; any other is loaded whole, and arranged."""

import heapq
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from streamflow.errors import InputError, suggest
from streamflow.io.tables.arranging.loading import Loaded, day_comes_first
from streamflow.io.tables.arranging.options import ArrangeOptions, Frame, Frames
from streamflow.io.tables.arranging.series import declared_series
from streamflow.io.tables.arranging.spacing import Section, duration_text
from streamflow.io.tables.arranging.streams import Stream, differs, new_grid
from streamflow.io.tables.columns import Columns
from streamflow.io.tables.names import listed, matching_columns, shown
from streamflow.io.tables.options import TableOptions
from streamflow.io.tables.reader import TableReader
from streamflow.io.tables.times import Clock


class Table:
    """Frames, and what is known of them beforehand."""

    def __init__(self, path: Path, reading: TableOptions, options: ArrangeOptions) -> None:
        self.path, self.reading, self.options = path, reading, options
        self.names = list(reading.columns)
        self.time_name: str | None = None
        self.rate: float | None = None
        """Frames a second at the start, if the table shows one such figure."""
        self.series: list[str] = []
        """The series that its frames belong to. If there are several, they are interleaved."""
        self.notes: list[str] = []
        """What is done to the rows that a user might not expect, as sentences."""
        self.grid = new_grid(None, options)
        self.rows, self.ended = 0, False

    def can_go_on_plainly(self) -> bool:
        """Whether its rows, taken as they stand, are one series and oldest first."""
        return True

    def start(self) -> None:
        """Go to the first frame."""
        raise NotImplementedError

    def next(self, wait_s: float = 0.0) -> Frame | None:
        """The next frame, or None: the end if `ended`, or else a pipe had nothing more within the wait."""
        raise NotImplementedError

    def next_run(self, most: int) -> Frames | None:
        """Up to `most` frames with no gap before or among them, if they can be had at once. If not, use `next`."""
        return None

    def skip_to(self, rows: int) -> Frame | None:
        """Read on until `self.rows` is this. Returns the last frame."""
        last = None
        while self.rows < rows:
            run = self.next_run(rows - self.rows)
            if not (frame := run.last() if run else self.next()):
                break
            last = frame
        return last

    def counts(self) -> dict[str, int]:
        """How often each irregularity has been met."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError


class PlainTable(Table):
    """One frame for each row, in the order of the file or the pipe."""

    def __init__(self, path: Path, reading: TableOptions, options: ArrangeOptions) -> None:
        super().__init__(path, reading, options)
        self.sections = [Section(0, None, True)]
        self.surveyed = 0
        """How many times the sections were judged from. After those, the grid tells when the step changes."""
        self.reader: TableReader | None = None
        self._stop_at: int | None = None

    def start(self) -> None:
        self.close()
        self.reader = TableReader(self.path, self.reading)
        self.grid = new_grid(self.sections[0].step_s, self.options)
        self._new_steps = {section.start: section.step_s for section in self.sections[1:]}
        self.rows = self._timed_rows = 0
        self._step_s = self.sections[0].step_s
        self._pipe_series: list[str] | None = None

    def skip_to(self, rows: int) -> Frame | None:
        self._stop_at = rows  # rows that are dropped must not carry the reader past it
        try:
            return super().skip_to(rows)
        finally:
            self._stop_at = None

    def next(self, wait_s: float = 0.0) -> Frame | None:
        reader = self.reader
        while reader and self.rows != self._stop_at and (row := reader.next(wait_s)):
            self.rows += 1
            if reader.live and reader.columns:
                self.time_name = reader.columns.time_name
                self._refuse_a_second_series(reader, reader.columns)
            seconds = math.nan
            if row.seconds is not None and reader.clock:
                if step_s := self._new_steps.get(self._timed_rows):
                    self._step_s = step_s
                    self.grid.change_step(step_s)
                seconds, self._timed_rows = row.seconds + reader.clock.origin_s, self._timed_rows + 1
            try:
                missing = self.grid.place(row.seconds)
            except InputError as error:
                raise InputError(f"{reader.name}, line {row.number}: {error}") from None
            if missing is not None:
                return Frame(seconds, self.rows, row.stamp, row.values, missing, self._latest_step_s())
        self.ended = reader is None or reader.ended
        return None

    def next_run(self, most: int) -> Frames | None:
        reader = self.reader
        if not reader or not (run := reader.peek(most)):
            return None
        if run.seconds is not None and reader.clock:
            count = self.grid.place_on_step(run.seconds[: self._rows_at_this_step()])
            seconds = (run.seconds[:count] + reader.clock.origin_s).tolist()
            self._timed_rows += count
        else:
            count, seconds = run.size, [math.nan] * run.size
        if not count:
            return None
        run = run.first(count)
        reader.take(run)
        rows = range(self.rows + 1, self.rows + 1 + count)
        self.rows += count
        return Frames(seconds, rows, run.stamps, run.values, [self._latest_step_s()] * count, [""] * count)

    def _rows_at_this_step(self) -> int | None:
        """Until the next section, or the end of the survey. None after that."""
        if self._timed_rows >= self.surveyed:
            return None
        ends = [start for start in self._new_steps if start >= self._timed_rows]
        return min([*ends, self.surveyed]) - self._timed_rows

    def _latest_step_s(self) -> float:
        return (self._step_s if self._timed_rows <= self.surveyed else self.grid.steady_step_s) or math.nan

    def _refuse_a_second_series(self, reader: TableReader, columns: Columns) -> None:
        if self._pipe_series is None:
            self._series_indices = [] if self.options.series is False else declared_series(columns)
        series = [reader.cells[k] for k in self._series_indices]
        if self._pipe_series not in (None, series):
            both = listed([".".join(self._pipe_series or ()), ".".join(series)])
            advice = "Save it to a file, from which they are told apart, or give --series none to merge them"
            raise InputError(f"{reader.name} holds several series, such as {both}. {advice}")
        self._pipe_series = series

    def counts(self) -> dict[str, int]:
        timing = {**self.grid.counts, "step_changes": self.grid.step_changes} if self.time_name else {}
        return {**(self.reader.counts if self.reader else {}), **timing}

    def close(self) -> None:
        if self.reader:
            self.reader.close()


class ArrangedTable(Table):
    """A file whose rows are sorted, split into series, joined or put on a grid."""

    def __init__(self, path: Path, reading: TableOptions, options: ArrangeOptions, labels: list[int]) -> None:
        super().__init__(path, reading, options)
        with TableReader(path, reading, any_names=True) as reader:
            day_first = day_comes_first(reader.file_columns(), reader.clock) if reading.day_first is None else None
        settled = reading if day_first is None else replace(reading, day_first=day_first)
        with TableReader(path, settled, any_names=True) as reader:
            columns, self._clock = reader.file_columns(), reader.clock
            self.loaded = Loaded(columns, self._clock, labels, options.disorder == "sort")
            self._reader_counts = reader.counts
        self.series_columns = [columns.name(k) for k in labels]
        self.time_name, self._named = columns.time_name, columns.problem is not None and bool(reading.columns)
        self.names = [track.name for track in next(iter(self.loaded.streams.values()))]
        self.series = [name for name in self.loaded.streams if labels and not self._named]
        self._refuse_unknown_columns()
        self.streams = {
            name: Stream(self.loaded.store, tracks, options if self._clock else ArrangeOptions(), self._named)
            for name, tracks in self.loaded.streams.items()
        }
        steps = [stream.sections[0].step_s for stream in self.streams.values()]
        if self._clock and steps[0] and not any(differs(steps[0], step_s) for step_s in steps):
            self.rate = 1 / steps[0]
        elif not self._clock and columns.records.step_s:
            self.rate = 1 / columns.records.step_s
        self.notes = self._notes(columns.records.name)

    def can_go_on_plainly(self) -> bool:
        return len(self.loaded.sizes) == 1 and not self._named and self.loaded.store.extents[0].order != "newest first"

    def _refuse_unknown_columns(self) -> None:
        for name in (*self.options.hold, *self.options.interpolate):
            if not matching_columns(name, self.names):
                raise InputError(
                    f"'{name}' cannot be held or interpolated: it is not read. {suggest(name, self.names)}"
                )

    def _notes(self, name: str) -> list[str]:
        loaded, notes = self.loaded, []
        orders = {extent.order for extent in loaded.store.extents} - {"oldest first"}
        if orders:
            found = "newest first" if orders == {"newest first"} else "out of order"
            notes.append(f"the rows of {name} are {found}, and are read oldest first")
        if len(self.series) > 1:
            notes.append(f"{name} holds the series {listed(self.series)}, and each is taken by itself")
        if loaded.without_numbers:
            notes.append(f"the series {listed(loaded.without_numbers)} of {name} hold no numbers, and are left out")
        resampled = [(series, text) for series, stream in self.streams.items() if (text := stream.resampling)]
        for series, text in resampled[:3]:
            notes.append(f"the readings of {f'{shown(series)} in ' * (len(self.series) > 1)}{name} are {text}")
        if resampled[3:]:
            notes.append(f"so are those of {len(resampled) - 3} more series, each on a grid of its own")
        if len(self.streams) == 1:
            notes += step_notes(name, next(iter(self.streams.values())).sections)
        return notes

    def start(self) -> None:
        for stream in self.streams.values():
            stream.grid, stream.counts = new_grid(stream.sections[0].step_s, stream.options), Counter()
        self.grid = next(iter(self.streams.values())).grid
        streams = [self._labelled(name, stream) for name, stream in self.streams.items()]
        self._frames = heapq.merge(*streams, key=lambda frame: frame.seconds)
        self.rows, self.ended = 0, False

    def _labelled(self, name: str, stream: Stream) -> Iterator[Frame]:
        clock: Clock | None = self._clock
        for seconds, row, stamp, values, missing, step_s, _ in stream.frames():
            if clock:
                yield Frame(seconds, row, stamp or clock.text(seconds), values, missing, step_s, name)
            else:
                yield Frame(seconds, row, "", values, missing, math.nan, name)

    def next(self, wait_s: float = 0.0) -> Frame | None:
        try:
            frame = next(self._frames, None)
        except InputError as error:
            raise InputError(f"{self.path}, {error}") from None
        self.ended = frame is None
        self.rows += frame is not None
        return frame._replace(seconds=math.nan) if frame and not self._clock else frame

    def counts(self) -> dict[str, int]:
        counts = Counter({"rows_in_file": self.loaded.sizes.total(), **self._reader_counts})
        for stream in self.streams.values() if self._clock else ():
            counts.update({**stream.grid.counts, "step_changes": stream.grid.step_changes})
            counts.update(stream.counts)
        return dict(counts)

    def close(self) -> None:
        self.loaded.store.close()


def step_notes(name: str, sections: list[Section]) -> list[str]:
    if len(sections) == 1:
        return []
    steps = [duration_text(section.step_s or 0.0) for section in sections[:2]]
    again = f", and {len(sections) - 2} more time(s)" if len(sections) > 2 else ""
    return [f"the step of {name} changes from {steps[0]} to {steps[1]} at reading {sections[1].start + 1}{again}"]
