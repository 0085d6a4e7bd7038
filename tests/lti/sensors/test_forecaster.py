import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from streamflow.errors import InputError
from streamflow.lti.sensors import Forecaster, Predictor
from streamflow.lti.sensors.alarms import Alarms
from streamflow.storable import from_plain, to_plain

VALUE, PREDICTED, INNOVATION, SCORE, AHEAD, LOW, HIGH, AHEAD_LOW, AHEAD_HIGH = range(9)
DAY_S = 86_400


def rms(x):
    return np.sqrt(np.nanmean(x**2))


def forecast(y, step_s=None, seconds=None, **options):
    forecaster = Forecaster(1, **options)
    seconds = seconds if step_s is None else step_s * np.arange(len(y))
    return forecaster.process(y[:, None], seconds)[:, 0], forecaster


def alarms(out):
    return Alarms(6).check(out[:, [SCORE]])


def timetable(rng, day, days, working_days=7):
    """A load of 800 from a third to three quarters of each working day, with noise of 10."""
    k = np.arange(day * days)
    working = (k % day >= day // 3) & (k % day < 3 * day // 4) & (k // day % 7 < working_days)
    return 100 + 800 * working + 10 * rng.standard_normal(len(k))


def test_a_plain_signal_gets_the_recursive_predictors_results(rng):
    y = signal.lfilter([1], [1, -0.9], rng.standard_normal(1500))
    out, forecaster = forecast(y, 900)
    assert (forecaster.cycles(), forecaster.counters()) == ([], [False])
    np.testing.assert_array_equal(out[:, :LOW], Predictor(1).process(y[:, None])[:, 0])


@pytest.mark.parametrize(("day", "days", "working_days"), [(96, 12, 7), (1440, 4, 7), (96, 22, 5)])
def test_a_timetable_is_news_on_its_first_day_only(rng, day, days, working_days):
    out, forecaster = forecast(timetable(rng, day, days, working_days), DAY_S / day)
    assert forecaster.cycles() == [day if working_days == 7 else 7 * day]
    assert max(alarms(out)) < day
    assert rms(out[-day:, INNOVATION]) < 13


def test_a_missed_shift_and_a_small_spike_stand_out_from_a_timetable_and_do_not_come_back(rng):
    y = timetable(rng, 96, 16)
    y[800 - 20] += 120
    y[96 * 11 + 32 : 96 * 11 + 72] -= 800
    assert [row for row in alarms(forecast(y, 900)[0]) if row >= 96] == [780, 96 * 11 + 32, 96 * 11 + 72]


def test_a_new_timetable_is_learned_in_two_days(rng):
    y = timetable(rng, 96, 16)
    y[960:] = np.roll(y, 8)[960:]
    out = forecast(y, 900)[0]
    assert max(alarms(out)) < 960 + 2 * 96
    assert np.abs(out[960 + 3 * 96 :, INNOVATION]).max() < 100


def test_the_time_of_day_comes_from_the_clock_when_rows_are_absent(rng):
    y, kept = timetable(rng, 96, 12), np.r_[:700, 737:1152]
    out = forecast(y[kept], seconds=900.0 * kept)[0]
    assert max(alarms(out)) < 96
    assert rms(out[700:, INNOVATION]) < 13


def test_a_week_of_minutes_is_found_without_times_and_held_in_few_numbers(rng):
    y = timetable(rng, 1440, 29, working_days=5)
    forecaster = forecast(y, order=2)[1]
    assert forecaster.cycles() == [10_080]
    assert forecaster.predictor.cycles.in_use()[0].curves.size < 10_080 / 4


def test_two_cycles_that_are_no_multiples_add_up(rng):
    y = timetable(rng, 96, 30) + 200 * (np.arange(2880) % 70 < 20)
    out, forecaster = forecast(y, 900)
    assert sorted(forecaster.cycles()) == [70, 96]
    assert rms(out[-500:, INNOVATION]) < 25


@pytest.mark.parametrize("horizon", [20, 96, 672])
def test_a_cycle_is_foreseen_nearly_as_well_as_its_noise_allows(rng, horizon):
    y = timetable(rng, 96, 30)
    out = forecast(y, 900, horizon=horizon)[0]
    assert rms(out[-600:, INNOVATION]) < 11.5  # the same as yesterday has 14.1
    np.testing.assert_allclose(out[-600:, PREDICTED], out[-600 - horizon : -horizon, AHEAD], rtol=1e-9)


def test_a_period_that_is_no_whole_number_of_rows_is_foreseen(rng):
    y = 10 * np.sin(np.arange(5000) * 2 * np.pi / 137.3) + rng.standard_normal(5000)
    out, forecaster = forecast(y, horizon=400)
    assert forecaster.cycles() == [pytest.approx(137.3, abs=0.1)]
    assert rms(out[-1000:, INNOVATION]) < 1.15


def test_a_forecast_takes_up_a_new_level_without_waiting_for_its_errors(rng):
    y = rng.standard_normal(2000) + 50 * (np.arange(2000) >= 1500)
    assert rms(forecast(y, horizon=300)[0][1520:, AHEAD] - 50) < 1


@pytest.mark.parametrize("horizon", [7, 300])
def test_inputs_are_used_up_to_the_predicted_row(rng, horizon):
    u, noise = np.repeat(rng.standard_normal(300), 10), 0.1 * rng.standard_normal(3000)
    y = signal.lfilter([0.4], [1, -0.8], u) + noise
    assert rms(Forecaster(1, 1, horizon=horizon).process(np.c_[u, y])[2000:, 0, INNOVATION]) < 0.14


@pytest.mark.parametrize("horizon", [1, 96, 300])
def test_a_prediction_sees_no_row_within_its_horizon(rng, horizon):
    y = timetable(rng, 96, 12)
    one, other = (forecast(x, 900, horizon=horizon)[0][:, PREDICTED] for x in (y, y + 30 * (np.arange(len(y)) >= 800)))
    np.testing.assert_allclose(one[: 800 + horizon], other[: 800 + horizon], rtol=1e-12)
    assert np.nanmax(np.abs(one - other)) > 1e-3


@pytest.mark.parametrize(("level", "horizon"), [(0.5, 1), (0.9, 1), (0.99, 1), (0.9, 24)])
def test_intervals_hold_their_share_of_skewed_heavy_tailed_values(rng, level, horizon):
    y = rng.lognormal(0, 1, 4000)
    out, forecaster = forecast(y, horizon=horizon, interval=level, order=2)
    inside = ((out[:, LOW] <= y) & (y <= out[:, HIGH]))[np.isfinite(out[:, LOW])]
    assert forecaster.coverage()[0] == inside.mean() == pytest.approx(level, abs=0.1 * (1 - level) + 0.003)
    if level == 0.9:
        assert np.median(out[2000:, HIGH] - out[2000:, LOW]) == pytest.approx(2 * np.sinh(1.645), rel=0.2)


@pytest.mark.parametrize("event", ["reset", "roll-over", "dropout"])
def test_a_counter_is_predicted_from_its_rate_through(rng, event):
    total = 45_000 + np.cumsum(rng.uniform(20, 50, 900))
    at = int(np.argmax(total >= (65_536 if event == "roll-over" else 60_000)))
    y = {
        "reset": np.where(total >= 60_000, total - total[at], total),
        "roll-over": total % 65_536,
        "dropout": np.where(np.arange(900) == at, 0, total),
    }[event]
    out, forecaster = forecast(y)
    assert (forecaster.counters(), alarms(out)) == ([True], [])
    assert np.abs(out[at + 2 :, INNOVATION]).max() < 25
    assert np.isnan(out[at, SCORE]) == (event != "roll-over")


def test_a_meter_on_a_timetable_is_forecast_a_day_ahead_and_through_a_gap(rng):
    total = np.cumsum(timetable(rng, 96, 12))
    y = np.where((np.arange(len(total)) // 30 == 30), np.nan, total)
    out = forecast(y, 900, horizon=96)[0]
    assert rms(out[700:, PREDICTED] - total[700:]) < 2 * 10 * np.sqrt(96)
    assert np.isfinite(out[700:, PREDICTED]).all()


def test_a_warming_oven_is_no_counter_once_it_has_cooled():
    y = 100 - 50 * np.cos(np.arange(600) / 60)
    assert forecast(y[:100])[1].counters() == [True]
    out, forecaster = forecast(y)
    assert forecaster.counters() == [False]
    assert np.abs(out[300:, INNOVATION]).max() < 0.01


def test_a_state_is_predicted_as_a_state_and_its_switching_is_no_alarm(rng):
    y = np.append(np.zeros(100), np.cumsum(rng.random(900) < 0.03) % 2)
    out = forecast(y, interval=0.9)[0]
    assert set(out[50:, [PREDICTED, LOW, HIGH]].ravel()) == {0, 1}
    assert alarms(out) == []


def test_a_coarse_sensor_is_predicted_to_a_tenth_of_its_step_and_bounded_by_values_it_can_show(rng):
    y = np.round(2 * (20 + np.cumsum(0.1 * rng.standard_normal(1000)))) / 2
    out = forecast(y, interval=0.9)[0][300:]
    np.testing.assert_array_equal(out[:, PREDICTED], np.round(20 * out[:, PREDICTED]) / 20)
    assert not (out[:, [LOW, HIGH]] % 0.5).any()


def test_a_horizon_in_seconds_waits_for_the_step_and_follows_a_new_one(rng):
    forecaster, y = Forecaster(1, horizon_s=3600), rng.standard_normal((200, 1))
    out = forecaster.process(y, 600.0 * np.arange(200))[:, 0]
    assert forecaster.horizon == 6
    assert np.isnan(out[:16, AHEAD]).all()
    np.testing.assert_allclose(out[16:, PREDICTED], forecast(y[:, 0], 600, horizon=6)[0][16:, PREDICTED])
    forecaster.process(y, 120_000 + 60.0 * np.arange(200))
    assert forecaster.horizon == 60


@settings(max_examples=5)
@given(st.lists(st.integers(1, 150), min_size=1, max_size=8), st.sampled_from([1, 5, 260]), st.booleans())
def test_results_do_not_depend_on_blocks_or_on_a_restart(sizes, horizon, steps_known):
    rng = np.random.default_rng(1)
    rows = np.c_[rng.standard_normal(480), timetable(rng, 24, 20), np.cumsum(rng.integers(1, 9, 480)) % 1000]
    rows[rng.random(rows.shape) < 0.02] = np.nan
    steps = np.where(np.arange(480) < 400, 3600.0, 600.0)
    timing = np.where(rng.random(480) < 0.05, np.nan, np.cumsum(steps)), steps if steps_known else np.nan * steps
    whole, pieces = (Forecaster(2, 1, order=2, horizon=horizon, interval=0.8) for _ in range(2))
    parts = []
    for part in np.split(np.arange(480), np.cumsum(sizes)):
        parts.append(pieces.process(rows[part], *(x[part] for x in timing)))
        pieces = from_plain(to_plain(pieces))
    np.testing.assert_array_equal(np.concatenate(parts), whole.process(rows, *timing))
    assert whole.counters() == [False, False, True]


@settings(max_examples=20)
@given(st.lists(st.tuples(st.floats(), st.integers(1, 30)), min_size=1, max_size=20), st.sampled_from([1, 4, 257]))
def test_no_values_make_the_forecasts_infinite(runs, horizon):
    y = np.concatenate([[1.0], *(np.full(count, value) for value, count in runs)] * 2)
    out = forecast(y, 7200, horizon=horizon, interval=0.9, order=2)[0]
    assert not np.isinf(out).any()
    assert np.isfinite(out[horizon:, PREDICTED]).all()


@pytest.mark.parametrize("options", [{"horizon": 10_081}, {"horizon_s": 0}, {"interval": 90}])
def test_impossible_settings_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options)).removesuffix("_s")):
        Forecaster(1, **options)


def test_a_cycle_from_the_data_outlasts_a_day_off(rng):
    y = timetable(rng, 96, 17)
    y[96 * 12 : 96 * 13] = 100 + 10 * rng.standard_normal(96)
    out, forecaster = forecast(y)
    assert forecaster.cycles() == [96]
    assert max(alarms(out)) < 96 * 13
