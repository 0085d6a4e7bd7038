import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from varying_for_tests import close, hankel_ranks, hankel_values, makers

from streamflow.errors import InputError
from streamflow.timevarying import balanced_truncation, from_dense, hankel_approximation, hankel_singular_values


def hankel_norm(dense, system):
    return max(values.max(initial=0.0) for values in hankel_values(dense, system))


@given(makers, st.sampled_from([0.03, 0.5, 2.0, 6.0]), st.booleans())
def test_the_order_counts_the_singular_values_over_the_tolerance_and_the_error_is_within_it(make, level, deficient):
    system, dense = make.deficient() if deficient else make.mixed(states=6)
    tolerance = level * make.rng.uniform(0.3, 3, make.steps)
    reduced, weights = hankel_approximation(system, tolerance), np.repeat(tolerance, system.inputs)
    error = (dense - reduced.to_dense()) / weights
    assert reduced.orders.tolist() == hankel_ranks(dense / weights, system, 1.0)
    assert reduced.anticausal_orders.tolist() == hankel_ranks((dense / weights).T, system.transpose(), 1.0)
    assert hankel_norm(error, system) <= 1 + 1e-10
    assert hankel_norm(error.T, system.transpose()) <= 1 + 1e-10


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-7, 1e-11])
def test_theorem_two_holds_over_many_decades_of_singular_values(tolerance):
    dense = np.tril(1 / (1 + np.abs(np.subtract.outer(np.arange(70), np.arange(70)))))
    system = from_dense(dense, tolerance=1e-15)
    reduced = hankel_approximation(system, tolerance)
    assert reduced.orders.tolist() == hankel_ranks(dense, system, tolerance)
    assert hankel_norm(dense - reduced.to_dense(), system) <= tolerance + 1e-14


def test_truncation_has_the_same_orders_but_can_miss_the_tolerance():
    dense = np.tril(np.random.default_rng(0).standard_normal((60, 60)))
    system = from_dense(dense)
    optimal, truncated = hankel_approximation(system, 7.0), balanced_truncation(system, 7.0)
    assert np.array_equal(optimal.orders, truncated.orders)
    assert hankel_norm(dense - optimal.to_dense(), system) <= 7 < hankel_norm(dense - truncated.to_dense(), system)


@given(makers)
def test_truncation_projects_on_the_leading_singular_vectors(make):
    system, dense = make.one_way(states=5)
    reduced = balanced_truncation(system, 1.0)
    assert reduced.orders.tolist() == hankel_ranks(dense, system, 1.0)
    expected, top, left = dense.copy(), 0, 0
    for outputs, inputs in zip(system.outputs, system.inputs, strict=True):
        top, left = top + outputs, left + inputs
        vectors, values, _ = np.linalg.svd(dense[top:, :left], full_matrices=False)
        expected[top:, :left] = vectors[:, values > 1] @ vectors[:, values > 1].conj().T @ expected[top:, :left]
    close(reduced.to_dense(), expected, 1e-9)


def test_a_singular_value_equal_to_the_tolerance_breaks_nothing():
    dense = np.eye(6, k=-1) + np.eye(6, k=-4) * np.arange(6)
    system = from_dense(dense)
    assert hankel_norm(dense - hankel_approximation(system, 1.0).to_dense(), system) <= 1 + 1e-7


@pytest.mark.parametrize("tolerance", [0, -1, [1, 1], 1j, 1e-30])
def test_a_tolerance_that_cannot_be_met_is_refused(tolerance):
    with pytest.raises(InputError, match="tolerance"):
        hankel_approximation(from_dense(np.ones((3, 3))), tolerance)


@pytest.mark.parametrize("reduce", [hankel_approximation, balanced_truncation])
def test_the_tolerance_is_absolute_or_relative_by_its_name(reduce):
    system = from_dense(50 / (1 + np.abs(np.subtract.outer(np.arange(40), np.arange(40)))))
    values = hankel_singular_values(system)
    for keys, level in (({"tolerance": 0.01}, 0.01), ({"atol": 0.01}, 0.01), ({"rtol": 0.01}, 0.01 * values.max())):
        assert np.array_equal(reduce(system, **keys).orders, np.sum(values > level, axis=1))
    for keys in ({}, {"atol": 1, "rtol": 0.1}):
        with pytest.raises(InputError, match="one tolerance"):
            reduce(system, **keys)
