"""Stories of one sensor, with a reading every 15 minutes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from streamflow.kernels.watching.records import Kind, Phase
from streamflow.stages.alarms.detector import Detector, new_log
from streamflow.stages.alarms.params import WatchParams
from streamflow.storable import from_plain, to_plain

ROWS, DAY, ONSET = 1500, 96, 990
K = np.arange(ROWS)
WRONG, WORKING, THAW = K >= ONSET, (K % DAY >= 30) & (K % DAY < 70), 0.05 * np.maximum(0, K - ONSET)


def events(values, seconds=None, cuts=(), inputs=0, **keys):
    """At each cut the detector is stored and restored. Frames are counted from the start."""
    block = np.reshape(values, (len(values), -1)).astype(float)
    seconds = 900.0 * np.arange(len(block)) if seconds is None else np.asarray(seconds, float)
    settings, detector, found = WatchParams(**{"in": "any"}, **keys).settings(), Detector(inputs), []
    for frames in np.split(np.arange(len(block)), sorted(cuts)):
        own, _ = detector.process(settings, block[frames], inputs, seconds[frames], frames + 1.0, new_log())
        found += [event._replace(frame=int(frames[event.frame])) for event in own]
        detector = from_plain(to_plain(detector))
    return found


def alarms(values, *more, **keys):
    return [event for event in events(values, *more, **keys) if event.is_alarm]


def freezer(rng, rows=ROWS):
    return (-18 + 0.15 * rng.standard_normal(rows)).round(3)


def thermostat(rng):
    return 3 * np.abs(np.cumsum(rng.uniform(0.8, 1.2, ROWS)) % 14 / 7 - 1)


def timetable(rng, working):
    return 100 + 800 * working + 10 * rng.standard_normal(len(working))


STORIES = {
    "thaw": (lambda rng: freezer(rng) + THAW, {Kind.SHIFT, Kind.SPIKE}, 16),
    "slow thaw": (lambda rng: freezer(rng) + THAW / 5, {Kind.SHIFT}, 48),
    "thaw of a cycling freezer": (
        lambda rng: freezer(rng) + np.where(WRONG, 1.5 + THAW, thermostat(rng)),
        {Kind.SHIFT},
        30,
    ),
    "thaw in whole degrees": (lambda rng: np.round(freezer(rng) + THAW), {Kind.SHIFT}, 40),
    "thaw after a hot start": (lambda rng: freezer(rng) + 38 * 0.6**K + THAW, {Kind.SHIFT, Kind.CYCLE}, 24),
    "thaw after error codes": (
        lambda rng: np.where(np.isin(K, (20, 50, 80)), 85, freezer(rng) + THAW),
        {Kind.SHIFT},
        16,
    ),
    "spike": (lambda rng: freezer(rng) + 3 * (K == ONSET), {Kind.SPIKE}, 0),
    "leak": (lambda rng: WRONG, {Kind.SPIKE}, 0),
    "stuck": (lambda rng: np.where(WRONG, -18.01, freezer(rng)), {Kind.STUCK}, 10),
    "stalled meter": (lambda rng: 4200 + np.cumsum(rng.uniform(0.2, 0.5, ROWS) * ~WRONG), {Kind.STUCK}, 6),
    "meter that rolls over and runs fast": (
        lambda rng: np.cumsum(rng.uniform(0.2, 0.5, ROWS) + 0.3 * WRONG) % 100,
        {Kind.SHIFT, Kind.SPIKE},
        10,
    ),
    "missed shift": (lambda rng: timetable(rng, WORKING & (K // DAY != 10)), {Kind.CYCLE}, 2),
    "left on at night": (lambda rng: timetable(rng, WORKING | (WRONG & (K < ONSET + DAY))), {Kind.CYCLE}, 42),
    "switch misses its timetable": (lambda rng: WORKING & (K // DAY != 10), {Kind.CYCLE}, 4),
    "pump stops": (lambda rng: freezer(rng) + 3 * ((K % 37 < 10) & ~WRONG), {Kind.CYCLE, Kind.SHIFT}, 60),
    "quieter": (lambda rng: -18 + (freezer(rng) + 18) * (1 - 0.8 * WRONG), {Kind.NOISE}, 80),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", STORIES)
def test_an_event_gets_one_alarm_of_its_kind_in_time(name, seed):
    make, kinds, within = STORIES[name]
    (alarm,) = alarms(make(np.random.default_rng(seed))[: ONSET + 2 * DAY])
    assert alarm.kind in kinds
    assert 0 <= alarm.frame - ONSET <= within


QUIET = {
    "noise": freezer,
    "constant": lambda rng: np.full(ROWS, 4.0),
    "timetable": lambda rng: timetable(rng, WORKING),
    "clean timetable": lambda rng: 100.0 + 800 * WORKING,
    "coarse and slow": lambda rng: np.round(20.1 + 0.5 * np.sin(K / 130)),
    "door": lambda rng: np.cumsum(rng.random(ROWS) < 0.1) % 2,
    "meter with resets": lambda rng: np.cumsum(rng.uniform(0.2, 0.5, ROWS)).round(2) % 60,
    "meter with false zeros": lambda rng: np.where(K % 400 == 399, 0, 900 + np.cumsum(rng.uniform(0.2, 0.5, ROWS))),
    "uptime": lambda rng: 1e6 + 0.1 * K,
    "lost readings": lambda rng: np.where(K % 50 == 7, np.nan, freezer(rng)),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", QUIET)
def test_nothing_wrong_raises_nothing(name, seed):
    assert alarms(QUIET[name](np.random.default_rng(seed))) == []


def test_weekends_are_learned_after_the_first_and_a_missed_weekday_still_counts(rng):
    k = np.arange(34 * DAY)
    working = (k % DAY >= 30) & (k % DAY < 70) & (k // DAY % 7 < 5) & (k // DAY != 30)
    assert {alarm.frame // DAY for alarm in alarms(timetable(rng, working))} - {5, 6} == {30}


def test_a_second_thaw_is_caught_as_soon_as_the_first_and_each_is_over_in_the_end(rng):
    first = 0.05 * (K - 700) * ((K >= 700) & (K < 850))
    found = [event for event in events(freezer(rng) + first + THAW * (K < 1100)) if event.phase != Phase.LASTING]
    assert [event.phase for event in found] == [Phase.RAISED, Phase.OVER] * 2
    for event, moment, within in zip(found, (700, 850, ONSET, 1100), (16, 90, 16, 90), strict=True):
        assert 0 <= event.frame - moment <= within
    assert abs(found[0].since_row - 700) < 10


def test_a_step_turns_out_to_be_a_shift_and_is_accepted_after_three_days(rng):
    found = events(freezer(rng) + 2 * WRONG)
    assert [(event.phase, event.kind) for event in found] == [
        (Phase.RAISED, Kind.SPIKE),
        (Phase.LASTING, Kind.SHIFT),
        (Phase.ACCEPTED, Kind.SHIFT),
    ]
    assert found[-1].frame - ONSET == 3 * DAY


def test_more_noise_is_named_as_such(rng):
    found = events((-18 + (freezer(rng) + 18) * (1 + 3 * WRONG))[: ONSET + DAY])
    assert [event.is_alarm for event in found] in ([True], [True, False])
    assert (found[-1].kind, found[-1].extent) == (Kind.NOISE, pytest.approx(3, abs=1.3))


@pytest.mark.parametrize("seed", range(4))
def test_a_doubled_gain_is_a_changed_plant_and_a_larger_input_is_not(seed):
    rng = np.random.default_rng(seed)
    drive, noise = np.repeat(rng.uniform(-1, 1, ROWS // 10), 10), 0.02 * rng.standard_normal(ROWS)
    output = signal.lfilter([0, 0, 0.1], [1, -0.9], drive * (1 + WRONG)) + noise
    (alarm,) = alarms(np.c_[drive, output], inputs=1)
    assert (alarm.kind, alarm.value) == (Kind.PLANT, output[alarm.frame])
    assert 0 <= alarm.frame - ONSET <= 30
    assert alarms(np.c_[drive * (1 + WRONG), output], inputs=1) == []


def test_the_plant_predicts_as_weighted_least_squares_does(rng):
    detector, rows = Detector(1), []
    block, settings = rng.standard_normal((400, 2)), WatchParams(**{"in": "any"}).settings()
    for frame in range(len(block)):
        lags = detector.regression[-2, 1:3].copy()
        one = np.array([frame + 1.0])
        _, expected = detector.process(settings, block[frame : frame + 1], 1, one, one, new_log())
        rows.append([1, *lags, *detector.regression[-2, 3:-1]])
    terms, weights = np.array(rows)[2:], np.sqrt((1 - 1 / 5000) ** np.arange(397, 0, -1))
    fit = np.linalg.lstsq(terms[:-1] * weights[:, None], block[2:-1, 1] * weights, rcond=None)[0]
    assert expected[0] == pytest.approx(terms[-1] @ fit, abs=1e-8)


def test_a_limit_is_foreseen_passed_once_and_over(rng):
    values = freezer(rng) + THAW * (K < 1200)
    for sign, keys in ((1, {"above": -14}), (-1, {"below": 14})):
        found = [event for event in events(sign * values, **keys) if event.kind in (Kind.LIMIT, Kind.FORECAST)]
        warning, alarm, over = found
        assert (warning.kind, alarm.kind, over.phase) == (Kind.FORECAST, Kind.LIMIT, Phase.OVER)
        assert alarm.frame == np.argmax(values > -14)
        assert 12 <= alarm.frame - warning.frame <= 36
        assert over.frame >= 1200


def test_a_limit_counts_from_the_first_row_and_a_thermostat_is_no_forecast(rng):
    assert [(alarm.frame, alarm.kind) for alarm in alarms([5.0, 5.0], above=4)] == [(0, Kind.LIMIT)]
    swings = -18 + 1.5 * np.sin(K / 6) + 0.05 * rng.standard_normal(ROWS)
    assert alarms(swings, above=-16) == []


def test_a_daily_crossing_is_foreseen_from_the_timetable(rng):
    found = alarms(timetable(rng, WORKING), above=500, ahead="2h")
    assert [(alarm.frame - 10 * DAY, alarm.kind) for alarm in found if alarm.frame // DAY == 10] == [
        (22, Kind.FORECAST),
        (30, Kind.LIMIT),
    ]


def test_a_gap_and_a_run_of_missing_values_are_silence_but_summer_time_is_not(rng):
    values, seconds = freezer(rng, 600), 900.0 * np.arange(600)
    gap = events(values, seconds + 7200 * (K[:600] >= 500))
    assert [(event.frame, event.kind, event.phase) for event in gap] == [
        (500, Kind.SILENT, k) for k in (Phase.RAISED, Phase.OVER)
    ]
    assert [alarm.frame for alarm in alarms(np.where(K[:600] >= 500, np.nan, values), seconds)] == [503]
    assert alarms(values, seconds + 7200 * (K[:600] >= 500), silent_after="3h") == []
    sunday = 1_743_300_000 - 900 * 500  # 2025-03-30 02:00
    assert alarms(values, sunday + seconds + 3600 * (K[:600] >= 500)) == []
    assert [alarm.kind for alarm in alarms(np.where(K[:600] >= 500, np.nan, values), np.full(600, np.nan))] == [
        Kind.SILENT
    ]


def test_heavy_tails_keep_to_the_accepted_rate_and_fewer_can_be_asked_for(rng):
    noise, seconds = rng.standard_t(3, (4, 25_000)), 60.0 * np.arange(25_000)
    often, usual, rarely = (
        sum(len(alarms(one, seconds, false_alarm_every=every)) for one in noise) for every in ("200", "1000", "14d")
    )
    assert rarely < usual / 3
    assert usual < often
    assert (often < noise.size / 200, usual < noise.size / 1000) == (True, True)


@given(st.lists(st.integers(1, ROWS - 1), max_size=6, unique=True), st.integers(0, 9), st.integers(0, 1))
def test_events_do_not_depend_on_blocks_restarts_or_the_future(cuts, seed, inputs):
    rng = np.random.default_rng(seed)
    values = np.c_[rng.standard_normal(ROWS), rng.standard_t(2, ROWS) + 10 * WORKING + 4 * THAW][:, 1 - inputs :]
    values[rng.random(values.shape) < 0.02] = np.nan
    seconds = np.cumsum(rng.choice([900, 300, 20_000], ROWS, p=[0.69, 0.3, 0.01]))
    whole = events(values, seconds, inputs=inputs, above=30)
    assert len(whole) > 3
    assert repr(events(values, seconds, cuts, inputs, above=30)) == repr(whole)
    end = max(cuts, default=ROWS)
    assert repr(events(values[:end], seconds[:end], inputs=inputs, above=30)) == repr(
        [e for e in whole if e.frame < end]
    )


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e7), (-1, 0)])
def test_units_do_not_matter(rng, scale, offset):
    values = freezer(rng) + THAW
    assert [alarm.frame for alarm in alarms(scale * values + offset)] == [alarm.frame for alarm in alarms(values)]


@given(st.lists(st.tuples(st.floats(), st.floats(-1e30, 1e30) | st.just(np.nan)), min_size=1, max_size=30))
def test_absurd_rows_do_not_blind_it_to_a_limit(rows):
    values, seconds = np.array([(0.0, 60.0 * k) for k in range(200)] + rows + [(0.0, 0.0)] * 200 + [(9.0, 0.0)]).T
    assert (len(values) - 1, Kind.LIMIT) in [(alarm.frame, alarm.kind) for alarm in alarms(values, seconds, above=8)]
