import numpy as np
import pytest
from helpers import db
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from streamflow.errors import InputError
from streamflow.lti.sensors.fitting import fit_sensor_model
from streamflow.lti.sensors.poles import angles_of, denominators, lattice_sections, stabilised, within
from streamflow.lti.sensors.running import RunningModel
from streamflow.lti.sensors.simulation import tib_states
from streamflow.lti.tib.basis import TibBasis, tib_from_poles

RESONANCE = [0, 0, 0, 0, 0, 1, 0.5], [1, -1.5, 0.7]


def simulate(model, u):
    """By SciPy, from rest."""
    s, u = model.system, u.reshape(len(u), -1) - model.input_offset
    y = signal.dlsim((s.a, s.b, s.c, s.d, 1), np.pad(u, ((model.delay, 0), (0, 0)))[: len(u)])[1]
    return y + model.output_offset


def response(model, length):
    return np.pad(model.system.impulse_response(length), ((model.delay, 0), (0, 0), (0, 0)))[:length]


def impulse(b, a, length):
    return signal.lfilter(b, a, np.eye(1, length)[0])


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=7))
def test_angles_give_a_balanced_pair_with_the_poles_of_their_polynomials(angles):
    basis = TibBasis(lattice_sections(np.array(angles)), len(angles))
    np.testing.assert_allclose(basis.a @ basis.a.T + basis.b @ basis.b.T, np.eye(len(angles)), atol=1e-12)
    for z in (1.5, -2j):
        product = np.prod([np.polyval(polynomial, z) for polynomial in denominators(np.array(angles))])
        assert np.linalg.det(z * np.eye(len(angles)) - basis.a) == pytest.approx(product)
    assert max(np.abs(np.roots(p)).max() for p in denominators(within(np.array(angles), 0.9))) < 0.9 + 1e-6


def test_unstable_poles_are_reflected_and_the_rest_stay():
    poles = np.array([2, 0.3, 0.5 + 0.5j, 0.5 - 0.5j, -0.1])
    expected = np.poly([0.5, *poles[1:]])
    np.testing.assert_allclose(np.poly(TibBasis(lattice_sections(angles_of(poles, 0.9)), 5).a), expected, atol=1e-12)
    companion = signal.tf2ss([1], np.poly(poles))[0]
    np.testing.assert_allclose(np.poly(stabilised(companion, 0.9)), expected, atol=1e-12)


def test_states_are_those_of_the_dense_recursion(rng):
    basis = tib_from_poles([0.9, 0.5j, -0.5j, 0.2, 0], rng.standard_normal((5, 2)))
    u = rng.standard_normal((50, 2))
    expected = signal.dlsim((basis.a, basis.b, np.eye(5), np.zeros((5, 2)), 1), u)[1]
    np.testing.assert_allclose(tib_states(basis.sections, 5, u.T).T, expected, atol=1e-12)


def test_a_clean_record_that_starts_in_motion_gives_the_true_plant_in_tib_form(rng):
    u = rng.standard_normal(250)
    y = signal.lfilter(*RESONANCE, u)
    model = fit_sensor_model(1e-4 * u[100:] + 3, 1e5 * y[100:] + 1e9)
    a, b = model.system.a, model.system.b
    assert (model.delay, model.system.order) == (5, 2)
    np.testing.assert_allclose(a @ a.T + b @ b.T, np.eye(2), atol=1e-9)
    np.testing.assert_allclose(response(model, 60).ravel() / 1e9, impulse(*RESONANCE, 60), atol=1e-6)
    assert db(((simulate(model, 1e-4 * u + 3).ravel() - 1e9) / 1e5 - y)[100:], y[100:]) < -50


def test_a_long_delay_and_the_noise_are_found_through_missing_values(rng):
    u = rng.standard_normal(600)
    y = signal.lfilter(np.eye(1, 41, 40)[0], [1, -0.8], u) + 0.1 * rng.standard_normal(600)
    y[rng.random(600) < 0.15], u[300:320] = np.nan, np.nan
    model = fit_sensor_model(u, y)
    true = impulse(np.eye(1, 41, 40)[0], [1, -0.8], 100)
    assert model.delay == 40
    assert db(response(model, 100).ravel() - true, true) < -28
    assert model.noise_level[0] == pytest.approx(0.1, rel=0.3)


def test_a_slow_plant_is_simulated_from_where_it_started(rng):
    u = np.append(np.zeros(10), np.repeat(rng.uniform(20, 100, 26), 15))
    y = 20 + signal.lfilter([0, 0.005], [1, -0.99], u)
    model = fit_sensor_model(u[:300], y[:300] + 0.05 * rng.standard_normal(300))
    assert np.abs(simulate(model, u).ravel() - y).max() < 0.3


def test_a_drift_is_not_taken_for_a_slow_pole(rng):
    u = rng.standard_normal(300)
    model = fit_sensor_model(u, signal.lfilter([0, 1], [1, -0.6], u) + np.cumsum(0.05 * rng.standard_normal(300)))
    assert response(model, 3000).sum() == pytest.approx(2.5, rel=0.1)


def test_columns_of_very_different_scale_share_their_states(rng):
    plant = np.diag([0.9, -0.4]), rng.standard_normal((2, 2)), rng.standard_normal((2, 2)), np.zeros((2, 2)), 1
    u, into, out = rng.standard_normal((240, 2)), np.array([1e-5, 1e4]), np.array([1e6, 1e-3])
    y = signal.dlsim(plant, u)[1]
    model = fit_sensor_model((u + 5) * into, (y + 0.02 * rng.standard_normal(y.shape) - 7) * out, order=2)
    assert model.system.order == 2
    for got, wanted in zip((simulate(model, (u + 5) * into) / out + 7).T, y.T, strict=True):
        assert db((got - wanted)[60:], wanted[60:]) < -30


def test_a_short_memory_follows_a_change_of_gain(rng):
    u = rng.standard_normal(400)
    y = u * np.where(np.arange(400) < 200, 1, 3) + 0.01 * rng.standard_normal(400)
    assert response(fit_sensor_model(u, y, order=0, memory_rows=30), 1).item() == pytest.approx(3, abs=0.02)


def test_constant_columns_have_no_effect(rng):
    u = rng.standard_normal(60)
    model = fit_sensor_model(np.c_[u, np.full(60, 4.0)], np.c_[2 * u, np.full(60, 7.0)])
    np.testing.assert_allclose(response(model, 1)[0], [[2, 0], [0, 0]], atol=1e-6)
    assert model.output_offset[1] == 7


@pytest.mark.parametrize(
    ("u", "y", "cause"),
    [
        (np.arange(10), np.arange(10), "needs 20 rows"),
        (np.arange(50), np.full(50, np.nan), "there are 0"),
        (np.ones(50), np.arange(50), "never change"),
        (np.ones(50), np.ones(49), "equal rows"),
    ],
)
def test_a_record_that_cannot_give_a_model_is_refused(u, y, cause):
    with pytest.raises(InputError, match=cause):
        fit_sensor_model(u, y)


def test_a_model_started_in_midstream_finds_the_state(rng):
    u = rng.standard_normal((300, 1))
    y = signal.lfilter([0, 0, 1], [1, -0.98], u, axis=0)
    running = RunningModel(fit_sensor_model(u[:100], y[:100], order=1), u[200:250], y[200:250])
    assert db(running.simulate(u[250:]) - y[250:], y[250:]) < -25
