from dataclasses import replace

import numpy as np
import pytest
from helpers import db, resume_halfway
from scipy import signal
from systems_for_tests import relative_error

from streamflow import ChannelModel, Graph, InputError
from streamflow.errors import ConfigError, StreamflowWarning
from streamflow.io.models.model_file import load_model, save_model
from streamflow.lti import Fir
from streamflow.stages import FilterParams, ModelFormat, Stage

RATE, PERIOD = 8000, 1000
NOISE = Fir(np.random.default_rng(0).standard_normal(60))


def drifting(k):
    """A resonance of degree two that moves with k, as 200 taps."""
    taps = signal.lfilter([1, 0.3], [1, -1.6 * np.cos(0.5 + 0.02 * k), 0.64], signal.unit_impulse(200))
    return ChannelModel(Fir(taps), 3, RATE, noise_level=[0.1], output_names=("heard",), error_db=-30.0)


def learner(models):
    class Learner(Stage):
        """Publishes `models(k)` at frame k * PERIOD, unless that is None."""

        Params = FilterParams
        state_names = ("position",)
        position = 0

        def plan(self, inputs):
            return None

        def plan_models(self, inputs):
            return ModelFormat(RATE, 1, 1)

        def process(self, block):
            for k in range(self.position // PERIOD + 1, (self.position + len(block)) // PERIOD + 1):
                if model := models(k):
                    self.publish(model, k * PERIOD)
            self.position += len(block)

    return Learner


def chain(models=drifting, block_size=256, folder="", **params):
    graph = Graph(block_size, folder)
    graph.add("x", "array_in", rate=RATE)
    graph.add("learn", learner(models), in_="x")
    graph.add("shrink", "hankel_reducer", model="learn", **{"every_s": 0.5} | params)
    graph.add("filter", "cascade_filter", in_="x", model="shrink")
    graph.add("y", "array_out", in_="filter")
    if folder:
        graph.add("keep", "model_out", model="shrink", path="m.npz")
    return graph


@pytest.fixture
def x(rng):
    return {"x": rng.standard_normal((2 * RATE + 500, 1))}


@pytest.mark.parametrize("method", ["hybrid", "balanced", "hankel"])
def test_the_last_model_is_saved_small_with_all_else_kept(tmp_path, x, method):
    summary = chain(folder=tmp_path, method=method, tolerance_db=-80).run(x).summary["nodes"]["shrink"]
    model = load_model(tmp_path / "m.npz")
    assert model.system.order == summary["order"] == 2
    assert relative_error(model.system, drifting(16).system) < 1e-10
    assert (model.delay, model.rate, model.noise_level, model.output_names) == (3, RATE, [0.1], ("heard",))
    assert summary["reductions"] == 5  # of 16 models: one each half second, and one at the end


def test_it_rests_while_no_new_model_comes(x):
    result = chain(lambda k: drifting(1) if k == 1 else None).run(x)
    wanted = signal.lfilter(np.r_[0, 0, 0, drifting(1).system.taps.ravel()], 1, x["x"][:, 0])
    assert db((result.outputs["y"][: len(wanted), 0] - wanted)[RATE:], wanted[RATE:]) < -150
    assert result.summary["nodes"]["shrink"]["reductions"] == 1


@pytest.mark.parametrize("every_s", [0, 0.5])
def test_the_stream_is_the_same_for_any_block_size(x, every_s):
    first, *others = (
        chain(block_size=size, every_s=every_s, order=2).run(x).outputs["y"] for size in (37, 256, 50_000)
    )
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_a_run_resumed_in_the_middle_of_a_job_goes_on_alike(x):
    got, expected = resume_halfway(chain(), x, 6000)
    np.testing.assert_array_equal(got["y"], expected["y"])


def test_a_failed_reduction_leaves_the_last_good_model(tmp_path, x):
    graph = chain(lambda k: drifting(1) if k == 1 else replace(drifting(1), system=NOISE), folder=tmp_path, max_order=4)
    with pytest.warns(StreamflowWarning, match="cannot be met") as caught:
        summary = graph.run(x).summary["nodes"]["shrink"]
    assert (len(caught), summary["reductions"], summary["failed"]) == (1, 1, 4)
    assert relative_error(load_model(tmp_path / "m.npz").system, drifting(1).system) < 1e-10


def test_a_run_in_which_nothing_could_be_reduced_says_why(x):
    with pytest.warns(StreamflowWarning), pytest.raises(InputError, match=r"no model from 'learn'.*cannot be met"):
        chain(lambda k: ChannelModel(NOISE, rate=RATE), max_order=4).run(x)


def test_a_fixed_model_is_reduced_before_the_first_frame(tmp_path, x):
    save_model(drifting(1), tmp_path / "big.npz")
    graph = Graph(256, tmp_path)
    graph.add("x", "array_in", rate=RATE)
    graph.add("big", "model_in", path="big.npz")
    graph.add("shrink", "hankel_reducer", model="big", order=2)
    graph.add("filter", "cascade_filter", in_="x", model="shrink")
    graph.add("y", "array_out", in_="filter")
    wanted = signal.lfilter(np.r_[0, 0, 0, drifting(1).system.taps.ravel()], 1, x["x"][:, 0])
    np.testing.assert_allclose(graph.run(x).outputs["y"][: len(wanted), 0], wanted, atol=1e-10)


def test_an_order_and_a_tolerance_together_are_refused():
    with pytest.raises(ConfigError, match="not both"):
        chain(order=4, tolerance_db=-20).check()
