import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from streamflow.errors import InputError
from streamflow.lti import Fir, StateSpace, information_distance, reduce_cepstrum, reduce_system


def from_roots(zeros, poles, gain=1.0):
    return StateSpace(*signal.tf2ss(gain * np.poly(zeros), np.poly(poles)))


def log_series(zeros, poles, gain=1.0, count=3000):
    k = np.arange(1, count)[:, None]
    return np.r_[np.log(abs(gain)), np.sum((np.power(poles, k) - np.power(zeros, k)) / k, axis=1)]


roots = st.lists(st.complex_numbers(max_magnitude=0.95), min_size=3, max_size=3)


@given(roots, roots, roots, st.floats(0.1, 10))
def test_the_distance_is_that_between_the_power_series_of_the_logarithms(zeros, poles, others, gain):
    wanted = linalg.norm(log_series(zeros, poles, gain) - log_series(others, [0, 0, 0]))
    assert information_distance(from_roots(zeros, poles, gain), np.poly(others)) == pytest.approx(wanted, abs=1e-8)


def test_a_zero_on_the_circle_is_at_the_known_distance_from_white_noise():
    assert information_distance([1, -1]) == pytest.approx(np.pi / np.sqrt(6), rel=1e-4)


def test_delay_sign_and_mirrored_zeros_do_not_count():
    assert information_distance([1, 0.5], [0, 0, -0.5, -1]) < 1e-12


def test_a_matrix_system_is_taken_entry_by_entry(rng):
    taps = rng.standard_normal((4, 2, 3))
    each = [information_distance(entry) for entry in taps.reshape(4, 6).T]
    assert information_distance(taps) == pytest.approx(linalg.norm(each))


@pytest.mark.parametrize("pair", [[0.9j, -0.9j], [0.9j, 0.2]])
def test_the_reduced_cepstrum_gives_back_the_response_and_the_distance_it_states(pair):
    zeros, poles = [0.8, *pair], [0.5, -0.7, 0.3]
    system = from_roots(zeros, poles, -2)
    result = reduce_cepstrum(system, tolerance=1e-4)
    assert result.error <= 1e-4 < reduce_cepstrum(system, result.order - 1).error
    assert result.system.is_real == system.is_real
    series = result.log_system.impulse_response(3000).ravel()
    assert linalg.norm(series - log_series(zeros, poles, 2)) == pytest.approx(result.error, rel=1e-6)
    assert information_distance(result.system, system) == pytest.approx(result.error, rel=1e-5)
    np.testing.assert_allclose(result.system.impulse_response(100), system.impulse_response(100), atol=1e-3)


def test_it_follows_a_spectrum_of_wide_range_better_than_the_plain_reduction():
    tilt = signal.lfilter(np.poly([-0.7] * 5), np.poly([0.8] * 5), signal.unit_impulse(400))
    response = Fir(np.stack([tilt, np.convolve(tilt, [1, 0.3])[:400]], axis=1))
    plain = information_distance(reduce_system(response, 4).system, response)
    assert reduce_cepstrum(response, 4).error < plain / 10


def test_what_has_no_logarithm_or_does_not_match_is_named():
    with pytest.raises(InputError, match="input 1 to output 2 is zero"):
        reduce_cepstrum([[1, 0], [0.5, 0]], 1)
    with pytest.raises(InputError, match="differ"):
        information_distance(np.ones((1, 2)), [1.0])
    with pytest.raises(InputError, match="unstable"):
        information_distance(StateSpace(2, 1, 1))
