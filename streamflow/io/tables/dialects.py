"""Exports that are not plain tables, rewritten line by line so that they are; and the sampling step that one states."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from streamflow.io.tables.layout import Kind, kind_of, split
from streamflow.io.tables.lines import Line
from streamflow.io.tables.numbers import parse_number
from streamflow.io.tables.times import UNITS_S

_NUMBER = r"(\d+(?:\.\d*)?(?:e[+-]?\d{1,3})?)"
_STATED = re.compile(
    r"(?<![a-z])(?:(?P<rate>(?:sampl(?:e|ing)|scan)[ _]?(?:rate|freq(?:uency)?))"
    r"|(?:sampl(?:e|ing)|time|log(?:ging)?)[ _]?(?:interval|period|step)|delta[ _]?[xt]|dt|[tx][ _]?inc|increment)"
    rf" ?(?:[(\[](?P<named>[^\d)\]]{{1,8}})[)\]])?[\"\s:=,;]+(?:ch\d: ?)?\+?(?P<value>{_NUMBER})"
    r" ?(?P<unit>(?!ch\d)[a-z\u00b5\u03bc/]{1,8})?(?=$|[\s\",;])",
    re.IGNORECASE,
)
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)")
_RATE_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_SETTING = re.compile(
    r'"?(record length|memory (length|depth)|sampl(e|ing) (interval|rate|period)|time interval'
    r"|(vertical|horizontal) (scale|units?|offset)|probe attenuation|segment(size)?,)",
    re.IGNORECASE,
)
_SIDE_COLUMNS = 3  # a setting's name, its value and its unit
_SETTING_LINES = 60


def stated_step(texts: Iterable[str]) -> float | None:
    """Seconds between rows, from a line such as `Sample Interval,2e-3` or `# Sample rate: 500 Hz`."""
    for text in texts:
        pointed = re.sub(r"(?<=\d),(?=\d)", ".", text[:500]) if re.search("[;\t]", text) else text[:500]
        for match in _STATED.finditer(pointed):
            value, unit = float(match["value"]), match["unit"] or match["named"]
            if not match["rate"]:
                step = value * UNITS_S.get((unit or "s").casefold(), 0.0)
            elif prefix := _RATE_UNIT.fullmatch(unit or "Hz"):
                step = value and 1 / (value * _RATE_PREFIXES[prefix[1]])
            else:
                continue
            if 1e-13 < step < 1e9:
                return step
    return None


def _joined(cells: Sequence[str], separator: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerow(cells)
    return text.getvalue()[:-1]


class Dialect:
    """A plain table. Subclasses rewrite the lines of other forms."""

    name: str | None = None
    separator: str | None = None
    step_s: float | None = None

    def head(self, lines: Sequence[Line]) -> list[Line]:
        """The first lines, rewritten. Call this once, and `rewritten` for each line after them."""
        return [Line(line.number, text) for line in lines if (text := self.rewritten(line.text))]

    def rewritten(self, text: str) -> str | None:
        return text


class LabView(Dialect):
    """A file header, then segments, each of which may have a header of its own and repeat the names."""

    name = "LabVIEW measurement file"

    def __init__(self, lines: Sequence[Line]) -> None:
        commas = any(line.text.startswith("Separator,") for line in lines[:_SETTING_LINES])
        self.separator = "," if commas else "\t"
        self.step_s = stated_step(line.text for line in lines if line.text.startswith("Delta_X"))
        self._block_end: str | None = "***End_of_Header***"
        self._further_times: list[int] | None = None

    def rewritten(self, text: str) -> str | None:
        cells = text.split(self.separator)
        if self._block_end:
            self._block_end = None if cells[0] == self._block_end else self._block_end
            return None
        if cells[0] == "***Start_Special***":
            self._block_end = "***End_Special***"
        if cells[0] == "X_Value" and self._further_times is None:
            self._further_times = [k for k, cell in enumerate(cells) if k and cell == "X_Value"]
        elif cells[0][:1] == "*" or (cells[0][:1].isalpha() and cells[0] != "NaN"):
            return None
        return (self.separator or "").join(c for k, c in enumerate(cells) if k not in (self._further_times or ()))


class StepInNames(Dialect):
    """Rigol's: the columns `Start` and `Increment` have one value each, or the names end in `t0 =` and `tInc =`."""

    name = "oscilloscope export"

    def __init__(self, lines: Sequence[Line], separator: str, width: int) -> None:
        self.separator, self._width = separator, width
        self._has_units_row = "=" not in lines[0].text
        below = split(lines[1].text, separator)[width + 1 : width + 2] if len(lines) > 1 else []
        self.step_s = stated_step([f"tInc;{cell}" for cell in below] if self._has_units_row else [lines[0].text])

    def head(self, lines: Sequence[Line]) -> list[Line]:
        count, separator = 1 + self._has_units_row, self.separator or ","
        names = [Line(line.number, separator.join(line.text.split(separator)[: self._width])) for line in lines[:count]]
        return [*names, *lines[count:]]


class SettingsBeside(Dialect):
    """Tektronix's and others': columns of settings stand beside the time and the values, perhaps for each channel.

    `starts` are the columns that name the settings.
    """

    name = "oscilloscope export"

    def __init__(self, rows: Sequence[list[str]], separator: str, starts: list[int]) -> None:
        self.separator, first = separator, rows[0]
        dropped = {k for start in starts for k in range(start, start + _SIDE_COLUMNS)}
        dropped |= {start + _SIDE_COLUMNS for start in starts[1:]}  # each further channel repeats the time
        self._kept = [k for k, cell in enumerate(first) if k not in dropped and cell.strip()]
        self.step_s = stated_step(";".join(row[k : k + 2]) for row in rows for k in starts)
        self._names: list[str] = []
        if self._kept and kind_of(first[self._kept[0]]) is not Kind.TEXT:
            timed = len(self._kept) > 1 and _rises([row[self._kept[0]] for row in rows if row[self._kept[0] :]])
            sources = [row[k + 1] for row in rows for k in starts if row[k : k + 1] == ["Source"] and row[k + 1 :]]
            numbered = [f"CH{k + 1}" for k in range(len(self._kept) - timed)]
            self._names = ["time"] * timed + (sources if len(sources) == len(numbered) else numbered)

    def head(self, lines: Sequence[Line]) -> list[Line]:
        return [Line(0, _joined(self._names, self.separator or ","))] * bool(self._names) + super().head(lines)

    def rewritten(self, text: str) -> str | None:
        cells = split(text, separator := self.separator or ",")
        return separator.join(cells[k] for k in self._kept if k < len(cells))


def _rises(cells: Sequence[str]) -> bool:
    values = [parse_number(cell, ".") or 0.0 for cell in cells]
    return values == sorted(values) and (len(values) < 2 or values[0] < values[-1])


def _setting_columns(rows: Sequence[list[str]]) -> list[int]:
    """The columns that name settings in rows that hold readings too."""
    starts = sorted({k for row in rows for k, cell in enumerate(row[:_SETTING_LINES]) if _SETTING.match(cell.strip())})
    if not starts:
        return []
    outside = [k for k in range(len(rows[0])) if not any(0 <= k - start < _SIDE_COLUMNS for start in starts)]
    beside = [row for row in rows if any(k < len(row) and kind_of(row[k]) is Kind.NUMBER for k in outside)]
    labels_only = all(kind_of(row[k]) is not Kind.NUMBER for row in rows for k in starts if k < len(row))
    shared = any(_SETTING.match(row[starts[0]].strip()) for row in beside if row[starts[0] :])
    return starts if shared and labels_only and len(beside) >= len(rows) - 2 else []


class SettingsAbove(Dialect):
    """Lines of settings, some of which look like rows or names, then the names and the rows."""

    name = "oscilloscope export"

    def __init__(self, lines: Sequence[Line]) -> None:
        rows = (k for k, line in enumerate(lines) if kind_of(re.split("[,;\t]", line.text)[0]) is Kind.NUMBER)
        first_row = next(rows, len(lines) + 2)
        channels_named = first_row > 1 and lines[first_row - 2 :] and lines[first_row - 2].text.startswith("Source")
        self._start = first_row - 2 if channels_named else first_row - 1
        self._start += 0 <= self._start < len(lines) and bool(_SETTING.match(lines[self._start].text))
        self.step_s = stated_step(line.text for line in lines[:first_row])

    def head(self, lines: Sequence[Line]) -> list[Line]:
        return list(lines[max(self._start, 0) :])


class Influx(Dialect):
    """One table after another, each under its own header. Later ones are put into the columns of the first."""

    name = "InfluxDB export"
    separator = ","

    def __init__(self) -> None:
        self._first: list[str] = []
        self._current: list[str] = []

    def rewritten(self, text: str) -> str | None:
        if text.startswith((",result,table,", "result,table,")):
            self._current = split(text, ",")
            if self._first:
                return None
            self._first = self._current
        if self._current == self._first:
            return text
        cells = dict(zip(self._current, split(text, ","), strict=False))
        if further_tags := [cell for name, cell in cells.items() if name not in self._first and name[:1] != "_"]:
            cells["_measurement"] = ".".join([cells.get("_measurement", ""), *further_tags])
        return _joined([cells.get(name, "") for name in self._first])


def detect_dialect(lines: Sequence[Line]) -> Dialect:
    if not lines:
        return Dialect()
    first = lines[0].text
    if first.startswith("LabVIEW Measurement"):
        return LabView(lines)
    if first.startswith((",result,table,", "result,table,")):
        return Influx()
    separator = max(";\t,", key=lambda separator: first.count(separator) > 1)
    cells = [cell.strip().lower() for cell in split(first, separator)]
    for k, cell in enumerate(cells):
        if k and ((cells[0] == "x" and cells[k : k + 2] == ["start", "increment"]) or re.match("t0 ?=", cell)):
            return StepInNames(lines, separator, k)
    rows = [split(line.text, separator) for line in lines[:_SETTING_LINES]]
    if starts := _setting_columns(rows):
        return SettingsBeside(rows, separator, starts)
    settings = {match[1].lower() for line in lines[:_SETTING_LINES] if (match := _SETTING.match(line.text))}
    dated = any(kind_of(cell) is Kind.TIME for cell in re.split("[,;\t]", lines[-1].text)[:8])
    return SettingsAbove(lines) if len(settings) > 1 and not dated else Dialect()
