import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, signal
from systems_for_tests import random_array

from streamflow.errors import InputError
from streamflow.lti import StateSpace, tib_from_poles
from streamflow.lti.forms import (
    SchurParameters,
    blaschke_potapov_factor,
    blaschke_potapov_parameters,
    lattice_from_polynomials,
    schur_parameters,
)

OMEGA = np.linspace(0.1, 6.2, 17)


def random_parameters(rng, order, size, real):
    points, values = random_array(rng, order, real), random_array(rng, (order, size), real)
    points, values = 0.9 * points / (1 + abs(points)), values / (1 + linalg.norm(values, axis=1, keepdims=True))
    constant = linalg.qr(random_array(rng, (size, size), real))[0]
    return SchurParameters(points, random_array(rng, (order, size), real), values, constant)


seeds = st.integers(0, 10**6).map(np.random.default_rng)
parameters = st.builds(random_parameters, seeds, st.integers(1, 6), st.integers(1, 3), st.booleans())


def at(system, z):
    return system.d + system.c @ linalg.solve(z * np.eye(system.order) - system.a, system.b)


@given(parameters)
def test_every_step_is_unitary_and_meets_its_interpolation_condition(data):
    for k, (w, u, v) in enumerate(zip(data.points, data.directions, data.values, strict=True)):
        g = SchurParameters(data.points[k:], data.directions[k:], data.values[k:], data.constant).to_state_space()
        r = np.block([[g.a, g.b], [g.c, g.d]])
        assert_allclose(r @ r.conj().T, np.eye(len(r)), atol=1e-12)
        assert_allclose(at(g, 1 / np.conj(w)) @ u, v, atol=1e-10)


@given(parameters)
def test_the_data_come_back_from_the_system(data):
    found = schur_parameters(data.to_state_space(), data.points, data.directions)
    assert_allclose(found.values, data.values, atol=1e-8)
    assert_allclose(found.constant, data.constant, atol=1e-8)


def test_case_1_is_the_lattice_of_the_schur_recursion():
    a = signal.cheby1(6, 1, 0.3)[1]
    found = schur_parameters(StateSpace(*signal.tf2ss(a[::-1], a)))
    assert_allclose(found.values[::-1], lattice_from_polynomials([1], a).sines, atol=1e-10)


@given(parameters)
def test_case_3_is_a_multichannel_lattice_of_any_lossless_system(data):
    system = data.to_state_space()
    found = schur_parameters(system)
    made = found.to_state_space()
    assert not found.points.any()
    assert_allclose(made.frequency_response(OMEGA), system.frequency_response(OMEGA), atol=1e-8)


@given(parameters)
def test_cases_2_and_4_are_the_tib_pair_of_the_points_as_poles(data):
    made = SchurParameters(data.points, data.directions).to_state_space()
    basis = tib_from_poles(data.points, data.directions, real=False)
    assert_allclose(made.a, basis.a, atol=1e-12)
    assert_allclose(made.b, basis.b, atol=1e-12)


def test_a_blaschke_potapov_factor_follows_its_formula():
    w, u, z = 0.3 - 0.6j, np.array([3, 4j]) / 5, 0.2 + 1.3j
    wanted = np.eye(2) + ((1 - np.conj(w) * z) / (z - w) - 1) * np.outer(u, u.conj())
    assert_allclose(at(blaschke_potapov_factor(w, 5 * u), z), wanted, atol=1e-14)


@given(parameters)
def test_a_lossless_system_is_the_product_of_its_blaschke_potapov_factors(data):
    system = data.to_state_space()
    found = blaschke_potapov_parameters(system)
    product = np.eye(system.inputs)
    for pole, null_vector in zip(found.points, found.directions, strict=True):
        product = blaschke_potapov_factor(pole, null_vector).frequency_response(OMEGA) @ product
    assert len(found.points) == system.order
    assert_allclose(found.constant @ product, system.frequency_response(OMEGA), atol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SchurParameters([1.0], [[1]]), "inside the unit circle"),
        (lambda: SchurParameters([0], [[0, 0]]), "no row of zeros"),
        (lambda: SchurParameters([0], [[1]], [[1]]), "shorter than 1"),
        (lambda: SchurParameters([0], [[1]], None, [[2]]), "unitary"),
        (lambda: schur_parameters(StateSpace(0.5, 1, 1)), "not lossless"),
        (lambda: schur_parameters(blaschke_potapov_factor(0.5, [1, 0]), [0], [[0, 1]]), "choose another"),
        (lambda: schur_parameters(blaschke_potapov_factor(0.5, [1]), [0, 0]), "needs 1 points"),
    ],
)
def test_bad_data_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
