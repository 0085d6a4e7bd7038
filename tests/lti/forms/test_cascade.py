import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats
from systems_for_tests import random_array, random_system

from streamflow.errors import InputError
from streamflow.lti import Fir, StateSpace
from streamflow.lti.forms import DoesNotFactor, factor_cascade

OMEGA = np.linspace(0.1, 6.2, 23)
EXAMPLE_1 = StateSpace([[0, 0], [0, 1]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]], [[1, 2], [0, 1]])
EXAMPLE_2 = StateSpace(
    [[3, 0, -2, 1], [0, 2, -2, -1], [0, 0, 0, -1], [0, 0, 1, 0]],
    [[1, 0], [1, 1], [1, 0], [0, 1]],
    [[1, 0, -2, 1], [0, 1, -1, 0]],
    [[1, 2], [0, -1]],
)
seeds = st.integers(0, 10**6).map(np.random.default_rng)


def assert_product_is(cascade, system, tolerance=1e-9):
    wanted = system.frequency_response(OMEGA)
    product = np.eye(system.inputs)
    for factor in cascade.factors:
        product = product @ factor.frequency_response(OMEGA)
    assert_allclose(product, wanted, atol=tolerance * np.abs(wanted).max())
    assert_allclose(cascade.to_state_space().frequency_response(OMEGA), product, atol=tolerance * np.abs(wanted).max())


def zeros_of(factor):
    return np.sort_complex(linalg.eigvals(factor.a - factor.b @ linalg.solve(factor.d, factor.c)))


@pytest.mark.parametrize(
    ("poles", "zeros", "condition"),
    [([0, 1], [1, 0], 1), ([0, 1], [0, 1], (1 + 5**0.5) / 2), ([1, 0], [0, 1], 2 + 5**0.5)],
)
def test_example_1_has_the_published_condition_numbers(poles, zeros, condition):
    cascade = factor_cascade(EXAMPLE_1, poles=poles, zeros=zeros, balance=False)
    assert cascade.condition == pytest.approx(condition, rel=1e-12)
    assert_allclose([factor.a[0, 0] for factor in cascade.factors], poles, atol=1e-12)
    assert_allclose([zeros_of(factor)[0] for factor in cascade.factors], zeros, atol=1e-12)
    assert_product_is(cascade, EXAMPLE_1)


def test_the_fourth_ordering_of_example_1_does_not_exist():
    with pytest.raises(DoesNotFactor, match="this order of poles and zeros"):
        factor_cascade(EXAMPLE_1, poles=[1, 0], zeros=[1, 0], balance=False, max_condition=1e12)


def test_the_search_finds_the_best_ordering_of_example_1():
    assert factor_cascade(EXAMPLE_1, balance=False).condition == pytest.approx(1)


def test_example_2_takes_larger_blocks_where_its_first_pivot_is_zero():
    cascade = factor_cascade(EXAMPLE_2, poles=[3, 2, 1j, -1j], zeros=[3, 2, 1 + 1j, 1 - 1j], balance=False)
    assert cascade.degrees == (2, 2)
    assert cascade.condition == pytest.approx(2**0.5 + 1)
    root = 2**0.5
    printed = (
        StateSpace(np.diag([3, 2]), np.eye(2), np.eye(2), [[1, 2], [0, -1]]),
        StateSpace([[0, -root], [1 / root, 0]], np.diag([root, 1]), [[-root, 1], [0, 0]], np.eye(2)),
    )
    for factor, wanted in zip(cascade.factors, printed, strict=True):
        assert_allclose(factor.frequency_response(OMEGA), wanted.frequency_response(OMEGA), atol=1e-12)


def test_example_2_splits_further_with_its_real_zeros_exchanged():
    cascade = factor_cascade(EXAMPLE_2, poles=[3, 2, 1j, -1j], zeros=[2, 3, 1 + 1j, 1 - 1j], balance=False)
    assert cascade.degrees == (1, 1, 2)
    assert_allclose(np.concatenate([zeros_of(factor) for factor in cascade.factors]), [2, 3, 1 - 1j, 1 + 1j])
    assert_product_is(cascade, EXAMPLE_2)


@pytest.mark.parametrize(("real", "degrees"), [(True, [1, 1, 2]), (False, [1, 1, 1, 1])])
def test_the_search_factors_example_2_though_it_is_unstable(real, degrees):
    cascade = factor_cascade(EXAMPLE_2, real=real)
    assert sorted(cascade.degrees) == degrees
    assert_product_is(cascade, EXAMPLE_2)


@given(seeds, st.integers(1, 8), st.integers(1, 3), st.booleans(), st.integers(0, 3))
def test_degrees_add_up_and_the_product_is_the_system_whatever_the_rank_of_d(rng, order, size, real, lost):
    system = random_system(rng, order, size, size, real)
    system = StateSpace(system.a, system.b, system.c, system.d * (np.arange(size) >= min(lost, order)))
    cascade = factor_cascade(system)
    assert sum(cascade.degrees) == order
    assert max(cascade.degrees) <= 1 + real
    assert all(factor.is_real == real for factor in cascade.factors)
    assert 1 - 1e-12 <= cascade.condition <= 1e4
    assert_product_is(cascade, system, 1e-7)


@given(seeds, st.integers(1, 12), st.integers(1, 3), st.booleans())
def test_a_lossless_system_has_lossless_factors_and_condition_one(rng, order, size, real):
    r = (stats.ortho_group if real else stats.unitary_group).rvs(order + size, random_state=rng)
    t = np.eye(order) + 0.1 * random_array(rng, (order, order), real)
    a, b = linalg.solve(t, r[:order, :order] @ t), linalg.solve(t, r[:order, order:])
    system = StateSpace(a, b, r[order:, :order] @ t, r[order:, order:])
    cascade = factor_cascade(system)
    assert cascade.condition == pytest.approx(1)
    assert sum(cascade.degrees) == order
    for factor in cascade.factors:
        assert_allclose(np.linalg.svd(factor.frequency_response(OMEGA), compute_uv=False), 1, atol=1e-7)
    assert_product_is(cascade, system, 1e-7)


def test_a_j_lossless_system_factors_with_condition_one(rng):
    signature, skew = np.diag([1, 1, 1, 1, 1, 1, -1]), rng.standard_normal((7, 7))
    r = linalg.expm(signature @ (skew - skew.T) / 2)
    system = StateSpace(r[:5, :5], r[:5, 5:], r[5:, :5], r[5:, 5:])
    cascade = factor_cascade(system, balance=False)
    assert cascade.condition == pytest.approx(1)
    assert_product_is(cascade, system)


def test_a_prime_matrix_says_that_it_does_not_factor():
    with pytest.raises(DoesNotFactor, match="does not factor"):
        factor_cascade(Fir([np.eye(2), np.zeros((2, 2)), [[0, 1], [0, 0]]]))  # [[1, z^-2], [0, 1]]


def test_a_prime_part_stays_whole_beside_the_parts_that_factor():
    a = linalg.block_diag([[0, 1], [0, 0]], 0.5)
    system = StateSpace(a, [[0, 0, 0], [0, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 0, 0], [0, 0, 1]], np.eye(3))
    cascade = factor_cascade(system)
    assert sorted(cascade.degrees) == [1, 2]
    assert_product_is(cascade, system)


def test_a_tighter_limit_gives_fewer_and_larger_factors(rng):
    system = random_system(rng, 12, 2, 2)
    loose = factor_cascade(system)
    tight = factor_cascade(system, max_condition=loose.condition**0.5)
    assert tight.condition <= loose.condition**0.5
    assert len(tight.factors) < len(loose.factors)
    assert_product_is(tight, system)


def test_states_that_do_nothing_are_left_out(rng):
    system = random_system(rng, 4, 2, 2)
    b, c = np.vstack([system.b, np.zeros((1, 2))]), np.hstack([system.c, np.ones((2, 1))])
    cascade = factor_cascade(StateSpace(linalg.block_diag(system.a, 0.3), b, c, system.d))
    assert sum(cascade.degrees) == 4
    assert_product_is(cascade, system)


def test_a_zero_at_infinity_can_be_given_its_place():
    system = StateSpace([[0.5, 0], [1, -0.25]], [[1], [0]], [[1, -1]])  # (z - 0.75) / (z - 0.5) / (z + 0.25)
    first, second = factor_cascade(system, poles=[-0.25, 0.5], zeros=[np.inf, 0.75]).factors
    assert_allclose([first.a[0, 0], first.d[0, 0], zeros_of(second)[0]], [-0.25, 0, 0.75], atol=1e-12)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (StateSpace(0.5, [[1, 2]], 1), {}, "square"),
        (StateSpace(np.diag([0.5, 0.2]), np.ones((2, 2)), np.ones((2, 2))), {}, "singular"),
        (EXAMPLE_1, {"poles": [0, 1]}, "both"),
        (EXAMPLE_1, {"poles": [0, 0], "zeros": [0, 1]}, "not among the poles"),
        (EXAMPLE_1, {"poles": [0, 1], "zeros": [0]}, "has 2 zeros"),
        (EXAMPLE_1, {"max_condition": 0.5}, "at least 1"),
        (Fir(np.ones(2000)), {}, "limit of 1024"),
    ],
)
def test_what_cannot_be_factored_is_refused_with_the_reason(system, options, message):
    with pytest.raises(InputError, match=message):
        factor_cascade(system, **options)
