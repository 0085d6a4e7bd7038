import csv
import json
import subprocess

import numpy as np
import pytest
from helpers import COMMAND, cli, db, succeed
from scipy import signal

from streamflow.io.models.model_file import load_model, save_model
from streamflow.lti import ChannelModel, StateSpace


def columns(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        names, *rows = csv.reader(file)
    return {name: [row[k] for row in rows] for k, name in enumerate(names)}


def numbers(cells):
    return np.array([float(cell or "nan") for cell in cells])


@pytest.fixture
def log(tmp_path, monkeypatch, rng):
    """A logger's file with a spike in row 251, and its columns."""
    monkeypatch.chdir(tmp_path)
    valve = 40 + 5 * rng.standard_normal(300)
    level = 1000 + signal.lfilter([0, 0, 0.3], [1, -0.7], valve - 40) + 0.01 * rng.standard_normal(300)
    times = [f"01.03.2024 {k // 60:02}:{k % 60:02}" for k in range(300)]
    for name, spike in (("log.csv", 0), ("spiked.csv", 3)):
        rows = zip(times, valve, level + spike * (np.arange(300) == 250), strict=True)
        lines = [f"{time};" + f"{u:.6f};{y:.6f}\n".replace(".", ",") for time, u, y in rows]
        (tmp_path / name).write_text("Tank 3\n\nTime;Valve;Level\n" + "".join(lines), encoding="utf-16")
    return times, valve, level


def test_the_summary_of_a_table_counts_rows_and_its_json_keeps_frames(log):
    np.savetxt("bare.txt", log[2])
    for table, column in (("log.csv", "level"), ("bare.txt", "1")):
        summary = succeed("predict", table, "--outputs", column, "-o", "p.csv")
        assert "300 rows in " in summary
        assert "frames" not in summary
        assert "real time" not in summary
    summary = json.loads(succeed("predict", "log.csv", "--outputs", "level", "-o", "p.csv", "--json"))
    assert (summary["frames"], summary["seconds"]) == (300, pytest.approx(18_000))


def test_a_model_of_a_table_is_described_in_rows_and_minutes(tmp_path):
    plant = StateSpace([[0.5]], [[1.0]], [[1.0]], [[0.0]])
    save_model(ChannelModel(plant, 3, 1 / 300, input_names=("valve",), output_names=("level",)), tmp_path / "m.npz")
    lines = {" ".join(line.split()) for line in succeed("inspect", tmp_path / "m.npz").splitlines()}
    assert {"inputs valve", "step 5 min", "delay 3 rows", "delay 15 min"} <= lines


def test_an_option_that_does_not_apply_is_accepted_with_a_warning(log, tmp_path):
    outcome = cli("predict", "log.csv", "--outputs", "level", "-o", "p.csv", "--record", "kept")
    assert (outcome.code, len(columns("p.csv")["level"])) == (0, 300)
    assert "warning: --record is ignored" in outcome.err
    assert not (tmp_path / "kept").exists()


def test_a_model_from_a_table_simulates_it_and_recovers_its_input(log):
    times, valve, level = log
    succeed("identify", "log.csv", "--inputs", "valve", "--outputs", "3", "--order", 1, "-o", "m.npz")
    model = load_model("m.npz")
    assert (model.input_names, model.output_names, model.rate) == (("valve",), ("Level",), 1 / 60)
    succeed("apply", "m.npz", "log.csv", "-o", "y.csv")
    succeed("invert", "m.npz", "log.csv", "-o", "u.csv")
    y, u = columns("y.csv"), columns("u.csv")
    assert y["Time"] == u["Time"] == times
    assert db(numbers(y["Level"])[20:] - level[20:], level[20:] - 1000) < -40
    assert db(numbers(u["valve"])[20:-10] - valve[20:-10], valve[20:-10] - 40) < -30


def test_predict_writes_a_row_for_each_row_and_shows_the_alarm(log):
    outcome = cli("predict", "spiked.csv", "--outputs", "level", "--inputs", "valve", "-o", "p.csv", "--json")
    table = columns("p.csv")
    assert list(table) == ["Time", "level", "level_predicted", "level_innovation", "level_score"]
    value, predicted, innovation, score = (numbers(cells) for cells in list(table.values())[1:])
    np.testing.assert_array_equal(innovation, value - predicted)
    assert (table["Time"], np.nanargmax(score)) == (log[0], 250)
    assert json.loads(outcome.out)["nodes"]["predict"]["alarms"] == 1
    assert "alarm at row 251 (01.03.2024 04:10): level is" in outcome.err


def test_predict_adds_the_forecast_the_alarm_column_and_the_model_when_asked(log):
    succeed("predict", "log.csv", "--horizon", 3, "--alarm", 2, "--model", "m.npz", "-o", "p.csv")
    table = columns("p.csv")
    np.testing.assert_allclose(numbers(table["Level_ahead"])[50:-3], numbers(table["Level_predicted"])[53:])
    np.testing.assert_array_equal(numbers(table["Valve_alarm"]), numbers(table["Valve_score"]) > 2)
    assert load_model("m.npz").input_names == ("Valve_innovation", "Level_innovation")


def test_a_pipe_gets_each_answer_before_the_next_row_and_the_same_as_a_file(log):
    lines = ["t,v\n", *(f"{k},{value}\n" for k, value in enumerate(log[2][:140]))]
    with open("plain.csv", "w") as file:
        file.writelines(lines)
    succeed("predict", "plain.csv", "--outputs", "v", "-o", "p.csv")
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "predict", "-", "--outputs", "v"], text=True, bufsize=1, **pipes) as process:
        process.stdin.write(lines[0] + lines[1])
        answers = [process.stdout.readline(), process.stdout.readline()]
        for line in lines[2:]:
            process.stdin.write(line)
            answers.append(process.stdout.readline())
        assert process.communicate()[0] == ""
    with open("p.csv") as file:
        assert (process.returncode, answers) == (0, file.readlines())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--outputs", "levle"], "Did you mean 'Level'"),
        (["--outputs", "level", "--inputs", "level"], "named twice"),
        (["--inputs", "valve"], "--outputs"),
        (["--outputs", "a,,b"], "commas between them"),
        (["--horizon", 10**9], "--horizon"),
        (["-o", "log.csv"], "log.csv"),
        (["-o", "http://host/x"], "not supported"),
    ],
)
def test_mistakes_are_refused_with_their_cause(log, words, cause):
    outcome = cli("predict", "log.csv", *words)
    assert outcome.code == 2
    assert cause in outcome.err


def test_the_hair_dryer_is_simulated_from_half_of_its_record(data, tmp_path):
    path = data / "sensor" / "daisy_dryer.dat"
    (tmp_path / "half.dat").write_text("".join(path.read_text().splitlines(keepends=True)[:500]))
    succeed("identify", tmp_path / "half.dat", "--inputs", 1, "--outputs", 2, "-o", tmp_path / "m.npz")
    succeed("apply", tmp_path / "m.npz", path, "-o", tmp_path / "y.csv")
    y = np.loadtxt(path)[500:, 1]
    assert db(numbers(columns(tmp_path / "y.csv")["2"])[500:] - y, y - y.mean()) < -17


def test_invert_bridges_missing_rows_and_a_record_that_ends_in_mid_swing(tmp_path, rng):
    u = np.repeat(rng.uniform(200, 900, 30), 10)
    y = 20 + signal.lfilter([0.002, 0.001], [1, -0.9999], u - 500)
    levels = {"input_level": np.array([200.0]), "noise_level": np.array([1e-5]), "output_names": ("y",)}
    system = StateSpace(*signal.tf2ss([0.002, 0.001], [1, -0.9999]))
    save_model(ChannelModel(system, 0, None, np.array([500.0]), np.array([20.0]), **levels), tmp_path / "m.npz")
    y[153:155] = np.nan
    np.savetxt(tmp_path / "y.csv", y, header="y", comments="")
    succeed("invert", tmp_path / "m.npz", tmp_path / "y.csv", "-o", tmp_path / "u.csv")
    error = np.abs(np.loadtxt(tmp_path / "u.csv", skiprows=1) - u)
    assert error[np.r_[:150, 170:300]].max() < 0.1
    assert error.max() < 100
