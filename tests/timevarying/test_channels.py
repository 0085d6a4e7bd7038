import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from varying_for_tests import Maker, close, makers

from streamflow.errors import InputError
from streamflow.lti import ChannelModel, Fir, StateSpace
from streamflow.lti.conversion import as_model
from streamflow.lti.trajectory import Trajectory
from streamflow.timevarying import from_models


def random_model(make, outputs, inputs, like=None):
    order, delay = make.rng.integers(0, 4), make.rng.integers(0, 7)
    if like is not None and isinstance(like.system, StateSpace) and make.rng.random() < 0.4:
        old = like.system
        return ChannelModel(StateSpace(old.a, old.b, make.array(*old.c.shape), old.d), like.delay)
    if make.rng.random() < 0.3:
        return ChannelModel(Fir(make.array(order + 1, outputs, inputs)), delay)
    a = make.array(order, order)
    a *= make.rng.choice([0.01, 0.5]) / np.abs(np.linalg.eigvals(a)).max(initial=1e-9)
    b, c, d = make.array(order, inputs), make.array(outputs, order), make.array(outputs, inputs)
    return ChannelModel(StateSpace(a, b, c, d), delay)


def switched_output(models, starts, sent, length):
    heard = np.zeros((length, models[0].outputs), complex)
    for model, start in zip(models, starts, strict=True):
        taps = np.pad(model.system.impulse_response(length), ((model.delay, 0), (0, 0), (0, 0)))
        heard[start:] = signal.fftconvolve(taps, sent[:, None, :], axes=0).sum(axis=2)[start:length]
    return heard


@given(makers, st.integers(1, 2), st.integers(1, 2), st.sampled_from([0, 3, 20]), st.sampled_from([2, 30, 150]))
def test_each_model_acts_on_all_the_input_whatever_its_order_basis_and_delay(make, outputs, inputs, tail, frames):
    models = [random_model(make, outputs, inputs)]
    while len(models) < make.steps:
        models.append(random_model(make, outputs, inputs, models[-1]))
    starts = np.append(0, np.cumsum(make.rng.integers(1, 25, make.steps - 1)))
    system, sent = from_models(models, starts, frames, tail=tail), make.array(frames, inputs)
    assert system.is_causal
    close(system @ sent.ravel(), switched_output(models, starts, sent, frames + tail).ravel(), 1e-10)


def test_one_basis_and_a_common_delay_cost_no_extra_states_and_little_memory(rng):
    a, b = np.tril(rng.standard_normal((32, 32))) / 10, rng.standard_normal((32, 1))
    models = [ChannelModel(StateSpace(a, b, rng.standard_normal((1, 32))), delay=5000) for _ in range(50)]
    tracemalloc.start()
    system = from_models(models, 2000 * np.arange(50), 100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert system.orders.max() == 32
    assert peak < 100_000 * 32 * 32 * 8 / 20


def test_projection_carries_the_state_exactly_into_another_basis_of_the_same_space():
    make = Maker(2, 0, True)
    a, b, turn = make.array(3, 3) / 4, make.array(3, 1), make.array(3, 3)
    turned = StateSpace(turn @ a @ np.linalg.inv(turn), turn @ b, make.array(1, 3))
    models, sent = [ChannelModel(StateSpace(a, b, make.array(1, 3))), ChannelModel(turned)], make.array(200, 1)
    system = from_models(models, [0, 100], 200, handover="project")
    assert system.orders.max() == 3
    close(system @ sent.ravel(), switched_output(models, [0, 100], sent, 200).ravel())


@pytest.mark.parametrize("delays", [(0, 0), (0, 2), (2, 0)])
def test_projection_is_the_least_squares_estimate_from_the_old_states(delays):
    old, new = StateSpace(np.diag([0.8, -0.3]), [[1], [1]], [[1, 2]]), StateSpace(0.7, 1, 1)
    models = [ChannelModel(system, delay) for system, delay in zip((old, new), delays, strict=True)]
    row = from_models(models, [0, 200], 201, handover="project").to_dense()[200, ::-1]
    lags = np.arange(201)[:, None] - 1
    known = np.array([0.8, -0.3]) ** (lags - delays[0]) * (lags >= delays[0])
    wanted = 0.7 ** (lags - delays[1]) * (lags >= delays[1])
    close(row, (known @ np.linalg.lstsq(known, wanted)[0])[:, 0])


UNIT = ChannelModel(Fir([1.0]))


@pytest.mark.parametrize(
    ("models", "starts", "message"),
    [
        ([], [], "list of ChannelModel"),
        ([UNIT, UNIT], [0], "2 whole number"),
        ([UNIT], [1], "begin at frame 0"),
        ([UNIT, UNIT], [0, 0], "rise"),
        ([UNIT, ChannelModel(Fir(np.ones((1, 2))))], [0, 1], "model 1 has 1 input.* 2 output"),
        ([ChannelModel(Fir([1]), rate=1.0), ChannelModel(Fir([1]), rate=2.0)], [0, 1], "different rates"),
        ([ChannelModel(Fir(np.ones(5000)))], [0], "4999 states at frame 0"),
    ],
)
def test_models_that_make_no_trajectory_are_refused(models, starts, message):
    with pytest.raises(InputError, match=message):
        from_models(models, starts, 10)


def test_slow_poles_that_move_all_the_time_are_refused_warm_and_taken_by_projection():
    models = [ChannelModel(StateSpace(pole, 1, 1)) for pole in np.linspace(0.99, 0.995, 900)]
    with pytest.raises(InputError, match="handover='project'"):
        from_models(models, 2 * np.arange(900), 1800)
    assert from_models(models, 2 * np.arange(900), 1800, handover="project").orders.max() == 1


def test_models_may_be_scipys_filters_or_a_trajectory(rng):
    first, second, sent = signal.butter(2, 0.3), signal.butter(3, 0.5, output="sos"), rng.standard_normal(200)
    expected = np.append(signal.lfilter(*first, sent)[:80], signal.sosfilt(second, sent)[80:])
    close(from_models([first, second], [0, 80], 200) @ sent, expected)
    trajectory = Trajectory([as_model(first), as_model(second)], [0, 80])
    close(from_models(trajectory, trajectory.starts, 200) @ sent, expected)
