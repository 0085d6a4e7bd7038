"""The text of a timestamp to seconds. Only differences are used, so a time with no zone is taken as it stands."""

import math
import re
import statistics
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from itertools import pairwise

import numpy as np

from streamflow.arrays import Array
from streamflow.io.tables.numbers import parse_number
from streamflow.io.tables.units import split_quantity
from streamflow.io.timing.time_grid import leading_true

DAY_S = 86400.0
LONGEST_DATE = 64  # characters, with the weekday, the month and the zone in words
_EPOCH = datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=UTC)
_MONTHS = {name: k + 1 for k, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split())}  # noqa: SIM905
_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,3}):(?P<m>[0-5]\d)(?::(?P<s>[0-6]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt|[a-z]{1,3}[sd]?t)? ?(?:(?P<sign>[+-])(?P<zh>\d\d):?(?P<zm>\d\d)?)?(?![\d:])"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_DIGIT_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{4}|\d\d?)\.?")
_NAMED_DATE = re.compile(r"(?:(\d\d?)[-. /]*([a-z]{3,9})|([a-z]{3,9})[-. /]*(\d\d?))[-., /]+(\d{4}|\d\d)")
UNITS_S = {
    "ns": 1e-9, "us": 1e-6, "\u03bcs": 1e-6, "micros": 1e-6, "ms": 1e-3, "msec": 1e-3, "millis": 1e-3,
    "milliseconds": 1e-3, "s": 1.0, "sec": 1.0, "secs": 1.0, "second": 1.0, "seconds": 1.0, "min": 60.0,
    "minutes": 60.0, "h": 3600.0, "hr": 3600.0, "hours": 3600.0, "d": DAY_S, "days": DAY_S,
}  # fmt: skip
_TIME_WORDS = {
    "time",
    "timestamp",
    "datetime",
    "date",
    "ts",
    "epoch",
    "elapsed",
    "unixtime",
    "zeit",
    "seconds",
    "millis",
}


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day with no date."""
    return bool(_CLOCK.fullmatch(cell.strip().lower()))


def epoch_for(moment: datetime) -> datetime:
    """The start of 1970, with a zone if the moment has one."""
    return _EPOCH_UTC if moment.tzinfo else _EPOCH


def readings(cell: str) -> tuple[float | None, float | None]:
    """Seconds if the day comes before the month, and if it comes after. Most spellings give the same for both."""
    text = cell.strip()
    if not 4 <= len(text) <= LONGEST_DATE:
        return None, None
    if text[4:5] == "-" or text[8:9] == "T":
        try:
            moment = datetime.fromisoformat(text + "-01" if len(text) == 7 else text)
            seconds = (moment - epoch_for(moment)).total_seconds()
            return seconds, seconds
        except (ValueError, OverflowError):
            pass
    text, within = _WEEKDAY.sub("", " ".join(text.lower().split())), 0.0
    if clock := _CLOCK.search(text):
        within = _clock_seconds(clock)
        text = f"{text[: clock.start()].rstrip('t_,- ')} {text[clock.end() :].strip()}".strip()
        if not text:
            return within, within
    first, second = _dates(text)
    return None if first is None else first + within, None if second is None else second + within


def _clock_seconds(clock: re.Match[str]) -> float:
    hours = int(clock["h"]) % 12 + 12 * (clock["half"] == "p") if clock["half"] else int(clock["h"])
    zone = (3600 * int(clock["zh"] or 0) + 60 * int(clock["zm"] or 0)) * (-1 if clock["sign"] == "-" else 1)
    return 3600 * hours + 60 * int(clock["m"]) + float((clock["s"] or "0").replace(",", ".")) - zone


def _dates(text: str) -> tuple[float | None, float | None]:
    if match := _DIGIT_DATE.fullmatch(text):
        a, b, c = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4:
            return _midnight(a, b, c), _midnight(a, b, c)
        if len(match[4]) > 1:
            return _midnight(c, b, a), _midnight(c, a, b)
    elif match := _NAMED_DATE.fullmatch(text):
        day = _midnight(int(match[5]), _MONTHS.get((match[2] or match[3])[:3], 0), int(match[1] or match[4]))
        return day, day
    return None, None


def _midnight(year: int, month: int, day: int) -> float | None:
    try:
        full_year = year if year > 99 else year + (2000 if year < 70 else 1900)
        return (date(full_year, month, day) - date(1970, 1, 1)).days * DAY_S
    except ValueError:
        return None


def name_words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name.casefold())


def names_a_time(name: str) -> bool:
    """Whether a column of numbers with this name is a time. A capital T is more often a temperature."""
    words = name_words(name)
    if words[:1] == ["t"]:
        return name == "t" or (len(words) == 2 and words[1] in UNITS_S)
    return bool(_TIME_WORDS.intersection(words)) and set(words) <= {
        *_TIME_WORDS,
        *UNITS_S,
        "unix",
        "utc",
        "stamp",
        "in",
    }


def is_unix_time(value: float) -> bool:
    """Whether this is a time from 2001 to 2065, in s, ms, us or ns since 1970."""
    return any(scale <= value < 3 * scale for scale in (1e9, 1e12, 1e15, 1e18))


def _date_text(seconds: float, zone: tzinfo | None) -> str:
    try:
        moment = _EPOCH_UTC + timedelta(seconds=seconds)
        return (moment.astimezone(zone) if zone else moment.replace(tzinfo=None)).isoformat(" ")
    except OverflowError:
        return ""


class NumberClock:
    """Times that are numbers. The unit comes from the name, or else from their size."""

    LARGEST = 1e30  # in any unit; a larger number is a logger's mark for no time
    origin_s = 0.0

    def __init__(self, name: str, head: Sequence[str]) -> None:
        self.unit_s, self.packed = 1.0, False
        first = next((value for value in map(self.seconds, head) if value is not None), 0.0)
        words = name_words(name)
        dated = any("date" in word or "stamp" in word for word in words)
        if units := [UNITS_S[word] for word in words if word in UNITS_S]:
            self.unit_s = units[-1]
        elif dated and _unpacked(first) is not None:
            self.packed = True
        elif 20_000 < first < 80_000 and (dated or _are_days(list(map(self.seconds, head)))):
            self.unit_s = DAY_S  # a spreadsheet's serial date
        else:
            self.unit_s = 1e-9 if first > 1e17 else 1e-6 if first > 1e14 else 1e-3 if first > 1e11 else 1.0

    def seconds(self, cell: str) -> float | None:
        value = parse_number(cell, ".")
        if value is None and (parts := split_quantity(cell)) and parts[1] in UNITS_S:
            value = (parse_number(parts[0], ".") or 0.0) * UNITS_S[parts[1]] / self.unit_s
        if value is None or not abs(value) < self.LARGEST:
            return None
        return _unpacked(value) if self.packed else value * self.unit_s

    def text(self, seconds: float) -> str:
        """A time between the rows, as the column would have it."""
        value = seconds / self.unit_s
        return _date_text(seconds, None) if self.packed else f"{value:.0f}" if abs(value) >= 1e15 else f"{value:.15g}"


def _are_days(values: Sequence[float | None]) -> bool:
    """Whether these fall on whole seconds if they are days, but on no round fraction if they are seconds."""
    known = [value for value in values if value is not None]
    slack_s = 0.1  # days are printed to six decimals or more
    whole = all(abs(value * DAY_S - round(value * DAY_S)) < slack_s for value in known)
    return whole and len(known) > 2 and any(abs(value - round(value, 4)) > 1e-7 for value in known)


def _unpacked(value: float) -> float | None:
    """Seconds for 20240131, 202401311200 or 20240131120000."""
    digits = f"{value:.0f}"
    if len(digits) not in (8, 12, 14) or digits[:2] not in ("19", "20"):
        return None
    return readings(f"{digits[:8]}T{digits[8:]:0<6}")[0]


class DateClock:
    """Times that are dates or times of day.

    While 01/02 could be either order, the clock moves by the shorter step forward; the first date that fits only one
    order settles it.
    """

    def __init__(self, head: Sequence[str], day_first: bool | None) -> None:
        self.orders = [0, 1] if day_first is None else [0 if day_first else 1]
        self.wraps = all(is_clock(cell) for cell in head if cell.strip())
        self.before: tuple[float | None, float | None] | None = None
        self.now = 0.0
        self._first: tuple[float | None, float | None] = (None, None)
        self._zone = _zone_of(next((cell for cell in head if cell.strip()), ""))
        known = [pair for pair in map(readings, head) if pair != (None, None)]
        unevenness = {order: _unevenness([pair[order] for pair in known]) for order in self.orders}
        self.orders = [order for order in self.orders if unevenness[order] <= 2 * min(unevenness.values())]

    def seconds(self, cell: str) -> float | None:
        pair = readings(cell)
        if self.before and pair[0] == pair[1] is not None and self.before[0] == self.before[1] and not self.wraps:
            self.now += (pair[0] or 0.0) - (self.before[0] or 0.0)  # most dates can be read only one way
            self.before = pair
            return self.now
        fitting = {order: value for order in self.orders if (value := pair[order]) is not None}
        if not fitting:
            return None
        self.orders = list(fitting)
        if self.before is None:
            self._first = pair
        before, self.before = self.before or pair, pair
        steps = [value - (before[order] or 0.0) for order, value in fitting.items()]
        step = min(steps, key=lambda step: (step < 0, abs(step)))
        self.now += step + DAY_S if self.wraps and -DAY_S < step < -DAY_S / 2 else step
        return self.now

    def seconds_ahead(self, pairs: Array) -> Array:
        """What `seconds` would give for these `readings`, up to the first that bears on the order of day and month."""
        if self.before is None:
            return np.empty(0)
        times = np.concatenate([np.array([self.before], float), pairs])[:, self.orders]
        each_way = times[1:] - times[:-1]
        steps = each_way[: leading_true(each_way[:, 0] == each_way[:, -1]), 0]
        if self.wraps:
            steps = np.where((steps > -DAY_S) & (steps < -DAY_S / 2), steps + DAY_S, steps)
        return np.cumsum(np.concatenate([[self.now], steps]))[1:]

    def move_to(self, pair: Array, seconds: float) -> None:
        """Go on from one of the rows of `seconds_ahead`."""
        first, second = (None if math.isnan(time) else time for time in pair.tolist())
        self.before, self.now = (first, second), seconds

    @property
    def origin_s(self) -> float:
        """The Unix time from which `seconds` counts."""
        return self._first[self.orders[0]] or 0.0

    def text(self, unix_s: float) -> str:
        """A time between the rows, in ISO 8601 and in the zone of the first row."""
        return _date_text(unix_s % DAY_S, None)[11:] if self.wraps else _date_text(unix_s, self._zone)


Clock = NumberClock | DateClock


def _zone_of(cell: str) -> tzinfo | None:
    try:
        return datetime.fromisoformat(cell.strip()).tzinfo
    except ValueError:
        clock = _CLOCK.search(cell.lower())
        return UTC if clock and (clock["sign"] or clock[0].strip().endswith(("z", "utc", "gmt"))) else None


def _unevenness(times: Sequence[float | None]) -> float:
    known = [time for time in times if time is not None]
    if len(known) < len(times):
        return math.inf
    steps = [abs(later - earlier) for earlier, later in pairwise(known) if later != earlier]
    return max(steps) / statistics.median_low(steps) if steps else 1.0
