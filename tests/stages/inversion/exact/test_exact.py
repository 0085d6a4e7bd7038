from dataclasses import replace

import numpy as np
import pytest
from helpers import db, push_in_blocks, resume_halfway
from hypothesis import given
from hypothesis import strategies as st
from moving_for_tests import RATE, dense, dense_solution, model_of, on_pair, random_pair, recovering, restless, through

from streamflow import ChannelModel, ConfigError, Graph, StreamflowWarning
from streamflow.lti import Fir, StateSpace, tib_from_poles
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.inversion.exact import smoother


def heard_through(trajectory, frames, rng):
    matrix, noise = dense(trajectory, frames)
    return (matrix @ rng.standard_normal(matrix.shape[1]) + noise * rng.standard_normal(len(noise))).reshape(frames, -1)


def recovered(graph, heard):
    result = graph.run({"x": heard})
    return result.outputs["out"], result.summary["nodes"]["node"]


def simulated(folder, saved, sent):
    return through(folder, saved, "model_filter", sent.shape[1]).run({"x": sent}).outputs["out"]


@given(seed=st.integers(0, 10**6), inputs=st.integers(1, 3), outputs=st.integers(1, 3), gaps=st.booleans())
def test_it_is_the_dense_solution_as_delay_order_and_basis_change(tmp_path, seed, inputs, outputs, gaps):
    rng = np.random.default_rng(seed)
    trajectory = restless(rng, 150, inputs, outputs)
    heard = heard_through(trajectory, 150, rng)
    heard[rng.random(heard.shape) < 0.05 * gaps] = np.nan
    out, summary = recovered(recovering(tmp_path, trajectory, outputs), heard)
    assert np.abs(out - dense_solution(trajectory, heard)).max() < 1e-8
    assert summary["non_finite"] == np.isnan(heard).sum()


def test_with_enough_lookahead_the_stream_is_the_dense_solution_for_a_new_model_every_frame(tmp_path, rng):
    zeros = np.interp(np.arange(1200), [0, 500, 520, 900, 920], [0.3, 0.6, 1.8, 2.5, 0.5])
    trajectory = Trajectory([model_of(Fir([1, -zero])) for zero in zeros], range(1200))
    heard = heard_through(trajectory, 1200, rng)
    out, _ = recovered(recovering(tmp_path, trajectory, lookahead_ms=80), heard)
    assert np.abs(out - dense_solution(trajectory, heard)).max() < 1e-8


@pytest.mark.parametrize(("lookahead", "hop"), [(0, 1), (5, 1), (32, 4)])
def test_each_frame_is_the_dense_solution_of_what_had_been_heard(tmp_path, rng, lookahead, hop):
    trajectory = Trajectory([model_of(Fir([2.0, *rng.uniform(-1.9, 1.9, 4)]), 3) for _ in range(8)], range(0, 80, 10))
    heard, latency = heard_through(trajectory, 90, rng), 3 + lookahead
    out, summary = recovered(recovering(tmp_path, trajectory, lookahead_ms=lookahead), heard)
    assert summary["latency_ms"] == latency
    for frame in range(0, 90 - latency, hop):
        expected = dense_solution(trajectory, heard[: frame + latency + 1])[frame : frame + hop]
        assert np.abs(out[frame : frame + hop] - expected).max() < 1e-8


@pytest.mark.parametrize("kept_bytes", [smoother.KEPT_GAINS_BYTES, 0])
def test_it_rests_while_the_model_holds_still_and_stays_exact(tmp_path, rng, monkeypatch, kept_bytes):
    monkeypatch.setattr(smoother, "KEPT_GAINS_BYTES", kept_bytes)
    monkeypatch.setattr(smoother, "STRETCH_FRAMES", 128)
    monkeypatch.setattr("streamflow.stages.inversion.exact.stretch.STRETCH_FRAMES", 128)
    pair = random_pair(rng, 5)
    models = [on_pair(rng, pair, noise=0.3), on_pair(rng, pair, noise=0.3), on_pair(rng, random_pair(rng, 3), 1, 7)]
    trajectory = Trajectory(models, [0, 600, 1200])
    heard = heard_through(trajectory, 1400, rng)
    out, summary = recovered(recovering(tmp_path, trajectory), heard)
    assert np.abs(out - dense_solution(trajectory, heard)).max() < 1e-8
    assert summary["still_frames"] > 300


@pytest.mark.parametrize("ends", [(0.5, 2), (2, 0.5), (-0.9, -1.1)])
def test_it_stays_bounded_as_a_zero_crosses_the_circle(tmp_path, rng, ends):
    zeros = np.linspace(*ends, 500)
    trajectory = Trajectory([model_of(Fir([1, -zero]), noise=1e-3) for zero in zeros], range(0, 4000, 8))
    sent = rng.standard_normal((4000, 1))
    heard = simulated(tmp_path, trajectory, sent) + 1e-3 * rng.standard_normal(sent.shape)
    out, _ = recovered(recovering(tmp_path, trajectory, lookahead_ms=500), heard)
    assert np.abs(out).max() < 1.2 * np.abs(sent).max()
    assert db((out - sent)[:-100], sent) < -28


@pytest.fixture
def long_case(rng):
    """Moving, then still for long enough to rest, then with other structures."""
    pair, other = random_pair(rng, 4, 2), random_pair(rng, 7, 2)
    models = [on_pair(rng, pair, 2, 5, noise=0.1) for _ in range(3)] + [on_pair(rng, other, 2, d) for d in (2, 30)]
    heard = rng.standard_normal((6000, 2))
    heard[[150, 151, 5000], [0, 1, 1]] = np.nan
    return Trajectory(models, [0, 97, 301, 4501, 5200]), heard


def test_blocks_of_any_size_give_the_same_bits(tmp_path, long_case):
    trajectory, heard = long_case
    graph = recovering(tmp_path, trajectory, 2, lookahead_ms=100)
    whole, summary = recovered(graph, heard)
    assert summary["still_frames"] > 0
    assert np.array_equal(push_in_blocks(graph, {"x": heard}, [1, 0, 7, 1025, 64])["out"], whole)


@pytest.mark.parametrize("at", [200, 4400, 4600])
def test_it_goes_on_from_its_state(tmp_path, long_case, at):
    trajectory, heard = long_case
    resumed, expected = resume_halfway(recovering(tmp_path, trajectory, 2, lookahead_ms=100), {"x": heard}, at)
    assert np.array_equal(resumed["out"], expected["out"])


def test_its_memory_does_not_grow_with_the_stream(tmp_path, rng):
    graph, sizes = recovering(tmp_path, model_of(Fir([1, -2.0])), lookahead_ms=800), []
    with graph.start() as run:
        for _ in range(2):
            run.push({"x": rng.standard_normal(40 * 1024)})
            sizes.append(len(repr(run.get_state()).split("array")))
    assert sizes[0] == sizes[1]


def test_a_long_jump_of_the_delay_spoils_only_the_frames_near_it(tmp_path, rng):
    system = on_pair(rng, random_pair(rng, 4)).system
    trajectory = Trajectory([model_of(system, delay, 1e-4) for delay in (100, 900, 50)], [0, 2000, 4000])
    sent = rng.standard_normal((6000, 1))
    out, summary = recovered(recovering(tmp_path, trajectory), simulated(tmp_path, trajectory, sent))
    never_heard = slice(3100, 3950)
    assert summary["approximate_handovers"] == 2
    assert np.abs(out[never_heard]).max() < 1.5 * np.abs(sent).max()
    assert all(db((out - sent)[part], sent[part]) < -50 for part in (slice(1000), slice(1300, 2900), slice(4200, 5700)))


def test_poles_that_change_faster_than_they_forget_are_followed_closely(tmp_path, rng):
    starts = np.arange(0, 1500, 16)
    bases = [tib_from_poles([pole, pole.conjugate()]) for pole in 0.98 * np.exp(1j * (0.5 + starts / 30000))]
    trajectory = Trajectory([model_of(StateSpace(each.a, each.b, [1, 0.5], 0.5), noise=1e-3) for each in bases], starts)
    sent = rng.standard_normal((1500, 1))
    out, summary = recovered(recovering(tmp_path, trajectory), simulated(tmp_path, trajectory, sent))
    assert summary["approximate_handovers"] > 50
    assert db((out - sent)[:-200], sent) < -40


@pytest.mark.parametrize("snr_db", [None, 20])
def test_for_one_model_it_agrees_with_the_stationary_method_in_any_units(tmp_path, rng, snr_db):
    system = on_pair(rng, random_pair(rng, 4, 2), 3).system
    system = StateSpace(system.a, system.b / [100, 0.1], system.c, system.d / [100, 0.1])
    model = ChannelModel(system, 4, RATE, [500, -2], [20, 0, 3], [100, 0.1], [0.1, 0.3, 0.2])
    heard = simulated(tmp_path, model, model.input_offset + model.input_level * rng.standard_normal((1500, 2)))
    exact, stationary = (
        recovered(recovering(tmp_path, model, 3, method=method, lookahead_ms=300, snr_db=snr_db), heard)[0]
        for method in ("exact", "stationary")
    )
    assert np.abs((exact - stationary)[200:-200] / model.input_level).max() < 1e-4


def test_the_operating_point_may_move(tmp_path, rng):
    first = on_pair(rng, random_pair(rng, 3), noise=1e-5, input_offset=[3.0], output_offset=[-7.0])
    trajectory = Trajectory([first, replace(first, input_offset=[5.0], output_offset=[1.0])], [0, 500])
    sent = 4 + rng.standard_normal((1000, 1))
    out, _ = recovered(recovering(tmp_path, trajectory), simulated(tmp_path, trajectory, sent))
    assert np.abs(out - sent)[200:-200].max() < 1e-3


def learning(**keys):
    graph = Graph()
    for name in ("sent", "heard"):
        graph.add(name, "array_in", rate=8000)
    graph.add("learn", "tib_identifier", input="sent", output="heard", **keys)
    graph.add("node", "inverse_filter", in_="heard", model="learn", purpose="recover", method="exact")
    graph.add("out", "array_out", in_="node", align=True)
    return graph


def test_with_an_identifier_it_passes_the_signal_and_then_recovers(rng):
    sent = 0.1 * rng.standard_normal(8000)
    heard = np.convolve(sent, np.r_[np.zeros(40), 1, -1.5])[:8000] + 1e-4 * rng.standard_normal(8000)
    graph, signals = learning(order=4), {"sent": sent, "heard": heard}
    out = graph.run(signals).outputs["out"]
    assert np.array_equal(out[:1000, 0], heard[:1000])
    assert db((out[:, 0] - sent)[4000:-200], sent[4000:]) < -50
    assert np.array_equal(push_in_blocks(graph, signals, [333, 5])["out"], out)


@pytest.mark.parametrize(("keys", "cause"), [({"taps": 300, "delay": 0}, "256 states"), ({"order": 2}, "delay of 500")])
def test_a_learned_model_that_it_cannot_use_is_left_out_with_a_warning(rng, keys, cause):
    sent = 0.1 * rng.standard_normal(8000)
    heard = np.roll(sent, 0 if "taps" in keys else 500)
    with pytest.warns(StreamflowWarning, match=cause):
        out = learning(**keys).run({"sent": sent, "heard": heard}).outputs["out"]
    assert np.array_equal(out[:, 0], heard)


def test_bypass_gives_the_plain_signal_and_the_limiter_holds_its_ceiling(tmp_path, rng):
    model, heard = model_of(Fir([0.1, -0.2]), noise=1e-4), rng.standard_normal((500, 1))
    assert np.array_equal(recovered(recovering(tmp_path, model, lookahead_ms=60, bypass=True), heard)[0], heard)
    limited, _ = recovered(recovering(tmp_path, model, lookahead_ms=60, limiter=True), heard)
    assert limited.shape == heard.shape
    assert 0.9 < np.abs(limited).max() <= 1


@pytest.mark.parametrize("frames", [0, 1, 5])
@pytest.mark.parametrize("lookahead", [None, 0, 10])
def test_a_signal_shorter_than_the_delay_gives_as_many_frames_of_nothing(tmp_path, frames, lookahead):
    graph = recovering(tmp_path, model_of(Fir([1, -2.0]), 7), lookahead_ms=lookahead)
    assert np.array_equal(recovered(graph, np.ones((frames, 1)))[0], np.zeros((frames, 1)))


def test_it_refuses_large_models(tmp_path):
    with pytest.raises(ConfigError, match="299 states"):
        recovering(tmp_path, model_of(Fir(np.ones(300)))).check()


def test_a_trajectory_of_large_models_falls_back_to_faded_swaps(tmp_path, rng):
    trajectory = Trajectory([model_of(Fir(gain * 0.5 ** np.arange(300)), noise=1e-4) for gain in (1, 2)], [0, 500])
    sent = rng.standard_normal((2000, 1))
    heard = simulated(tmp_path, trajectory, sent)
    with pytest.warns(StreamflowWarning, match="stationary inverses"):
        out, _ = recovered(recovering(tmp_path, trajectory, method="auto", lookahead_ms=20), heard)
    assert all(db((out - sent)[part], sent[part]) < -50 for part in (slice(400), slice(1200, 1900)))
