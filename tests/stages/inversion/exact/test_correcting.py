import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import cli, db, push_in_blocks, read_wav, resume_halfway, succeed, write_wav
from moving_for_tests import RATE, dense, model_of, on_pair, random_pair, restless, through
from scipy import linalg, signal

from streamflow import ConfigError, Graph, InputError, save_model
from streamflow.lti import Fir
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.inversion.exact import objective
from streamflow.stages.inversion.exact.correcting import SwitchedCorrection

WHOLE_BAND = (0, RATE / 2)


def correcting(folder, saved, channels=1, **keys):
    """The drive is `out`, and what the channel makes of it is `heard`."""
    graph = through(folder, saved, "inverse_filter", channels, **{"method": "exact", "limiter": False, **keys})
    graph.add("channel", "model_filter", in_="node", model="saved")
    graph.add("heard", "array_out", in_="channel", align=True)
    return graph


def in_band_noise(rng, frames, channels=1):
    sections = signal.butter(8, [0.05, 0.6], "band", output="sos")
    return 0.05 * signal.sosfilt(sections, rng.standard_normal((frames, channels)), axis=0)


def error_db(heard, sent, window=None):
    """After the best delay and gain for each window."""
    errors = []
    for start in range(100, len(sent) - 100, window or len(sent)):
        part = slice(start, min(start + (window or len(sent)), len(sent) - 100))
        shifted = (np.roll(heard, -delay, axis=0)[part] for delay in range(3))
        errors.append(min(np.sum((x * np.vdot(x, sent[part]) / np.vdot(x, x) - sent[part]) ** 2) for x in shifted))
    return 10 * np.log10(sum(errors) / np.sum(sent[100:-100] ** 2))


def moving_zero(frames, every=4):
    starts = np.arange(0, frames, every)
    zeros = np.interp(starts, [0, frames / 2, frames], [0.5, 2, 0.5])
    return Trajectory([model_of(Fir([1, -zero])) for zero in zeros], starts)


@pytest.mark.parametrize("seed", range(4))
def test_the_drive_is_the_dense_minimum_as_delay_order_and_basis_change(seed, monkeypatch):
    monkeypatch.setattr(objective, "_MIN_REGULARISATION", 0.3)  # more than any boost limit asks for
    rng, frames, latency, size = np.random.default_rng(seed), 500, 160, 1 + seed % 2
    trajectory = restless(rng, frames, size, size, delays=6)
    correction = SwitchedCorrection(size, size, latency, 1, RATE, (150, 350), 12)
    correction.follow(trajectory, True)
    sent = rng.standard_normal((frames + latency, size))
    drive = correction.process(sent, trajectory)[latency:]

    total, aim, common = frames + 2 * latency, correction.target, correction.common_delay
    sent = np.pad(sent, ((0, latency), (0, 0)))
    channel = dense(trajectory, total + common)[0][common * size :, : total * size]
    wanted = np.column_stack([np.roll(sent[:, k], aim.delays[k] - common) for k in range(size)])
    rows, targets = [channel / np.tile(aim.levels, total)[:, None]], [wanted.ravel()]
    ahead = np.arange(total) + common
    delays = np.array([trajectory[k].delay for k in np.searchsorted(trajectory.starts, ahead, side="right") - 1])
    read = np.arange(total) - (delays - common)  # W reads the drive as late as each model does
    for sections in objective.outside_band_sections(correction.band):
        w = np.tril(linalg.toeplitz(signal.sosfilt(sections, signal.unit_impulse(total))))
        rows.append(np.kron(w[read[read >= 0]], np.eye(size)))
        targets.append(rows[-1] @ sent.ravel())
    matrix = np.vstack(rows)
    expected = np.linalg.solve(matrix.T @ matrix + 0.3 * np.eye(total * size), matrix.T @ np.concatenate(targets))
    assert db(drive - expected.reshape(total, size)[:frames], drive) < -100


def test_it_beats_the_stationary_design_on_a_zero_that_crosses_the_circle(tmp_path, rng):
    trajectory, sent = moving_zero(6000), in_band_noise(rng, 6000)
    exact, stationary = (
        correcting(tmp_path, trajectory, method=method, lookahead_ms=200).run({"x": sent}).outputs["heard"]
        for method in ("exact", "stationary")
    )
    assert error_db(exact, sent) < -35
    assert error_db(exact, sent) < error_db(stationary, sent, window=100) - 6  # though that may refit gain and delay


@pytest.mark.parametrize("boost_db", [1, 6, 20])
def test_the_gain_stays_within_the_boost_limit_and_uses_it(tmp_path, boost_db):
    notch = model_of(Fir([1, -2 * np.cos(1.0), 1]))
    graph = correcting(tmp_path, notch, lookahead_ms=400, max_boost_db=boost_db)
    response = graph.run({"x": signal.unit_impulse(2048, 700)}).outputs["out"][:, 0]
    assert boost_db - 1 < 20 * np.log10(np.abs(np.fft.rfft(response)).max()) <= boost_db


def test_outside_the_band_the_signal_is_left_alone(tmp_path):
    graph = correcting(tmp_path, model_of(Fir([1, -0.6])), lookahead_ms=300, band_hz=(100, 250))
    outputs = graph.run({"x": signal.unit_impulse(1000, 400)}).outputs
    drive, heard = (np.fft.rfft(np.roll(outputs[name][:, 0], -400)) for name in ("out", "heard"))  # a bin is 1 Hz
    assert np.abs(drive[np.r_[:20, 450:500]] - 1).max() < 0.03
    assert np.abs(heard[100:250] / heard[170] - 1).max() < 0.01


def test_crosstalk_is_cancelled_while_it_moves(tmp_path, rng):
    leaks = np.linspace(-0.5, 0.5, 100)
    models = [model_of(Fir([np.eye(2), [[0.2, leak], [-leak, 0.1]]]), delay=30) for leak in leaks]
    sent = in_band_noise(rng, 2000, 2) * [1, 0]
    heard = correcting(tmp_path, Trajectory(models, range(0, 2000, 20)), 2, band_hz=WHOLE_BAND).run({"x": sent})
    assert db(heard.outputs["heard"][:, 1], sent[:, 0]) < -80
    assert error_db(heard.outputs["heard"][30:, :1], sent[:-30, :1]) < -80


def test_blocks_of_any_size_and_a_resumed_run_give_the_same_bits(tmp_path, rng):
    pairs = random_pair(rng, 4), random_pair(rng, 2)
    models = [on_pair(rng, pairs[k // 2], delay=3 + k // 2) for k in range(4)]
    graph, signals = correcting(tmp_path, Trajectory(models, [0, 300, 1301, 1900])), {"x": in_band_noise(rng, 2500)}
    assert np.array_equal(push_in_blocks(graph, signals, [1, 0, 7, 1025, 64])["out"], graph.run(signals).outputs["out"])
    resumed, expected = resume_halfway(graph, signals, 1280)
    assert np.array_equal(resumed["out"], expected["out"])


def test_models_that_are_not_trusted_leave_the_plain_signal(tmp_path, rng):
    good, sent = model_of(Fir([1, -0.5]), error_db=-40), in_band_noise(rng, 2000)
    outputs = correcting(tmp_path, Trajectory([replace(good, error_db=-1), good], [0, 1000])).run({"x": sent}).outputs
    assert np.array_equal(outputs["out"][:900], sent[:900])
    assert error_db(outputs["heard"][1000:], sent[1000:]) < -40


def test_with_an_identifier_in_the_loop_it_passes_the_signal_and_then_corrects(tmp_path, rng):
    graph, sent = Graph(256), 0.05 * rng.standard_normal((16000, 1))
    graph.add("x", "array_in", rate=8000)
    graph.add("node", "inverse_filter", in_="x", model="learn", method="exact", band_hz=(0, 4000))
    graph.add("channel", "channel", in_="node", path=write_wav(tmp_path / "h.wav", [0.25, -0.5], 8000), snr_db=70)
    graph.add("learn", "tib_identifier", input="node", output="channel", order=4)
    graph.add("heard", "array_out", in_="channel", align=True)
    heard = graph.run({"x": sent}).outputs["heard"]
    assert error_db(heard[:1000], sent[:1000]) > -10
    assert error_db(heard[12000:], sent[12000:]) < -50


def test_what_it_cannot_do_is_refused(tmp_path):
    model = model_of(Fir([1, -0.5]))
    with pytest.raises(ConfigError, match="crosstalk"):
        correcting(tmp_path, model, crosstalk="keep").check()
    with pytest.raises(InputError, match="delay varies"):
        correcting(tmp_path, Trajectory([model, replace(model, delay=90)], [0, 9])).run({"x": np.zeros(10)})
    with pytest.raises(InputError, match="no response"):
        correcting(tmp_path, model_of(Fir([0.0]))).run({"x": np.zeros(10)})


def test_the_command_corrects_a_saved_trajectory(tmp_path, rng):
    save_model(moving_zero(6000), tmp_path / "m.npz")
    sent = in_band_noise(rng, 6000)
    words = "correct", write_wav(tmp_path / "x.wav", sent, RATE), "--trajectory", tmp_path / "m.npz"
    summary = json.loads(succeed(*words, "--lookahead-ms", 200, "--heard", tmp_path / "y.wav", "--json"))
    assert summary["nodes"]["inverse"]["method"] == "exact"
    assert error_db(read_wav(tmp_path / "y.wav"), sent) < -25
    assert "--snr-db does not go with --trajectory" in cli(*words, "--snr-db", 30).err
