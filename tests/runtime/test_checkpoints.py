import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import cli, read_wav, succeed, write_wav
from hypothesis import given, settings
from hypothesis import strategies as st

from streamflow import ChannelModel, ConfigError, Graph, InputError, RunError, load_model, save_model
from streamflow.io.state.checkpoint_file import read_checkpoint, write_checkpoint
from streamflow.io.state.migrations import VERSION
from streamflow.lti import Fir


class Crash(Exception):
    pass


def audio_graph(folder, out="out.wav", checkpoint="state.npz", **keys):
    if not (folder / "in.wav").exists():
        rng = np.random.default_rng(1)
        write_wav(folder / "in.wav", 0.2 * rng.standard_normal((60_000, 2)))
        write_wav(folder / "ir.wav", 0.1 * rng.standard_normal(300))
    graph = Graph(1000, folder)
    graph.add("in", "file_in", path="in.wav")
    graph.add("room", "convolve", in_="in", path="ir.wav")
    graph.add("out", "file_out", in_="room", path=out, **keys)
    graph.set("checkpoint", checkpoint)
    graph.set("checkpoint_every_s", 1000)
    return graph


def stop_at(graph, frames):
    with graph.start() as run:
        run.observe(lambda run: run.progress()[0] >= frames and run.stop())
        return run.complete()


def crash_at(graph, frames):
    def observer(run):
        if run.progress()[0] >= frames:
            raise Crash

    with graph.start() as run:
        run.observe(observer)
        with pytest.raises(Crash):
            run.complete()


@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize(
    ("name", "sample_format"),
    [("a.wav", None), ("a.wav", "pcm16"), ("a.flac", None), ("a.aiff", "pcm32"), ("a.ogg", None)],
)
def test_audio_that_was_stopped_and_crashed_ends_as_an_unbroken_run(tmp_path, name, sample_format):
    whole = audio_graph(tmp_path, f"whole-{name}", None, sample_format=sample_format).run()
    graph = audio_graph(tmp_path, name, sample_format=sample_format)
    stop_at(graph, 3000)
    assert len(read_wav(tmp_path / name)) >= 3000
    stop_at(graph, 20_000)
    crash_at(graph, 39_000)
    stop_at(graph, 41_000)
    summary = graph.run().summary
    assert summary["checkpoint"]["resumed_at"] == 41_000
    assert summary["nodes"]["out"]["clipped"] == whole.summary["nodes"]["out"]["clipped"]
    np.testing.assert_array_equal(read_wav(tmp_path / name), read_wav(tmp_path / f"whole-{name}"))
    assert not list(tmp_path.glob(".*.part"))
    assert bool(list(tmp_path.glob(".*.journal"))) == name.endswith("ogg")


def test_a_restart_after_the_end_writes_the_same_again(tmp_path):
    graph = audio_graph(tmp_path)
    graph.run()
    first = (tmp_path / "out.wav").read_bytes()
    assert graph.run().summary["checkpoint"]["resumed_at"] == 60_000
    assert (tmp_path / "out.wav").read_bytes() == first


def test_a_log_that_has_grown_is_taken_up_where_it_ended(tmp_path):
    graph = Graph(folder=tmp_path)
    graph.add("log", "table_in", path="log.csv")
    graph.add("out", "table_out", in_="log", path="out.csv")
    graph.set("checkpoint", "state.npz")
    for rows in (5, 9):
        (tmp_path / "log.csv").write_text("t1\n" + "".join(f"{k}.5\n" for k in range(rows)))
        summary = graph.run().summary
    assert summary["checkpoint"]["resumed_at"] == 5
    assert (tmp_path / "out.csv").read_text() == (tmp_path / "log.csv").read_text()


def test_a_sink_that_had_finished_still_writes_its_file(tmp_path):
    save_model(ChannelModel(Fir(np.ones((3, 1, 1)))), tmp_path / "given.npz")
    graph = audio_graph(tmp_path)
    graph.add("model", "model_in", path="given.npz")
    graph.add("copy", "model_out", model="model", path="copy.npz")
    stop_at(graph, 3000)
    graph.run()
    assert load_model(tmp_path / "copy.npz").system.taps.shape == (3, 1, 1)


def test_a_folder_can_move_with_its_checkpoint_and_the_block_size_can_change(tmp_path):
    (tmp_path / "a").mkdir()
    stop_at(audio_graph(tmp_path / "a"), 3000)
    shutil.move(tmp_path / "a", tmp_path / "b")
    graph = audio_graph(tmp_path / "b")
    graph.set("block_size", 333)
    assert graph.run().summary["checkpoint"]["resumed_at"] == 3000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda graph, _: graph.set("in.repeat", 2), "another graph: in.repeat was not set and is now 2"),
        (lambda graph, _: graph.add("more", "null_out", in_="in"), "another graph, with the nodes"),
        (lambda _, folder: write_wav(folder / "in.wav", np.zeros((60_000, 2))), "in.wav has changed"),
        (lambda _, folder: (folder / "out.wav").unlink(), "no longer holds the frames"),
        (lambda _, folder: write_wav(folder / "out.wav", np.zeros((25_000, 2))), "no longer holds the frames"),
        (lambda _, folder: (folder / "state.npz").write_text("my notes"), "not a checkpoint, or is damaged"),
        (lambda _, folder: np.savez(folder / "state.npz", a=np.ones(2)), "not a checkpoint"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_kept(tmp_path, change, message):
    graph = audio_graph(tmp_path)
    stop_at(graph, 20_000)
    change(graph, tmp_path)
    before = (tmp_path / "state.npz").read_bytes()
    with pytest.raises(InputError, match=message):
        graph.run()
    assert (tmp_path / "state.npz").read_bytes() == before


def test_a_run_that_never_got_going_does_not_bind_the_next(tmp_path):
    graph = audio_graph(tmp_path)
    crash_at(graph, 0)
    graph.set("in.repeat", 2)
    assert graph.run().summary["frames"] == 120_000


def test_two_runs_cannot_share_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("streamflow.runtime.checkpoints._LOCK_WAIT_S", 0)
    graph = audio_graph(tmp_path)
    with graph.start(), pytest.raises(RunError, match="another run is using"):
        graph.start()


@pytest.mark.parametrize(("path", "message"), [("in.wav", "also an input"), ("out.wav", "twice"), ("-", "ordinary")])
def test_a_checkpoint_cannot_take_another_files_place(tmp_path, path, message):
    with pytest.raises(ConfigError, match=message):
        audio_graph(tmp_path, checkpoint=path).check()


def test_the_option_is_printed_with_the_graph_and_a_restart_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.yaml").write_text(audio_graph(tmp_path, checkpoint=None).to_yaml())
    assert f"checkpoint: {tmp_path}/c.npz" in succeed("run", "g.yaml", "--checkpoint", "c.npz", "--print-graph")
    succeed("run", "g.yaml", "--checkpoint", "c.npz")
    assert "at frame 60,000" in cli("run", "g.yaml", "--checkpoint", "c.npz").err


def test_a_stored_class_is_found_before_its_module_is_loaded():
    code = (
        "from streamflow.runtime.checkpoints import _import_classes; from streamflow.storable import from_plain\n"
        "_import_classes({'timestamp_follower'})\n"
        "print(type(from_plain({'$': 'timestamp_follower', 'items': {'waiting': []}})).__name__)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "Follower\n"


def version_1():
    """Written out by hand from docs/replay.md: a sum of two signals, of which one is three frames ahead."""

    def node(position, stage, queues=()):
        flags = {"ended": [False] * len(queues), "finished": False}
        return {"stage": stage, "queues": list(queues), "inbox": [], "model": None, "position": position, **flags}

    def array(frames, offset):
        return {"$": "array", "dtype": "<f8", "shape": [frames, 1], "offset": offset}

    return {
        "format": "streamflow-checkpoint",
        "version": 1,
        "graph": {
            "a": {"type": "array_in", "rate": 10.0},
            "b": {"type": "array_in", "rate": 10.0},
            "sum": {"type": "mix", "in": ["a", "b"]},
            "out": {"type": "array_out", "in": "sum"},
        },
        "inputs": {},
        "state": {
            "a": node(8, {}),
            "b": node(5, {}),
            "sum": node(5, {}, [array(3, 8), array(0, 32)]),
            "out": node(5, {"skip": 0}, [array(0, 32)]),
        },
    }


def resumed_sum(path, header):
    data = np.array([99.0, 1.0, 2.0, 3.0], "<f8").view(np.uint8)
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), data=data)
    graph = Graph()
    graph.add("sum", "mix", in_=[graph.add(name, "array_in", rate=10) for name in "ab"])
    graph.add("out", "array_out", in_="sum")
    graph.set("checkpoint", path)
    return graph.run({"a": [4.0], "b": [10.0, 20.0, 30.0, 40.0]}).outputs["out"].ravel().tolist()


def test_version_1_keeps_opening(tmp_path):
    assert resumed_sum(tmp_path / "c.npz", version_1()) == [11, 22, 33, 44]


def test_a_later_version_is_named(tmp_path):
    with pytest.raises(InputError, match=f"format version {VERSION + 1}, and this streamflow reads up to {VERSION}"):
        resumed_sum(tmp_path / "c.npz", version_1() | {"version": VERSION + 1})


def places(value):
    """All but the insides of a stage's own state, which only the checksum guards."""
    for key in range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ():
        yield value, key
        yield from places(value[key]) if key != "stage" else ()


ODD = [None, True, -1, 2**70, 1.5, float("nan"), "", "O", "array", [], [[]], [2**40, 0], {}, {"$": "os.system"}]


@settings(max_examples=150)
@given(st.integers(0, len(list(places(version_1()))) - 1), st.sampled_from([*ODD, ...]))
def test_a_header_with_any_value_changed_is_refused_or_runs(tmp_path_factory, place, value):
    header = version_1()
    parent, key = list(places(header))[place]
    if value is ...:
        del parent[key]
    else:
        parent[key] = value
    try:
        out = resumed_sum(tmp_path_factory.getbasetemp() / "changed.npz", header)
    except InputError as error:
        assert "changed.npz" in str(error) or "stored state" in str(error)  # noqa: PT017
    else:
        assert len(out) <= 4


@settings(max_examples=120)
@given(st.data())
def test_damaged_bytes_are_refused_or_change_nothing(tmp_path_factory, data):
    path, values = tmp_path_factory.getbasetemp() / "bytes.npz", np.arange(40.0).reshape(20, 2)
    write_checkpoint(path, {"graph": {}, "inputs": {}, "state": {"n": {"x": values, "k": 7}}})
    raw = bytearray(path.read_bytes())
    at = data.draw(st.integers(0, len(raw) - 1))
    raw[at] ^= data.draw(st.integers(1, 255))
    path.write_bytes(raw[:at] if data.draw(st.integers(0, 4)) == 0 else raw)
    try:
        state = read_checkpoint(path)[0]["state"]["n"]
    except InputError as error:
        assert "bytes.npz" in str(error)  # noqa: PT017
    else:
        assert (state["k"], state["x"].tolist()) == (7, values.tolist())


def test_a_state_of_many_megabytes_comes_back_whole(tmp_path, rng):
    arrays = [rng.standard_normal((70_000, 3))[:, ::-1] for _ in range(5)]
    write_checkpoint(tmp_path / "c.npz", {"graph": {}, "inputs": {}, "state": {"n": {"x": arrays}}})
    np.testing.assert_array_equal(read_checkpoint(tmp_path / "c.npz")[0]["state"]["n"]["x"], arrays)
