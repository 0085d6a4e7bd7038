import json
import signal as signals
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
from channels import RATE, band_error_db, noisy, through
from helpers import COMMAND, cli, db, read_wav, succeed, write_wav
from scipy import signal

from streamflow import ChannelModel, save_model
from streamflow.lti import Fir, StateSpace, synthetic

SPEAKER = synthetic.loudspeaker(RATE)
CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = noisy(synthetic.music(4, RATE), 20, seed=1)
    for name, samples in (("u", u), ("y", noisy(through(u, SPEAKER), 70)), ("h", SPEAKER)):
        write_wav(f"{name}.wav", samples)


def test_correct_writes_both_signals_with_the_look_ahead_and_reports_the_gain():
    words = "correct u.wav --channel h.wav --band 70 3600 --max-boost-db 20 --drive d.wav --heard o.wav -o m.npz --json"
    nodes = json.loads(succeed(*words.split()))["nodes"]
    u, drive, heard = (read_wav(name)[:, 0] for name in ("u.wav", "d.wav", "o.wav"))
    assert soundfile.info("d.wav").subtype == "FLOAT"
    np.testing.assert_allclose(drive[:2000], np.pad(u, (400, 0))[:2000], atol=1e-7)
    np.testing.assert_allclose(heard, through(drive, SPEAKER), atol=1e-6)
    assert len(heard) == len(u) + 400
    assert band_error_db(heard, u, 3 * RATE, 4 * RATE, (120, 3000)) < -35
    assert nodes["result"]["error_after_db"] < -25 < -5 < nodes["result"]["error_before_db"]
    assert json.loads(succeed("inspect", "m.npz", "--json"))["delay_frames"] == nodes["learn"]["delay_frames"] == 24


def test_a_printed_graph_repeats_the_command_to_the_byte_from_another_folder():
    words = ["correct", "u.wav", "--channel", "h.wav", "--snr-db", "40", "--heard", "o.wav"]
    Path("elsewhere").mkdir()
    Path("elsewhere/g.yaml").write_text(succeed(*words, "--print-graph"))
    assert not Path("o.wav").exists()
    succeed(*words)
    succeed("run", "elsewhere/g.yaml", "--set", "heard.path=again.wav", "--set", "block_size=100")
    assert Path("again.wav").read_bytes() == Path("o.wav").read_bytes()


def test_a_mono_programme_goes_to_both_sides_of_a_stereo_channel():
    write_wav("two.wav", np.column_stack([SPEAKER, np.roll(SPEAKER, 5)]))
    succeed("correct", "u.wav", "--channel", "two.wav", "--heard", "o.wav")
    assert read_wav("o.wav").shape[1] == 2


def test_identify_apply_invert_and_export_agree_with_the_true_channel():
    succeed("identify", "u.wav", "y.wav", "-o", "m.npz", "--order", 24, "--residual", "e.wav")
    assert db(read_wav("e.wav")[-RATE:], read_wav("y.wav")[-RATE:]) < -55
    other = synthetic.music(2, RATE, seed=5)
    succeed("apply", "m.npz", write_wav("t.wav", other), "-o", "applied.wav")
    assert db(read_wav("applied.wav")[:, 0] - through(other, SPEAKER), through(other, SPEAKER)) < -55
    succeed("invert", "m.npz", "applied.wav", "-o", "back.wav")
    assert db((read_wav("back.wav")[:, 0] - other)[: -RATE // 4], other) < -35
    succeed("export", "m.npz", "--format", "ss", "-o", "ss.npz")
    succeed("export", "m.npz", "--format", "fir", "-o", "fir.wav")
    saved = np.load("ss.npz")
    taps = signal.dimpulse((*(saved[k] for k in "ABCD"), 1), n=400)[1][0][:, 0]
    for got in (np.pad(taps, (int(saved["delay"]), 0)), read_wav("fir.wav")[:, 0]):
        assert db(got[:300] - SPEAKER[:300], SPEAKER) < -50


def test_pairs_of_unequal_length_and_rate_are_lined_up():
    write_wav("u2.wav", signal.resample_poly(read_wav("u.wav"), 2, 1)[:-3000], 2 * RATE)
    outcome = cli("identify", "u2.wav", "y.wav", "-o", "m.npz", "--residual", "e.wav")
    assert (outcome.code, "resampled to the 8000 Hz" in outcome.err) == (0, True)
    residual, y = read_wav("e.wav"), read_wav("y.wav")
    assert len(residual) == len(y)
    assert db(residual[2 * RATE : 3 * RATE], y[2 * RATE : 3 * RATE]) < -20


def test_a_mono_model_serves_each_channel_of_a_stereo_file(rng):
    save_model(ChannelModel(Fir([0.5]), rate=RATE), "m.npz")
    x = 0.1 * rng.standard_normal((500, 2))
    for command, gain in (("apply", 0.5), ("invert", 2)):
        succeed(command, "m.npz", write_wav("x.wav", x), "-o", "o.wav")
        np.testing.assert_allclose(read_wav("o.wav"), gain * x, atol=1e-5)


def test_a_model_is_applied_at_another_rate_with_its_gain_kept():
    save_model(ChannelModel(Fir([0.5]), delay=200, rate=RATE), "m.npz")
    tone = np.sin(np.arange(8000) / 5)
    succeed("apply", "m.npz", write_wav("t.wav", tone, 2 * RATE), "-o", "o.wav")
    np.testing.assert_allclose(read_wav("o.wav")[1400:, 0], 0.5 * tone[1000:-400], atol=1e-4)


@pytest.mark.parametrize("frames", [0, 1, 3000])
def test_empty_tiny_and_silent_inputs_come_through(frames):
    write_wav("s.wav", np.zeros(frames))
    save_model(ChannelModel(Fir(SPEAKER), rate=RATE), "m.npz")
    for command in ("apply", "invert"):
        succeed(command, "m.npz", "s.wav", "-o", "o.wav")
        assert soundfile.info("o.wav").frames == frames
    assert "passing" in succeed("correct", "s.wav", "--channel", "h.wav")
    outcome = cli("identify", "s.wav", "s.wav", "-o", "new.npz")
    assert (outcome.code, "learned no model" in outcome.err, Path("new.npz").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("correct u.wav --channel h.wav --heard u.wav", "--heard: u.wav is also an input"),
        ("correct u.wav --channel h.wav --heard link.wav", "--heard: link.wav is also an input"),
        ("correct u.wav --channel h.wav --heard o.wav --drive o.wav", "written twice"),
        ("correct uu.wav --channel h.wav", "PROGRAM: there is no file uu.wav. Did you mean 'u.wav'?"),
        ("correct u.wav --channel h.wav --band 500 100", "--band: 500 to 100 Hz is not a band"),
        ("correct u.wav --channel h.wav --lookahead-ms 1e9", "--lookahead-ms: this is"),
        ("correct u.wav --channel h.wav --heard o.txt", "audio format's suffix"),
        ("identify u.wav y.wav -o m2.npz --order 1000000", "--order: 1000000: should be less"),
        ("identify u.wav -o m2.npz", "must follow it as OUTPUT"),
        ("identify u.wav y.wav -o t.wav", "-o: t.wav names audio"),
        ("apply u.wav m.npz -o o.wav", "The model comes first"),
        ("apply u.wav y.wav -o o.wav", "MODEL: u.wav is not a model file"),
        ("apply pair.npz u.wav -o o.wav", "IN: the signal has 1 channel(s)"),
        ("apply unstable.npz u.wav -o o.wav", "unstable"),
        ("export m.npz --format ss -o m.npz", "also an input"),
        ("demo speakr", "Did you mean 'speaker'?"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(words, message):
    Path("link.wav").symlink_to("u.wav")
    save_model(ChannelModel(Fir(np.ones((1, 2, 2))), rate=RATE), "pair.npz")
    save_model(ChannelModel(Fir([1.0]), rate=RATE), "m.npz")
    save_model(ChannelModel(StateSpace([[2.0]], [[1]], [[1]]), rate=RATE), "unstable.npz")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = cli(*words.split())
    assert outcome.code == 2
    assert message in outcome.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("number", [signals.SIGINT, signals.SIGTERM])
def test_a_signal_ends_an_endless_run_with_its_file_whole(number):
    Path("g.yaml").write_text("nodes: {x: {type: noise}, o: {type: file_out, in: x, path: o.wav}}")
    with subprocess.Popen([*COMMAND, "run", "g.yaml", "--json"], stdout=subprocess.PIPE) as process:
        while process.poll() is None and not any(path.stat().st_size > 1e5 for path in Path().glob(".o.wav*")):
            time.sleep(0.01)
        process.send_signal(number)
        summary = json.loads(process.communicate()[0])
    assert (process.returncode, summary["stopped"]) == (0, True)
    assert soundfile.info("o.wav").frames == summary["frames"] > 0


@pytest.mark.parametrize("words", [["--help"], *(["check", str(path)] for path in sorted(CONFIGS.glob("*.yaml")))])
def test_help_and_check_load_neither_numba_nor_scipy(words):
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], *words], capture_output=True, text=True)
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert (done.returncode, loaded & {"numpy", "typer", "numba", "scipy"} - {"numpy"}) == (0, {"typer"})


def test_correct_does_not_wait_for_scipy_signal_to_load():
    words = [sys.executable, "-X", "importtime", *COMMAND[1:], "correct", "u.wav", "--channel", "h.wav"]
    done = subprocess.run(words, capture_output=True, text=True)
    loaded = {".".join(line.split("|")[-1].strip().split(".")[:2]) for line in done.stderr.splitlines()}
    assert (done.returncode, loaded & {"scipy.fft", "scipy.signal"}) == (0, {"scipy.fft"})


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_example_graph_runs_and_meets_its_aim(path):
    Path(path.name).write_text(path.read_text())
    nodes = json.loads(succeed("run", path.name, "--json"))["nodes"].values()
    errors = [value for node in nodes for key, value in node.items() if key in ("error_db", "error_after_db")]
    assert max(errors) < -25


def test_the_demo_corrects_a_speaker_that_moves():
    nodes = json.loads(succeed("demo", "-o", "out", "--json"))["nodes"]
    song, before, after = (read_wav(f"out/{name}.wav") for name in ("music", "before", "after"))
    errors = [band_error_db(x, song, 15 * 44100, 20 * 44100, (100, 8000), 44100) for x in (before, after)]
    assert errors[0] > -5
    assert errors[1] < -35
    assert nodes["learn"]["changes"] >= 1
