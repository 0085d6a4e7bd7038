"""The one-call functions, against SciPy and against the commands whose graphs they run."""

from xml.etree import ElementTree

import numpy as np
import pytest
import soundfile
from helpers import succeed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from systems_for_tests import gap

import streamflow
from streamflow import ChannelModel, InputError, StreamflowWarning
from streamflow.lti import Fir, StateSpace, Trajectory, as_model

RATE = 8000
BA = [0, 1, -2], [1, -1.2, 0.8]
PLAYED, OTHER = 0.05 * np.random.default_rng(0).standard_normal((2, 2 * RATE))
HEARD = signal.lfilter(*BA, PLAYED)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def model():
    return streamflow.identify(PLAYED, HEARD, rate=RATE)


def write(name, values):
    soundfile.write(name, values, RATE, "DOUBLE")
    return name


def test_two_arrays_give_a_model_that_simulates_and_recovers(model):
    heard = signal.lfilter(*BA, OTHER)
    assert gap(streamflow.apply(model, OTHER), heard) < 1e-3
    back = streamflow.invert(model, heard)
    assert back.shape == OTHER.shape
    assert gap(back[:-100], OTHER[:-100]) < 1e-2


def test_the_calls_give_what_the_commands_give(model):
    succeed("identify", write("played.wav", PLAYED), write("heard.wav", HEARD), "-o", "model.npz")
    assert_array_equal(streamflow.load_model("model.npz").taps(), model.taps())
    succeed("invert", "model.npz", "heard.wav", "--snr-db", 30, "-o", "back.wav")
    assert_allclose(streamflow.invert("model.npz", HEARD, snr_db=30), soundfile.read("back.wav")[0], atol=1e-7)


@pytest.mark.parametrize("shape", [(500,), (500, 1), (500, 3)])
def test_a_filter_with_no_rate_serves_each_channel_in_the_shape_given(shape, rng):
    x, ba = rng.standard_normal(shape), ([1, 0.5], [1, -0.9])
    y = streamflow.apply(ba, x)
    assert_allclose(y, signal.lfilter(*ba, x, axis=0), atol=1e-12)
    assert_allclose(streamflow.invert(ba, y), x, atol=1e-4)


def test_slow_signals_are_sensor_readings_with_offsets_and_gaps(rng):
    valve = 40 + np.repeat(rng.standard_normal(100), 6)
    level = 300 + signal.lfilter([0, 0.2], [1, -0.8], valve - 40)
    seen = np.where(rng.random(600) < 0.05, np.nan, level + 1e-3 * rng.standard_normal(600))
    plant = streamflow.identify(valve, seen, rate=0.1)
    assert plant.rate == 0.1
    assert_allclose(streamflow.apply(plant, valve)[50:], level[50:], atol=0.01)


def test_a_trajectory_comes_back_and_goes_in_again():
    moved = streamflow.identify(PLAYED, HEARD, RATE, trajectory=True, order=4)
    assert isinstance(moved, Trajectory)
    assert len(moved) > 1
    assert gap(streamflow.invert(moved, HEARD)[RATE:-100], PLAYED[RATE:-100]) < 0.02


def heard_gain_db(channel, drive, programme):
    hz, power = signal.welch(signal.lfilter(*channel, drive)[-RATE:], RATE, nperseg=128)
    return hz[3:48], 10 * np.log10(power / signal.welch(programme[-RATE:], RATE, nperseg=128)[1])[3:48]


@pytest.mark.parametrize("area", ["point", "seat"])
def test_a_correction_reaches_its_target_less_the_microphones_own_response(area):
    channel, curves = (
        ([1, 0.3], [1, -0.4]),
        {"target": [[100, 3], [4000, -3]], "mic_calibration": [[100, 0], [4000, 2]]},
    )
    drive = streamflow.correct(channel, OTHER, rate=RATE, area=area, **curves)
    hz, gain = heard_gain_db(channel, drive, OTHER)
    assert drive.shape == OTHER.shape
    assert np.ptp(gain + 4 * np.log(hz / 100) / np.log(40)) < 0.7


def test_a_learned_correction_is_the_commands():
    programme, taps = np.tile(PLAYED, 2), 0.5 ** np.arange(30)
    drive = streamflow.correct(taps, programme, rate=RATE, learn=True)
    succeed("correct", write("song.wav", programme), "--channel", write("ir.wav", taps), "--drive", "drive.wav")
    assert_allclose(drive, soundfile.read("drive.wav")[0][-len(drive) :], atol=1e-6)
    assert np.ptp(heard_gain_db((taps, 1), drive, programme)[1]) < 1


def test_a_correction_that_is_withheld_or_limited_says_so():
    with pytest.warns(StreamflowWarning, match="left as it is"):
        streamflow.correct(ChannelModel(Fir([1, 0.5]), rate=RATE, error_db=-1), OTHER)
    with pytest.warns(StreamflowWarning, match="passes full scale"):
        streamflow.correct([1, 0.5], 100 * OTHER, rate=RATE)


def test_prediction_finds_the_innovations_and_the_one_surprise(rng, recwarn):
    noise, drive = 0.1 * rng.standard_normal(1500), rng.standard_normal(1500)
    readings = 20 + signal.lfilter([1], [1, -0.9], noise + drive)
    readings[1200:] += 5
    result = streamflow.predict(readings, drive)
    assert np.corrcoef(result.innovation[500:1200], noise[500:1200])[0, 1] > 0.95
    assert_allclose((result.predicted + result.innovation)[500:], readings[500:])
    assert np.flatnonzero(result.alarm[500:])[0] == 700
    assert result.ahead is None
    assert not recwarn.list
    far = streamflow.predict(np.column_stack([readings, drive])[:300], horizon=3)
    assert far.ahead.shape == far.score.shape == (300, 2)


@pytest.mark.filterwarnings("ignore:no model was found")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: streamflow.identify(np.ones((2, 900)), np.ones((2, 900)), RATE), "Time must come first"),
        (lambda: streamflow.identify(PLAYED, HEARD, None), "the rate must be"),
        (lambda: streamflow.identify(PLAYED, HEARD[:-1], 1), "same number of rows"),
        (lambda: streamflow.identify(PLAYED, HEARD, RATE, ordre=3), "Did you mean 'order'"),
        (lambda: streamflow.identify(0 * PLAYED, HEARD, RATE), "no model was learned"),
        (lambda: streamflow.apply(BA, [1j, 2]), "real numbers"),
        (lambda: streamflow.apply(BA, []), "real numbers"),
        (lambda: streamflow.apply(([1], [1, -2]), PLAYED), "unstable"),
        (lambda: streamflow.apply(np.ones((4, 2, 2)), PLAYED), "^the signal: .* 2 input"),
        (lambda: streamflow.apply("nowhere.npz", PLAYED), "cannot read nowhere"),
        (lambda: streamflow.invert(BA, HEARD, lookahead_ms=5), "needs a rate"),
        (lambda: streamflow.invert(BA, HEARD, snr_db=900), "^snr_db: "),
        (lambda: streamflow.correct(BA, PLAYED), "no rate"),
        (lambda: streamflow.correct(BA, PLAYED, rate=RATE, target=[1, 2, 3]), "rows of Hz and dB"),
        (lambda: streamflow.predict(["a", "b"]), "real numbers"),
    ],
)
def test_bad_arguments_are_named_as_the_caller_wrote_them(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("shown", "curves"),
    [
        (as_model(BA, rate=RATE), 1),
        (ChannelModel(Fir([0])), 1),
        (ChannelModel(StateSpace(1e9, 1, 1), rate=1 / 60), 1),
        (ChannelModel(StateSpace(0.99j, 1, 1)), 1),
        (ChannelModel(Fir(np.ones((3000, 3, 4))), 5, 48000, input_names=("<b>&\0", "b", "c", "d")), 8),
    ],
)
def test_a_notebook_shows_a_models_curves_and_its_names_as_text(shown, curves):
    picture = ElementTree.fromstring(shown._repr_svg_())
    paths = [each.get("d") for each in picture if each.tag.endswith("path") and each.get("stroke") != "#ddd"]
    assert len(paths) == 2 * curves
    assert not any("nan" in path or "inf" in path for path in paths)
    assert any("<b>&" in (each.text or "") for each in picture) == (curves > 1)
