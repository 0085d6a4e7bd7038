"""Examples 34 to 37 of Yu, "Identification and model reduction of MIMO systems in triangular input balanced form"."""

import math

import numpy as np
import pytest
from scipy import linalg, signal
from systems_for_tests import dense_hankel, pink_noise_taps, random_array, relative_error

from streamflow.lti import Fir, StateSpace, reduce_system, tib_from_poles, to_tib


def random_all_pass(rng):
    """Degree 20 with two channels, in Gilbert's realization: `a` is diagonal."""
    poles = 0.98 * np.sqrt(rng.random(20)) * np.exp(2j * np.pi * rng.random(20))
    basis = tib_from_poles(poles, random_array(rng, (20, 2), real=False))
    rest = linalg.null_space(np.hstack([basis.a, basis.b])).conj().T
    values, vectors = linalg.eig(basis.a)
    return StateSpace(np.diag(values), linalg.solve(vectors, basis.b), rest[:, :20] @ vectors, rest[:, 20:])


def test_example_34_hybrid_reduction_halves_all_pass_systems_where_the_other_methods_fail(rng):
    # The paper draws 200 systems and prints only plots. All 20 Hankel singular values are 1, so they rank no states.
    errors = []
    for _ in range(25):
        system = random_all_pass(rng)
        results = [reduce_system(system, 10, method=method) for method in ("hankel", "balanced")]
        results.append(reduce_system(system.impulse_response(700), 10))
        np.testing.assert_allclose(results[0].hankel_values, 1, atol=1e-7)
        errors.append([relative_error(result.system, system) for result in results])
    hankel, balanced, hybrid = np.transpose(errors)
    assert hybrid.max() < 0.9 < min(hankel.min(), balanced.min())


@pytest.fixture(scope="module")
def sixty_four_poles():
    poles = np.random.default_rng(0).uniform(-0.97, 0.97, (8, 8))
    return poles, Fir(poles ** np.arange(1000)[:, None, None])


@pytest.mark.parametrize(("order", "published"), [(20, 0.0425), (40, 0.00515), (80, 6.3e-7), (100, 3.2e-6)])
def test_example_35_table_1(sixty_four_poles, order, published):
    # The paper's poles were random too, so its figures are ceilings here, not values to match.
    response = sixty_four_poles[1]
    error = relative_error(reduce_system(response, order).system, response, 1000)
    assert error <= published


def test_example_35_all_poles_are_found_at_the_full_degree(sixty_four_poles):
    poles, response = sixty_four_poles
    model = reduce_system(response, 64).system
    assert relative_error(model, response, 1000) <= 3.5e-13
    np.testing.assert_allclose(np.sort_complex(model.poles()), np.sort(poles.ravel()), atol=1e-4)


@pytest.fixture(scope="module")
def complex_poles():
    """Evenly spread over a disc. Entry (i, j) is `1 / (1 - pole / z)`: one state, from input j to output i."""
    rng = np.random.default_rng(0)
    poles = 0.97 * np.sqrt(rng.random(64)) * np.exp(2j * np.pi * rng.random(64))
    b, c = np.tile(np.eye(8), (8, 1)), np.repeat(np.eye(8), 8, axis=1) * poles
    return StateSpace(np.diag(poles), b, c, np.ones((8, 8))), Fir(poles.reshape(8, 8) ** np.arange(1000)[:, None, None])


@pytest.mark.parametrize(("order", "published"), [(64, 3.5e-13), (80, 6.3e-7)])
def test_example_35_with_complex_poles_finds_them_all(complex_poles, order, published):
    system, response = complex_poles
    model = reduce_system(response, order).system
    assert relative_error(model, system, 1000) <= published
    assert np.abs(model.poles()[:, None] - system.poles()).min(axis=0).max() < 1e-9


@pytest.mark.parametrize("order", [20, 40])
def test_example_35_with_complex_poles_beats_dense_balanced_truncation_at_low_orders(complex_poles, order):
    # These errors depend on the draw of the poles, so Table 1 is no ceiling for them: this draw gives 0.17 and 0.010.
    system, response = complex_poles
    a, b, c = system.a, system.b, system.c
    reach = linalg.cholesky(linalg.solve_discrete_lyapunov(a, b @ b.T), lower=True)
    observe = linalg.cholesky(linalg.solve_discrete_lyapunov(a.conj(), c.conj().T @ c), lower=True)
    u, values, vh = linalg.svd(observe.conj().T @ reach)
    left, right = (observe @ u[:, :order] / values[:order]).conj().T, reach @ vh[:order].conj().T
    truncation = StateSpace(left @ a @ right, left @ b, c @ right, system.d)
    assert relative_error(reduce_system(response, order).system, system) < relative_error(truncation, system)


TABLE_2 = [
    (5, 0.337585415016762, 0.337766019039639),
    (10, 0.125066724338163, 0.125124943081321),
    (20, 0.075328146807122, 0.075332050790121),
    (30, 0.058173803969318, 0.058225734720307),
    (40, 0.039122621363868, 0.039097241428703),
    (50, 0.027364072484523, 0.027428305461233),
]


@pytest.mark.parametrize(("order", "real_error", "complex_error"), TABLE_2)
def test_example_36_table_2(order, real_error, complex_error):
    for kind, published in ((float, real_error), (complex, complex_error)):
        response = Fir(pink_noise_taps().astype(kind))
        model = reduce_system(response, order).system
        assert (model.order, model.is_real) == (order, kind is float)
        assert 0.97 * published <= relative_error(model, response, 1001) <= published


def maxflat(flat_at_nyquist, flat_at_zero):
    """Herrmann's maximally flat low-pass, as a polynomial in sin^2(omega / 2)."""
    sine, cosine = np.poly1d([-0.25, 0.5, -0.25]), np.poly1d([0.25, 0.5, 0.25])
    terms = (
        math.comb(flat_at_nyquist - 1 + k, k) * sine**k * np.poly1d([1, 0]) ** (flat_at_zero - 1 - k)
        for k in range(flat_at_zero)
    )
    return (cosine**flat_at_nyquist * sum(terms, np.poly1d(0))).coeffs


def test_example_37_a_maxflat_system_is_learned_on_its_reduced_basis(rng):
    # The paper does not list its response. These are maximally flat low-passes of 13 taps; it averages 50,000 runs.
    taps = np.stack([maxflat(k, 7 - k) for k in (6, 5, 4, 3)], axis=1).reshape(-1, 2, 2)
    np.testing.assert_allclose(taps.sum(axis=0), 1)
    reduced = reduce_system(taps, 7)
    basis = to_tib(reduced.system)[0]
    responses, runs, length = np.pad(basis.responses(300), ((1, 0), (0, 0), (0, 0))), 30, 10_000
    learned = []
    for _ in range(runs):
        x = rng.standard_normal((length, 1, 2))
        z, y = (signal.oaconvolve(x, h, axes=0)[:length].sum(axis=2) for h in (responses, taps))
        learned.append(y.T @ z / length)  # equation 393
    assert reduced.error * linalg.norm(taps) < linalg.norm(linalg.svdvals(dense_hankel(taps))[7:])
    spread = np.sqrt(np.mean(np.square(learned - reduced.system.c)) * reduced.system.c.size)
    assert spread < 0.06 * linalg.norm(taps)
    assert linalg.norm(np.mean(learned, axis=0) - reduced.system.c) < 2 * spread / np.sqrt(runs)
