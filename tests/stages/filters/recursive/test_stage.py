"""What `cascade_filter` and `lattice_filter` both promise."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from helpers import db, push_in_blocks, resume_halfway
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from systems_for_tests import random_system

from streamflow import Graph
from streamflow.errors import ConfigError, StreamflowWarning
from streamflow.io.models.model_file import save_model
from streamflow.lti import ChannelModel, Fir, StateSpace
from streamflow.lti.forms import Lattice, from_sos
from streamflow.stages.contract import Context, FilterParams, Format, ModelFormat, Stage
from streamflow.stages.filters.lattice_filter import LatticeFilter
from streamflow.stages.jobs import Jobs

RATE = 8000
kinds = pytest.mark.parametrize("kind", ["cascade_filter", "lattice_filter"])
swaps = pytest.mark.parametrize(
    ("kind", "options"), [("cascade_filter", {}), ("lattice_filter", {}), ("lattice_filter", {"swap": "glide"})]
)


def graph_of(kind, channels=1, schedule=None, **params):
    """A filter node `f`. A schedule, {frame: model}, reaches it along a model edge."""

    class Publisher(Stage):
        Params, state_names, position = FilterParams, ("position",), 0

        def plan_models(self, inputs):
            first = next(iter(schedule.values()))
            return ModelFormat(RATE, first.inputs, first.outputs)

        def prepare(self, context):
            if 0 in schedule:
                self.publish(schedule[0], 0)

        def process(self, block):
            for frame in sorted(schedule):
                if self.position < frame <= self.position + len(block):
                    self.publish(schedule[frame], frame)
            self.position += len(block)
            return block

    graph = Graph(block_size=4096)
    graph.add("x", "array_in", rate=RATE, channels=channels)
    graph.add("f", kind, in_="x", model=schedule and graph.add("models", Publisher, in_="x"), **params)
    graph.add("y", "array_out", in_="f")
    return graph


def filtered(graph, x):
    return graph.run({"x": x}).outputs["y"]


def simulated(model, x):
    system = model.system.to_state_space()
    u = np.vstack([np.zeros((model.delay, x.shape[1])), x - model.input_offset])[: len(x)]
    return signal.dlsim((system.a, system.b, system.c, system.d, 1), u)[1] + model.output_offset


def lowpass(order, edge, **fields):
    return ChannelModel(from_sos(signal.butter(order, edge, output="sos")), rate=RATE, **fields)


def equaliser(rng, sections):
    poles = rng.uniform(0.5, 0.99, sections) * np.exp(1j * rng.uniform(0.02, 3, sections))
    zeros = poles * rng.uniform(0.97, 1.01, sections)
    return signal.zpk2sos(np.r_[zeros, zeros.conj()], np.r_[poles, poles.conj()], 0.7)


@kinds
@pytest.mark.parametrize(("sections", "channels"), [(1, 1), (3, 11), (5, 1), (9, 8), (32, 2), (33, 1), (70, 3)])
def test_sections_equal_sosfilt_and_do_not_depend_on_the_blocks(rng, kind, sections, channels):
    sos, x = equaliser(rng, sections), rng.standard_normal((1500, channels))
    graph = graph_of(kind, channels, sos=(3 * sos).tolist())
    whole = filtered(graph, x)
    assert db(whole - signal.sosfilt(sos, x, axis=0), whole) < -200
    assert_array_equal(push_in_blocks(graph, {"x": x}, [1, 2, 7, 30, 31, 32, 33, 300])["y"], whole)


@kinds
@pytest.mark.parametrize(
    ("params", "b", "a"),
    [
        ({"b": [0, 0, 1, 2, -1], "a": [2, -1, 0.5]}, [0, 0, 1, 2, -1], [2, -1, 0.5]),
        ({"b": [3]}, [3], [1]),
        ({"a": [2, -1]}, [1], [2, -1]),
        ({"gain": -2}, [-2], [1]),
        ({"zeros": [-1], "poles": ["0.5 + 0.5j", [0.5, -0.5]], "gain": 2}, [2, 2], [1, -1, 0.5]),
    ],
)
def test_polynomials_and_roots_equal_lfilter(rng, kind, params, b, a):
    x = rng.standard_normal(300)
    assert_allclose(filtered(graph_of(kind, **params), x)[:, 0], signal.lfilter(b, a, x), atol=1e-11)


@kinds
@pytest.mark.parametrize(("order", "inputs", "outputs"), [(7, 1, 1), (20, 2, 2), (5, 3, 3), (19, 3, 2), (4, 1, 2)])
def test_a_model_file_runs_with_its_delay_and_operating_point(rng, tmp_path, kind, order, inputs, outputs):
    offsets = rng.standard_normal(inputs), rng.standard_normal(outputs)
    model = ChannelModel(random_system(rng, order, inputs, outputs), 37, RATE, *offsets)
    save_model(model, tmp_path / "m.npz")
    graph, x = graph_of(kind, inputs, path=tmp_path / "m.npz"), rng.standard_normal((600, inputs))
    whole = filtered(graph, x)
    assert db(whole - simulated(model, x), whole) < -180
    assert_array_equal(push_in_blocks(graph, {"x": x}, [1, 6, 7, 8, 100])["y"], whole)


@pytest.mark.parametrize(
    ("taps", "structure"),
    [
        ([np.eye(2), [[0.5, 0.2], [0.1, -0.3]]], "minimal factors"),
        ([np.eye(2), np.zeros((2, 2)), [[0, 1], [0, 0]]], "tapped sections"),  # prime
        ([np.ones((2, 2)), np.ones((2, 2))], "tapped sections"),  # singular
        ([[[1, 2], [3, 4]]], "minimal factors"),
    ],
)
def test_a_matrix_that_does_not_factor_still_runs_as_a_cascade(rng, taps, structure):
    x = rng.standard_normal((50, 2))
    result = graph_of("cascade_filter", 2, {0: ChannelModel(Fir(taps))}).run({"x": x})
    wanted = sum(np.vstack([np.zeros((lag, 2)), x])[:50] @ np.transpose(tap) for lag, tap in enumerate(taps))
    assert_allclose(result.outputs["y"], wanted, atol=1e-12)
    assert result.summary["nodes"]["f"]["structure"] == structure


@kinds
def test_a_new_model_goes_on_as_if_it_had_always_run(rng, kind):
    first, second = lowpass(4, 0.3), lowpass(7, 0.02, delay=50)
    x = rng.standard_normal((6000, 1))
    y = filtered(graph_of(kind, schedule={1000: first, 5000: second}, history_frames=4500), x)
    assert not y[:1000].any()
    assert_allclose(y[1160:5000], simulated(first, x)[1160:5000], atol=1e-10)
    assert_allclose(y[5160:], simulated(second, x)[5160:], atol=1e-10)


@swaps
def test_a_swap_to_the_same_model_changes_nothing(rng, kind, options):
    model, x = lowpass(6, 0.05, delay=3), rng.standard_normal((3000, 1))
    y = filtered(graph_of(kind, schedule={0: model, 2000: model}, **options), x)
    assert_allclose(y, simulated(model, x), atol=1e-11)


@swaps
def test_a_swap_makes_no_click(kind, options):
    x = np.sin(0.03 * np.arange(4000))
    models = lowpass(4, 0.1), lowpass(4, 0.02, input_offset=[0.2], output_offset=[0.5])
    y = filtered(graph_of(kind, schedule={0: models[0], 2000: models[1]}, **options), x)[:, 0]
    before, after = (simulated(model, x[:, None])[:, 0] for model in models)
    assert abs(after[2000] - before[2000]) > 0.1
    assert np.abs(np.diff(y[500:], 2)).max() < 0.01
    assert_allclose(y[3500:], after[3500:], atol=1e-6)


@swaps
@pytest.mark.parametrize("size", [1, 2])
def test_swaps_depend_neither_on_the_blocks_nor_on_a_restart(rng, kind, options, size):
    frames_and_orders = (0, 4), (300, 4), (350, 4), (380, 4), (900, 6), (1000, 6)
    schedule = {
        at: ChannelModel(random_system(rng, n, size, size), 5, RATE, rng.random(size)) for at, n in frames_and_orders
    }
    graph, x = graph_of(kind, 2, schedule, history_frames=500, **options), {"x": rng.standard_normal((1500, 2))}
    assert_array_equal(push_in_blocks(graph, x, [1, 50, 613])["y"], graph.run(x).outputs["y"])
    resumed, expected = resume_halfway(graph, x, 400)
    assert_array_equal(resumed["y"], expected["y"])


@kinds
def test_a_model_that_cannot_run_leaves_the_one_before(rng, kind):
    good, x = lowpass(2, 0.2), rng.standard_normal((400, 1))
    schedule = {0: good, 100: ChannelModel(StateSpace(1.5, 1, 1)), 200: ChannelModel(Fir(np.ones(5000)))}
    with pytest.warns(StreamflowWarning, match="not stable"):
        result = graph_of(kind, schedule=schedule).run({"x": x})
    assert_allclose(result.outputs["y"], simulated(good, x), atol=1e-12)
    assert result.summary["nodes"]["f"]["failed_swaps"] == 2


def prepared_lattice(jobs, size=1, **params):
    stage = LatticeFilter(LatticeFilter.Params.model_validate({"in": "x", "model": "m", **params}))
    stage.model_format = ModelFormat(RATE, size, size)
    stage.plan([Format(RATE, size)])
    stage.prepare(Context("f", 4096, jobs))
    return stage


@pytest.mark.parametrize("block", [1, 100, 2000])
def test_a_late_job_is_taken_up_on_a_frame_that_the_blocks_do_not_move(block):
    class Late(Jobs):
        def ready(self, job, position):
            return position >= job.due + 300

    stage = prepared_lattice(Late(), fade_ms=0)
    stage.receive(ChannelModel(Fir([2.0])), 0)
    y = np.concatenate([stage.process(np.ones((block, 1))) for _ in range(2000 // block)])
    assert_array_equal(y[:, 0], 2.0 * (np.arange(2000) >= 512))


@pytest.mark.parametrize("size", [1, 2])
def test_a_gliding_lattice_stays_bounded_when_its_coefficients_jump_at_every_sample(rng, size):
    order, stage = 4, prepared_lattice(Jobs(), size, swap="glide", fade_ms=0)
    taps = np.eye(size, order + size)
    sines = (0.98 * rng.choice([-1, 1], (order + size - 1, size)) for _ in range(6))
    models = itertools.cycle([ChannelModel(Lattice(each, taps).to_state_space()) for each in sines])
    x, energy = rng.standard_normal((200, size)), 0.0
    for frame, sample in enumerate(x):
        stage.receive(next(models), frame)
        y = stage.process(sample[None])
        state = stage.current.runner.state[0]
        energy += sample @ sample - state[order:] @ state[order:]
        assert state[:order] @ state[:order] == pytest.approx(energy)  # what came in and has not left
        assert np.linalg.norm(y) <= np.linalg.norm(x[: frame + 1])
    assert stage.swaps == 200


@kinds
def test_samples_that_are_not_finite_count_as_silence(kind):
    result = graph_of(kind, a=[1, -0.5]).run({"x": [1, np.nan, np.inf, 0]})
    assert_allclose(result.outputs["y"][:, 0], [1, 0.5, 0.25, 0.125])
    assert result.summary["nodes"]["f"]["non_finite_samples"] == 2


def test_only_the_cascade_runs_an_integrator():
    assert_array_equal(filtered(graph_of("cascade_filter", a=[1, -1]), np.ones(4))[:, 0], [1, 2, 3, 4])
    with pytest.raises(ConfigError, match="not stable"):
        graph_of("lattice_filter", a=[1, -1]).check()


@kinds
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({}, "the filter is not given"),
        ({"sos": [[1, 0, 0, 1, 0, 0]], "b": [1]}, "'sos' and 'b' both"),
        ({"sos": [[1, 0, 0, 0, 0, 0]]}, "a0"),
        ({"sos": [[1, 0, 0, 1, 0]]}, "6"),
        ({"a": [0, 1]}, "must not be zero"),
        ({"a": [1, -1.1]}, "modulus 1.1"),
        ({"poles": ["0.5+0.1j"]}, "Add 0.5-0.1j"),
        ({"zeros": ["soon"]}, "write a root as"),
        ({"path": ChannelModel(Fir([1]), rate=44100)}, "44100 Hz"),
        ({"path": ChannelModel(Fir(np.ones((2, 1, 3))))}, "3 input"),
        ({"path": ChannelModel(Fir(np.ones(5000)))}, "reduce it first"),
        ({"path": ChannelModel(Fir([1j]))}, "complex"),
    ],
)
def test_a_filter_that_cannot_run_is_refused_by_the_check(tmp_path, kind, params, message):
    if "path" in params:
        save_model(params["path"], tmp_path / "m.npz")
        params = {"path": tmp_path / "m.npz"}
    with pytest.raises(ConfigError, match=message):
        graph_of(kind, **params).check()


def test_the_check_loads_neither_scipy_nor_numba():
    script = """
import sys, streamflow
graph = streamflow.Graph()
graph.add("x", "array_in", rate=1)
graph.add("f", "cascade_filter", in_="x", a=[1, 0.5])
graph.add("g", "lattice_filter", in_="f", poles=[0.5])
graph.check()
print({"scipy", "numba"} & set(sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
