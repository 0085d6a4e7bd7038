from dataclasses import replace

import numpy as np
import pytest
from helpers import push_in_blocks, resume_halfway
from moving_for_tests import RATE, dense, model_of, restless, through

from streamflow import ConfigError, Graph, InputError
from streamflow.lti import Fir, StateSpace
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.trajectories import windows
from streamflow.timevarying import from_dense, givens_cascade


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    monkeypatch.setattr(windows, "WINDOW_FRAMES", 128)


def rotating(folder, saved, channels=1):
    return through(folder, saved, "cascade_filter", channels, form="givens")


def from_file(path, **keys):
    graph = Graph()
    graph.add("x", "array_in", rate=RATE)
    graph.add("node", "cascade_filter", in_="x", path=path, form="givens", **keys)
    graph.add("out", "array_out", in_="node")
    return graph


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 3)])
def test_a_trajectory_runs_as_its_matrix_for_any_blocks_and_across_a_checkpoint(tmp_path, rng, inputs, outputs):
    trajectory, sent = restless(rng, 350, inputs, outputs), rng.standard_normal((500, inputs))
    graph = rotating(tmp_path, trajectory, inputs)
    out = graph.run({"x": sent}).outputs["out"]
    assert np.abs(out.ravel() - dense(trajectory, 500)[0] @ sent.ravel()).max() < 1e-9
    assert np.array_equal(push_in_blocks(graph, {"x": sent}, [1, 130, 17])["out"], out)
    assert np.array_equal(resume_halfway(graph, {"x": sent}, 300)[0]["out"], out[300:])


def test_a_one_channel_model_runs_on_every_channel_about_its_operating_point(tmp_path, rng):
    first = model_of(Fir([1.0, -2.0]), input_offset=[2.0], output_offset=[5.0])
    trajectory, sent = Trajectory([first, replace(first, input_offset=[1.0])], [0, 150]), rng.standard_normal((300, 2))
    out = rotating(tmp_path, trajectory, 2).run({"x": sent}).outputs["out"]
    expected = 5 + sent[1:] - 2 * sent[:-1] + np.where(np.arange(1, 300) < 150, 2, 1)[:, None]
    assert np.abs(out[1:] - expected).max() < 1e-12


def test_a_saved_cascade_runs_for_as_many_steps_as_it_has(tmp_path, rng):
    matrix, sent = np.tril(rng.standard_normal((20, 20))), rng.standard_normal(21)
    np.savez(tmp_path / "cascade.npz", **givens_cascade(from_dense(matrix)).arrays())
    graph = from_file(tmp_path / "cascade.npz")
    assert np.abs(graph.run({"x": sent[:20]}).outputs["out"][:, 0] - matrix @ sent[:20]).max() < 1e-10
    with pytest.raises(InputError, match="longer than the cascade's 20 steps"):
        graph.run({"x": sent})


def test_what_cannot_be_rotated_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="needs a 'path' or a model_in"):
        from_file(None, b=[1, 2]).check()
    with pytest.raises(ConfigError, match="2 input"):
        rotating(tmp_path, model_of(Fir(np.ones((2, 1, 2)))), 3).check()
    with pytest.raises(InputError, match="rings for over"):
        rotating(tmp_path, model_of(StateSpace(0.99999, 1, 1))).start()
