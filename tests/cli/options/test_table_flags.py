"""Loggers' files through the commands."""

import csv
import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, succeed, write_wav
from scipy import signal

from streamflow import load_model
from streamflow.graphs.sensors import column_names, reading_graph


@pytest.fixture(autouse=True)
def history(tmp_path, monkeypatch):
    """A heater with a gain of 6, and a row only where something changes."""
    monkeypatch.chdir(tmp_path)
    heater = np.repeat(np.arange(10) % 2, np.random.default_rng(0).integers(100, 500, 10))
    temperature = 16 + signal.lfilter([0, 0.06], [1, -0.99], heater)
    states = {"switch.heater": np.where(heater, "on", "off"), "sensor.shed": temperature.round(1)}
    with open("history.csv", "w") as file:
        file.write("entity_id,state,last_changed\n")
        for name, values in states.items():
            for k in np.flatnonzero(np.append(True, values[1:] != values[:-1])).tolist():
                file.write(f"{name},{values[k]},{datetime(2025, 2, 3) + timedelta(seconds=10 * k)}\n")
    return temperature


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_a_model_learned_from_changes_alone_has_the_true_gain_and_simulates_the_plant(history):
    outcome = cli("identify", "history.csv", "--inputs", "heater", "--outputs", "shed", "-o", "m.npz")
    assert "holding 'heater' and interpolating 'shed'" in outcome.err
    assert load_model("m.npz").taps().sum() == pytest.approx(6, rel=0.03)
    succeed("apply", "m.npz", "history.csv", "-o", "y.csv")
    late = rows("y.csv")[200:]
    ticks = [(datetime.fromisoformat(row["last_changed"]) - datetime(2025, 2, 3)).seconds // 10 for row in late]
    np.testing.assert_allclose([float(row["shed"]) for row in late], history[ticks], atol=0.25)


def test_prediction_scores_no_made_up_reading():
    succeed("predict", "history.csv", "--inputs", "heater", "--outputs", "shed", "-o", "p.csv")
    scored = [float(row["shed"]) for row in rows("p.csv") if row["shed_score"]]
    assert len(scored) > 200
    assert all(round(60 * value, 6).is_integer() for value in scored)  # tenths, or the mean of two or three


def test_a_model_cannot_be_learned_from_series_that_are_not_told_apart():
    Path("rooms.csv").write_text("t,room,u,y\n" + "".join(f"{k // 2},{'ab'[k % 2]},{k % 7},0.{k}\n" for k in range(80)))
    outcome = cli("identify", "rooms.csv", "--inputs", "u", "--outputs", "y", "-o", "m.npz")
    assert (outcome.code, "--series none" in outcome.err) == (2, True)


def test_inspect_shows_series_times_and_what_is_done():
    figures = json.loads(succeed("inspect", "history.csv", "--json"))
    assert (figures["series_column"], figures["time_column"]) == ("entity_id", "last_changed")
    assert {column["name"]: column["lowest"] for column in figures["columns"]} == {
        "switch.heater": 0,
        "sensor.shed": 16,
    }
    text = succeed("inspect", "history.csv", "--columns", "heater,shed", "--step", "5min", "--hold", "shed")
    assert "a grid of 5 min, holding 'heater', 'shed'" in text


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--step", "soon"], "--step needs a time"),
        (["--decimal", ";"], "--decimal"),
        (["--series", "entity"], "Did you mean 'entity_id'"),
        (["--time", "9"], "numbered 1 to 3"),
    ],
)
@pytest.mark.parametrize("command", ["inspect", "predict"])
def test_a_wrong_flag_is_named(command, flags, cause):
    outcome = cli(command, "history.csv", *flags)
    assert (outcome.code, cause in outcome.err) == (2, True)


def test_flags_that_do_not_fit_the_source_are_refused():
    write_wav("a.wav", np.zeros(10))
    assert "--gaps is for tables" in cli("identify", "a.wav", "a.wav", "-o", "m.npz", "--gaps", "fill").err
    assert "--sheet is for tables" in cli("predict", "mqtt://127.0.0.1/t", "--sheet", "1", "--print-graph").err


@pytest.mark.parametrize("source", ["mqtt://127.0.0.1/t", "-"])
def test_a_step_is_the_rate_of_a_live_source(source):
    assert reading_graph(source, ["v"], {"step_s": 0.5}).description.nodes["read"]["rate"] == 2


def test_a_comma_belongs_to_a_name_where_the_file_shows_it():
    Path("hobo.csv").write_text('"Temp, C (S/N: 1, 2)","RH, %",C\n1,2,3\n')
    assert column_names("--outputs", "Temp, C (S/N: 1, 2),RH, %,C", "hobo.csv") == ["Temp, C (S/N: 1, 2)", "RH, %", "C"]


@pytest.mark.parametrize(("before_s", "after_s"), [(10, 300), (3600, 20)])
def test_after_a_change_of_step_a_spike_is_seen_and_nothing_else(rng, before_s, after_s):
    times = np.cumsum([before_s] * 150 + [after_s] * 150)
    values = 3 * np.sin(times / 14_000) + 0.05 * rng.standard_normal(300) + (np.arange(300) == 250)
    Path("log.csv").write_text("t,x\n" + "".join(f"{t},{x:.3f}\n" for t, x in zip(times, values, strict=True)))
    succeed("predict", "log.csv", "-o", "p.csv")
    scores = np.array([float(row["x_score"] or 0) for row in rows("p.csv")])
    assert (len(scores), np.flatnonzero(scores > 6).tolist()) == (300, [250])  # the level that raises an alarm
