import tracemalloc

import numpy as np
import pytest
from helpers import push_in_blocks, resume_halfway, write_wav

from streamflow import ChannelModel, Graph, InputError, RunError
from streamflow.lti import Fir
from streamflow.runtime.node import tick_frames
from streamflow.stages import FilterParams, ModelEdge, ModelFormat, Stage
from streamflow.stages.buffers.delay_line import DelayLine

RATE = 8000


class Late(Stage):
    """Holds its input back for 100 frames, and says so."""

    Params = FilterParams
    state_names = ("line",)

    def plan(self, inputs):
        self.latency, self.line = 100, DelayLine(100, 1)
        return inputs[0]

    def process(self, block):
        return self.line.process(block)

    def flush(self):
        return self.line.process(np.zeros((100, 1)))


class Counter(Stage):
    """Every 300 frames, publishes a gain equal to the frame's number."""

    Params = FilterParams
    state_names = ("position",)
    position = 0

    def plan(self, inputs):
        return None

    def plan_models(self, inputs):
        return ModelFormat(RATE, 1, 1)

    def process(self, block):
        for at in range((self.position // 300 + 1) * 300, self.position + len(block) + 1, 300):
            self.publish(ChannelModel(Fir([at])), at)
        self.position += len(block)


class ScaleParams(FilterParams):
    model: ModelEdge


class Scale(Stage):
    Params = ScaleParams
    state_names = ("gain",)
    gain = 0.0

    def receive(self, model, position):
        self.gain = model.system.taps.item()

    def process(self, block):
        return self.gain * block


def with_model_edge(loop, block_size):
    graph = Graph(block_size)
    graph.add("x", "array_in", rate=RATE)
    graph.add("scale", Scale, in_="x", model="count")
    graph.add("count", Counter, in_="scale" if loop else "x")
    graph.add("y", "array_out", in_="scale")
    return graph


@pytest.mark.parametrize("block_size", [1, 7, 256, 10_000])
@pytest.mark.parametrize("loop", [False, True])
def test_models_take_over_on_the_same_frame_for_any_block_size(loop, block_size):
    got = with_model_edge(loop, block_size).run({"x": np.ones(3000)}).outputs["y"][:, 0]
    step = tick_frames(RATE) if loop else 1
    np.testing.assert_array_equal(got, np.arange(3000) // step * step // 300 * 300)


@pytest.mark.parametrize("loop", [False, True])
def test_a_run_given_the_state_of_another_goes_on_alike(loop):
    got, expected = resume_halfway(with_model_edge(loop, 64), {"x": np.ones(3000)}, 1210)
    np.testing.assert_array_equal(got["y"], expected["y"])


@pytest.mark.parametrize("sizes", [[1], [0, 7, 0], [5000]])
def test_parallel_branches_stay_aligned(rng, sizes):
    graph = Graph(256)
    graph.add("x", "array_in", rate=RATE)
    graph.add("late", Late, in_="x")
    graph.add("later", Late, in_="late")
    graph.add("sum", "mix", in_=["x", "late", "later"])
    graph.add("raw", "array_out", in_="sum")
    graph.add("aligned", "array_out", in_="sum", align=True)
    x = rng.standard_normal((1000, 1))
    got = push_in_blocks(graph, {"x": x}, sizes)
    np.testing.assert_allclose(got["aligned"], 3 * x)
    np.testing.assert_allclose(got["raw"], np.vstack([np.zeros((200, 1)), 3 * x]))


@pytest.mark.parametrize("block_size", [1, 7, 4096])
def test_a_mix_lasts_as_long_as_its_longest_source_and_endless_noise_follows(tmp_path, block_size):
    graph = Graph(block_size, tmp_path)
    graph.add("hiss", "noise", rate=RATE, level_db=-300)
    for name, frames in (("short", 100), ("long", 250)):
        graph.add(name, "file_in", path=write_wav(tmp_path / f"{name}.wav", np.ones(frames)))
    graph.add("sum", "mix", in_=["hiss", "short", "long"])
    graph.add("y", "array_out", in_="sum")
    np.testing.assert_allclose(graph.run().outputs["y"][:, 0], np.repeat([2, 1], [100, 150]))


def test_memory_does_not_grow_with_the_stream():
    def peak(seconds):
        graph = Graph()
        graph.add("a", "noise", rate=RATE, seconds=seconds)
        graph.add("b", "noise", rate=RATE, seconds=1)
        graph.add("late", Late, in_="a")
        graph.add("scale", Scale, in_="late", model="count")
        graph.add("count", Counter, in_="scale")
        graph.add("sum", "mix", in_=["a", "b", "scale"])
        graph.add("end", "null_out", in_="sum")
        with graph.start() as run:
            tracemalloc.start()
            run.complete()
            size = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return size

    assert peak(100) - peak(10) < 0.05 * 90 * RATE * 8  # a twentieth of one signal's extra bytes


class Broken(Stage):
    Params = FilterParams

    def process(self, block):
        return block[1:]


def test_a_failed_run_names_the_node_and_leaves_the_old_output(tmp_path):
    (tmp_path / "out.wav").write_bytes(b"precious")
    graph = Graph(folder=tmp_path)
    graph.add("x", "noise", seconds=1)
    graph.add("keep", "file_out", in_="x", path="out.wav")
    graph.add("bad", Broken, in_="x")
    with pytest.raises(RunError, match=r"bad: the stage returned \(1023, 1\)"):
        graph.run()
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("out.wav", b"precious")]


@pytest.mark.parametrize(
    ("blocks", "message"),
    [({"z": [1.0]}, "no array_in node 'z'"), ({"x": np.zeros((1, 5))}, r"\(frames, 1\)"), ({"x": [1j]}, "real")],
)
def test_a_wrong_block_is_refused_and_the_run_goes_on(blocks, message):
    with with_model_edge(False, 64).start() as run:
        with pytest.raises(InputError, match=message):
            run.push(blocks)
        assert run.push({"x": np.ones(5)})["y"].shape == (5, 1)
