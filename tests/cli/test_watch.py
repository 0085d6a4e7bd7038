import csv
import json
import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, cli_process, succeed

from streamflow import Graph

HEADER = "row,time,series,column,kind,value,expected,message\n"
ROWS = 1200
K = np.arange(ROWS)
THAW = 0.05 * np.maximum(0, K - 1000)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stamp(step):
    return datetime(2025, 2, 3) + timedelta(minutes=15 * int(step))


def log(name="log.csv", steps=K, **columns):
    rows = ([stamp(step), *cells] for step, *cells in zip(steps, *columns.values(), strict=False))
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows([["time", *columns], *rows])
    return name


def read(path="alarms.csv"):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def watch(*words):
    succeed("watch", *words, "-o", "alarms.csv")
    return read()


@pytest.fixture
def freezer(rng):
    return (-18 + 0.15 * rng.standard_normal(ROWS)).round(2)


def test_a_thaw_is_one_row_that_says_what_where_since_when_and_against_what(freezer):
    values = (freezer + THAW).round(2)
    (alarm,) = watch(log(cold=freezer, freezer=values))
    row = int(alarm["row"])
    assert 1000 < row < 1016
    assert (alarm["time"], alarm["column"], alarm["kind"]) == (str(stamp(row - 1)), "freezer", "shift")
    assert (float(alarm["value"]), float(alarm["expected"])) == (values[row - 1], pytest.approx(-18, abs=0.03))
    since = re.fullmatch(
        r"freezer has risen since (.+) and is now -17\.\d+; it is usually about -1[78][.\d]*\.", alarm["message"]
    )
    assert stamp(985) < datetime.fromisoformat(since[1]) < stamp(row - 1)


def test_with_nothing_wrong_there_is_only_the_header(freezer, capfd):
    succeed("watch", log(freezer=freezer))
    assert capfd.readouterr().out == HEADER


def test_notices_are_said_and_are_written_if_asked_for(freezer):
    freezer[700] = -5
    outcome = cli("watch", log(freezer=freezer), "-o", "alarms.csv")
    assert [alarm["kind"] for alarm in read()] == ["spike"]
    assert "over: freezer is back to normal after" in outcome.err
    assert [alarm["kind"] for alarm in watch("log.csv", "--notices")] == ["spike", "over"]


def test_a_gap_is_one_alarm_for_all_columns_and_rows_are_the_file_s_own(freezer):
    freezer[900] = -5
    gap, spike = watch(log(steps=K + 40 * (K >= 500), a=freezer, b=np.ones(ROWS)))
    assert (gap["row"], gap["kind"], gap["column"], gap["value"]) == ("501", "silent", "a, b", "")
    assert f"since {stamp(499)}; it used to give one every 15 min" in gap["message"]
    assert spike["row"] == "901"


def test_a_log_that_is_newest_first_gives_its_own_row_numbers(freezer):
    freezer[900] = -5
    (alarm,) = watch(log(steps=K[::-1], value=freezer[::-1]))
    assert (int(alarm["row"]), alarm["time"]) == (ROWS - 900, str(stamp(900)))


def test_each_series_of_a_long_table_is_watched_and_one_that_ends_early_is_silent(freezer):
    series = {"=freezer": freezer + THAW, "cellar": freezer[:800] + 30, "office": freezer + 40}
    steps, names, values = zip(*[(k, name, x) for name, own in series.items() for k, x in enumerate(own)], strict=True)
    found = watch(log(steps=steps, entity_id=names, state=values))
    assert [(alarm["series"], alarm["kind"]) for alarm in found] == [("'=freezer", "shift"), ("cellar", "silent")]


def test_a_counter_s_alarm_speaks_of_its_rise(rng):
    (alarm,) = watch(log(water=np.cumsum(rng.uniform(2, 5, ROWS) + 20 * (K >= 1000)).round(1)))
    assert alarm["message"].startswith("The rise of water in 15 min jumped to 2")


def test_any_block_size_and_a_restart_on_a_grown_log_give_the_same_file(freezer, rng):
    columns = {"a": freezer + THAW, "b": rng.standard_t(2, ROWS)}
    flags = ("--above", -15, "--notices")
    assert len(watch(log(**columns), *flags)) > 5
    whole = Path("alarms.csv").read_text()
    Path("graph.yaml").write_text(succeed("watch", "log.csv", *flags, "-o", "small.csv", "--print-graph"))
    succeed("run", "graph.yaml", "--set", "block_size=7")
    assert Path("small.csv").read_text() == whole
    for rows in (1020, ROWS):
        succeed("watch", log(steps=K[:rows], **columns), *flags, "-o", "resumed.csv", "--checkpoint", "state.npz")
    assert Path("resumed.csv").read_text() == whole


def test_each_file_gets_its_own_alarms(freezer):
    log("in-a.csv", value=freezer)
    log("in-b.csv", value=freezer + THAW)
    done = cli_process("watch", "--each", "in-*.csv", "-o", "{name}.out", "--json")
    assert [item["nodes"]["watch"]["alarms"] for item in json.loads(done.stdout)["items"]] == [0, 1]
    assert (len(read("in-a.out")), len(read("in-b.out"))) == (0, 1)


def test_an_array_without_times_can_be_watched(freezer):
    graph = Graph()
    graph.add("watch", "watch", in_=graph.add("in", "array_in", rate=1), path="alarms.csv")
    with pytest.warns(UserWarning, match="has risen since row"):
        assert graph.run({"in": freezer + THAW}).summary["nodes"]["watch"]["kinds"] == {"shift": 1}


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--above", 1, "--below", 2], "--below: every reading is above 1 or below 2"),
        (["--above", "nan"], "--above"),
        (["--ahead", "soon"], "--ahead"),
        (["--false-alarm-every", 2], "at least 10 rows"),
        (["--silent-after", 5], "a time with its unit"),
        (["--home-assistant"], "Send them to a topic"),
        (["--inputs", "a"], "name the columns to watch"),
        (["-o", "a.csv", "-o", "b.csv"], "one file and one topic"),
        (["-o", "log.csv"], "log.csv"),
        (["-o", "mqtt://127.0.0.1:1/alarms/#"], "without the wildcards"),
        (["--each", "*.csv"], "one too many"),
    ],
)
def test_a_mistake_is_named(words, complaint):
    outcome = cli("watch", log(a=[1, 2, 3]), *words)
    assert (outcome.code, complaint in outcome.err) == (2, True), outcome.err


def test_watching_one_s_own_alarms_is_refused():
    outcome = cli("watch", "mqtt://127.0.0.1:1/home/#", "-o", "mqtt://127.0.0.1:1/home/alarms", "--print-graph")
    assert (outcome.code, "would watch its own alarms" in outcome.err) == (2, True)


def test_the_taxi_record_gets_an_alarm_in_each_labelled_window_and_few_besides(data):
    windows = json.loads((data / "nab/windows.json").read_text())["nyc_taxi.csv"]
    times = [alarm["time"] for alarm in watch(data / "nab/nyc_taxi.csv")]
    assert all(any(first <= time <= last for time in times) for first, last in windows)
    assert len(times) < len(windows) + 10


def test_a_step_puts_the_readings_on_a_grid_before_they_are_watched(freezer):
    summary = json.loads(succeed("watch", log(temperature=freezer), "--step", "1h", "-o", "alarms.csv", "--json"))
    assert summary["nodes"]["read"]["step_s"] == 3600
    assert summary["frames"] == pytest.approx(ROWS / 4, abs=1)


@pytest.mark.parametrize(
    ("rows", "warm_up", "warns"), [(50, "100", True), (150, "100", False), (ROWS, "30d", True), (ROWS, "2d", False)]
)
def test_a_log_that_ends_within_the_warm_up_is_not_passed_in_silence(freezer, rows, warm_up, warns):
    outcome = cli("watch", log(temperature=freezer[:rows]), "--warm-up", warm_up, "-o", "alarms.csv")
    assert (outcome.code, "ended within the warm-up" in outcome.err) == (0, warns)
