import numpy as np
import pytest
from channels import RATE, through
from helpers import db
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, linalg, signal

from streamflow import ChannelModel, InputError
from streamflow.lti import Fir, correction_filter, recovery_filter, synthetic
from streamflow.lti.inversion.fixed_lag import InverseProblem, delay_spectrum, solve_inverse
from streamflow.lti.spectral_factor import adjoint, outer_factor

SEEDS, BINS = st.integers(0, 10**6), 1025


def gain_db(taps, hz):
    return 20 * np.log10(np.abs(signal.freqz(np.ravel(taps), worN=hz, fs=RATE)[1]))


@given(st.integers(2, 300), st.lists(st.integers(0, 1000), min_size=1, max_size=3))
def test_the_spectrum_of_a_delay_is_that_of_a_late_impulse(bins, delays):
    impulses = np.eye(2 * bins - 2)[:, np.mod(delays, 2 * bins - 2)]
    np.testing.assert_allclose(delay_spectrum(np.array(delays), bins), fft.rfft(impulses, axis=0), atol=1e-10)


@given(SEEDS, st.integers(1, 3))
def test_the_outer_factor_and_its_inverse_are_causal(seed, size):
    h = fft.rfft(np.random.default_rng(seed).standard_normal((5, size, size)), 2 * BINS - 2, axis=0)
    power = adjoint(h) @ h + 0.1 * np.eye(size)
    outer = outer_factor(power)
    np.testing.assert_allclose(adjoint(outer) @ outer, power, atol=1e-4)
    for spectrum in (outer, np.linalg.inv(outer)):
        assert np.abs(fft.irfft(spectrum, axis=0)[BINS:]).max() < 1e-5


@given(SEEDS, st.integers(1, 2), st.integers(1, 2), st.integers(0, 12))
def test_the_fixed_lag_inverse_is_the_dense_regularised_solution(seed, outputs, inputs, lag):
    h, length = np.random.default_rng(seed).standard_normal((4, outputs, inputs)), 150
    target = delay_spectrum(lag, BINS)[:, None, None] * np.eye(outputs)
    channel, ones = fft.rfft(h, 2 * BINS - 2, axis=0), np.ones(BINS)
    got = solve_inverse(
        InverseProblem(channel, target, np.zeros((1, inputs, outputs)), ones, 0 * ones, 0.3 * ones), tail=0
    )
    matrix = sum(np.kron(np.eye(length + 3, length, -k), h[k]) for k in range(4))
    wanted = np.kron(np.eye(length + 3, 1, -lag), np.eye(outputs))
    best = linalg.solve(matrix.T @ matrix + 0.3 * np.eye(length * inputs), matrix.T @ wanted)
    np.testing.assert_allclose(got[:length], best.reshape(length, inputs, outputs)[: len(got)], atol=1e-5)


def test_a_correction_is_flat_at_the_mean_level_inside_the_band_and_absent_outside():
    h = synthetic.loudspeaker(RATE)
    assert np.abs(np.roots(np.trim_zeros(h)[:200])).max() > 1.05
    taps = correction_filter(ChannelModel(Fir(h), rate=RATE), 800, (200, 2000), 20).taps
    inside = np.geomspace(200, 2000, 500)
    np.testing.assert_allclose(gain_db(taps, inside) + gain_db(h, inside), gain_db(h, inside).mean(), atol=0.1)
    outside = np.r_[20:120, 2700:4000].astype(float)
    delay = np.exp(-2j * np.pi * outside * 800 / RATE)
    np.testing.assert_allclose(signal.freqz(taps.ravel(), worN=outside, fs=RATE)[1], delay, atol=0.05)


@given(SEEDS, st.sampled_from([0, 6, 20]), st.sampled_from([0, 5, 200]), st.integers(1, 2))
def test_the_boost_limit_holds_with_zeros_on_the_circle(seed, boost_db, lookahead, size):
    rng = np.random.default_rng(seed)
    notch = np.array([1, -2 * np.cos(rng.uniform(0.2, 2)), 1])[:, None, None]
    model = ChannelModel(Fir(signal.fftconvolve(rng.standard_normal((20, size, size)), notch, axes=0)), rate=RATE)
    taps = correction_filter(model, lookahead, (200, 3000), boost_db, max_taps=1024).taps
    assert np.linalg.norm(fft.rfft(taps, 1 << 14, axis=0), 2, axis=(1, 2)).max() <= 10 ** (boost_db / 20)


def test_several_microphones_share_the_least_squares_correction():
    h = np.array([[1, 1], [0.5, -0.3], [0.2, 0.1]])[:, :, None]
    correction = correction_filter(ChannelModel(Fir(h), rate=RATE), 200, (100, 3500), 20)
    omega = np.linspace(0.2, 2.5, 50)
    channel, got = (Fir(taps).frequency_response(omega)[:, :, 0] for taps in (h, correction.taps))
    best = correction.aims[0].level * channel.conj().sum(axis=1) / np.sum(np.abs(channel) ** 2, axis=1)
    np.testing.assert_allclose(got[:, 0] * np.exp(200j * omega), best, atol=2e-3)


def test_where_the_model_is_uncertain_the_signal_is_left_alone():
    doubt = np.repeat([0, 1e4], 50)
    taps = correction_filter(ChannelModel(Fir([1, 0.9]), rate=RATE, uncertainty=doubt), 400, (100, 3900), 20).taps
    np.testing.assert_allclose(gain_db(taps, np.linspace(2500, 3800)), 0, atol=0.1)


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 2)])
def test_recovery_gives_the_input_back_late(rng, shape):
    h, u = rng.standard_normal((6, *shape)), rng.standard_normal((8000, shape[1]))
    got = through(through(u, h), recovery_filter(ChannelModel(Fir(h)), 3000, snr_db=100))
    assert db(got[3000:] - u[:-3000], u) < -80


def test_recovery_is_regularised_by_the_noise_that_the_model_measured():
    model = ChannelModel(Fir([2.0]), input_level=np.array([3.0]), noise_level=np.array([6.0]))
    np.testing.assert_allclose(recovery_filter(model, 0).ravel(), [0.25])  # half of 1 / 2, at 0 dB


def test_impossible_requests_are_refused():
    with pytest.raises(InputError, match="low < high"):
        correction_filter(ChannelModel(Fir([1.0]), rate=RATE), 10, (500, 100))
    with pytest.raises(InputError, match="at least its delay of 9"):
        recovery_filter(ChannelModel(Fir([1.0]), delay=9), 3)
