"""Reading many rows at once gives what reading them one by one does."""

import math
import random
import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamflow.errors import InputError
from streamflow.io.tables import TableReader, lines, reader
from streamflow.io.tables.arranging import survey
from streamflow.io.tables.chunks import lookahead
from streamflow.io.tables.chunks.conversion import numbers_of, times_of
from streamflow.io.tables.numbers import parse_number
from streamflow.io.tables.times import DateClock, readings
from streamflow.io.timing.timestamps import Timestamps, follow
from streamflow.stages.sources_and_sinks.table_in import TableIn, TableInParams

START = datetime(2025, 1, 11, 23)  # so that a table passes midnight, and the last day that could be a month
SPELLINGS = {
    "iso": str,
    "zoned": lambda time: f"{time.isoformat()}+01:00",
    "day first": lambda time: f"{time:%d.%m.%Y %H:%M:%S}",
    "american": lambda time: f"{time:%m/%d/%y %I:%M:%S %p}",
    "named": lambda time: f"{time:%d %b %Y %H:%M:%S}",
    "two cells": lambda time: f"{time:%Y-%m-%d}\0{time:%H:%M:%S}",
    "clock": lambda time: f"{time:%H:%M:%S}",
    "packed": lambda time: f"{time:%Y%m%d%H%M%S}",
    "elapsed": lambda time: f"{(time - START).total_seconds():.2f}",
    "none": None,
}
ODD_CELLS = ["", " ", "NaN", "inf", "n/a", "-999", "err", "on", "open", "1,234", "1.234", "1_0", " 7 ", "3 V", '"4"']
ODD_CELLS += ["\u22125", "(2)", "1e999", "2025-13-01", "2025-01-12T00:00Z", "Total", "1e31", "5\x1b[0m", '"a\nb"']
ODD_LINES = ["", " \t", "# note", "// note", "end", "Total|1|2|3", "|||", "1", "1|2|3|4|5|6", '"open', "\ufeff"]
KEYS = [{}, {}, {"bad_cells": "missing"}, {"bad_cells": "missing", "missing": ["-999", "err"]}, {"columns": ["b"]}]
KEYS += [{"gaps": "error"}, {"disorder": "drop"}, {"disorder": "error"}, {"resample": "uniform"}, {"time": False}]


@st.composite
def tables(draw):
    spell, separator = SPELLINGS[draw(st.sampled_from(list(SPELLINGS)))], draw(st.sampled_from(",;\t "))
    step_s, odd_share = draw(st.sampled_from([1.1, 60, 1800])), draw(st.sampled_from([0, 0.01, 0.03]))
    rng = random.Random(draw(st.integers(0, 1 << 32)))
    mark, quote = rng.choice(".," if separator == ";" else "."), rng.choice(["", "", '"'])
    line_end = rng.choice(["", "", separator]) + rng.choice(["\n", "\r\n", "\r"])
    time_names = ["date", "time"] if spell is SPELLINGS["two cells"] else ["timestamp"] * bool(spell)
    header = separator.join([*time_names, "a", "b", "room"])
    texts, seconds = [header], 0.0
    rooms = rng.choice([["hall"], ["hall"], ["hall"], ["hall", "cellar", "hall "]])
    step_s *= rng.choice([1, 1, 1, 1, -1])
    for row in range(rng.randrange(100, 220)):
        cells = spell(START + timedelta(seconds=seconds)).split("\0") if spell else []
        cells = [quote + cell + quote for cell in cells] + [f"{rng.gauss(0, 9):.2f}".replace(".", mark) for _ in "ab"]
        cells.append(rooms[row % len(rooms)])
        odds = [row > 20 and rng.random() < odd_share for _ in range(4)]
        if odds[0]:
            cells[rng.randrange(len(cells))] = rng.choice(ODD_CELLS)
        if odds[1]:
            texts.append(rng.choice([header, *ODD_LINES]).replace("|", separator))
        if odds[2] and rng.random() < 0.5:
            step_s *= rng.choice([0.25, 3])
        elif odds[2] and row > 60:
            seconds, rooms = 0.0, ["attic"]
        seconds += step_s * (rng.choice([0, -2, 0.5, 1.2, 1.5, 4, 30]) if odds[3] else 1)
        texts.append(separator.join(cells))
    return line_end.join(texts) + rng.choice(["", line_end])


def started(params):
    stage = TableIn(params)
    extras = stage.plan([]).extras
    stage.prepare(None)
    return stage, [follow(extra, 0) for extra in extras.values() if isinstance(extra, Timestamps)]


def transcript(params, block_size):
    """All that can be seen of a run, in which the stage is restarted from its state after the second block."""
    seen = []
    with warnings.catch_warnings(record=True, action="always") as warned:
        stage = None
        try:
            stage, followers = started(params)
            while (block := stage.read(block_size)) is not None:
                facts = [follower.take(len(block)) for follower in followers]
                seen.append(repr((block.tolist(), facts, state := stage.get_state(), stage.summary())))
                if len(seen) == 2:
                    stage.close(False)
                    stage, followers = started(params)
                    stage.set_state(state)
            stage.flush()
        except InputError as error:
            seen.append(str(error))
        if stage:
            stage.close(False)
    return seen + [str(warning.message) for warning in warned]


@settings(max_examples=50, deadline=None, derandomize=True)
@given(tables(), st.sampled_from(KEYS), st.sampled_from([7, 40, 1000]), st.sampled_from([700, 1 << 16]))
def test_untidy_tables_read_the_same_in_runs_as_row_by_row(tmp_path_factory, text, keys, block_size, chunk_bytes):
    path = tmp_path_factory.getbasetemp() / "untidy.csv"
    path.write_bytes(text.encode())
    params = TableInParams(path=path, **keys)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "HEAD_LINES", 16)
        patch.setattr(survey, "SURVEY_ROWS", 60)
        patch.setattr(lines, "_CHUNK", chunk_bytes)
        patch.setattr(lines, "_GROUP_LINES", 5)
        patch.setattr(lookahead, "SHORTEST_RUN", 2)
        in_runs = transcript(params, block_size)
        patch.setattr(lookahead, "SHORTEST_RUN", math.inf)
        patch.setattr(lines, "_are_plain", lambda texts: False)
        assert in_runs == transcript(params, block_size)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_few_rows_of_an_ordinary_file_are_read_one_by_one(tmp_path, monkeypatch, spelling):
    spell, rows, singles = SPELLINGS[spelling] or (lambda time: "x"), 3000, []
    stamps = [spell(START + timedelta(minutes=k)).replace("\0", ",") for k in range(rows)]
    header = "date,time,a\n" if spelling == "two cells" else "timestamp,a\n"
    values = ["" if k % 50 == 49 else k / 8 for k in range(rows)]
    (tmp_path / "in.csv").write_text(header + "".join(f"{t},{x}\n" for t, x in zip(stamps, values, strict=True)))
    one_row = TableReader.next
    monkeypatch.setattr(TableReader, "next", lambda *arguments: singles.append(1) or one_row(*arguments))
    stage, _ = started(TableInParams(path=tmp_path / "in.csv"))
    np.testing.assert_array_equal(stage.read(2 * rows)[:, 0], [np.nan if x == "" else x for x in values])
    stage.close(False)
    assert len(singles) < reader.HEAD_LINES + 50


@settings(deadline=None, derandomize=True)
@given(st.lists(st.text("0123456789.,-+e _\u0663", max_size=7) | st.sampled_from(ODD_CELLS), min_size=1, max_size=4))
def test_a_column_of_numbers_is_that_of_its_cells(cells):
    for decimal in ".,":
        expected = [parse_number(cell, decimal) for cell in cells]
        values, readable = numbers_of(cells, decimal, lambda cell, decimal=decimal: parse_number(cell, decimal))
        np.testing.assert_array_equal(values, np.array(expected, float))
        assert readable.tolist() == [value is not None for value in expected]


DATES = r"[0-3]?[0-9][-/.][01]?[0-9][-/.](20)?[0-9]{2}|20[0-9]{2}[-/.][01][0-9][-/.][0-3][0-9]"
CLOCKS = r"[ T][0-2]?[0-9]:[0-6][0-9](:[0-6][0-9](\.[0-9]{1,8})?)?( [AP]M|Z|\+0[0-9]:30)?"


@settings(deadline=None, derandomize=True)
@given(st.lists(st.from_regex(f"({DATES})({CLOCKS})?", fullmatch=True), min_size=1, max_size=3))
def test_a_column_of_dates_is_that_of_its_cells(stamps):
    np.testing.assert_array_equal(times_of(stamps, DateClock([], None)), np.array(list(map(readings, stamps)), float))
