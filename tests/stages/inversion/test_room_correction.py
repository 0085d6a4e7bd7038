"""The inverse for a listening area, as it runs in the loop."""

import json

import numpy as np
import pytest
import soundfile
from helpers import cli, push_in_blocks, read_wav, resume_halfway, succeed, write_wav
from listening import early_db, model_of, unevenness
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from streamflow import ConfigError, Graph, load_model, save_model
from streamflow.lti import correction_filter, synthetic

RATE = 16000
ROOM = synthetic.living_room(RATE, (0, -0.15, 0.15), 0.15)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_wav("room.wav", ROOM[:, 0], RATE)


def loop(rate=RATE, channel=None, **inverse):
    graph = Graph()
    graph.add("x", "array_in", rate=rate)
    graph.add("eq", "inverse_filter", in_="x", model="learn", **inverse)
    graph.add("room", "channel", in_="eq", **{"path": "room.wav", "snr_db": 25} | (channel or {}))
    graph.add("learn", "tib_identifier", input="eq", output="room")
    graph.add("drive", "array_out", in_="eq")
    return graph


def saved(model, channels=1, **inverse):
    save_model(model, "m.npz")
    graph = Graph()
    graph.add("x", "array_in", rate=RATE, channels=channels)
    graph.add("model", "model_in", path="m.npz")
    graph.add("eq", "inverse_filter", in_="x", model="model", **inverse)
    graph.add("drive", "array_out", in_="eq")
    return graph


def correct(song, *flags, rate=RATE):
    """The command's summary and warnings, and the filter that it ended with, from a faint click after the song."""
    click = 1e-3 * signal.unit_impulse(2 * rate, rate)
    write_wav("song.wav", np.append(song, click), rate)
    outcome = cli("correct", "song.wav", *flags, "--drive", "drive.wav", "--json")
    assert outcome.code == 0, outcome.err
    return json.loads(outcome.out)["nodes"], outcome.err, 1e3 * read_wav("drive.wav")[len(song) + rate :, 0]


def excerpt(data, seconds):
    song, rate = soundfile.read(data / "audio" / "music_folk_fishin.ogg", 44100 * seconds, 44100 * 20)
    return signal.resample_poly(song.mean(axis=1), 48000, rate)


def test_a_loud_song_teaches_a_seat_correction_that_holds_beside_the_microphone():
    song = synthetic.music(5, RATE)
    nodes, said, taps = correct(song / np.abs(song).max(), "--channel", "room.wav", "--snr-db", 25, "--area", "seat")
    assert unevenness(ROOM[:, 1:], taps, RATE) < 0.65 * unevenness(ROOM[:, 1:], [1], RATE)
    assert early_db(ROOM[:, 1], taps, RATE) < -60
    assert np.argmax(np.abs(taps)) <= 0.005 * RATE
    assert (said, nodes["inverse"]["area"]) == ("", "seat")
    # The summary passes over the silence at the end.
    assert nodes["result"]["unevenness_before_db"] == pytest.approx(unevenness(ROOM[:, 0], [1], RATE), abs=0.7)
    assert nodes["result"]["unevenness_after_db"] == pytest.approx(unevenness(ROOM[:, 0], taps, RATE), abs=0.7)


def test_a_point_in_a_room_warns_and_names_the_seat():
    assert "--area seat" in correct(synthetic.music(2, RATE), "--channel", "room.wav")[1]


@pytest.mark.parametrize(("path", "area", "delay_ms"), [("room.wav", "seat", 1), ("box.wav", "point", 50)])
def test_auto_is_a_seat_in_a_room_and_a_point_elsewhere(path, area, delay_ms):
    write_wav("box.wav", synthetic.loudspeaker(RATE), RATE)
    nodes, said, _ = correct(synthetic.music(3, RATE), "--channel", path, "--snr-db", 40, "--area", "auto")
    assert (nodes["inverse"]["area"], nodes["inverse"]["latency_ms"], said) == (area, delay_ms, "")
    assert len(read_wav("drive.wav")) == (5000 + delay_ms) * RATE // 1000


def test_the_summary_judges_against_the_target():
    write_wav("box.wav", synthetic.loudspeaker(RATE), RATE)
    nodes = correct(synthetic.music(4, RATE), "--channel", "box.wav", "--band", 70, 6000, "--room-tilt")[0]
    assert nodes["result"]["error_after_db"] < -25


def test_the_seat_loop_is_the_same_for_any_blocks_and_after_a_restart():
    x = {"x": 8 * synthetic.music(1.5, RATE)}
    whole = loop(area="seat").run(x)
    assert whole.summary["nodes"]["eq"]["swaps"] > 0
    assert whole.summary["nodes"]["eq"]["turned_down_db"] > 0
    assert_array_equal(push_in_blocks(loop(area="seat"), x, [1, 700, 33, 4096])["drive"], whole.outputs["drive"])
    assert_array_equal(*(part["drive"] for part in resume_halfway(loop(area="seat"), x, RATE)))


def test_a_saved_mono_model_at_another_rate_corrects_each_channel():
    room = synthetic.living_room(44100, seconds=0.15)[:, 0]
    drive = saved(model_of(room, 44100), 2, area="seat").run({"x": 0.01 * np.eye(RATE, 2)}).outputs["drive"]
    assert_allclose(drive[:-1, 0], drive[1:, 1], atol=1e-12)
    slower = signal.resample_poly(room, RATE, 44100)
    assert unevenness(slower, drive[:, 0], RATE) < 0.5 * unevenness(slower, [1], RATE)


@pytest.mark.filterwarnings("ignore:this channel is a room")
@pytest.mark.parametrize("area", ["point", "seat"])
def test_the_level_comes_down_for_a_loud_song_in_all_channels_and_stays_there(area):
    song = np.column_stack([synthetic.music(6, RATE), 0.1 * synthetic.music(6, RATE, 1)])
    song[4 * RATE :] *= 0.1
    graph = saved(model_of(ROOM[:, 0], RATE), 2, area=area)
    quiet, loud = (graph.run({"x": scale * song / np.abs(song).max()}) for scale in (0.075, 1.5))
    assert (quiet.summary["nodes"]["eq"]["turned_down_db"], quiet.summary["nodes"]["eq"]["limited_frames"]) == (None, 0)
    figures, free, held = loud.summary["nodes"]["eq"], 20 * quiet.outputs["drive"], loud.outputs["drive"]
    over_db = 20 * np.log10(np.abs(free).max())
    assert over_db > 1
    assert over_db <= figures["turned_down_db"] <= over_db + 1.6
    assert figures["limited_frames"] < 0.1 * RATE
    assert np.abs(held).max() <= 1
    assert_allclose(held[-RATE:], free[-RATE:] * 10 ** (-figures["turned_down_db"] / 20), atol=1e-9)


def test_one_wild_sample_does_not_turn_the_programme_down():
    x = np.full(RATE, 0.1)
    x[100] = 1e4
    result = saved(model_of([1.0], RATE), area="seat").run({"x": x})
    assert result.summary["nodes"]["eq"]["turned_down_db"] is None
    assert np.abs(result.outputs["drive"]).max() <= 1


def test_a_walk_keeps_each_place_and_the_others_come_out_more_even(data):
    places, rate = soundfile.read(data / "rooms" / "lab_left.wav")
    write_wav("walk.wav", places[:, ::2] / np.linalg.norm(places[:, 0]), rate)
    flags = "--channel", "walk.wav", "--snr-db", 25, "--walk", "-o", "walk.npz"
    nodes, _, taps = correct(excerpt(data, 26), *flags, rate=rate)
    assert nodes["walk"]["places"] == len(load_model("walk.npz").places) == 4
    first_alone = correction_filter(model_of(places[:, 0], rate), 0, area="seat").taps[:, 0, 0]
    assert unevenness(places[:, 1::2], taps, rate) < unevenness(places[:, 1::2], first_alone, rate) - 0.2


def test_saved_places_are_kept_when_a_run_starts_from_them():
    places = [model_of(place, RATE) for place in ROOM.T]
    save_model(model_of(ROOM[:, 0], RATE, places=places), "walk.npz")
    flags = "--channel", "room.wav", "--area", "seat", "--model", "walk.npz", "-o", "again.npz"
    assert correct(synthetic.music(2, RATE), *flags)[0]["walk"]["places"] == 3
    assert_array_equal(load_model("again.npz").places[2].taps(), places[2].taps())
    assert "places" in succeed("export", "again.npz", "--inverse", "--area", "sofa", "--format", "fir", "-o", "f.wav")


def test_opening_the_curtains_is_followed_without_a_click(data):
    closed, opened = (soundfile.read(data / "rooms" / f"lab_left{end}.wav")[0] for end in ("", "_curtains_open"))
    for name, places in (("room.wav", closed), ("open.wav", opened)):
        write_wav(name, places[:, 0] / np.linalg.norm(closed[:, 0]), 48000)
    low_pass = signal.butter(16, 12000, fs=48000, output="sos")
    song = signal.sosfilt(low_pass, 0.1 * excerpt(data, 14)) * signal.windows.tukey(14 * 48000, 0.01)
    x = np.append(song, 1e-3 * signal.unit_impulse(96000, 48000))
    graph = loop(48000, {"change_to": "open.wav", "change_at_s": 5, "change_over_s": 1}, area="seat")
    with graph.start() as run:
        first = run.push({"x": x[: 5 * 48000]})["drive"]
        swaps = run.summary()["nodes"]["eq"]["swaps"]
        result = run.complete({"x": x[5 * 48000 :]})
    drive = np.concatenate([first, result.outputs["drive"]])[:, 0]
    assert result.summary["nodes"]["eq"]["swaps"] > swaps
    assert result.summary["nodes"]["eq"]["withdrawals"] == 0
    clicks = signal.sosfilt(signal.butter(12, 21000, "high", fs=48000, output="sos"), drive[: len(song)])
    assert np.abs(clicks).max() < 1e-6 * np.abs(drive).max()
    stale = correction_filter(model_of(closed[:, 0], 48000), 0, band_hz=(40, 16000), area="seat").taps[:, 0, 0]
    here = opened[:, 0]
    assert unevenness(here, drive[-48000:], 48000) < unevenness(here, stale, 48000)


@pytest.mark.parametrize("name", ["office", "home", "desk", "lab_left"])
def test_the_first_seat_filter_plays_within_three_seconds_of_noisy_music(data, name):
    places, rate = soundfile.read(data / "rooms" / f"{name}.wav")
    write_wav("room.wav", places[:, 0] / np.linalg.norm(places[:, 0]), rate)
    with loop(rate, {"snr_db": 15}, area="seat").start() as run:
        run.push({"x": excerpt(data, 3)[: -rate // 10]})
        assert run.summary()["nodes"]["eq"]["state"] == "inverting"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"area": "couch"}, "no area 'couch'"),
        ({"area": -3}, "radius"),
        ({"area": "seat", "purpose": "recover"}, "for a correction"),
        ({"area": "seat", "method": "exact"}, "no area"),
        ({"target": "room.wav"}, "not text"),
    ],
)
def test_keys_that_make_no_sense_are_refused(keys, message):
    with pytest.raises(ConfigError, match=message):
        loop(**keys).check()
