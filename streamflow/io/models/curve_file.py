"""Target curves and microphone calibrations, as vendors, REW and AutoEq write them."""

import codecs
import math
import os
import re
from pathlib import Path

from streamflow.errors import InputError
from streamflow.io.small_files import read_small_file
from streamflow.lti.room.curve import Curve, as_curve

MAX_BYTES = 16 << 20
_HIGHEST_HZ = 1e6
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_LIKE_A_ROW = re.compile(r"""["']?[-+]?[.,]?\d""")
_UNIT = re.compile(r"(?<=\d)\s*(hz|dbr?|deg|°)", re.IGNORECASE)
_COMMENT = re.compile(r"[#*]|//")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}([.,]\d+)")


def load_curve(path: str | os.PathLike[str]) -> Curve:
    """Rows of Hz and dB from a text file. Headers, comments and further columns, such as the phase, are passed over."""
    rows: list[tuple[float, float]] = []
    for number, line in enumerate(_text(Path(path)).splitlines(), 1):
        line = _COMMENT.split(line, maxsplit=1)[0].replace("\N{MINUS SIGN}", "-").strip()
        if not _LIKE_A_ROW.match(line):
            continue
        row = _row(line)
        if row is None and not rows and re.search(r"[a-df-z]{2}", _UNIT.sub("", line), re.IGNORECASE):
            continue  # a title that starts with a digit
        if row is None:
            raise InputError(f"{path}, line {number}: '{line:.60}' is not a frequency in Hz and a level in dB")
        if not 0 <= row[0] <= _HIGHEST_HZ or (
            len(rows) > 1 and (row[0] - rows[-1][0]) * (rows[-1][0] - rows[0][0]) < 0
        ):
            raise InputError(f"{path}, line {number}: {row[0]:g} Hz is out of order, or no frequency of sound")
        rows.append(row)
    if not rows:
        raise InputError(f"{path} holds no rows of Hz and dB, such as: 1000 -0.5")
    return as_curve(rows, str(path))


def _text(path: Path) -> str:
    data = read_small_file(path, MAX_BYTES, "a curve")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data:
        raise InputError(f"{path} is not text. A curve is rows of Hz and dB; REW writes them with 'Export as text'")
    return data.decode("utf-8-sig", "replace")  # only headers hold anything but ASCII


def _cells(line: str) -> list[str]:
    """A comma separates cells only where nothing else does. Otherwise it is a decimal comma."""
    if quoted := re.findall(r'"([^"]*)"|([^",;\s]+)', line) if '"' in line else None:
        return [inside or bare for inside, bare in quoted]
    if ";" in line.rstrip("; ") and not re.match(r"[^;]*\d[\s,]+[-+]?[\d.]+\s+;", line):
        return line.split(";")
    if re.match(r"[^\s,]+\s*,\s|[^\s,]+\s+,", line) or not re.search(r"\d\s+[-+]?[.,]?\d", line):
        return line.split(",") if "," in line else line.split("|")
    return line.split()


def _row(line: str) -> tuple[float, float] | None:
    cells = [_plain(cell) for cell in _cells(_UNIT.sub("", line))[:2]]
    if len(cells) < 2 or not all(_NUMBER.fullmatch(cell) and math.isfinite(float(cell)) for cell in cells):
        return None
    return float(cells[0]), float(cells[1])


def _plain(cell: str) -> str:
    cell = cell.strip(" \t\N{NO-BREAK SPACE}';")
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != grouped[2][0]:
        cell = cell.replace(grouped[1], "")
    return cell.replace(",", ".")
