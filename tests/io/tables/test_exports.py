"""Files in the forms that loggers, dashboards, instruments and archivers save. The values are made up."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from streamflow.errors import InputError
from streamflow.io.tables import TableOptions, TableReader
from streamflow.stages.sources_and_sinks.table_in import TableInParams

ROWS = 40
POWER = [800.0, 1250.0, 0.0, 815.0, 2000.0] * (ROWS // 5)
TEMP = np.round(3 * np.cos(np.arange(ROWS) / 5), 3).tolist()
TIMES = [datetime(2025, 3, 1, 22) + timedelta(minutes=15 * k) for k in range(ROWS)]
BOTH = list(map(list, zip(POWER, TEMP, strict=True)))


def lines(form, order=range(ROWS)):
    """The form for each row: k its index, x its time in a capture, t its date, p and c its power and temperature."""
    return "".join(form.format(k=k, x=0.002 * k - 0.01, t=TIMES[k], p=POWER[k], c=TEMP[k]) + "\n" for k in order)


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **keys):
        (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        table = TableInParams(path=tmp_path / "table", columns=columns, **keys).open()
        table.start()
        frames = list(iter(table.next, None))
        table.close()
        return [frame.values for frame in frames], table

    return read


def beside(settings, rows):
    return "".join(f"{a}{b}\n" for a, b in zip(settings + [",,,"] * ROWS, rows.splitlines(), strict=False))


def labview(columns, names, row):
    segment = "Channels\t2\t\t\nSamples\t20\t20\t\nDate\t2025/03/01\t2025/03/01\t\nX_Dimension\tTime\tTime\t\n"
    segment += f"X0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.002000\t0.002000\t\n***End_of_Header***\t\t\t\n{names}\tComment\n"
    start = (
        f"LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nX_Columns\t{columns}\n***End_of_Header***\t\n\t\n"
    )
    return start + segment + lines(row, range(20)) + "\t\n" + segment + lines(row, range(20, ROWS))


TEKTRONIX = ["Record Length,4.0e+01,,", "Sample Interval,2.000000e-03,,", "Trigger Point,5.0,,", ",,,", "Source,CH1,,"]
SIGLENT = "Record Length,Analog:40\nSample Rate,500.0\nVertical Scale,CH1: 0.05\nHorizontal Scale, 0.010\n"
CAPTURES = {
    "labview, no times": labview("No", "X_Value\ta\tb", "\t{p:f}\t{c:f}"),
    "labview, one time": labview("One", "X_Value\ta\tb", "{x:f}\t{p:f}\t{c:f}"),
    "labview, a time each": labview("Multi", "X_Value\ta\tX_Value\tb", "{x:f}\t{p:f}\t{x:f}\t{c:f}"),
    "labview, decimal commas": labview("No", "X_Value\ta\tb", "\t{p:f}\t{c:f}").replace(".", ","),
    "labview, commas": labview("One", "X_Value\ta\tb", "{x:f}\t{p:f}\t{c:f}").replace("\t", ","),
    "rigol, increment": "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-02,2.000000e-03\n"
    + lines("{k},{p:e},{c:e},"),
    "rigol, tInc": "CH1V,CH2V,t0 =-1.000000e-02, tInc = 2.000000e-03,\n" + lines("{p:e},{c:e},,"),
    "rigol, seconds": "X,CH1,CH2,\nSecond,Volt,Volt,\n" + lines("{x:e},{p:e},{c:e},"),
    "keysight": "x-axis,1,2\nsecond,Volt,Volt\n" + lines("{x:+E},{p:+E},{c:+E}"),
    "picoscope": "Time,Channel A,Channel B\n(ms),(V),(V)\n\n"
    + "".join(f"{2 * k},{p},{c}\n" for k, (p, c) in enumerate(BOTH)),
    "siglent": SIGLENT + "Second,Volt,Volt\n" + lines("{x:f},{p},{c}"),
    "siglent, sources": SIGLENT + "Source,CH1,CH2\nSecond,Value,Value\n" + lines("{x:f},{p},{c}"),
    "siglent, beside": beside(
        ["Record Length,40,,", "Sample Interval,CH1:0.002 CH2:0.002,,", "Vertical Unit,CH1:V CH2:V,,"],
        "Source,CH1,CH2\nSecond,Volt,Volt\n" + lines("{x:f},{p},{c}"),
    ),
    "tektronix, beside": "".join(
        f"{a}{b}\n"
        for a, b in zip(
            beside(TEKTRONIX, lines(" {x:f}, {p},,")).splitlines(),
            beside(TEKTRONIX, lines(" {x:f}, {c},")).replace("CH1", "CH2").splitlines(),
            strict=True,
        )
    ),
    "tektronix, above": "Model,MSO2024\nFirmware Version,1.25\n\nHorizontal Units,S,\nHorizontal Scale,0.01,\n"
    "Sample Interval,0.002,\nRecord Length,40,\nVertical Scale,1,2\nLabel,,\nTIME,CH1,CH2\n" + lines("{x:e},{p},{c}"),
    "settings and no time": "Memory Length,40,\nSampling Period,2.000e-03,\nVertical Units,V,\nCH1,CH2\n"
    + lines("{p},{c}"),
    "settings beside, no time": beside(TEKTRONIX, lines("{p},{c}")),
    "settings to the right": "a,b,,Sample Interval,0.002\n" + lines("{p},{c}").replace("\n", ",,Record Length,40\n", 1),
    "rigol, semicolons": "X;CH1;CH2;Start;Increment;\nSequence;V;V;0;2,0e-03\n"
    + lines("{k};{p};{c};").replace(".", ","),
    "rate in a comment": "# Sample rate: 0.5 kHz\na,b\n" + lines("{p},{c}"),
    "interval above": "Logging interval (ms);2,0\n\nindex;a;b\n" + lines("{k};{p};{c}").replace(".", ","),
}


@pytest.mark.parametrize("form", CAPTURES)
def test_a_capture_gives_its_channels_at_its_rate(read, form):
    values, table = read(CAPTURES[form])
    assert (values, table.rate) == (BOTH, pytest.approx(500))
    assert not any(table.counts().values())


def test_a_capture_may_be_sampled_in_picoseconds(read):
    text = "Time(s),CH1V\n" + "".join(f"{2e-10 * k:.6e},{c}\n" for k, c in enumerate(TEMP))
    assert read(text)[1].rate == pytest.approx(5e9)


def test_a_capture_reads_the_same_from_a_pipe():
    out, into = os.pipe()
    rows = []
    with TableReader(Path(f"/dev/fd/{out}"), TableOptions(("a", "b"))) as reader:
        for line in CAPTURES["labview, one time"].splitlines(keepends=True):
            os.write(into, line.encode())
            rows += iter(reader.next, None)
    os.close(into)
    os.close(out)
    assert [row.values for row in rows] == BOTH


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return file.getvalue()


def workbook(**sheets):
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def columnar(**columns):
    file = io.BytesIO()
    parquet.write_table(pa.table(columns), file, row_group_size=7)
    return file.getvalue()


def grafana(watts):
    return f"{watts / 1000:g} kW" if watts >= 1000 else f"{watts:g} W"


PLAIN = "time,power,temp\n" + lines("{t},{p},{c}")
SHEET = [["time", "power", "temp"], *zip(TIMES, POWER, TEMP, strict=True)]
NEWEST_FIRST = range(ROWS - 1, -1, -1)
INFLUX_HEAD = ",result,table,_start,_stop,_time,_value,_field,_measurement"
INFLUX_ROW = ",,0,2025-03-01T00:00:00Z,2025-03-03T00:00:00Z,{t:%Y-%m-%dT%H:%M:%SZ},"
ANNOTATIONS = "#group,false,false,true,true,false,false,true,true\n#datatype,string,long\n#default,_result,,,,,,,\n"
HOME = "entity_id,state,last_changed"
LOGS = {
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode(), 3),
    "xz": lzma.compress(PLAIN.encode("utf-16")),
    "zip": zipped(readme_txt="hello", log_csv=PLAIN),
    "workbook": workbook(log=SHEET),
    "workbook with a cover": workbook(cover=[["Report"], ["Year", 2025]], log=[["Shed"], [], *SHEET, ["Total", 1, 2]]),
    "workbook, date and clock": workbook(
        log=[["date", "clock", "power", "temp"], *([t.date(), t.time(), p, c] for t, p, c in SHEET[1:])]
    ),
    "parquet": columnar(time=pa.array(TIMES, pa.timestamp("ns", "UTC")), power=POWER, temp=TEMP, more=[[1]] * ROWS),
    "units": "time,power,temp\n" + "".join(f"{t},{grafana(p)},{c} °C\n" for t, p, c in SHEET[1:]),
    "units, decimal commas": "time;power;temp\n"
    + "".join(f"{t};{grafana(p)};{c:.4f}°C\n" for t, p, c in SHEET[1:]).replace(".", ","),
    "apostrophes": PLAIN.replace(",-", ",'-"),
    "commas in names": '"#","Date Time, GMT+01:00","Power, W (S/N: 1, 2)","Temp, °C (S/N: 1, 3)"\n'
    + lines("{k},{t},{p},{c}"),
    "serial dates": "time,power,temp\n" + "".join(f"{45717 + k / 96:.8f},{p},{c}\n" for k, (p, c) in enumerate(BOTH)),
    "details above": "Logger,shed,A\nInterval,15,min\n" + PLAIN,
    "time of the export first": "exported,time,power,temp\n" + lines("2025-04-01 10:00:00,{t},{p},{c}"),
    "newest first": "time,power,temp\n" + lines("{t},{p},{c}", NEWEST_FIRST),
    "newest first, either order": "time,power,temp\n" + lines("{t:%d/%m/%Y %H:%M},{p},{c}", NEWEST_FIRST),
    "newest first, in seconds": "time,power,temp\n"
    + "".join(f"{900 * k},{POWER[k]},{TEMP[k]}\n" for k in NEWEST_FIRST),
    "shuffled": "time,power,temp\n" + lines("{t},{p},{c}", np.random.default_rng(0).permutation(ROWS)),
    "a status column": "time,status,power,temp\n"
    + lines("{t},ok,{p},{c}", range(30))
    + lines("{t},low,{p},{c}", range(30, ROWS)),
    "home assistant": f"{HOME}\n"
    + lines("weather.home,sunny,{t}")
    + lines("sensor.power,{p},{t}")
    + lines("sensor.temp,{c},{t}"),
    "home assistant, attributes": f"{HOME},current_temperature,hvac_action\n"
    + lines("sensor.power,{p},{t}", range(20))
    + lines("sensor.temp,{c},{t}")
    + lines("sensor.power,{p},{t}", range(20, ROWS))
    + lines("climate.hall,heat,{t},19.5,idle") * 3,
    "influx": INFLUX_HEAD + "\n" + lines(INFLUX_ROW + "{p},power,shed") + lines(INFLUX_ROW + "{c},temp,shed"),
    "influx, annotated": f"{ANNOTATIONS}{INFLUX_HEAD}\n{lines(INFLUX_ROW + '{p},power,shed')}\n"
    f"{ANNOTATIONS}{INFLUX_HEAD.replace('_field', 'host,_field')}\n{lines(INFLUX_ROW + '{c},pi,temp,shed')}\n",
    "influx 1": "name,tags,time,value\n"
    + "".join(
        f"{n},,{1740866400 + 900 * k}000000000,{row[j]}\n"
        for j, n in enumerate(["power", "temp"])
        for k, row in enumerate(BOTH)
    ),
    "utility, newest first": "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time\n"
    + lines("100,0032,{p},Power (kW),{t:%d-%m-%Y %H:%M}\n100,0032,{c},Temp (C),{t:%d-%m-%Y %H:%M}", NEWEST_FIRST),
    "utility, date and clock": "Name,X\nAccount Number,1\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n"
    + lines("Power usage,{t:%Y-%m-%d,%H:%M,%H:59},{p},kWh,$0.15")
    + lines("Temp outside,{t:%Y-%m-%d,%H:%M,%H:59},{c},C,$0.00"),
    "long, any names": "when,what,how much,unit\n" + lines("{t},power,{p},W\n{t},temp,{c},C"),
    "long, with units": "time,sensor,value\n"
    + "".join(f"{t},power,{grafana(p)}\n{t},temp,{c} °C\n" for t, p, c in SHEET[1:]),
    "long json": lines(
        '{{"time": "{t}", "topic": "a/power", "value": {p}}}\n{{"time": "{t}", "topic": "a/temp", "value": {c}}}'
    ),
}


@pytest.mark.parametrize("form", LOGS)
def test_a_log_gives_the_clean_values_and_step(read, form):
    values, table = read(LOGS[form], "power", "temp")
    assert (values, table.names, table.rate) == (BOTH, ["power", "temp"], 1 / 900)
    assert not any(table.counts().get(key) for key in ("gaps", "duplicates", "backwards", "short_rows", "missing"))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.2 kW", "800 W", "0", "5 mW"], [1200, 800, 0, 0.005]),
        (["1013 hPa", "1014 hPa"], [1013, 1014]),
        (["$0.15", "-$1.50", "$2"], [0.15, -1.5, 2]),
        (["45%", "46.5 %"], [45, 46.5]),
    ],
)
def test_a_column_is_read_in_one_unit(read, cells, values):
    assert read("v\n" + "\n".join(cells))[0] == [[value] for value in values]


def test_a_unit_in_the_name_is_the_one_to_read_in(read):
    assert read("time,P (kW)\n0,800 W\n1,1.2 kW\n")[0] == [[0.8], [1.2]]


@pytest.mark.parametrize("cells", [["20 °C", "21 °C", "70 °F"], ["800", "900", "1.2 K"], ["800", "900", "1.2 kW"]])
def test_a_unit_that_does_not_fit_its_column_is_refused(read, cells):
    with pytest.raises(InputError, match="line 4"):
        read("time,v\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells)), "v")


def test_states_are_ones_and_zeros_in_cells_but_names_in_a_header(read):
    values, table = read("time,open,home\n0,Open,not_home\n1,closed,home\n2,unknown,home\n")
    np.testing.assert_array_equal(values, [[1, 0], [0, 1], [np.nan, 1]])
    assert table.names == ["open", "home"]
    assert read("door\nopen\nclosed\nopen\n")[0] == [[1], [0], [1]]


def test_depths_above_plain_numbers_are_names(read):
    values, table = read("10 cm,20 cm\n1.5,2\n3,4\n")
    assert (values, table.names) == ([[1.5, 2], [3, 4]], ["10 cm", "20 cm"])


def test_counters_and_identifiers_are_read_only_when_asked_for(read):
    text = "time,n,entry_id,device_id,temp\n" + "".join(f"{t},{k},{k * k},7,{TEMP[k]}\n" for k, t in enumerate(TIMES))
    assert read(text)[1].names == ["temp"]
    assert read(text, "n")[0] == [[k] for k in range(ROWS)]


def test_the_sheet_can_be_chosen(read):
    for content in (workbook(a=SHEET, b=[["v"], [1], [2]]), zipped(a=PLAIN, b="v\n1\n2\n")):
        assert read(content, sheet="B")[0] == read(content, sheet="2")[0] == [[1], [2]]


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (gzip.compress(PLAIN.encode())[:-20], {}, "cannot be read as gzip"),
        (zipped(a_csv=PLAIN, b_csv=PLAIN), {}, "'a.csv', 'b.csv': choose one with --sheet"),
        (zipped(a_npy=""), {}, "such as a model"),
        (workbook(log=SHEET), {"sheet": "other"}, "no 'other', only 'log'"),
        (workbook(log=[*SHEET[:9], [TIMES[9], "oops", 1], *SHEET[10:]]), {}, "line 10, column 'power'"),
        (zipped(**{"xl/workbook_xml": "<a>"}), {}, "xlsx workbook"),
        (LOGS["parquet"][:-30], {}, "cannot be read as Parquet"),
        (gzip.compress(b"1" * (1 << 22)), {}, "characters a line"),
        (PLAIN, {"sheet": "log"}, "neither a workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_a_container_that_cannot_be_read_is_refused_with_its_cause(read, content, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **keys)


@pytest.mark.parametrize(("form", "module"), [("workbook", "openpyxl"), ("parquet", "pyarrow")])
def test_without_the_extra_the_error_says_what_to_install(read, monkeypatch, form, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install '\.\[tables\]'"):
        read(LOGS[form])


@pytest.mark.parametrize("seed", range(2))
def test_damaged_exports_raise_only_our_own_errors(read, seed):
    rng = np.random.default_rng(seed)
    samples = [form if isinstance(form, bytes) else form.encode() for form in (*CAPTURES.values(), *LOGS.values())]
    pieces = [
        b",",
        b"\n",
        b"\t",
        b'"',
        b"",
        b"9999",
        b"1e300",
        b"-",
        b"x",
        b"NaN",
        b"0001-01-01",
        b"\xff",
        b" kW",
        b".",
    ]
    outcomes = set()
    for _ in range(60):
        content = bytearray(samples[rng.integers(len(samples))])
        for _ in range(rng.integers(1, 6)):
            at = int(len(content) * rng.random() ** 2)
            content[at : at + rng.choice([0, 1, 3, 40, 10_000], p=[0.3, 0.3, 0.2, 0.15, 0.05])] = rng.choice(pieces)
        try:
            keys = {"resample": rng.choice(["auto", "uniform", "never"]).item(), "bad_cells": "missing"}
            read(bytes(content), *[(), ("power", "temp"), ("2",)][rng.integers(3)], **keys)
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
