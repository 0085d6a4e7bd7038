"""`identify --trajectory`, and the commands that take what it saves."""

import json

import numpy as np
import pytest
from helpers import cli, db, read_wav, succeed, write_wav
from moving_for_tests import RATE, dense_solution, restless

from streamflow import save_model
from streamflow.stages.trajectories import limits


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_learned_trajectory_simulates_and_recovers_another_signal(rng):
    zero = np.interp(np.arange(24000), [0, 4000, 14000, 24000], [0.5, 0.5, 2, 0.5])
    probe, message = 0.05 * rng.standard_normal((2, len(zero)))
    answer, heard = (x - zero * np.append(0, x[:-1]) + 1e-4 * rng.standard_normal(len(x)) for x in (probe, message))
    files = write_wav("u.wav", probe), write_wav("y.wav", answer)
    succeed("identify", *files, "--memory-s", 0.01, "--trajectory", "-o", "m.npz")
    assert json.loads(succeed("inspect", "m.npz", "--json"))["trajectory_models"] > 1000
    succeed("apply", "m.npz", write_wav("message.wav", message), "-o", "simulated.wav")
    assert db(read_wav("simulated.wav")[:, 0] - heard, heard) < -50  # -43 dB if the models were left to trail
    errors = {}
    for method in ("exact", "stationary"):
        succeed(
            "invert", "m.npz", write_wav("heard.wav", heard), "--method", method, "--lookahead-ms", 50, "-o", "t.wav"
        )
        errors[method] = db(read_wav("t.wav")[:, 0] - message, message)
    assert errors["exact"] < min(-25, errors["stationary"] - 6)


def test_without_a_limit_invert_solves_the_whole_record_or_says_why_not(rng, monkeypatch):
    trajectory, heard = restless(rng, 300), 0.1 * rng.standard_normal((300, 1))
    save_model(trajectory, "m.npz")
    words = "invert", "m.npz", write_wav("y.wav", heard, RATE), "-o", "t.wav"
    assert json.loads(succeed(*words, "--json"))["nodes"]["filter"]["latency_ms"] == 300
    assert db(read_wav("t.wav") - dense_solution(trajectory, heard), heard) < -120
    monkeypatch.setattr(limits, "MAX_RECORD_BYTES", 1000)
    assert "can be solved whole" in cli(*words).err


def test_a_trajectory_at_another_rate_is_refused(rng):
    save_model(restless(rng, 100), "m.npz")
    outcome = cli("apply", "m.npz", write_wav("y.wav", np.zeros(10), 8000), "-o", "t.wav")
    assert outcome.code == 2
    assert "1000 Hz" in outcome.err


def test_a_table_has_a_trajectory_too(rng):
    heater = 50 + 10 * rng.standard_normal(900)
    room = 20 + np.where(np.arange(900) < 450, 0.1, 0.3) * (heater - 50) + 0.01 * rng.standard_normal(900)
    np.savetxt("log.csv", np.column_stack([heater, room]), delimiter=",", header="heater,room", comments="")
    columns = "--inputs", "heater", "--outputs", "room"
    succeed("identify", "log.csv", *columns, "--order", 1, "--memory-s", 60, "--trajectory", "-o", "m.npz")
    for command, name, truth in (("apply", "room", room), ("invert", "heater", heater)):
        succeed(command, "m.npz", "log.csv", "-o", "out.csv")
        error = np.genfromtxt("out.csv", delimiter=",", names=True)[name] - truth
        assert all(np.std(error[part]) < 0.05 * np.std(truth[part]) for part in (slice(200, 440), slice(800, 890)))


def test_the_demo_shows_the_naive_inverse_blowing_up_beside_ours():
    *_, naive, stationary, _, exact, _ = succeed("demo", "moving-zero").splitlines()[-1].split()
    assert naive == "overflow"
    assert float(exact) < min(-35, float(stationary) - 3)
