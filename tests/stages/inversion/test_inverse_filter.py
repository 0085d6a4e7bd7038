import dataclasses

import numpy as np
import pytest
import soundfile
from channels import RATE, band_error_db, correction_loop, through
from helpers import db, push_in_blocks, resume_halfway, write_wav
from scipy import signal

from streamflow import ChannelModel, ConfigError, Graph, StreamflowWarning
from streamflow.lti import Fir, synthetic
from streamflow.stages import FilterParams, ModelFormat, Stage

FLAT = {"band_hz": (70, 3600), "max_boost_db": 20}
SCORED = (120, 3000)


@pytest.fixture
def speaker(tmp_path):
    return {"path": write_wav(tmp_path / "speaker.wav", synthetic.loudspeaker(RATE)), "snr_db": 60}


def scripted(models, **params):
    """A graph whose inverse is handed these models at these frames."""

    class Script(Stage):
        Params = FilterParams
        position = 0

        def plan_models(self, inputs):
            return ModelFormat(RATE, 1, 1)

        def process(self, block):
            for at in models:
                if self.position < at <= self.position + len(block):
                    self.publish(models[at], at)
            self.position += len(block)
            return block

    graph = Graph()
    graph.add("x", "array_in", rate=RATE)
    graph.add("script", Script, in_="x")
    graph.add("eq", "inverse_filter", in_="x", model="script", **params)
    graph.add("y", "array_out", in_="eq", align=True)
    return graph


def test_music_comes_to_be_heard_as_it_is_and_again_after_the_speaker_moves(tmp_path, speaker):
    moved = {"change_to": write_wav(tmp_path / "moved.wav", synthetic.loudspeaker(RATE, True)), "change_at_s": 6}
    x = synthetic.music(12, RATE)
    heard = correction_loop(speaker | moved, **FLAT).run({"x": x}).outputs["heard"]
    assert band_error_db(through(x, synthetic.loudspeaker(RATE)), x, 4 * RATE, 6 * RATE, SCORED) > -5
    for start in (4, 9):
        assert band_error_db(heard, x, start * RATE, (start + 2) * RATE, SCORED) < -35


def test_the_whole_loop_is_the_same_to_the_bit_for_any_blocks(speaker):
    x = {"x": synthetic.music(2.6, RATE)}
    whole = correction_loop(speaker, block_size=len(x["x"])).run(x)
    assert whole.summary["nodes"]["eq"]["swaps"] > 1
    for block_size, sizes in ((1, [500, 0]), (7, [7, 0, 0]), (256, [256, 0]), (len(x["x"]), [len(x["x"])])):
        got = push_in_blocks(correction_loop(speaker, block_size=block_size), x, sizes)
        np.testing.assert_array_equal(got["heard"], whole.outputs["heard"])


@pytest.mark.parametrize("at", [3200, 3500, 9000])
def test_the_loop_goes_on_from_its_state(speaker, at):
    got, expected = resume_halfway(correction_loop(speaker), {"x": synthetic.music(2, RATE)}, at)
    np.testing.assert_array_equal(got["heard"], expected["heard"])


def test_the_signal_passes_with_the_same_delay_while_no_model_is_trusted(rng):
    good = ChannelModel(Fir([1, 0.8]), rate=RATE, error_db=-40)
    models = {100: dataclasses.replace(good, error_db=-3), 4000: good, 8000: dataclasses.replace(good, error_db=0)}
    x = 0.05 * rng.standard_normal((12000, 1))
    with pytest.warns(StreamflowWarning, match="fading back to the plain signal"):
        y = scripted(models).run({"x": x}).outputs["y"]
    for part in (slice(3500), slice(8500, None)):
        np.testing.assert_allclose(y[part], x[part], atol=1e-14)
    assert db((y - x)[5000:7000], x[5000:7000]) > -10


def test_a_swap_does_not_click():
    models = {at: ChannelModel(Fir(synthetic.loudspeaker(RATE, at > 1)), rate=RATE) for at in (1, 16000)}
    y = scripted(models, **FLAT).run({"x": 0.05 * np.sin(2 * np.pi * 520 * np.arange(24000) / RATE)}).outputs["y"][:, 0]
    assert abs(db(y[12000:14000], y[18000:20000])) > 3
    clicks = signal.sosfilt(signal.butter(12, 1000, "high", fs=RATE, output="sos"), y)[12000:20000]
    assert np.abs(clicks).max() < 1e-3 * np.abs(y).max()


def test_a_loud_programme_is_limited_and_counted_and_still_learned_from(speaker):
    result = correction_loop(speaker, **FLAT).run({"x": np.clip(12 * synthetic.music(3, RATE), -1, 1)})
    assert np.abs(result.outputs["drive"]).max() <= 1
    assert result.summary["nodes"]["eq"]["limited_frames"] > 0
    assert result.models["learn"].error_db < -40


def test_samples_that_are_not_finite_are_zeroed_and_counted():
    result = scripted({}).run({"x": [0.1, np.nan, -np.inf, 0.2]})
    np.testing.assert_allclose(result.outputs["y"][:, 0], [0.1, 0, 0, 0.2], atol=1e-15)
    assert result.summary["nodes"]["eq"]["non_finite"] == 2


def test_one_signal_through_two_speakers_to_one_microphone(tmp_path, rng):
    paths = [write_wav(tmp_path / f"{k}.wav", taps) for k, taps in enumerate(([1, 1.0], [0.5, -1.0]))]
    graph, x = correction_loop({"path": paths}, **FLAT), 0.05 * rng.standard_normal(4 * RATE)
    with pytest.raises(ConfigError, match="2 response file"):
        graph.check()
    graph.set("eq.channels", 2)
    assert band_error_db(graph.run({"x": x}).outputs["heard"], x, 3 * RATE, 4 * RATE, SCORED) < -35


def test_a_headphone_put_on_again_is_corrected_within_three_seconds(data, tmp_path):
    fits = [soundfile.read(data / f"ir/headphone_hd600_fit{k}.wav")[0][:, 0] for k in (1, 2)]
    x, rate = soundfile.read(data / "audio/music_jazz_vibe_ace.wav", frames=14 * 44100)
    first, second = (write_wav(tmp_path / f"{k}.wav", h / np.linalg.norm(fits[0]), rate) for k, h in enumerate(fits))
    channel, x = {"path": first, "change_to": second, "change_at_s": 10, "snr_db": 50}, 0.1 * x[:, 0]
    graph = correction_loop(channel, rate=rate, lookahead_ms=20, max_boost_db=20, band_hz=(50, 12000))
    heard = graph.run({"x": x}).outputs["heard"]
    errors = [
        band_error_db(heard, x, int(t * rate), int((t + 0.25) * rate), (100, 8000), rate) for t in (10, 12.75, 13.5)
    ]
    assert errors[0] > -30 > max(errors[1:])


def test_a_head_learned_from_noise_gets_its_crosstalk_cancelled(data, rng):
    paths, rate = [data / f"ir/kemar_{side}30.wav" for side in ("left", "right")], 44100
    x = 0.02 * rng.standard_normal((5 * rate, 2))
    x[4 * rate :, 1] = 0
    heard = correction_loop({"path": paths, "snr_db": 50}, 2, rate, max_boost_db=20).run({"x": x}).outputs["heard"]
    hz, power = signal.welch(heard[int(4.3 * rate) : 5 * rate], rate, nperseg=1024, axis=0)
    near, far = power[(hz >= 300) & (hz <= 6000)].T
    assert 10 * np.log10(near / far).min() > 25
