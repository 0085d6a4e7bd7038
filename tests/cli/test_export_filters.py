import json

import numpy as np
import pytest
import yaml
from helpers import cli, db, succeed
from numpy.testing import assert_allclose
from scipy import io, linalg, signal
from systems_for_tests import random_system

from streamflow.io.models.model_file import save_model
from streamflow.lti import ChannelModel, Fir, StateSpace

RATE, LENGTH = 8000, 1024
IMPULSE = signal.unit_impulse(LENGTH)
RESONANT = ChannelModel(Fir(signal.lfilter([1, -0.3], [1, -0.9, 0.5], IMPULSE[:200])), 7, RATE)


@pytest.fixture
def export(tmp_path):
    def run(model, format, name, *options, run=succeed):
        save_model(model, tmp_path / "m.npz")
        outcome = run("export", tmp_path / "m.npz", "--format", format, "-o", tmp_path / name, *options)
        return tmp_path / name if run is succeed else outcome

    return run


def response(model):
    return np.pad(model.system.impulse_response(LENGTH - model.delay), ((model.delay, 0), (0, 0), (0, 0)))


def side_by_side(*systems):
    return StateSpace(*(linalg.block_diag(*(getattr(each, name) for each in systems)) for name in "abcd"))


def camilladsp_response(path):
    """The impulse response of a configuration, by the meaning that CamillaDSP's manual gives each step."""
    config = yaml.safe_load(path.read_text())
    x = np.eye(config["devices"]["capture"]["channels"])[:, :, None] * IMPULSE  # (channel, input, time)
    for step in config["pipeline"]:
        if step["type"] == "Mixer":
            mixer = config["mixers"][step["name"]]
            assert mixer["channels"]["in"] == len(x)
            x, before = np.zeros((mixer["channels"]["out"], *x.shape[1:])), x
            for each in mixer["mapping"]:
                x[each["dest"]] = sum(before[one["channel"]] * 10 ** (one["gain"] / 20) for one in each["sources"])
            continue
        for name in step["names"]:
            kind, p = config["filters"][name]["type"], config["filters"][name]["parameters"]
            assert (kind, p["type"]) in [("Conv", "Values"), ("Biquad", "Free")]
            b, a = (p["values"], [1]) if kind == "Conv" else ([p["b0"], p["b1"], p["b2"]], [1, p["a1"], p["a2"]])
            x[step["channels"]] = signal.lfilter(b, a, x[step["channels"]])
    assert (config["devices"]["samplerate"], config["devices"]["playback"]["channels"]) == (RATE, len(x))
    return x.transpose(2, 0, 1)


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("s.npy", np.load),
        ("s.npz", lambda path: np.load(path)["sos"]),
        ("s.txt", np.loadtxt),
        ("s.csv", lambda path: np.loadtxt(path, delimiter=",")),
        ("s.json", lambda path: json.loads(path.read_text())),
    ],
)
def test_sosfilt_runs_the_sections_with_the_delay(rng, export, name, load):
    model = ChannelModel(random_system(rng, 7, 1, 1), 5, RATE)
    assert_allclose(signal.sosfilt(load(export(model, "sos", name)), IMPULSE), response(model)[:, 0, 0], atol=1e-11)


def test_sections_of_several_channels_have_one_axis_if_they_do_not_mix_and_two_if_they_do(rng, export):
    apart = ChannelModel(side_by_side(random_system(rng, 4, 1, 1), random_system(rng, 1, 1, 1)))
    sos = np.load(export(apart, "sos", "s.npy"))
    assert sos.shape == (2, 2, 6)
    for k in range(2):
        assert_allclose(signal.sosfilt(sos[k], IMPULSE), response(apart)[:, k, k], atol=1e-11)
    mixed = ChannelModel(side_by_side(random_system(rng, 4, 2, 1), random_system(rng, 3, 1, 1)), 2)
    sos = np.load(export(mixed, "sos", "s.npy"))
    for i, j in np.ndindex(2, 3):
        assert_allclose(signal.sosfilt(sos[i, j], IMPULSE), response(mixed)[:, i, j], atol=1e-11)


def test_a_long_response_is_reduced_to_sections_and_its_delay_can_be_left_out(export):
    sos = np.load(export(RESONANT, "sos", "s.npy", "--no-delay"))
    assert_allclose(sos, [[1, -0.3, 0, 1, -0.9, 0.5]], atol=1e-6)


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 2), (1, 2), (3, 2)])
@pytest.mark.parametrize("finite", [False, True])
def test_a_camilladsp_pipeline_has_the_response_of_the_model(rng, export, inputs, outputs, finite):
    system = random_system(rng, 5, inputs, outputs)
    model = ChannelModel(Fir(system.impulse_response(40)) if finite else system, 3, RATE)
    assert_allclose(camilladsp_response(export(model, "camilladsp", "c.yml")), response(model), atol=1e-11)


def test_a_camilladsp_pipeline_can_run_one_filter_on_several_channels(export):
    made = camilladsp_response(export(RESONANT, "camilladsp", "c.yml", "--channels", 2, "--order", 2))
    assert_allclose(made, response(RESONANT) * np.eye(2), atol=1e-6)


@pytest.mark.parametrize(
    ("format", "name", "load"),
    [
        ("fir", "f.npy", lambda path: np.load(path)[:, 0, 0]),
        ("sos", "s.npy", lambda path: signal.sosfilt(np.load(path), IMPULSE)),
        ("camilladsp", "c.yml", lambda path: camilladsp_response(path)[:, 0, 0]),
    ],
)
def test_the_inverse_flattens_the_model_inside_the_band(export, format, name, load):
    taps = load(export(RESONANT, format, name, "--inverse", "--band", 800, 2500, "--lookahead-ms", 8))
    hz = np.linspace(850, 2400, 50)
    before, correction = (np.abs(signal.freqz(h, 1, hz, fs=RATE)[1]) for h in (RESONANT.system.taps[:, 0, 0], taps))
    assert db(before - before.mean(), before) > -12
    assert db(before * correction - np.mean(before * correction), before * correction) < -35


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (RESONANT, ["sos", "s.npy", "--band", 1, 2], "--band applies only with --inverse"),
        (RESONANT, ["fir", "f.npy", "--order", 2], "only with --format sos or camilladsp"),
        (RESONANT, ["sos", "s.npy", "--inverse", "--lookahead-ms", 100], "a state for each frame"),
        (RESONANT, ["sos", "s.npy", "--order", 2, "--tolerance", 0.1], "not both"),
        (ChannelModel(Fir([1])), ["camilladsp", "c.yml"], "sample rate"),
        (ChannelModel(Fir([1])), ["fir", "f.npy", "--inverse"], "sample rate"),
        (RESONANT, ["sos", "s.npy", "--tolerance", 5], "between 0 and 1"),
        (RESONANT, ["ss", "s.csv"], "End its name in .npz or .mat"),
        (RESONANT, ["sos", "s.wav"], "cannot hold sections"),
        (RESONANT, ["camilladsp", "c.npz"], "End its name in .yaml"),
        (ChannelModel(Fir([1j])), ["sos", "s.npy"], "complex"),
        (ChannelModel(Fir([1]), 10**6), ["sos", "s.npy"], "--no-delay"),
        (ChannelModel(Fir(np.ones((1, 2, 2)))), ["sos", "s.txt"], "one channel only"),
        (ChannelModel(Fir(np.ones((1, 2, 2))), rate=RATE), ["camilladsp", "c.yml", "--channels", 2], "one channel"),
        (ChannelModel(StateSpace(1, 1, 1), rate=RATE), ["camilladsp", "c.yml"], "unit circle"),
    ],
)
def test_what_cannot_be_exported_is_refused_and_writes_nothing(export, tmp_path, model, arguments, message):
    outcome = export(model, *arguments, run=cli)
    assert outcome.code == 2
    assert message in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["m.npz"]


def test_a_response_too_rich_for_the_default_states_is_written_with_its_error(export, tmp_path, rng):
    model = ChannelModel(Fir(rng.standard_normal(350) * 0.99 ** np.arange(350)), rate=RATE)
    outcome = export(model, "sos", "s.npy", run=cli)
    sos, wanted = np.load(tmp_path / "s.npy"), response(model)[:, 0, 0]
    error = linalg.norm(signal.sosfilt(sos, signal.unit_impulse(8 * LENGTH)) - np.pad(wanted, (0, 7 * LENGTH)))
    assert (outcome.code, len(sos)) == (0, 128)
    assert f"256 states leave an error of {error / linalg.norm(wanted):.2%}" in outcome.err


def test_a_state_space_system_can_be_a_matlab_file(export):
    saved = io.loadmat(export(RESONANT, "ss", "s.mat"))
    pulse = signal.dimpulse((*(saved[key] for key in "ABCD"), 1), n=200)[1][0]
    assert saved["delay"] == 7
    assert_allclose(pulse, RESONANT.system.taps[:, 0], atol=1e-12)


def test_the_tolerance_may_be_in_decibels(export):
    sos = np.load(export(RESONANT, "sos", "s.npy", "--tolerance", "-80dB"))
    assert_allclose(signal.sosfilt(sos, IMPULSE), response(RESONANT)[:, 0, 0], atol=1e-4)
