"""The text of a cell to a number: decimal commas, thousands, signs, and the spellings of a missing value."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", "?", ".", "*", "na", "n/a", "n.a.", "n/d", "<na>", "nat", "\\n"}
    | {"null", "none", "nil", "missing", "unknown", "unavailable", "undefined", "(null)", "-nan(ind)", "\u221e"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "1.#qnan", "-1.#ind", "1.#inf"}
)
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_STATE_PAIRS = (
    "open/closed opened/close yes/no active/inactive enabled/disabled running/stopped home/not_home "
    "present/away detected/clear occupied/unoccupied wet/dry unlocked/locked connected/disconnected online/offline "
    "heating/idle heat/standby charging/discharging above_horizon/below_horizon ein/aus"
)
_STATES = {word: 1.0 - k for pair in _STATE_PAIRS.split() for k, word in enumerate(pair.split("/"))}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '\u2019])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_PLAIN = re.compile(r"[+-]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:[eEdD][+-]?\d+)?")
LONGEST_NUMBER = 400  # characters: every double can be written in fewer


class AmbiguousNumber(ValueError):
    """Such as 1,234 where nothing tells what the comma is."""


def parse_number(cell: str, decimal: str | None) -> float | None:
    """The value, NaN if it is missing or infinite, or None if the cell is other text.

    The decimal mark is needed only where a number can be read both ways: 12,5 and 1,234.5 speak for themselves.
    """
    if decimal != "," or "." not in cell:
        try:
            value = float(cell)
        except ValueError:
            pass
        else:
            return None if "_" in cell else value if math.isfinite(value) else math.nan
    word = cell.strip().lower()
    if word in _MISSING or word in _SWITCHES:
        return _SWITCHES.get(word, math.nan)
    text = _signed(cell)
    if _EITHER.fullmatch(text):
        if decimal is None and "," in text:
            raise AmbiguousNumber(cell)
        return float(text.replace(",", ".") if (decimal or ".") in text else text[:-4] + text[-3:])
    if _PLAIN.fullmatch(text):
        value = float(text.lower().replace(",", ".").replace("d", "e"))
    elif grouped := _GROUPED.fullmatch(text):
        value = float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
    else:
        return None
    return value if math.isfinite(value) else math.nan


def parse_state(cell: str) -> float | None:
    """1 or 0 for a word such as open or closed. These are common in headers too, so they are not numbers anywhere."""
    return _STATES.get(cell.strip().lower())


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the cells that can be read only one way use."""
    votes = {".": 0, ",": 0}
    for text in map(_signed, cells):
        if _EITHER.fullmatch(text):
            continue
        match = _PLAIN.fullmatch(text)
        mark = match and (match[1] or match[2])
        if not match and (grouped := _GROUPED.fullmatch(text)):
            mark = grouped[3] or {".": ",", ",": "."}.get(grouped[2])
        if mark:
            votes[mark] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _signed(cell: str) -> str:
    """The cell in plain characters, with its sign in front."""
    if len(cell) > LONGEST_NUMBER:
        return ""
    text = unicodedata.normalize("NFKC", cell).strip().replace("\u2212", "-").replace("\u2013", "-")
    text = text.removeprefix("'")  # a spreadsheet's guard against formulas
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text
