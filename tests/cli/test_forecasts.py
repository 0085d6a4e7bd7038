import csv
import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from helpers import cli, succeed


def table(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        names, *rows = csv.reader(file)
    return {name: np.array([float(row[k] or "nan") for row in rows]) for k, name in enumerate(names) if k}


def write_log(values, path="log.csv"):
    times = (datetime(2025, 2, 3) + timedelta(minutes=30 * k) for k in range(len(values)))
    with open(path, "w") as file:
        file.writelines(["time,load\n", *(f"{time},{value:.1f}\n" for time, value in zip(times, values, strict=True))])


@pytest.fixture
def load(tmp_path, monkeypatch, rng):
    """Twelve days of a timetable, by the half hour."""
    monkeypatch.chdir(tmp_path)
    values = 100 + 800 * (np.arange(576) % 48 >= 30) + 10 * rng.standard_normal(576)
    write_log(values)
    return values


def figures(*words):
    return json.loads(cli("predict", *words, "--json").out)["nodes"]["predict"]


def test_a_timetable_raises_alarms_on_its_first_day_only(load):
    assert figures("log.csv", "-o", "p.csv")["cycle_rows"] == [48]
    assert table("p.csv")["load_score"][49:].max() < 6


def test_a_horizon_as_a_time_is_that_many_rows_and_intervals_add_columns_at_the_end(load):
    succeed("predict", "log.csv", "--horizon", 48, "-o", "rows.csv")
    summary = figures("log.csv", "--horizon", "1d", "--interval", 0.8, "-o", "time.csv")
    rows, time = table("rows.csv"), table("time.csv")
    assert list(time) == [*rows, "load_low", "load_high", "load_ahead_low", "load_ahead_high"]
    for name in rows:
        np.testing.assert_array_equal(time[name], rows[name])
    inside = ((time["load_low"] <= time["load"]) & (time["load"] <= time["load_high"]))[np.isfinite(time["load_low"])]
    assert summary["coverage_percent"] == [pytest.approx(100 * inside.mean())]
    assert inside[-240:].mean() == pytest.approx(0.8, abs=0.1)


def test_a_log_that_grows_goes_on_from_its_checkpoint(load):
    flags = "--horizon", "6h", "--interval", 0.9
    succeed("predict", "log.csv", *flags, "-o", "whole.csv")
    for rows in (300, 576):
        write_log(load[:rows], "growing.csv")
        succeed("predict", "growing.csv", *flags, "--checkpoint", "state.npz", "-o", "parts.csv")
    np.testing.assert_equal(table("parts.csv"), table("whole.csv"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["log.csv", "--horizon", "1year"], "a time such as"),
        (["log.csv", "--horizon", "0"], "1 to 10,080 rows"),
        (["log.csv", "--horizon", "1min"], "rows of 1800 s"),
        (["log.csv", "--horizon", "40w"], "13,440 rows"),
        (["bare.csv", "--horizon", "1d"], "no times"),
        (["log.csv", "--interval", "90"], "--interval"),
    ],
)
def test_impossible_horizons_and_intervals_are_refused(load, words, cause):
    np.savetxt("bare.csv", load)
    outcome = cli("predict", *words)
    assert outcome.code == 2
    assert cause in " ".join(outcome.err.split())


def test_taxi_rides_are_forecast_a_day_ahead_better_than_by_last_week(data, tmp_path):
    succeed("predict", data / "nab" / "nyc_taxi.csv", "--horizon", "1d", "-o", tmp_path / "p.csv")
    got = table(tmp_path / "p.csv")
    rides = got["value"]
    assert np.abs(got["value_innovation"][5000:]).mean() < 0.9 * np.abs(rides[5000:] - rides[5000 - 336 : -336]).mean()


def test_an_alarm_names_the_row_of_a_file_that_has_the_newest_first(load):
    write_log(load + 300 * (np.arange(576) == 500))
    with open("log.csv") as file:
        header, *lines = file
    with open("log.csv", "w") as file:
        file.writelines([header, *lines[::-1]])
    assert figures("log.csv", "-o", "p.csv")["last_alarm"].startswith("row 76 ")
