import numpy as np
import pytest
from helpers import db, read_wav, write_wav
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from streamflow import Graph
from streamflow.errors import ConfigError, InputError
from streamflow.io.models.model_file import save_model
from streamflow.lti import ChannelModel, Fir

RATE = 8000


def chain(folder="", **nodes):
    """x, then these nodes in a row, then y."""
    graph = Graph(256, folder)
    last = graph.add("x", "array_in", rate=RATE)
    for name, (kind, keys) in nodes.items():
        last = graph.add(name, kind, in_=last, **keys)
    graph.add("y", "array_out", in_=last)
    return graph


def pushed(run, x):
    return run.push({"x": x})["y"]


@given(st.integers(0, 3000))
def test_a_reload_that_adds_a_branch_leaves_the_rest_of_the_stream_as_it_was(at):
    x = np.random.default_rng(0).standard_normal((3000, 1))
    graph, wider = (chain(late=("delay", {"frames": 700})) for _ in range(2))
    wider.add("copy", "array_out", in_="late")
    with graph.start() as run:
        head = pushed(run, x[:at])
        assert run.reload(wider) == ["copy"]
        rest = run.complete({"x": x[at:]}).outputs
    assert np.array_equal(np.concatenate([head, rest["y"]]), graph.run({"x": x}).outputs["y"])
    assert np.array_equal(rest["copy"], rest["y"])


def test_a_bad_graph_leaves_the_old_one_running_and_no_files(tmp_path, rng):
    x, graph = rng.standard_normal((500, 1)), chain(late=("delay", {"frames": 100}))
    unknown, resized, unwritable = chain(late=("dleay", {})), chain(), chain(tmp_path)
    resized.set("block_size", 64)
    unwritable.add("good", "file_out", in_="x", path="good.wav")
    unwritable.add("wide", "select", in_="x", channels=[1] * 20)
    unwritable.add("bad", "file_out", in_="wide", path="bad.flac")
    with graph.start() as run:
        pushed(run, x[:200])
        with pytest.raises(ConfigError, match="Did you mean 'delay'"):
            run.reload(unknown)
        with pytest.raises(InputError, match="block_size cannot change"):
            run.reload(resized)
        with pytest.raises(InputError, match="bad: cannot write"):
            run.reload(unwritable)
        assert np.array_equal(pushed(run, x[200:]), x[100:400])
    assert not list(tmp_path.iterdir())


def test_mute_and_gain_outlive_a_reload_until_the_graph_changes_them():
    ones = np.ones((RATE // 10, 1))
    with chain(volume=("gain", {})).start() as run:
        run.command("volume", "set_gain_db", -20)
        run.command("volume", "mute", True)
        fading = pushed(run, ones)[:, 0]
        assert (fading[-1], np.abs(np.diff(fading, prepend=1)).max()) == (0, pytest.approx(1 / 400))
        run.reload(chain(late=("delay", {"frames": 1}), volume=("gain", {"invert": True})))
        assert not pushed(run, ones).any()
        run.command("volume", "mute", False)
        assert pushed(run, ones)[-1] == pytest.approx(-0.1)
        run.reload(chain(volume=("gain", {"gain_db": -40})))
        assert pushed(run, ones)[-1] == pytest.approx(0.01)


def test_a_glide_of_the_gain_is_part_of_the_state():
    graph, ones = chain(volume=("gain", {})), np.ones((500, 1))
    with graph.start() as first, graph.start() as second:
        first.command("volume", "mute", True)
        pushed(first, ones[:100])
        second.set_state(first.get_state())
        assert np.array_equal(pushed(first, ones), pushed(second, ones))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("volum", "mute", True), "Did you mean 'volume'"),
        (("volume", "close", True), "does not know the command 'close'"),
        (("volume", "mute", 3), "true or false"),
        (("volume", "set_gain_db", float("nan")), "a number of dB"),
    ],
)
def test_a_wrong_command_is_refused(words, message):
    with chain(volume=("gain", {})).start() as run, pytest.raises(InputError, match=message):
        run.command(*words)


def test_a_removed_sink_completes_its_file(tmp_path, rng):
    x, graph = rng.standard_normal((900, 1)), chain(tmp_path)
    graph.add("keep", "file_out", in_="x", path="early.wav", sample_format="float64")
    with graph.start() as run:
        pushed(run, x[:400])
        run.reload(chain())
        pushed(run, x[400:])
    assert np.array_equal(read_wav(tmp_path / "early.wav"), x[:400])


def test_a_model_file_that_has_changed_is_read_again(tmp_path):
    graph, ones = chain(tmp_path, filter=("model_filter", {"model": "saved"})), np.ones((RATE, 1))
    graph.add("saved", "model_in", path="m.npz")
    save_model(ChannelModel(Fir([2.0])), tmp_path / "m.npz")
    with graph.start() as run:
        assert pushed(run, ones)[-1] == 2
        assert run.reload(graph) == []
        save_model(ChannelModel(Fir([2.0, 1.0])), tmp_path / "m.npz")
        assert run.reload(graph) == ["saved", "filter"]
        assert pushed(run, ones)[-1] == 3


@pytest.mark.parametrize(("key", "value"), [("inverse.lookahead_ms", 40), ("learn.max_taps", 200)])
def test_a_loop_stays_aligned_when_one_of_its_nodes_starts_afresh(tmp_path, rng, key, value):
    write_wav(tmp_path / "h.wav", [0, 0, 0, 0.5, 0.3, -0.1], RATE)
    graph = chain(tmp_path, inverse=("inverse_filter", {"model": "learn"}), room=("channel", {"path": "h.wav"}))
    graph.set("inverse.lookahead_ms", 20)
    graph.add("learn", "tib_identifier", input="inverse", output="room", max_taps=256, structure="fir")
    graph.add("heard", "select", in_=["x", "room"])
    graph.add("both", "array_out", in_="heard")
    x = 0.05 * rng.standard_normal((2 * RATE, 1))
    with graph.start() as run:
        pushed(run, x[:-77])
        graph.set(key, value)
        assert run.reload(graph) == [key.split(".")[0]]
        wanted, heard = run.push({"x": x})["both"][-2000:].T
    band = signal.butter(6, [200, 2500], "bandpass", fs=RATE, output="sos")
    wanted, heard = signal.sosfilt(band, [wanted[:-3], heard[3:]])
    assert db(heard - wanted * (heard @ wanted) / (wanted @ wanted), heard) < -25


def test_a_graph_that_reads_a_table_is_not_reloaded(tmp_path):
    (tmp_path / "t.csv").write_text("a\n1\n2\n")
    graph = Graph(folder=tmp_path)
    graph.add("y", "array_out", in_=graph.add("x", "table_in", path="t.csv"))
    with graph.start() as run, pytest.raises(InputError, match="reads a table or a topic"):
        run.reload(graph)
