import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from streamflow.lti.sensors.alarms import Alarms
from streamflow.lti.sensors.predictor import Predictor
from streamflow.storable import from_plain, to_plain

VALUE, PREDICTED, INNOVATION, SCORE, AHEAD = range(5)


def rms(x):
    return np.sqrt(np.nanmean(x**2))


def predict(y, **options):
    return Predictor(1, **options).process(y[:, None])[:, 0]


@pytest.fixture
def noise(rng):
    return rng.standard_normal(4000)


@pytest.mark.parametrize(("b", "a"), [([1], [1]), ([1], [1, -1]), ([1], [1, -1.6, 0.8]), ([1, 0.6], [1, -0.9])])
def test_the_innovations_of_a_known_process_come_back(noise, b, a):
    out = predict(1e6 + 1e-3 * signal.lfilter(b, a, noise))[2000:]
    assert rms(1e3 * out[:, INNOVATION] - noise[2000:]) < 0.2
    assert rms(out[:, SCORE]) == pytest.approx(1, abs=0.05)


def test_learned_poles_reach_further_back_than_as_many_lags(noise):
    y = 3 * np.sin(np.arange(4000) * 0.2) + noise
    lags = np.column_stack([y[4 - k : -k] for k in range(1, 5)])
    best_of_four_lags = rms(y[4:] - lags @ np.linalg.lstsq(lags, y[4:])[0])
    assert rms(predict(y, order=4)[2000:, INNOVATION]) < 0.97 * best_of_four_lags


def test_outputs_help_to_predict_each_other_and_inputs_act_at_once(rng):
    u, e = rng.standard_normal(1500), rng.standard_normal((1500, 2))
    first = signal.lfilter([1], [1, -0.5], 3 * u + e[:, 0])
    second = 1e4 * (np.append(0, first[:-1]) + 0.1 * e[:, 1])
    out = Predictor(2, 1).process(np.c_[u, first, second])[700:]
    assert rms(out[..., INNOVATION] / [1, 1e3] - e[700:]) < 0.25


@pytest.mark.parametrize("horizon", [2, 7])
def test_predictions_ahead_match_the_best_possible(rng, noise, horizon):
    u = rng.standard_normal(4000)
    y = signal.lfilter([1], [1, -0.8], 2 * u + noise)
    out = Predictor(1, 1, horizon=horizon).process(np.c_[u, y])[2000:, 0]
    unforeseeable = signal.lfilter(0.8 ** np.arange(horizon), 1, noise)[2000:]
    assert rms(out[:, INNOVATION] - unforeseeable) < 0.25 * rms(unforeseeable)
    assert rms(out[:, SCORE]) == pytest.approx(1, abs=0.1)
    held = 0.8**horizon * y + 2 * u * np.sum(0.8 ** np.arange(horizon))
    assert rms(out[:, AHEAD] - held[2000:]) < 0.1 * rms(held)


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("row", [127, 128, 300])
def test_a_prediction_does_not_see_its_own_row_or_those_within_the_horizon(noise, horizon, row):
    y = signal.lfilter([1, -0.9], [1], noise[:400]) + 5 * np.sin(np.arange(400) / 4)
    changed = y + 4 * (np.arange(400) >= row)
    one, other = (predict(x, horizon=horizon)[:, PREDICTED] for x in (y, changed))
    np.testing.assert_allclose(one[: row + horizon], other[: row + horizon], rtol=1e-12)
    assert one[row + horizon] != other[row + horizon]


def test_a_gap_is_predicted_through_and_not_learned_from(noise):
    y = 10 * np.sin(np.arange(1500) * 0.3) + 0.01 * noise[:1500]
    predictor = Predictor(1)
    predictor.process(y[:1030, None])
    before = to_plain(predictor.filter)["items"]["fits"][:, :, :-2]
    out = predictor.process(np.full((40, 1), np.nan))[:, 0]
    np.testing.assert_array_equal(predictor.filter.fits[:, :, :-2], before)
    assert np.abs(out[:, PREDICTED] - y[1030:1070]).max() < 0.2
    assert np.isnan(out[:, [INNOVATION, SCORE]]).all()


def test_scores_stay_honest_after_gaps(noise):
    y = np.cumsum(noise)
    y[(np.arange(4000) % 50 >= 30) & (np.arange(4000) > 500)] = np.nan
    assert rms(predict(y)[550::50, SCORE]) == pytest.approx(1, abs=0.35)


def test_a_growing_signal_does_not_run_away_in_a_long_gap():
    y = np.append(1.05 ** np.arange(100), np.full(3000, np.nan))
    assert np.abs(predict(y)[1:, PREDICTED]).max() < 2 * y[99]


@pytest.mark.parametrize("glitch", [-999, 1e12])
def test_a_glitch_is_one_alarm_and_spoils_nothing(noise, glitch):
    y = signal.lfilter([1], [1, -1.6, 0.8], noise)
    y[1000] = glitch
    out = predict(y)
    assert Alarms(6).check(out[:, SCORE:AHEAD]) == [1000]
    assert rms(out[1050:1300, INNOVATION]) < 1.1
    assert rms(out[1050:1300, SCORE]) > 0.7


def test_a_jump_in_level_is_one_alarm_and_is_followed(noise):
    y = signal.lfilter([1], [1, -0.7], noise) + 500 * (np.arange(4000) >= 1000)
    out = predict(y)
    assert Alarms(6).check(out[:, SCORE:AHEAD]) == [1000]
    assert rms(out[1100:1400, INNOVATION]) < 1.5


def test_one_step_of_a_coarse_sensor_is_no_alarm_but_leaving_a_flat_line_is():
    y = np.repeat([20.0, 20.5, 20.0, 20.5, 30.0], 900)
    assert Alarms(6).check(predict(y)[:, SCORE:AHEAD]) == [900, 3600]


@given(st.lists(st.integers(1, 300), min_size=1, max_size=8), st.sampled_from([1, 3]))
def test_results_do_not_depend_on_blocks_or_on_a_restart(sizes, horizon):
    rng = np.random.default_rng(1)
    rows = np.c_[rng.standard_normal(600), np.sin(np.arange(600) / 5) + 0.2 * rng.standard_normal(600)]
    rows[rng.random((600, 2)) < 0.02] = np.nan
    whole, predictor, parts = Predictor(1, 1, order=4, horizon=horizon), Predictor(1, 1, order=4, horizon=horizon), []
    for part in np.split(rows, np.cumsum(sizes)):
        parts.append(predictor.process(part))
        predictor = from_plain(to_plain(predictor))
    np.testing.assert_array_equal(np.concatenate(parts), whole.process(rows))
    assert whole.refreshes


@given(st.lists(st.tuples(st.floats(), st.integers(1, 60)), min_size=1, max_size=20), st.sampled_from([1, 4]))
def test_no_values_make_the_predictions_infinite_or_the_model_unstable(runs, horizon):
    y = np.concatenate([[1.0], *(np.full(count, value) for value, count in runs)])
    predictor = Predictor(1, horizon=horizon)
    assert np.isfinite(predictor.process(y[:, None])[horizon:, 0, PREDICTED]).all()
    assert np.abs(predictor.model().system.poles()).max() < 1


def test_the_model_is_the_process_in_tib_form(rng, noise):
    u = 5 + rng.standard_normal(4000)
    y = 100 + signal.lfilter([2, 1], [1, -0.6], u - 5) + 0.1 * signal.lfilter([1, 0.5], [1, -0.6], noise)
    predictor = Predictor(1, 1)
    predictor.process(np.c_[u, y])
    model, pulse = predictor.model(), np.eye(1, 30)[0]
    a, b, taps = model.system.a, model.system.b, model.system.impulse_response(30)[:, 0]
    np.testing.assert_allclose(a @ a.T + b @ b.T, np.eye(len(a)), atol=1e-9)
    np.testing.assert_allclose(taps[:, 0], signal.lfilter([2, 1], [1, -0.6], pulse), atol=0.03)
    np.testing.assert_allclose(taps[:, 1], signal.lfilter([1, 0.5], [1, -0.6], pulse), atol=0.25)
    assert model.output_offset[0] == pytest.approx(100 + 7.5 * (model.input_offset[0] - 5), abs=0.1)
