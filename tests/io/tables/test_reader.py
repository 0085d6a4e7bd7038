import io
import os
from pathlib import Path

import numpy as np
import pytest

from streamflow.errors import InputError
from streamflow.io.tables import TableOptions, TableReader

NAN = np.nan
CLEAN = "time,T °C,flow\n2024-01-31 23:59:00,20.5,-1234.5\n2024-02-01 00:00:00,21,0\n2024-02-01 00:01:00,22.25,7\n"
VALUES = [[20.5, -1234.5], [21, 0], [22.25, 7]]
SEMICOLONS = CLEAN.replace(",", ";")


def rows_of(reader):
    rows = []
    while not reader.ended:
        if row := reader.next(0.1):
            rows.append(row)
    return rows


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with TableReader(path, TableOptions(columns, **options)) as reader:
            rows = rows_of(reader)
        return np.array([row.values for row in rows]), rows, reader

    return read


def dated(*times):
    return "time,T °C,flow\n" + "".join(f'"{t}",{a},{b}\n' for t, (a, b) in zip(times, VALUES, strict=True))


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas between tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("-1234.5", '"-1,234.5"'),
    "typographic minus": CLEAN.replace("-1234", "\u22121234"),
    "fortran exponent": CLEAN.replace("20.5", "2.05D+01"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Report 2024,,\n,,\n" + CLEAN,
    "details above": "Logger 7\nInterval,60\nStarted,2024-01-31\n\n" + CLEAN,
    "comments": "# a, b\n" + CLEAN.replace("0\n", "0\n% 1,2,3\n\n  \n,,\n"),
    "group names above": "When,Values,\n" + CLEAN,
    "units below": CLEAN.replace("flow\n", "flow\n,degC,m3/h\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the rows only": CLEAN.replace("\n", ",\n").replace("flow,", "flow"),
    "unnamed row labels": "".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.splitlines())),
    "row labels with no cell in the header": CLEAN.replace("\n2024", '\n"x",2024'),
    "other case": CLEAN.upper(),
    "units in the names": CLEAN.replace("flow", "Flow [l/s]"),
    "totals": CLEAN + "Total,63.75,-1227.5\nEnd of file\n",
    "header repeated": CLEAN.replace(",0\n", ",0\ntime,T °C,flow\n"),
    "note over two lines": CLEAN.replace("flow\n", "flow,note\n").replace(",0\n", ',0,"a;\n# ""b"", 5"\n'),
    "inches": CLEAN.replace("flow\n", "flow,note\n").replace(",0\n", ',0,a 5" pipe\n'),
    "date and clock apart": CLEAN.replace(" 0", ",0").replace(" 23", ",23").replace("time", "date,time"),
    "day first": dated("31/01/2024 23:59", "01/02/2024 00:00", "01/02/2024 00:01"),
    "month first": dated("1/31/24 11:59:00 PM", "2/1/24 12:00:00 AM", "2/1/24 12:01:00 AM"),
    "either order": dated("01.02.2024 23:59", "02.02.2024 00:00", "02.02.2024 00:01"),
    "either order, month first": dated("02/01/2024 23:59", "02/02/2024 00:00", "02/02/2024 00:01"),
    "month names": dated("31 Jan 2024 23:59", "Thu, 01 Feb 2024 00:00:00 GMT", "February 1, 2024 00:01"),
    "zones": dated("2024-01-31T23:59:00Z", "2024-02-01T01:00:00+01:00", "2024/01/31 19:01:00 -0500"),
    "clock only": dated("23:59:00", "00:00:00", "0:01:00.000"),
    "unix seconds": dated(1706745540, 1706745600, 1706745660),
    "unix milliseconds": dated(1706745540000, 1706745600000, 1706745660000),
    "minutes": dated(0, 1, 2).replace("time", "Time (min)"),
    "serial dates": dated(*(45322 + k / 1440 for k in range(3))).replace("time", "Date"),
    "packed dates": dated(20240131235900, 20240201000000, 20240201000100).replace("time", "timestamp"),
    "json lines": "".join(
        f'{{"Time": "2024-01-31T10:0{k}:00", "s": {{"T °C": {a}, "flow": "{b}"}}}}\n' for k, (a, b) in enumerate(VALUES)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values_and_times(read, form):
    values, rows, reader = read(FORMS[form], "T °C", "flow")
    np.testing.assert_array_equal(values, VALUES)
    np.testing.assert_allclose(np.diff([row.seconds for row in rows]), 60, atol=1e-3)
    assert reader.columns.names == ["T °C", "flow"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same_from_a_pipe_a_few_bytes_at_a_time(form):
    content = FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()
    out, into = os.pipe()
    rows = []
    with TableReader(Path(f"/dev/fd/{out}"), TableOptions(("T °C", "flow"))) as reader:
        for start in range(0, len(content), 5):
            os.write(into, content[start : start + 5])
            rows += iter(reader.next, None)
        os.close(into)
        rows += rows_of(reader)
    os.close(out)
    np.testing.assert_array_equal([row.values for row in rows], VALUES)


def test_a_pipe_gives_each_row_before_the_next_is_written():
    out, into = os.pipe()
    with TableReader(Path(f"/dev/fd/{out}"), TableOptions(("1",))) as reader:
        for value in (1, 2.5, 3):
            assert reader.next() is None
            os.write(into, f"{value}\n".encode())
            assert reader.next().values == [value]
    os.close(into)
    os.close(out)


@pytest.mark.parametrize(
    ("content", "columns", "names", "values"),
    [
        ("1,2\n3,4\n", (), ["1", "2"], [[1, 2], [3, 4]]),
        ("  1.0e+00\t  2\t\n  3\t 4\t\n", ("2",), ["2"], [[2], [4]]),
        ("1,5 2,5\n3,5 4,5\n", (), ["1", "2"], [[1.5, 2.5], [3.5, 4.5]]),
        ("a,b\n1,2\n", ("2", "A"), ["b", "A"], [[2, 1]]),
        ("t,T\n0,20\n1,19\n", (), ["T"], [[20], [19]]),
        ("value\n12,5\n13\n14,25\n", ("value",), ["value"], [[12.5], [13], [14.25]]),
        ("My log\nvalue\n1\n2\n", (), ["value"], [[1], [2]]),
        ('v\nNaN\n1\n""\n\n2\n', (), ["v"], [[NAN], [1], [NAN], [2]]),
        ("NaN\n1\n2\n", (), ["1"], [[NAN], [1], [2]]),
        ("a,b\n,1\nn/a,2\n3,\n4,#N/A\n", (), ["a", "b"], [[NAN, 1], [NAN, 2], [3, NAN], [4, NAN]]),
        ("a,b\n1,\n2,\n", ("a", "b"), ["a", "b"], [[1, NAN], [2, NAN]]),
        ("a,b\n1,\n2,\n3,4\n5,6\n7,8\n", ("a",), ["a"], [[1], [2], [3], [5], [7]]),
        ("1,\n2,\n3,4\n5,6\n7,8\n", ("2",), ["2"], [[NAN], [NAN], [4], [6], [8]]),
        ("#N/A,1\n2,3\n", (), ["1", "2"], [[NAN, 1], [2, 3]]),
        ("# u y\n1 2\n3 4\n", ("y", "1"), ["y", "1"], [[2, 1], [4, 3]]),
        ('"3","4"\n0.5,1\n2,3\n', ("4",), ["4"], [[1], [3]]),
        ('"3","4"\n"5","6"\n', (), ["1", "2"], [[3, 4], [5, 6]]),
        ("2,2_predicted\n0.5,1\n2,3\n", ("2",), ["2"], [[0.5], [2]]),
        ("time,1,2\n0,5,6\n1,7,8\n", (), ["1", "2"], [[5, 6], [7, 8]]),
        (",0,1\n0,5.5,6\n1,7,8\n", (), ["0", "1"], [[5.5, 6], [7, 8]]),
        ("date,a,b\n1.0,2024-01-01,5,\n2.0,2024-01-02,6,\n", ("a",), ["a"], [[5], [6]]),
        (",a\n0,5\n1,6\n", (), ["a"], [[5], [6]]),
        ("a,b\n0.5,1,9\n0.2,2,9\n", ("b",), ["b"], [[1], [2]]),
        ("pump,v\nON,1\noff,2\n", (), ["pump", "v"], [[1, 1], [0, 2]]),
        ("a;b\n1.234;2.500\n", (), ["a", "b"], [[1.234, 2.5]]),
        ("a;b\n1,234;2,500\n", (), ["a", "b"], [[1.234, 2.5]]),
        ("a;b\n1.234;2,5\n", (), ["a", "b"], [[1234, 2.5]]),
        ("x\tplace\n1\troom 5\n2\troom 6\n", (), ["x"], [[1], [2]]),
        ("Time (s) Temp (C)\n0 20\n1 21\n", ("temp",), ["temp"], [[20], [21]]),
        ("[1, 2]\n[3, null]\n", (), ["1", "2"], [[1, 2], [3, NAN]]),
        ('[\n{"a": 1},\n{"b": true}\n]\n', (), ["a", "b"], [[1, NAN], [NAN, 1]]),
    ],
)
def test_headers_and_missing_values_are_told_from_data(read, content, columns, names, values):
    got, _, reader = read(content, *columns)
    np.testing.assert_array_equal(got, values)
    assert reader.columns.names == names


@pytest.mark.parametrize(
    ("content", "columns", "cause"),
    [
        ("", (), "is empty"),
        ("a,b\n", (), "no rows of numbers"),
        (CLEAN, ("flw",), "no column 'flw'. Did you mean 'flow'"),
        ("1,2\n", ("3",), "numbered 1 to 2"),
        ("1,2\n", ("a",), "no header"),
        ("a,a\n1,2\n", ("a",), "could be column 1 and 2"),
        ("a,b\n1,2\n3,x\n5,6\n", ("b",), "line 3, column 'b': 'x' is not a number"),
        ("about 1.5,2.5\n3,4\n5,6\n", ("1",), "line 1, column 1: 'about 1.5'"),
        ("v\nabout 20\n21\n22\n", ("v",), "line 2, column 'v': 'about 20'"),
        ('a,b\n"1,234",2\n', ("a",), "line 2.*decimal comma or thousands"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", ("b",), "line 3: 3 cells"),
        ('a,b\n1,"2\n3,4\n', (), "line 2: a quotation mark is never closed"),
        ('{"a": 1}\n{"a": \n', (), "line 2: not JSON"),
        ('[{"a": 1}, {"a": 2}]', (), "one JSON array"),
        ('{"a":' * 5000, (), "nested deeper"),
        (b"PK\x03\x04abc", (), "xlsx"),
        (b"\x01\x02\x03\x04\n", (), "binary"),
        ("温度\n1\n".encode("gbk"), ("温度",), "set encoding"),
        ("1" * (1 << 21), (), "characters a line"),
        ("1," * 5000, (), "4,096 columns"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(content, *columns)


def test_options_settle_what_is_ambiguous(read):
    assert read("温度\n1\n".encode("gbk"), "温度", encoding="gbk")[0] == [[1]]
    assert read('a,b\n"1,234",2\n', "a", decimal=",")[0] == [[1.234]]
    assert read("12,5\n", decimal=",")[0] == [[12.5]]
    months = read("d,v\n01/01/2024,1\n02/01/2024,2\n", day_first=False)[1]
    assert months[1].seconds - months[0].seconds == 31 * 86400
    values, _, reader = read("v\n1\n-999.0\nERR\n2\n3\nbroken\n", "v", missing=("-999", "err"), bad_cells="missing")
    np.testing.assert_array_equal(values.ravel(), [1, NAN, NAN, 2, 3, NAN])
    assert reader.counts == {"missing": 3, "bad_cells": 1}


def test_monthly_dates_are_not_taken_for_twelve_days_a_year(read):
    rows = read("".join(f"{1 + k % 12:02}/01/{2020 + k // 12},{k}\n" for k in range(30)))[1]
    assert set(np.diff([row.seconds for row in rows]) / 86400) == {28, 29, 30, 31}


def test_a_last_line_cut_short_is_a_row_with_missing_values(read):
    values, _, reader = read("a,b\n1,2\n3,4\n5,6\n7")
    np.testing.assert_array_equal(values[-1], [7, NAN])
    assert reader.counts["short_rows"] == 1


def saved(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def test_arrays_are_read_to_the_bit(read, rng):
    array = rng.standard_normal((400, 3))
    np.testing.assert_array_equal(read(saved(array), "3", "1")[0], array[:, [2, 0]])
    np.testing.assert_array_equal(read(saved(np.arange(3)))[0], [[0], [1], [2]])
    named = np.array([("2024-01-01", 1.5), ("2024-01-02", 2.5)], [("when", "M8[s]"), ("v", "f8")])
    values, rows, _ = read(saved(named), "v")
    assert (values.tolist(), rows[1].seconds) == ([[1.5], [2.5]], 86400)


@pytest.mark.parametrize("array", [np.zeros((2, 2, 2)), np.zeros(2, complex), np.array([{}]), np.zeros((0, 2))])
def test_arrays_that_are_not_tables_are_refused(read, array):
    with pytest.raises(InputError):
        read(saved(array))


@pytest.mark.parametrize(
    ("name", "options", "time"),
    [
        ("daisy_CD_player_arm.dat", {}, None),
        ("daisy_dryer.dat", {}, None),
        ("daisy_robot_arm.dat", {}, None),
        ("gas_furnace.csv", {"delimiter": ","}, None),
        ("tclab_2x2.txt", {"delimiter": ",", "skiprows": 1, "usecols": range(1, 7)}, "Time (sec)"),
        ("log_office_ambient_temperature.csv", {"delimiter": ",", "skiprows": 1, "usecols": [1]}, "timestamp"),
        ("log_office_occupancy.csv", {"delimiter": ",", "skiprows": 1, "usecols": range(2, 8)}, "date"),
    ],
)
def test_public_logs_are_read_as_they_are(data, name, options, time):
    with TableReader(data / "sensor" / name, TableOptions()) as reader:
        values = [row.values for row in rows_of(reader)]
    np.testing.assert_array_equal(values, np.loadtxt(data / "sensor" / name, ndmin=2, **options))
    assert (reader.columns.time_name, reader.counts) == (time, {})


PIECES = [
    *(bytes([c]) for c in b',;\t |\n\r"#-+.:/e0159{}[]()\\\0\xff\xe9T'),
    *(word.encode() for word in ["NaN", "1e999", "9" * 400, "2024-13-45", "0001-01-01T00:00+23:00", "99:59", "\u00b2"]),
    *(word.encode() for word in ["\u0663", "sep=", "time", "Total", "\\ud800", "1,234", '""', "\ufeff", "\x1b[0m"]),
]


@pytest.mark.parametrize("seed", range(4))
def test_damaged_tables_raise_only_our_own_errors(read, seed):
    rng = np.random.default_rng(seed)
    samples = [form if isinstance(form, bytes) else form.encode() for form in FORMS.values()]
    samples += [b"", b"1\n2\n", saved(np.eye(2))]
    outcomes = set()
    for _ in range(400):
        content = bytearray(samples[rng.integers(len(samples))])
        for _ in range(rng.integers(1, 10)):
            at = rng.integers(len(content) + 1)
            content[at : at + rng.choice([0, 0, 1, 3, 40])] = PIECES[rng.integers(len(PIECES))]
        try:
            values = read(bytes(content), *[(), ("flow",), ("1",), ("2", "T °C")][rng.integers(4)])[0]
            assert not np.isinf(values).any()
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
