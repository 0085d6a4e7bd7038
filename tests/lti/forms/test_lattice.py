import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, signal
from systems_for_tests import random_array, systems

from streamflow.errors import InputError
from streamflow.lti import Fir, StateSpace
from streamflow.lti.forms import Lattice, from_sos, lattice_from_polynomials, to_lattice

OMEGA = np.linspace(0.01, 6.2, 41)


@given(systems())
def test_a_lattice_keeps_the_transfer_function_and_is_a_balanced_hessenberg_pair(system):
    lattice = to_lattice(system)
    made = lattice.to_state_space()
    assert made.is_real == system.is_real
    assert lattice.sines.shape == (system.order + system.inputs - 1, system.inputs)
    assert_allclose(made.frequency_response(OMEGA), system.frequency_response(OMEGA), atol=1e-9)
    assert_allclose(made.a @ made.a.conj().T + made.b @ made.b.conj().T, np.eye(system.order), atol=1e-12)
    assert not np.tril(made.a, -system.inputs - 1).any()


@given(st.integers(0, 10**6).map(np.random.default_rng), st.integers(1, 8), st.booleans())
def test_the_schur_recursion_and_the_rotations_give_the_same_lattice(rng, order, real):
    matrix = random_array(rng, (order, order), real)
    a, b = np.poly(0.9 * matrix / np.abs(linalg.eigvals(matrix)).max()), random_array(rng, order + 1, real)
    lattice = lattice_from_polynomials(2 * b, 2 * a)
    assert_allclose(
        lattice.to_state_space().frequency_response(OMEGA)[:, 0, 0], signal.freqz(b, a, OMEGA)[1], atol=1e-8
    )
    turned = to_lattice(StateSpace(linalg.companion(a), np.eye(order, 1), b[1:] - b[0] * a[1:], b[0]))
    for name in ("sines", "cosines", "taps"):
        assert_allclose(getattr(turned, name), getattr(lattice, name), atol=1e-8)


def test_reflection_coefficients_are_the_partial_correlations_of_the_all_pole_process():
    a = signal.cheby1(5, 1, 0.4)[1]
    h = signal.lfilter([1], a, signal.unit_impulse(2000))
    r = np.correlate(h, h, "full")[1999:]
    partial = [linalg.solve_toeplitz(r[:k], r[1 : k + 1])[-1] for k in range(1, 6)]
    assert_allclose(lattice_from_polynomials([1], a).sines[:, 0], np.negative(partial), atol=1e-10)


@pytest.mark.parametrize(
    "sos", [signal.ellip(16, 0.1, 90, 0.01, output="sos"), signal.butter(24, 0.002, "high", output="sos")]
)
def test_rotations_survive_a_filter_whose_polynomials_do_not(sos):
    with pytest.raises(InputError, match="unstable"):
        lattice_from_polynomials(*signal.sos2tf(sos))
    omega = np.geomspace(1e-4, 3, 200)
    response = to_lattice(from_sos(sos)).to_state_space().frequency_response(omega)[:, 0, 0]
    assert_allclose(response, signal.sosfreqz(sos, omega)[1], atol=1e-8)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 2, 3), (9, 1, 1), (5, 3, 2)])
def test_finite_responses_and_plain_gains_have_lattices(rng, shape):
    taps = rng.standard_normal(shape)
    assert_allclose(to_lattice(Fir(taps)).to_state_space().impulse_response(len(taps)), taps, atol=1e-13)


def test_an_input_that_reaches_no_state_does_no_harm():
    system = StateSpace(np.diag([0.5, -0.3, 0.1]), [[1, 0], [2, 0], [0, 0]], np.ones((1, 3)), [[0, 4]])
    assert_allclose(to_lattice(system).to_state_space().impulse_response(30), system.impulse_response(30), atol=1e-13)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Lattice([1.5], [1, 1]), "over 1"),
        (lambda: Lattice([0.5], [1, 1, 1]), "do not fit"),
        (lambda: Lattice([0.5], [1, 1], [0.5]), "add up to 1"),
        (lambda: lattice_from_polynomials([1], [0, 1]), "must not be zero"),
        (lambda: to_lattice(StateSpace(1.01, 1, 1)), "unstable"),
    ],
)
def test_what_is_no_lattice_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
