"""Numbers with a unit in their cell, such as 800 W and 1.2 kW, brought to one unit for the column."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from streamflow.io.tables.numbers import parse_number

_POWERS = {"p": -12, "n": -9, "u": -6, "\u03bc": -6, "m": -3, "c": -2, "h": 2, "k": 3, "M": 6, "G": 9, "T": 12}
_TAKE_A_PREFIX = frozenset(
    {"W", "Wh", "Wp", "VA", "VAh", "var", "VAr", "varh", "V", "A", "Ah", "\u03a9", "ohm", "Hz", "Pa", "bar", "J", "N"}
    | {"g", "m", "s", "l", "L", "lx", "B", "bit/s", "B/s", "bps", "m/s", "g/m3", "W/m2", "S/cm", "L/min", "l/min"}
)
_OTHER_UNITS = frozenset(
    {"\u00b0C", "\u00b0F", "\u00b0", "C", "F", "K", "degC", "degF", "%", "%H", "%RH", "%rH", "RH", "ppm", "ppb", "dB"}
    | {"dBm", "dBA", "lux", "rpm", "psi", "inHg", "mmHg", "km/h", "mph", "kn", "m3", "m3/h", "l/h", "L/h", "mm/h", "in"}
    | {"ft", "gal", "min", "h", "Nm", "$", "\u20ac", "\u00a3", "\u00a5"}
)
_SPELLINGS = {"KW": "kW", "KWh": "kWh", "kwh": "kWh", "KWH": "kWh", "kw": "kW", "oC": "\u00b0C", "degC": "\u00b0C"}
_UNIT_BEHIND = re.compile(r"(.*?\d\.?) ?([^\d\s.,:+\-()]\S{0,11}|\u00b0 [CF])")
_CURRENCY_IN_FRONT = re.compile(r"([-+]?)([$\u20ac\u00a3\u00a5]) ?(.*\d)")
_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]+)[)\]]$")
_LONGEST = 48  # characters in a number with its unit


def split_quantity(cell: str) -> tuple[str, str] | None:
    """The number, still as text, and whatever follows it as its unit."""
    if len(cell) > _LONGEST:
        return None
    text = unicodedata.normalize("NFKC", cell).strip()
    if match := _CURRENCY_IN_FRONT.fullmatch(text):
        number, unit = match[1] + match[3], match[2]
    elif match := _UNIT_BEHIND.fullmatch(text):
        number, unit = match[1], match[2].replace(" ", "")
    else:
        return None
    return None if parse_number(number, ".") is None else (number, _SPELLINGS.get(unit, unit))


def is_quantity(cell: str) -> bool:
    """Whether the cell is a number in a well-known unit."""
    parts = split_quantity(cell)
    return parts is not None and _is_known(parts[1])


def bare_number(cell: str) -> str:
    parts = split_quantity(cell)
    return parts[0] if parts else cell


def _is_known(unit: str) -> bool:
    return unit in _OTHER_UNITS or _base_and_power(unit)[0] in _TAKE_A_PREFIX


def _base_and_power(unit: str) -> tuple[str, int]:
    """("W", 3) for kW."""
    if unit not in _TAKE_A_PREFIX and unit[:1] in _POWERS and unit[1:] in _TAKE_A_PREFIX:
        return unit[1:], _POWERS[unit[0]]
    return unit, 0


class ColumnUnit:
    """The unit that one column is read in, judged from its name and its first cells."""

    def __init__(self, name: str, cells: Iterable[str]) -> None:
        units: Counter[str] = Counter()
        plain = 0
        for cell in cells:
            if (value := parse_number(cell, ".")) is not None:
                plain += value != 0 and not math.isnan(value)
            elif parts := split_quantity(cell):
                units[parts[1]] += 1
        self.unit = _common_unit(name, units, plain)
        """None for plain numbers."""
        self._undecided = not plain and not units
        """Nothing but zeros and missing values has been seen, so the first unit to come is taken."""

    def converted(self, value: float, unit: str) -> float | None:
        """A value given in `unit`, in the column's own. None if the two do not measure the same thing."""
        if self._undecided and self.unit is None and _is_known(unit):
            self.unit = unit
        (base, power), (own_base, own_power) = _base_and_power(unit), _base_and_power(self.unit or "")
        if base != own_base:
            return None
        return value if power == own_power else float(f"{value * 10.0 ** (power - own_power):.15g}")


def _common_unit(name: str, units: Counter[str], plain: int) -> str | None:
    """The unit in the name; else the cells' only one; else, of several, the one nearest to having no prefix."""
    bracketed = _IN_BRACKETS.search(unicodedata.normalize("NFKC", name))
    named = bracketed[1] if bracketed and _is_known(bracketed[1]) else None
    if not units:
        return named
    usual, count = units.most_common(1)[0]
    base = _base_and_power(usual)[0]
    if named and _base_and_power(named)[0] == base:
        return named
    alike = [unit for unit in units if _base_and_power(unit)[0] == base]
    if plain and (usual == "K" or usual != base):  # beside 800, neither 1.2 K nor 1.2 kW says what the 800 is
        return base if base in alike and usual != "K" else None
    if not _is_known(usual) and count <= max(plain, 1):  # a slip of the keyboard
        return None
    return min(alike, key=lambda unit: abs(_base_and_power(unit)[1]))
