import json
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, succeed
from rooms import PERIOD, RATE, ROUND_TRIP

from streamflow import Graph
from streamflow.errors import ConfigError, InputError, RunError, StreamflowWarning
from streamflow.io.devices.advice import how_to_install
from streamflow.stages import FilterParams, Stage

pytestmark = pytest.mark.filterwarnings("ignore::streamflow.errors.StreamflowWarning")


class Stalls(Stage):
    """Sleeps once, at 0.75 s."""

    Params = FilterParams
    frames = 0

    def process(self, block):
        if self.frames <= 0.75 * RATE < self.frames + len(block):
            time.sleep(0.7)
        self.frames += len(block)
        return block


def through_room(stall=False, **keys):
    graph = Graph(PERIOD)
    source = graph.add("x", "array_in", rate=RATE)
    source = graph.add("slow", Stalls, in_=source) if stall else source
    graph.add("room", "audio_duplex", in_=source, device="room", **{"fade_in_ms": 10} | keys)
    graph.add("y", "array_out", in_="room")
    return graph


def test_devices_are_listed(room):
    assert ["hall", "2", "2", "16000"] in [line.split()[1:5] for line in succeed("devices").splitlines()]
    listed = json.loads(succeed("devices", "--json"))["devices"]
    assert [(one["inputs"], one["outputs"]) for one in listed if one["name"] == "line"] == [(2, 0)]


def test_a_missing_portaudio_is_named(tmp_path, monkeypatch):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.syspath_prepend(tmp_path)
    outcome = cli("devices")
    assert outcome.code == 2
    assert "PortAudio library not found" in outcome.err
    assert how_to_install("PortAudio") in outcome.err


def test_a_wrong_rate_is_refused_with_the_right_one_and_leaves_no_recording(room):
    graph = through_room()
    graph.set("x.rate", 44100)
    with pytest.raises(InputError, match="room: 'room' does not run at 44100 Hz, but at 16000 Hz"):
        graph.start(record="kept")
    assert not Path("kept").exists()


def test_a_stalled_stage_is_blamed_and_changes_neither_the_round_trip_nor_the_programme(room, rng):
    room.change(plain=True)
    x = rng.uniform(0.1, 0.5, (2 * RATE, 1)).astype(np.float32)
    with pytest.warns(StreamflowWarning, match=r"fell behind 'room': 'slow' took \d\d\d+ ms"):
        result = through_room(stall=True, buffer_ms=200).run({"x": x})
    nodes, lag = result.summary["nodes"], RATE // 5 + ROUND_TRIP
    assert nodes["slow"]["blamed"] == 1
    assert nodes["slow"]["load_percent"] > 30 > nodes["room"]["load_percent"]
    assert nodes["room"]["starved_frames"] > 0.1 * RATE
    played = room.played()
    assert np.array_equal(played[played != 0][RATE // 100 :], x[RATE // 100 :, 0])
    heard = result.outputs["y"][lag:]
    wrong = (heard != x[: len(heard)])[RATE // 100 :]
    assert 0 < wrong.sum() <= ROUND_TRIP * nodes["room"]["underruns"]  # what was in the air at each break


def test_the_output_fades_in_stays_under_the_ceiling_and_counts_what_went_wrong(room):
    room.change(plain=True, gain=3)
    x = np.full((RATE, 1), 0.25)
    x[RATE // 2 :], x[-100:-97] = 40, [[np.nan], [np.inf], [-np.inf]]
    figures = through_room(fade_in_ms=250, ceiling_db=-6).run({"x": x}).summary["nodes"]["room"]
    played = room.played()
    played = played[played != 0]
    assert played[RATE // 100] < 0.002
    assert np.all(np.diff(played[: RATE // 4]) >= 0)
    assert played[RATE // 4] == 0.25
    assert played.max() == pytest.approx(10 ** (-6 / 20))
    assert figures["non_finite"] == 3
    assert figures["limited_frames"] >= RATE // 2
    assert figures["clipped"] > RATE // 4


def test_a_silent_microphone_is_noticed_within_two_seconds(room):
    room.change(gain=0)
    x = np.full((int(1.8 * RATE), 1), 0.1)
    with pytest.warns(StreamflowWarning, match=r"at 1\.\d s 'room' gives nothing but zeros"):
        assert through_room().run({"x": x}).summary["nodes"]["room"]["silences"] == 1
    with pytest.raises(RunError, match=r"room: at 1\.\d s 'room' went silent"):
        through_room(silence_is_fault=True).run({"x": x})


def test_the_backlog_of_an_input_is_dropped_so_that_latency_does_not_grow(room):
    graph = Graph(PERIOD)
    graph.add("line", "audio_in", device="line", rate=RATE, channels=[2], seconds=2.5)
    graph.add("slow", Stalls, in_="line")
    graph.add("speaker", "audio_out", in_="slow", device="room", buffer_ms=100)
    with graph.start() as run:
        stream = run._nodes["line"].stage.stream
        backlogs = []
        run.observe(lambda run: backlogs.append(stream.position - run._nodes["line"].stage.position))
        nodes = run.complete().summary["nodes"]
    assert max(backlogs[:-1]) > 0.2 * RATE
    assert nodes["line"]["dropped_frames"] > 0.1 * RATE
    assert min(backlogs[-40:-1]) <= 4 * PERIOD
    spectrum = np.abs(np.fft.rfft(room.played()[-RATE:, 0]))
    assert spectrum.argmax() == pytest.approx(440, abs=3)


def microphone_to_speaker(microphone, speaker, **keys):
    graph = Graph()
    graph.add("microphone", "audio_in", device=microphone, rate=RATE)
    graph.add("louder", "gain", in_="microphone")
    graph.add("speaker", "audio_out", in_="louder", device=speaker, **keys)
    return graph


@pytest.mark.parametrize(("microphone", "speaker"), [("USB", "usb audio"), (None, None), (None, "USB")])
def test_a_microphone_reaches_its_own_speaker_only_on_request(microphone, speaker):
    with pytest.raises(ConfigError, match=r"speaker\.allow_feedback: .* can howl"):
        microphone_to_speaker(microphone, speaker).check()
    microphone_to_speaker(microphone, speaker, allow_feedback=True).check()


def test_feedback_is_found_when_a_number_and_a_name_mean_one_device(room):
    (number,) = (one["number"] for one in json.loads(succeed("devices", "--json"))["devices"] if one["name"] == "room")
    graph = microphone_to_speaker(str(number), "room")
    graph.check()
    with pytest.raises(ConfigError, match="can howl"):
        graph.start()


def test_what_a_duplex_hears_reaches_no_speaker_unasked():
    graph = through_room()
    graph.add("other", "audio_out", in_="room", device="hall")
    with pytest.raises(ConfigError, match="can howl"):
        graph.check()
