"""Alarms and notices, and the sentences that tell of them."""

import math
from datetime import datetime, timedelta
from typing import NamedTuple

from streamflow.io.tables.names import shown
from streamflow.kernels.watching.records import Kind, Phase, Statistic

KIND_NAMES = tuple(name.lower() for name in Kind._fields)
COLUMNS = ("row", "time", "series", "column", "kind", "value", "expected", "message")
_UNITS = (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))


class Event(NamedTuple):
    """What the kernel found: a record of `records.EVENT`."""

    frame: int
    phase: int
    kind: int
    statistic: int = 0
    value: float = math.nan
    expected: float = math.nan
    extent: float = math.nan
    since_row: float = 0
    since_s: float = math.nan
    now_s: float = math.nan
    step_s: float = math.nan
    per_step: float = 0
    rows_left: float = math.nan
    since: str = ""
    """When it began, in the source's own words. The kernel does not know that."""

    @property
    def is_alarm(self) -> bool:
        return self.phase in (Phase.RAISED, Phase.PASSING)


class Alarm(NamedTuple):
    """A row of the output. A notice has the kind "over" or "update"."""

    row: int
    time: str
    series: str
    column: str
    kind: str
    value: float
    expected: float
    message: str


def duration_text(seconds: float) -> str:
    """In the largest unit of which there are at least two."""
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds >= 2 * size), _UNITS[-1])
    return (
        f"{seconds / size:.{3 if seconds >= 10 * size else 2}g} {unit}"
        if seconds < 999 * size
        else f"{seconds / size:,.0f} {unit}"
    )


def _number(value: float) -> str:
    return f"{round(value, 3):.15g}" if 1000 <= abs(value) < 1e12 else f"{value:.6g}"


def _about(expected: float, value: float) -> str:
    """With no more digits than it takes to compare the two."""
    gap = min(abs(expected - value) or math.inf, abs(expected) or math.inf)
    if not math.isfinite(gap):
        return _number(expected)
    return f"{round(expected, 1 - math.floor(math.log10(max(gap, abs(expected - value) / 100)))) + 0.0:.10g}"


def since_text(event: Event, stamp: str) -> str:
    """When the event began: on the source's own clock if that can be read, or else as a row."""
    elapsed_s = event.now_s - event.since_s
    if event.since or (stamp and elapsed_s == 0):
        return shown(event.since or stamp)
    if not elapsed_s >= 0:
        return f"row {event.since_row:.0f}" if event.since_row else "the start"
    try:
        if stamp[4:5] == "-":
            began = datetime.fromisoformat(stamp) - timedelta(seconds=elapsed_s)
            return began.isoformat("T" if "T" in stamp else " ", "seconds").replace(
                "+00:00", "Z" * ("Z" in stamp) or "+00:00"
            )
    except (ValueError, OverflowError):
        pass
    return f"row {event.since_row:.0f} ({duration_text(elapsed_s)} ago)"


def _span_text(rows: float, step_s: float) -> str:
    return duration_text(rows * step_s) if step_s > 0 else f"{rows:.0f} row(s)"


def _shift(event: Event, since: str, value: str, about: str) -> str:
    verb = "fallen" if event.statistic % 2 else "risen"
    by_day = Statistic.RESIDUAL <= event.statistic // 2 <= Statistic.SLOW_RESIDUAL
    return f"has {verb} since {since} and is now {value}; it is usually about {about}" + " at this time of day" * by_day


def _cycle(event: Event, since: str, value: str, about: str, step_s: float) -> str:
    side = "below" if event.statistic % 2 else "above"
    if event.statistic // 2 == Statistic.DWELL:
        longest = _span_text(event.extent, step_s)
        return f"has stopped cycling: it has stayed {side} {about} since {since}, and used to for {longest} at most"
    what = "lower" if event.statistic % 2 else "higher"
    return f"has been {what} than its timetable since {since}: it is {value}, and usually about {about} at this time"


def _limit(event: Event, since: str, value: str, step_s: float) -> str:
    side, limit = "below" if event.statistic % 2 else "above", _number(event.extent)
    if event.kind == Kind.LIMIT:
        return f"went {side} the limit of {limit} at {since}: it is {value}"
    soon = _span_text(event.rows_left, step_s)
    return f"is {value} at {since}, and is forecast to go {side} the limit of {limit} within about {soon}"


def _what_happened(event: Event, since: str, step_s: float) -> str:
    value = _number(event.value)
    about = _about(event.expected, event.value) if math.isfinite(event.expected) else ""
    match event.kind:
        case Kind.SPIKE:
            verb = "dropped" if event.statistic % 2 else "jumped"
            return f"{verb} to {value} at {since}, where about {about} was expected"
        case Kind.SHIFT:
            return _shift(event, since, value, about)
        case Kind.CYCLE:
            return _cycle(event, since, value, about, step_s)
        case Kind.NOISE if event.extent < 1:
            return f"has been quieter since {since}: it varies {1 / event.extent:.1f} times less than usual"
        case Kind.NOISE:
            return f"has been noisier since {since}: it varies {event.extent:.1f} times as much as usual"
        case Kind.STUCK:
            what = "has stopped counting at" if event.per_step else "has been stuck at"
            return f"{what} {value} since {since}; it used to change within {_span_text(max(1, event.extent), step_s)}"
        case Kind.SILENT:
            usual = f"; it used to give one every {duration_text(event.extent)}" if event.extent > 0 else ""
            waited_s = event.now_s - event.since_s
            waited = f" for {duration_text(waited_s)}," if waited_s > 0 and not since.endswith("ago)") else ""
            return f"has given no reading{waited} since {since}{usual}"
        case Kind.PLANT:
            return f"has not followed its inputs as it used to since {since}: it is {value}, where they imply {about}"
    return _limit(event, since, value, step_s)


def _how_it_ended(event: Event, since: str) -> str:
    elapsed_s = event.now_s - event.since_s
    after = f" after {duration_text(elapsed_s)}" if elapsed_s > 0 else ""
    value = _number(event.value)
    if event.phase == Phase.ACCEPTED:
        return f"has been different since {since}, and is now {value}; that is taken as normal from here on"
    match event.kind:
        case Kind.SILENT:
            return f"gives readings again{after}"
        case Kind.STUCK:
            return f"changes again{after}, to {value}"
        case Kind.LIMIT:
            return f"is back within the limit of {_number(event.extent)}{after}, at {value}"
        case Kind.FORECAST:
            return f"is no longer forecast to pass the limit of {_number(event.extent)}"
    return f"is back to normal{after}, at {value}"


def describe(event: Event, row: int, stamp: str, series: str, column: str) -> Alarm:
    step_s = event.step_s
    where = shown(column) + f" of {shown(series)}" * bool(series and series != column)
    if event.per_step and event.kind != Kind.STUCK:
        where = f"The rise of {where} " + (f"in {duration_text(step_s)}" if step_s > 0 else "in a row")
    since, kind = since_text(event, stamp), KIND_NAMES[event.kind]
    if event.phase in (Phase.OVER, Phase.ACCEPTED):
        kind, message = "over", f"{where} {_how_it_ended(event, since)}."
    elif event.phase == Phase.LASTING:
        kind, message = "update", f"{where} {_what_happened(event, since, step_s)}. This is the same event."
    else:
        message = f"{where} {_what_happened(event, since, step_s)}."
    value, expected = float(f"{event.value:.15g}"), float(f"{event.expected:.9g}")
    return Alarm(row, stamp, series, column, kind, value, expected, message)
