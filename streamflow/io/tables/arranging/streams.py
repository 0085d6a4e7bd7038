"""One signal out of stored series: its step, what is held and what interpolated, and its frames."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.tables.arranging.loading import Track
from streamflow.io.tables.arranging.options import ArrangeOptions, Frame, Reading
from streamflow.io.tables.arranging.resampling import (
    LONGEST_STILL_FRAMES,
    Behaviour,
    Sampler,
    behaviour_of,
    frames_on_grid,
    is_coarse,
    never_repeats,
)
from streamflow.io.tables.arranging.spacing import (
    Section,
    common_step,
    duration_text,
    find_sections,
    has_many_gaps,
    speeds_up,
)
from streamflow.io.tables.arranging.store import Store
from streamflow.io.tables.arranging.survey import SURVEY_ROWS
from streamflow.io.tables.names import listed, matching_columns
from streamflow.io.timing.time_grid import TimeGrid, is_steady

SAME_STEP = 0.05  # relative; a rate that is nearer than this to the rows' own is theirs
_MOST_FRAMES, _MOST_FRAMES_A_READING = 10_000_000, 100
_SAMPLE_CELLS = 400_000


def new_grid(step_s: float | None, options: ArrangeOptions) -> TimeGrid:
    """For a model the step stays, so that rows which come more slowly are filled out to their true distance."""
    disorder = "keep" if options.disorder == "sort" else options.disorder
    return TimeGrid(step_s, options.gaps, disorder, options.max_fill_rows, follow=not options.one_step)


def is_on_change(times: Sequence[float], rows: Array, sections: Sequence[Section]) -> bool:
    """Whether readings that look even but for their gaps are in truth written only when they change."""
    if len(sections) > 1 or not sections[0].step_s or not has_many_gaps(times, sections[0].step_s):
        return False
    rows = rows.clip(-1e150, 1e150)
    return never_repeats(rows) and all(is_coarse(column[~np.isnan(column)]) for column in rows.T)


def differs(step_s: float | None, other_s: float | None) -> bool:
    return bool(step_s and other_s and abs(step_s / other_s - 1) > SAME_STEP)


class _Sample:
    """The first readings of a stored series."""

    def __init__(self, store: Store, series: int, width: int) -> None:
        readings = list(store.readings(series, 0, min(SURVEY_ROWS, _SAMPLE_CELLS // width)))
        times = [reading.seconds for reading in readings]
        self.times, self.rows = np.array(times), np.array([reading.values for reading in readings])
        self.sections = find_sections(times)
        if self.sections[0].even and is_on_change(times, self.rows, self.sections):
            self.sections = [self.sections[0]._replace(even=False)]
        self.uneven = not all(section.even for section in self.sections)
        intervals = np.diff(times)[np.diff(times) > 0]
        self.steady = len(self.sections) == 1 and not self.uneven and (len(intervals) > 15 or _all_alike(intervals))
        """Whether its rows can serve as the points of a grid."""
        one_step = self.steady or (self.uneven and len(self.sections) == 1) or not len(intervals)
        self.step_s = self.sections[0].step_s if one_step else common_step(times, self.sections)

    def on_change(self, column: int) -> bool:
        known = self.rows[np.abs(self.rows[:, column]) < 1e150]
        switch = len(np.unique(known[:, column])) <= 2 or (never_repeats(known) and is_coarse(known[:, column]))
        return not self.steady or (switch and never_repeats(known))


def _all_alike(intervals: Array) -> bool:
    return len(intervals) > 1 and is_steady(np.quantile(intervals, [0.25, 0.75]).tolist())


class Stream:
    """`tracks` are columns of one series, or of several that are joined by time. `named` if they were asked for so."""

    def __init__(self, store: Store, tracks: Sequence[Track], options: ArrangeOptions, named: bool) -> None:
        self._store, self._tracks, self.options, self._named = store, tracks, options, named
        self._series = list(dict.fromkeys(track.series for track in tracks))
        samples = {series: _Sample(store, series, len(tracks)) for series in self._series}
        self._behaviours = [
            behaviour_of(sample.times, sample.rows[:, track.column], self._holds(track), sample.on_change(track.column))
            for track in tracks
            for sample in [samples[track.series]]
        ]
        self._lead = self._leading_series(samples)
        self._same_times = all(np.array_equal(sample.times, samples[self._lead].times) for sample in samples.values())
        self._surveyed = len(samples[self._lead].times)
        self.sections, self._anchored = self._plan(samples[self._lead])
        self._behaviours = list(map(self._in_context, tracks, self._behaviours))
        self._refuse_a_vast_grid(samples[self._lead])
        self.grid = new_grid(self.sections[0].step_s, options)
        self.counts: Counter[str] = Counter()

    def _holds(self, track: Track) -> bool | None:
        for holds, names in ((True, self.options.hold), (False, self.options.interpolate)):
            if any(matching_columns(name, [track.name]) for name in names):
                return holds
        return None

    def _in_context(self, track: Track, behaviour: Behaviour) -> Behaviour:
        if track.series != self._lead:  # a load reports all the time while it runs, and not at all while it is off
            return replace(behaviour, on_change=behaviour.on_change or behaviour.holds)
        stated = self.options.step_s or self._holds(track) is not None
        return replace(behaviour, sparse=self.options.resample == "sparse" and not stated)

    def _leading_series(self, samples: dict[int, _Sample]) -> int:
        """The last, which is an output, sets the step. One that only reports a change now and then cannot."""
        last, behaviour = self._tracks[-1].series, self._behaviours[-1]
        if samples[last].step_s and not (behaviour.holds and behaviour.on_change):
            return last
        return min(reversed(self._series), key=lambda series: samples[series].step_s or math.inf)

    def _plan(self, lead: _Sample) -> tuple[list[Section], bool]:
        """The sections, of which the uneven ones go on a grid; and whether that passes through the lead's rows."""
        options, joined = self.options, len(self._series) > 1
        if options.resample == "never" or (options.gaps == "error" and not joined and not options.step_s):
            return ([Section(0, lead.step_s, True)] if lead.uneven else lead.sections), False
        step_s = options.step_s or (1 / options.rate if options.rate else lead.step_s)
        as_it_is = lead.steady and not differs(step_s, lead.step_s)
        if as_it_is and (joined or options.one_step) and self._store.extents[self._lead].count > len(lead.times):
            as_it_is = not speeds_up((reading.seconds for reading in self._store.readings(self._lead)), step_s or 1.0)
            if not as_it_is:
                return [Section(0, step_s, False)], False
        converted = bool(options.step_s or (options.rate and self._named)) and not as_it_is
        if joined or converted or (options.one_step and (lead.uneven or len(lead.sections) > 1)):
            return [Section(0, step_s or 1.0, False)], as_it_is
        return lead.sections, False

    def _refuse_a_vast_grid(self, lead: _Sample) -> None:
        step_s, count = self.sections[-1].step_s, len(lead.times)
        if self.sections[-1].even or not step_s:
            return
        frames = np.minimum(np.abs(np.diff(lead.times[self.sections[-1].start :])) / step_s, LONGEST_STILL_FRAMES).sum()
        too_fine = count > 1 and np.median(np.diff(lead.times)) > LONGEST_STILL_FRAMES * step_s
        if too_fine or frames > max(_MOST_FRAMES, _MOST_FRAMES_A_READING * count):
            raise InputError(f"a step of {duration_text(step_s)} is far too short for these rows: give a longer --step")

    @property
    def resampling(self) -> str | None:
        """What is done to the values, as the end of a sentence."""
        if all(section.even for section in self.sections) or (self._anchored and self._same_times):
            return None
        ways: dict[str, list[str]] = {
            "holding {}": [],
            "interpolating {}": [],
            "leaving {} missing between readings": [],
        }
        for track, behaviour in zip(self._tracks, self._behaviours, strict=True):
            if not (self._anchored and track.series == self._lead):
                list(ways.values())[0 if behaviour.holds else 2 if behaviour.sparse else 1].append(track.name)
        place = f"a grid of {duration_text(self.sections[-1].step_s or 1.0)}"
        if self._anchored:
            place = f"the times of '{next(track.name for track in self._tracks if track.series == self._lead)}'"
        return f"put on {place}, " + " and ".join(way.format(listed(names)) for way, names in ways.items() if names)

    def frames(self) -> Iterator[Frame]:
        stops = [section.start for section in self.sections[1:]]
        for section, stop in zip(self.sections, [*stops, None], strict=True):
            if section.start and section.step_s:
                self.grid.change_step(section.step_s)
            yield from self._rows(section, stop) if section.even else self._on_grid(section)

    def _rows(self, section: Section, stop: int | None) -> Iterator[Frame]:
        alone = len(self._series) == 1
        readings = self._store.readings(self._lead, section.start, stop) if alone else self._joined_rows()
        for index, reading in enumerate(readings, section.start):
            try:
                missing = self.grid.place(reading.seconds)
            except InputError as error:
                raise InputError(f"row {reading.row}: {error}") from None
            if missing is not None:
                values = [reading.values[track.column] for track in self._tracks] if alone else reading.values
                step_s = section.step_s if index < self._surveyed else self.grid.steady_step_s
                yield Frame(*reading[:3], values, missing, step_s or math.nan)

    def _joined_rows(self) -> Iterator[Reading]:
        """A row for each time at which any series has a reading. The others are missing in it."""

        def numbered(series: int) -> Iterator[tuple[float, int, Reading]]:
            return ((reading.seconds, series, reading) for reading in self._rising(self._store.readings(series)))

        for _, group in groupby(heapq.merge(*map(numbered, self._series)), key=lambda entry: entry[0]):
            latest = {series: reading for _, series, reading in group}
            values = [latest[t.series].values[t.column] if t.series in latest else math.nan for t in self._tracks]
            yield max(latest.values())._replace(values=values)

    def _rising(self, readings: Iterable[Reading], counted: bool = True) -> Iterator[Reading]:
        """Without the readings whose time has passed already, as in the hour after clocks go back."""
        reached_s = -math.inf
        for reading in readings:
            if reading.seconds >= reached_s:
                reached_s = reading.seconds
                yield reading
            elif counted:
                self.counts["dropped"] += 1

    def _column(self, track: Track, start: int) -> Iterator[tuple[float, int, float]]:
        """Beside other values, an empty cell is no reading. By itself it says that the value is not known."""
        first_of_its_series = track == next(other for other in self._tracks if other.series == track.series)
        for reading in self._rising(self._store.readings(track.series, start), first_of_its_series):
            if not math.isnan(value := reading.values[track.column]) or len(reading.values) == 1:
                yield reading.seconds, reading.row, value

    def _on_grid(self, section: Section) -> Iterator[Frame]:
        extents = [self._store.extents[series] for series in self._series]
        first_s = next(self._store.readings(self._lead, section.start)).seconds
        span_s = first_s if section.start else min(e.first_s for e in extents), max(e.last_s for e in extents)
        columns = [self._column(track, section.start) for track in self._tracks]
        samplers = [Sampler(column, behaviour) for column, behaviour in zip(columns, self._behaviours, strict=True)]
        anchors = self._store.readings(self._lead) if self._anchored else iter(())
        max_fill = self.options.max_fill_rows if self.options.gaps == "fill" else 0
        sparse = not self._anchored and any(behaviour.sparse for behaviour in self._behaviours)
        for frame in frames_on_grid(samplers, anchors, span_s, section.step_s or 1.0, max_fill):
            if frame.missing_before and not sparse:
                self.counts.update(gaps=1, filled=frame.missing_before)
            yield frame
