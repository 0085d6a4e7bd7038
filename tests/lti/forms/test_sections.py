import numpy as np
import pytest
from helpers import read_wav
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from systems_for_tests import random_system

from streamflow.errors import InputError
from streamflow.lti import Fir, StateSpace, tib_from_poles
from streamflow.lti.forms import from_sos, to_lattice, to_sos
from streamflow.lti.reduction.reduce import reduce_system


def response_error(sos, system, length=4096):
    wanted = system.impulse_response(length)[:, 0, 0]
    return np.linalg.norm(signal.sosfilt(sos, signal.unit_impulse(length)) - wanted) / np.linalg.norm(wanted)


@given(st.integers(0, 10**6).map(np.random.default_rng), st.integers(1, 15), st.sampled_from([1, 1e-9, 0]))
def test_sections_keep_the_response_however_small_its_first_sample(rng, order, direct):
    system = random_system(rng, order, 1, 1)
    system = StateSpace(system.a, system.b, system.c, direct * system.d)
    sos = to_sos(system)
    assert sos.shape == ((order + 1) // 2, 6)
    assert response_error(sos, system) < 1e-11
    assert response_error(sos, from_sos(sos)) < 1e-11


@pytest.mark.parametrize(
    "taps", [[2.5], [0, 0, 0, 0, 1], [0, 0, 1, -2, 1, 0], signal.firwin(101, 0.2), [1, *[0] * 30, 0.5]]
)
def test_finite_responses_keep_their_leading_zeros(taps):
    assert response_error(to_sos(Fir(taps)), Fir(taps)) < 1e-10


@pytest.mark.parametrize(
    "sos",
    [
        signal.butter(12, 0.001, output="sos"),
        signal.butter(7, 0.0005, "high", output="sos"),
        signal.ellip(10, 0.5, 80, [0.01, 0.012], "band", output="sos"),
        [[1, 0, 0, 1, -1, 0], [2, 1, 0, 4, -2, 1]],
    ],
)
def test_classic_filters_and_integrators_come_back(sos):
    impulse = signal.unit_impulse(20000)
    rows = np.array(sos) / np.array(sos)[:, 3:4]
    wanted = signal.sosfilt(rows, impulse)
    assert_allclose(signal.sosfilt(to_sos(from_sos(sos)), impulse), wanted, atol=1e-8 * np.abs(wanted).max())


def test_order_256_with_poles_crowding_the_circle_runs_without_noise(rng):
    angles = np.geomspace(0.003, 3, 128)
    poles = np.exp((-0.02 + 1j) * angles)
    basis = tib_from_poles(np.r_[poles, poles.conj()])
    system = StateSpace(basis.a, basis.b, rng.standard_normal((1, 256)))
    assert response_error(to_sos(system), system, 30000) < 1e-8


def test_a_system_with_no_output_gives_a_gain_of_zero():
    assert not signal.sosfilt(to_sos(StateSpace(0.5, 1, 0)), np.ones(5)).any()


@pytest.mark.parametrize("system", [StateSpace(0.5j, 1, 1), StateSpace(0.5, [[1, 1]], 1)])
def test_complex_and_matrix_systems_are_refused(system):
    with pytest.raises(InputError, match="real system with one input"):
        to_sos(system)


@pytest.mark.parametrize("sos", [[[1, 2, 3]], [[1, 0, 0, 0, 1, 0]], np.zeros((0, 6))])
def test_malformed_sections_are_refused(sos):
    with pytest.raises(InputError, match="rows of b0"):
        from_sos(sos)


@pytest.mark.parametrize(("name", "order"), [("cab_80s_uk", 64), ("speaker_002", 128), ("speaker_radio", 256)])
def test_models_of_measured_loudspeakers_survive_as_sections_and_as_lattices(data, name, order):
    system = reduce_system(read_wav(data / "ir" / f"{name}.wav")[:2048, 0], order).system
    assert system.order == order
    sos = to_sos(system)
    assert response_error(sos, system) < 1e-9
    assert response_error(sos, to_lattice(system).to_state_space()) < 1e-9
