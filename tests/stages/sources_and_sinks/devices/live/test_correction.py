import json

import numpy as np
import pytest
from helpers import cli, db, read_wav, succeed, write_wav
from rooms import LOUDSPEAKER, RATE, ROUND_TRIP
from scipy import signal

from streamflow import Graph, load_model

pytestmark = pytest.mark.filterwarnings("ignore::streamflow.errors.StreamflowWarning")


def unevenness_db(heard, programme):
    hertz, (got, wanted) = signal.welch(np.stack([heard, programme]), RATE, nperseg=256)
    return np.std(10 * np.log10(got / wanted)[(hertz > 200) & (hertz < 6000)])


def test_the_correction_converges_follows_a_jump_of_the_delay_and_replays_to_the_bit(room, rng):
    write_wav("song.wav", 0.03 * rng.standard_normal(5 * RATE), RATE)
    graph = Graph.from_yaml(succeed("correct", "song.wav", "--device", "room", "--drive", "drive.wav", "--print-graph"))
    graph.set("program.repeat", 20)
    steps = [(ROUND_TRIP, lambda: room.change(delay=333)), (ROUND_TRIP + 333, lambda: run.stop())]
    since = 0

    def step_once_learned(run):
        nonlocal since
        summary = run.summary()
        learn, inverse = summary["nodes"]["learn"], summary["nodes"]["inverse"]
        found = steps and abs(learn.get("delay_frames", 0) - steps[0][0]) < 32 and learn["error_db"] < -40
        if not (found and inverse["state"] == "inverting"):
            since = summary["seconds"]
        elif summary["seconds"] > since + 2:
            steps.pop(0)[1]()

    with graph.start(record="kept") as run:
        run.observe(step_once_learned)
        summary = run.complete().summary
    assert not steps
    assert summary["nodes"]["guard"]["fallbacks"] == 0
    assert summary["live"]["jobs"] > 3

    drive, played = read_wav("drive.wav")[:, 0], room.played()[:, 0]
    last = np.trim_zeros(played)[-RATE:]
    white = rng.standard_normal(20 * RATE)
    assert unevenness_db(signal.lfilter(*LOUDSPEAKER, white), white) > 4
    assert unevenness_db(signal.lfilter(*LOUDSPEAKER, last), white[:RATE]) < 1.5

    assert "identical to the live run" in succeed("replay", "kept")
    assert np.array_equal(read_wav("kept/replayed/room.wav")[:, 0], drive)
    faded_in = RATE // 2
    assert np.array_equal(played[played != 0][-(len(drive) - faded_in) :], drive[faded_in:])


def test_a_stereo_file_is_resampled_learned_from_two_microphones_and_taken_up_again(room, shared_server, rng):
    write_wav("song.wav", 0.03 * rng.standard_normal((3 * 22050, 2)), 22050)
    flags = ["--device", "hall", "--microphones", "1,2", "--probe-db", "-50"]
    summary = json.loads(succeed("correct", "song.wav", *flags, "-o", "hall.npz", "--json"))
    assert summary["frames"] == 3 * RATE
    model = load_model("hall.npz")
    assert (model.inputs, model.outputs, model.rate) == (2, 2, RATE)
    taps = np.pad(model.taps(), ((model.delay, 1000), (0, 0), (0, 0)))[:1000]
    true = signal.lfilter(*LOUDSPEAKER, signal.unit_impulse(1000, ROUND_TRIP + 5))
    assert db(taps[:, 1, 1] - 0.7 * true, true) < -30
    resumed = Graph.from_yaml(succeed("correct", "song.wav", *flags, "--model", "hall.npz", "--print-graph"))
    assert resumed.description.nodes["learn"]["start_from"].endswith("hall.npz")


@pytest.mark.parametrize(
    ("words", "speakers", "feeds_inverse"),
    [
        (["mono.wav", "--device", "hall"], [1, 2], "program"),
        (["stereo.wav", "--device", "room"], [1], "mono"),
        (["stereo.wav", "--device", "hall", "--speakers", "2,1"], [2, 1], "program"),
        (["--from", "line", "--device", "hall"], [1, 2], "program"),
    ],
)
def test_programme_channels_are_fitted_to_the_loudspeakers(room, words, speakers, feeds_inverse):
    write_wav("mono.wav", np.zeros(9), RATE)
    write_wav("stereo.wav", np.zeros((9, 2)), RATE)
    nodes = Graph.from_yaml(succeed("correct", *words, "--print-graph")).description.nodes
    assert (nodes["room"]["channels"], nodes["volume"]["in"]) == (speakers, feeds_inverse)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["song.wav"], "either --device NAME"),
        (["--device", "room"], "either PROGRAM"),
        (["song.wav", "--channel", "song.wav", "--retry"], "--retry goes with --device"),
        (["song.wav", "--device", "room", "--snr-db", "3"], "--snr-db goes with --channel"),
        (["song.wav", "--device", "room", "--speakers", "left"], "--speakers left: give channel numbers"),
        (
            ["song.wav", "--device", "attic"],
            "no audio device 'attic'. With outputs there are: ",
        ),
        (["song.wav", "--device", "line"], "'line' has no outputs"),
        (
            ["song.wav", "--device", "room", "--microphones", "2"],
            "'room' has 1 input channel(s), so there is no channel 2",
        ),
        (["--from", "hall", "--device", "hall"], "--allow-feedback"),
    ],
)
def test_a_wrong_request_names_its_cause(room, words, message):
    write_wav("song.wav", np.zeros(9), RATE)
    outcome = cli("correct", *words)
    assert outcome.code == 2
    assert message in outcome.err
