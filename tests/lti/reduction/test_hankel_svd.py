import numpy as np
import pytest
from scipy import linalg
from systems_for_tests import dense_hankel, random_array, random_system

from streamflow.lti.reduction.hankel_svd import hankel_svd


def assert_matches_dense(taps, rank):
    values, vectors = hankel_svd(taps, rank, accuracy=1e-8)
    matrix = dense_hankel(taps)
    wanted = linalg.svdvals(matrix)[:rank]
    np.testing.assert_allclose(values, wanted, rtol=1e-8, atol=1e-14 * wanted[0])
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(len(wanted)), atol=1e-12)
    np.testing.assert_allclose(matrix.conj().T @ (matrix @ vectors), vectors * values**2, atol=1e-7 * wanted[0] ** 2)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shape", [(300, 1, 1), (130, 2, 3), (230, 2, 1), (9, 1, 1), (20, 1, 3), (20, 3, 2)])
def test_values_and_vectors_match_a_dense_svd(rng, shape, real):
    assert_matches_dense(random_array(rng, shape, real) * 0.98 ** np.arange(shape[0])[:, None, None], 12)


@pytest.mark.parametrize("channels", [1, 2])
def test_a_rank_beyond_the_degree_gives_values_at_rounding(rng, channels):
    assert_matches_dense(random_system(rng, 5, channels, channels, radius=0.8).impulse_response(300), 20)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("delay", [1, 30, 399])
def test_the_equal_singular_values_of_a_delay_are_all_found(delay, outputs):
    taps = np.zeros((400, outputs, 1))
    taps[delay] = 1e-200
    values, vectors = hankel_svd(taps, 40)
    np.testing.assert_allclose(values * 1e200, np.sqrt(outputs) * (np.arange(40) < delay), atol=1e-12)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(40), atol=1e-12)


def test_a_response_with_no_memory_has_zero_values():
    assert hankel_svd([2.0, 0, 0, 0], 2)[0].tolist() == [0, 0]
    assert hankel_svd([2.0], 2)[1].shape == (0, 0)


def test_the_result_repeats_to_the_bit(rng):
    taps = rng.standard_normal(1000)
    np.testing.assert_array_equal(hankel_svd(taps, 8)[1], hankel_svd(taps, 8)[1])
