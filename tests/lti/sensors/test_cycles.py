import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from streamflow.kernels.forecasting.pieces import START, expand_curves, read_curves, rewrite_curves
from streamflow.lti.sensors.forecasting.periods import find_period


def through_pieces(values, count):
    curves, out = np.zeros((1, count, 3), np.float32), np.empty((1, len(values)))
    rewrite_curves(curves, values[None].copy(), np.ones(len(values), bool))
    expand_curves(curves, out)
    return curves, out[0]


@given(st.integers(0, 1000), st.integers(1, 20))
def test_each_piece_is_the_least_squares_line_of_its_slots(seed, count):
    values = np.random.default_rng(seed).standard_normal(60).cumsum()
    curves, expanded = through_pieces(values, count)
    for slots in np.split(np.arange(60), curves[0, 1:, START].astype(int)):
        line = np.polyval(np.polyfit(slots, values[slots], min(1, len(slots) - 1)), slots)
        np.testing.assert_allclose(expanded[slots], line, atol=1e-4)
    read = np.empty((60, 1))
    read_curves(curves, 60.0, np.arange(60.0) - 120, read)
    np.testing.assert_array_equal(read[:, 0], expanded)


def test_steps_stay_sharp_in_few_pieces_and_noise_is_averaged_out(rng):
    clean = 100.0 * (np.arange(2000) % 700 > 301) + np.arange(2000) / 50
    assert np.abs(through_pieces(clean + rng.standard_normal(2000), 16)[1] - clean).max() < 4


@pytest.mark.parametrize("period", [12, 37.3, 96, 400])
@pytest.mark.parametrize("wave", [np.sin, signal.square, signal.sawtooth])
def test_a_period_is_found_through_noise_a_trend_gaps_and_a_glitch(rng, period, wave):
    y = wave(np.arange(1024) * 2 * np.pi / period + 0.1) + 0.2 * rng.standard_normal(1024) + np.arange(1024) / 100
    y[rng.random(1024) < 0.1], y[500] = np.nan, -999
    assert find_period(y).rows == pytest.approx(period, rel=0.01)


def test_noise_a_line_and_a_constant_have_no_period(rng):
    for y in (*rng.standard_normal((20, 500)), np.arange(500.0), np.ones(500), np.full(500, np.nan)):
        assert find_period(y) is None
