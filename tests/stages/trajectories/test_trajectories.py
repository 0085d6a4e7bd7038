"""Trajectories in memory, in files and on model edges."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from moving_for_tests import dense, model_of, on_pair, random_pair, restless, through

from streamflow import InputError, StreamflowWarning, load_model, save_model
from streamflow.io.models.model_file import load_trajectory, model_arrays
from streamflow.lti import Fir
from streamflow.lti.trajectory import Trajectory


def same(one, other):
    ours, theirs = model_arrays(one), model_arrays(other)
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[key], theirs[key]) for key in ours)


def test_a_file_gives_back_every_model_and_to_other_tools_the_last(tmp_path, rng):
    pair, named = random_pair(rng, 3, 2), {"input_names": ("a", "b"), "output_names": ("c",)}
    models = [
        on_pair(rng, pair, **named),
        on_pair(rng, pair, error_db=-31.5, drift_ppm=2.0, input_offset=[1, 2], output_offset=[3], **named),
        on_pair(rng, pair, input_spectrum=rng.random(5), uncertainty=rng.random(5), **named),
        on_pair(rng, random_pair(rng, 0, 2), delay=4, **named),
        model_of(Fir(rng.standard_normal((6, 1, 2))), 9, **named),
    ]
    save_model(Trajectory(models, [3, 10, 11, 50, 2**40]), tmp_path / "m.npz")
    loaded = load_trajectory(tmp_path / "m.npz")
    assert loaded.starts.tolist() == [3, 10, 11, 50, 2**40]
    assert all(same(one, other) for one, other in zip(loaded, models, strict=True))
    assert same(load_model(tmp_path / "m.npz"), models[-1])


def test_models_on_one_basis_cost_a_row_each(tmp_path, rng):
    pair = random_pair(rng, 32)
    save_model(Trajectory([on_pair(rng, pair) for _ in range(500)], range(500)), tmp_path / "m.npz")
    assert (tmp_path / "m.npz").stat().st_size < 500 * 8 * 40 + 25_000


@pytest.mark.parametrize(
    ("second", "starts", "cause"),
    [
        (model_of(Fir([1.0])), [0], "a start for each"),
        (model_of(Fir([1.0])), [5, 5], "rise"),
        (model_of(Fir([1.0])), [0, 1.5], "whole frames"),
        (model_of(Fir([1j])), [0, 1], "real"),
        (model_of(Fir(np.ones((1, 2, 1)))), [0, 1], "other inputs, outputs"),
    ],
)
def test_models_that_do_not_make_a_trajectory_are_refused(second, starts, cause):
    with pytest.raises(InputError, match=cause):
        Trajectory([model_of(Fir([1.0])), second], starts)


@pytest.mark.parametrize(
    ("member", "spoil", "cause"),
    [
        ("version", lambda _: np.array(2), "Upgrade"),
        ("starts", lambda starts: starts[::-1], "do not rise"),
        ("starts", lambda starts: starts[:0], "one for each"),
        ("legs", lambda legs: legs * 1.0, "wrong types"),
        ("legs", lambda legs: legs + np.array([0, 0, 0, 2**40, 0, 0]), "cut short"),
        ("legs", lambda legs: legs + np.array([0, 2**40, 0, 0, 0, 0]), "delay is over"),
        ("values", lambda values: values[:-1], "cut short"),
        ("values", lambda values: np.append(values[:-1], np.nan), "not finite"),
        ("values", None, "has no"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, rng, member, spoil, cause):
    path = tmp_path / "m.npz"
    save_model(restless(rng, 100), path)
    arrays = dict(np.load(path))
    value = arrays.pop(f"trajectory_{member}")
    np.savez(path, **arrays, **({f"trajectory_{member}": spoil(value)} if spoil else {}))
    with pytest.raises(InputError, match=f"m.npz.*{cause}"):
        load_trajectory(path)


@given(seed=st.integers(0, 10**6), inputs=st.integers(1, 2), outputs=st.integers(1, 2))
def test_model_filter_runs_a_trajectory_as_its_matrix(tmp_path, seed, inputs, outputs):
    rng = np.random.default_rng(seed)
    trajectory, sent = restless(rng, 120, inputs, outputs), rng.standard_normal((150, inputs))
    out, expected = through(tmp_path, trajectory, "model_filter", inputs).run({"x": sent}), dense(trajectory, 150)[0]
    assert np.abs(out.outputs["out"].ravel() - expected @ sent.ravel()).max() < 1e-5 * np.abs(expected).max()


def gains(count):
    return Trajectory([model_of(Fir([k + 1.0])) for k in range(count)], range(0, 10 * count, 10))


def saved_again(folder, trajectory, **keys):
    graph = through(folder, trajectory, "model_filter")
    graph.add("again", "model_out", model="saved", path="again.npz", trajectory=True, **keys)
    graph.run({"x": np.zeros(10 * len(trajectory))})
    return load_trajectory(folder / "again.npz")


def test_model_in_can_take_only_the_last(tmp_path):
    graph = through(tmp_path, gains(5), "model_filter")
    graph.set("saved.trajectory", False)
    assert np.array_equal(graph.run({"x": np.ones(30)}).outputs["out"], np.full((30, 1), 5.0))


def test_models_that_trail_are_saved_earlier(tmp_path):
    assert saved_again(tmp_path, gains(6), trails_s=0.012).starts.tolist() == [0, 5, 10, 18, 28, 38]


def test_at_its_size_limit_a_trajectory_is_thinned_evenly_and_keeps_its_ends(tmp_path):
    with pytest.warns(StreamflowWarning, match="one model in 8"):
        thin = saved_again(tmp_path, gains(200), max_mb=0.002)
    assert thin.starts.tolist() == [*range(0, 1990, 80), 1990]
    assert all(
        same(model, replace(thin[0], system=Fir([1 + start / 10])))
        for model, start in zip(thin, thin.starts, strict=True)
    )
