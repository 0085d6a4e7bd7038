from dataclasses import replace

import numpy as np
import pytest
from channels import RATE, noisy, through
from helpers import db
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, signal

from streamflow.lti import synthetic
from streamflow.lti.fitting.alignment import find_delay, find_drift
from streamflow.lti.fitting.compact import smallest_tib
from streamflow.lti.fitting.fir import NormalEquations
from streamflow.lti.fitting.limits import Limits
from streamflow.lti.fitting.record import Record, Timing, convolved
from streamflow.lti.fitting.response import estimate_response
from streamflow.lti.fitting.spectra import correlations, smooth_spectrum

LIMITS = Limits(RATE, RATE, 65536, 1e-6)


def record(u, y):
    return Record(u[:, None], 0, y[:, None], 0)


@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(1, 40))
def test_convolving_along_time_is_the_direct_sum(seed, first, second):
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal((first, 2)), rng.standard_normal((second, 1))
    np.testing.assert_allclose(convolved(a, b), signal.convolve(a, b, method="direct"), atol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 2), st.integers(1, 2))
def test_the_fir_fit_is_dense_weighted_ridge_regression(seed, length, inputs, outputs):
    rng = np.random.default_rng(seed)
    u, y = rng.standard_normal((312, inputs)), rng.standard_normal((300, outputs))
    weights, prior = np.repeat([1, *rng.choice([0, 0.1, 1], 4)], 60), rng.standard_normal((length, outputs, inputs))
    fit = NormalEquations(u, y, weights, 12).solve(np.zeros_like(prior), prior, np.full(5, 3.0), 1e-24)
    x = np.hstack([u[12 - k : 312 - k] for k in range(length)])
    centre = prior.swapaxes(1, 2).reshape(-1, outputs)
    best = linalg.solve(x.T * weights @ x + 3 * np.eye(len(centre)), x.T * weights @ y + 3 * centre)
    np.testing.assert_allclose(fit.taps.swapaxes(1, 2).reshape(-1, outputs), best, atol=1e-8)
    assert fit.residual == pytest.approx(np.sum(weights @ (y - x @ best) ** 2))


@pytest.mark.parametrize("delay", [0, 333, RATE - 30])
def test_the_delay_is_found_from_music(delay):
    u, h = synthetic.music(3, RATE), np.pad(synthetic.loudspeaker(RATE), (delay, 0))
    assert abs(find_delay(record(u, noisy(through(u, h), 20)), RATE)[1] - np.argmax(np.abs(h))) <= 2


def test_unrelated_signals_have_no_delay(rng):
    assert find_delay(record(*rng.standard_normal((2, 20000))), RATE) is None


def test_a_sweep_shows_no_drift():
    u = signal.chirp(np.arange(5 * RATE) / RATE, 20, 5, 3900, "logarithmic")
    assert find_drift(record(u, through(u, synthetic.room(RATE, 2000))), Timing(40), 512) == 0


def test_a_burst_of_noise_hardly_touches_the_estimate(rng):
    u, h = rng.standard_normal(4 * RATE), synthetic.room(RATE, 400)
    y = noisy(through(u, h), 50)
    y[RATE : 2 * RATE] += rng.standard_normal(RATE)
    estimate = estimate_response(record(u, y), LIMITS)
    assert db(record(u, y).predicted(estimate.timing, estimate.taps)[:, 0] - through(u, h), through(u, h)) < -55


def test_the_poles_of_a_small_system_are_found_under_music():
    poles = np.array([0.95 * np.exp(0.3j), 0.8 * np.exp(1.5j)])
    u, poles = synthetic.music(4, RATE), np.append(poles, poles.conj())
    estimate = estimate_response(record(u, noisy(signal.lfilter([1, -2, 0.3], np.poly(poles).real, u), 70)), LIMITS)
    basis = smallest_tib(estimate, 1e-6, 128, required=False).basis
    assert basis.order <= 6
    assert np.abs(poles[:, None] - basis.poles).min(axis=1).max() < 1e-3


@given(st.integers(0, 10**6), st.integers(1, 2), st.sampled_from([40, 3000]), st.booleans())
@settings(max_examples=10)
def test_correlations_in_pieces_are_the_direct_sums(seed, channels, lags, uneven):
    rng, frames = np.random.default_rng(seed), 30_000
    u, y, weights = rng.standard_normal((frames + lags, channels)), rng.standard_normal((frames, 1)), np.ones(frames)
    if uneven:
        weights[rng.integers(frames) :][:2000] = rng.choice([0, 0.125])
    first_row, cross, faded = correlations(u, y, weights, lags)
    for lag in (0, 1, lags - 1):
        early = u[lags - lag :][:frames]
        np.testing.assert_allclose(first_row[lag], u[lags:].T * weights @ early, atol=1e-8)
        np.testing.assert_allclose(cross[lag], y.T * weights @ early, atol=1e-8)
    assert np.trace(faded[0]) == pytest.approx(np.trace(first_row[0]), rel=0.04)


def test_steps_in_the_weights_leak_no_treble_into_the_autocorrelation():
    u, weights = np.sin(0.05 * np.arange(31_024))[:, None], np.ones(30_000)
    weights[9000:12_000] = 0
    spectrum = smooth_spectrum(correlations(u, u[1024:], weights, 1024)[2]).real.ravel()
    assert np.abs(spectrum[500:]).max() < 1e-9 * spectrum.max()


def test_a_wrong_prior_does_not_hold_a_band_that_it_hardly_heard(rng):
    bass = signal.sosfilt(signal.butter(8, [0.002, 0.05], "band", output="sos"), rng.standard_normal(12 * RATE))
    u, h = bass + 1e-2 * rng.standard_normal(12 * RATE), synthetic.room(RATE, 8000)
    whole = record(u, noisy(through(u, h), 70))
    prior = estimate_response(whole, LIMITS)
    wrong = prior.taps + 3e-3 * np.hanning(len(prior.taps))[:, None, None]  # only under 2 Hz
    estimate = estimate_response(whole, LIMITS, replace(prior, taps=wrong), search=False)
    assert abs(estimate.taps.sum() - h.sum()) < 0.1 * abs(wrong.sum() - h.sum())


def test_skipping_taps_under_drift_keeps_the_prediction(rng):
    u, taps = signal.lfilter(*signal.butter(8, 0.6), rng.standard_normal(3000)), rng.standard_normal((20, 1, 1))
    timing, both = Timing(40.3, 3e-4, 1000), record(u, u)
    whole = both.predicted(timing, np.pad(taps, ((200, 0), (0, 0), (0, 0))))
    assert db(both.predicted(timing.skipping(200), taps) - whole, whole) < -100
