"""The guard, and the other things that keep a live correction safe."""

import warnings

import numpy as np
import pytest
import soundfile
from helpers import db, push_in_blocks, read_wav, resume_halfway, succeed, write_wav
from scipy import signal

from streamflow import Graph
from streamflow.errors import StreamflowWarning
from streamflow.io.models.model_file import save_model
from streamflow.lti import ChannelModel, Fir
from streamflow.stages import FilterParams, ModelFormat, Params, Signal, Stage

RATE, LAG = 8000, 400


def resonance(hertz, radius=0.9, delay=30):
    taps = signal.lfilter(
        [1], np.poly(radius * np.exp(2j * np.pi * hertz / RATE * np.array([1, -1]))).real, np.eye(1, 200)[0]
    )
    return np.pad(taps / np.linalg.norm(taps), (delay, 0))


class TimesParams(Params):
    sound: Signal
    factor: Signal


class Times(Stage):
    Params = TimesParams

    def process(self, sound, factor):
        return sound * factor


def loop(folder, believed=None):
    """x through the inverse and a loudspeaker; the microphone has the sensitivity `level`, and hears `voice` too."""
    graph = Graph(1024, folder)
    for name in ("x", "voice", "level"):
        graph.add(name, "array_in", rate=RATE)
    graph.add("inverse", "inverse_filter", in_="x", model="guard", max_boost_db=15)
    graph.add("speaker", "channel", in_="inverse", path=write_wav(folder / "h.wav", resonance(700)), noise_db=-100)
    graph.add("microphone", Times, sound="speaker", factor="level")
    graph.add("heard", "mix", in_=["microphone", "voice"])
    if believed is None:
        graph.add("learn", "tib_identifier", input="inverse", output="heard", max_taps=512, structure="fir")
    else:
        save_model(ChannelModel(Fir(believed), rate=RATE), folder / "believed.npz")
        graph.add("learn", "model_in", path="believed.npz")
    graph.add("guard", "correction_guard", program="x", drive="inverse", heard="heard", model="learn", rest_s=3)
    graph.add("drive", "array_out", in_="inverse")
    return graph


def signals(x, voice=0.0, level=1.0):
    parts = {"x": x, "voice": voice, "level": level}
    return {name: np.zeros((len(x), 1)) + np.reshape(part, (-1, 1)) for name, part in parts.items()}


@pytest.fixture
def music(rng):
    return signal.lfilter([0.01], [1, -0.7], rng.standard_normal(14 * RATE))


def test_a_correction_that_makes_things_worse_is_withdrawn_and_tried_ever_more_rarely(tmp_path, music):
    with pytest.warns(StreamflowWarning) as told:
        result = loop(tmp_path, resonance(3000)).run(signals(music))
    said = [str(one.message) for one in told if "making things worse" in str(one.message)]
    assert [text.split()[-2] for text in said] == ["3", "6"]
    drive = result.outputs["drive"][LAG:, 0]
    for start, stop, is_plain in ((0.5, 2, False), (2.4, 5, True), (5.4, 7, False), (9, 13, True)):
        part = slice(int(start * RATE), int(stop * RATE))
        assert (db(drive[part] - music[part], music[part]) < -200) == is_plain


@pytest.mark.parametrize("believed", [resonance(700), resonance(800, 0.8), resonance(700, 0.3), np.ones(1)])
@pytest.mark.parametrize("voice_db", [-6, 12])
def test_neither_a_voice_nor_an_imperfect_correction_sets_it_off(tmp_path, music, data, believed, voice_db):
    speech, rate = soundfile.read(data / "audio" / "speech_libri_198.wav")
    voice = np.resize(signal.resample_poly(speech, RATE, rate), len(music))
    voice *= music.std() / voice.std() * 10 ** (voice_db / 20)
    figures = loop(tmp_path, believed).run(signals(music, voice)).summary["nodes"]["guard"]
    assert figures["fallbacks"] == 0
    assert figures["unevenness_db"] is not None


def test_it_measures_the_unevenness_of_the_channel(tmp_path, music):
    hertz = np.geomspace(40, 3200, 500)
    true = np.std(20 * np.log10(np.abs(signal.freqz(resonance(700), worN=hertz, fs=RATE)[1])))
    figures = loop(tmp_path, resonance(700)).run(signals(music)).summary["nodes"]["guard"]
    assert figures["plain_unevenness_db"] == pytest.approx(true, rel=0.1)
    assert figures["unevenness_db"] < true / 2


@pytest.mark.filterwarnings("ignore::streamflow.errors.StreamflowWarning")
def test_it_acts_on_the_same_frame_whatever_the_blocks_and_after_a_restart(tmp_path, music):
    graph, inputs = loop(tmp_path, resonance(3000)), signals(music[: 6 * RATE])
    assert np.array_equal(push_in_blocks(graph, inputs, [77, 256, 3000])["drive"], graph.run(inputs).outputs["drive"])
    resumed, expected = resume_halfway(graph, inputs, 12345)
    assert np.array_equal(resumed["drive"], expected["drive"])


@pytest.mark.parametrize("fate", ["muted", "unplugged", "turned down", "turned down slowly", "never there"])
def test_a_microphone_that_goes_away_never_winds_the_gain_up(tmp_path, music, rng, fate):
    after = np.arange(len(music)) / RATE - 4
    level = {
        "turned down slowly": 10 ** (-0.4 * np.maximum(after, 0)),
        "turned down": 0.5 ** (after > 0),
        "never there": 0,
    }.get(fate, after < 0)
    hum = 0.003 * np.sin(2 * np.pi * 50 * after) + 1e-4 * rng.standard_normal(len(music))
    with warnings.catch_warnings(action="ignore"):
        drive = loop(tmp_path).run(signals(music, (fate != "muted") * hum * (after > 0), level)).outputs["drive"]
    seconds = [np.reshape(one[: len(music)], (-1, RATE)).std(axis=1) for one in (drive[LAG:, 0], music)]
    gains_db = 20 * np.log10(seconds[0] / seconds[1])
    assert gains_db[4:].max() < max(gains_db[3], 0) + 1
    assert (abs(gains_db[3]) < 1e-9) == (fate == "never there")


def test_the_limiter_holds_with_probe_noise_and_the_probe_alone_teaches_the_channel(tmp_path):
    song = np.append(np.zeros(2 * RATE), np.sin(np.arange(RATE) * 2.0))
    files = write_wav(tmp_path / "song.wav", song), "--channel", write_wav(tmp_path / "h.wav", resonance(700))
    succeed("correct", *files, "--probe-db", -50, "--drive", tmp_path / "drive.wav")
    drive = read_wav(tmp_path / "drive.wav")[:, 0]
    assert 0.99 < np.abs(drive).max() <= 1
    hertz, power = signal.welch(signal.lfilter(resonance(700), 1, drive)[RATE : 2 * RATE], RATE, nperseg=64)
    assert np.ptp(10 * np.log10(power[(hertz > 200) & (hertz < 1500)])) < 3


@pytest.mark.filterwarnings("ignore::streamflow.errors.StreamflowWarning")
@pytest.mark.parametrize(("lost_s", "withdrawals"), [(6, 0), (12, 1)])
def test_a_correction_stays_while_the_identifier_has_lost_the_channel_but_not_for_ever(
    tmp_path, music, lost_s, withdrawals
):
    class Loses(Stage):
        Params = FilterParams
        position = 0

        def plan_models(self, inputs):
            return ModelFormat(RATE, 1, 1)

        def process(self, block):
            self.position += len(block)
            error_db = 0.0 if RATE < self.position < (1 + lost_s) * RATE else -40.0
            self.publish(ChannelModel(Fir(resonance(700)), rate=RATE, error_db=error_db), self.position)
            return block

    graph = loop(tmp_path, resonance(700))
    graph.set("guard.model", graph.add("loses", Loses, in_="heard"))
    assert graph.run(signals(music)).summary["nodes"]["inverse"]["withdrawals"] == withdrawals
