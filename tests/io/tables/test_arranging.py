"""Series, order and grids, judged by what is known of the made-up signals."""

import sys
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamflow.errors import InputError
from streamflow.io.tables.arranging.spacing import find_sections, round_step
from streamflow.stages.sources_and_sinks.table_in import TableInParams

START = datetime(2025, 3, 1)


def at(seconds):
    return START + timedelta(seconds=float(seconds))


def wide(times, **columns):
    rows = zip(map(at, times), *columns.values(), strict=True)
    return f"time,{','.join(columns)}\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def long(name="entity_id", by_time=False, **series):
    rows = [(t, key, x) for key, (times, values) in series.items() for t, x in zip(times, values, strict=True)]
    return f"{name},state,time\n" + "".join(f"{k},{x},{at(t)}\n" for t, k, x in (sorted(rows) if by_time else rows))


class Read:
    def __init__(self, path, text, columns, keys):
        path.write_text(text)
        self.table = TableInParams(path=path, columns=columns, **keys).open()
        self.table.start()
        self.frames = list(iter(self.table.next, None))
        self.table.close()
        self.seconds = (
            np.array([frame.seconds for frame in self.frames]) - (START - datetime(1970, 1, 1)).total_seconds()
        )
        self.values = np.array([frame.values for frame in self.frames])

    def of(self, series):
        return [frame.values for frame in self.frames if frame.series == series]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("arranging") / "log.csv"
    return lambda text, *columns, **keys: Read(path, text, columns, keys)


def wave(seconds):
    return 20 + 3 * np.sin(np.asarray(seconds) / 900)


MINUTES = 60.0 * np.arange(100)
TWO = {"a": (MINUTES, wave(MINUTES)), "b": (MINUTES[::5] + 7, np.arange(20.0) ** 2 + 500)}


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize("name", ["entity_id", "device", "was"])
def test_by_default_each_series_is_taken_by_itself_in_the_order_of_time(read, name, by_time):
    got = read(long(name, by_time, **TWO))
    assert (got.table.series, got.table.names, got.table.rate) == (["a", "b"], ["state"], None)
    for key, (_, values) in TWO.items():
        np.testing.assert_array_equal(np.ravel(got.of(key)), values)
    assert np.all(np.diff(got.seconds) >= 0)
    assert {frame.series: frame.step_s for frame in got.frames} == {"a": 60, "b": 300}
    assert sorted(frame.row for frame in got.frames) == list(range(1, 121))


@pytest.mark.parametrize("name", ["entity_id", "was"])
def test_a_series_is_found_however_far_down_it_starts(read, monkeypatch, name):
    monkeypatch.setattr("streamflow.io.tables.arranging.survey.SURVEY_ROWS", 80)
    assert read(long(name, **TWO)).table.series == ["a", "b"]
    assert len(read(long(name, **TWO), "b").frames) == 20


def test_a_table_of_one_series_is_known_by_its_name_unless_series_are_merged(read):
    for order in (1, -1):
        assert read(long(a=(MINUTES[::order], wave(MINUTES)))).table.series == ["a"]
    assert read(long(**TWO), series=False).table.series == []


def test_detection_can_be_overruled(read):
    assert len(read(long(**TWO), series=False, resample="never").of("")) == 120
    shifts = wide(MINUTES, shift=["early"] * 50 + ["late"] * 50, v=wave(MINUTES))
    assert (read(shifts).table.series, read(shifts, series="shift").table.series) == ([], ["early", "late"])


def test_a_zone_that_changes_as_the_clocks_go_back_names_no_series(read):
    times = [*range(0, 36000, 600), *range(32400, 72000, 600)]
    text = wide(times, zone=["CEST"] * 60 + ["CET"] * 66, v=np.arange(126) / 2)
    assert read(text).values.ravel().tolist() == (np.arange(126) / 2).tolist()
    header, *rows = text.splitlines(keepends=True)
    assert read("".join([header, *rows[::-1]])).values.ravel().tolist() == (np.arange(126) / 2).tolist()


def test_runs_that_each_start_at_zero_are_not_sorted_together(read):
    text = "t,v\n" + "".join(f"{k % 20},{k / 2}\n" for k in range(70))
    assert read(text).values.ravel().tolist() == [k / 2 for k in range(70)]


def test_days_given_latest_first_are_sorted(read):
    hours = np.arange(96).reshape(4, 24)[::-1].ravel()
    assert read(wide(3600 * hours, v=hours / 2)).values.ravel().tolist() == [k / 2 for k in range(96)]


def test_several_columns_name_a_series_and_a_row_may_have_several_values(read):
    rows = [
        f"{at(60 * k)},{room},{n},{k + n / 4},{len(room)}.5\n"
        for k in range(30)
        for room in ("den", "attic")
        for n in (1, 2)
    ]
    text = "time,room,sensor_id,temp,rh\n" + "".join(rows)
    assert read(text).table.series == ["den.1", "den.2", "attic.1", "attic.2"]
    assert read(text).table.names == ["temp", "rh"]
    assert read(text, "attic.1.rh", "den.2.temp").values.tolist() == [[5.5, k + 0.5] for k in range(30)]
    for name, cause in {
        "den.temp": "could be the series 'den.1', 'den.2'",
        "den.1": "'den.1.temp'",
        "dn.1": "no series",
    }.items():
        with pytest.raises(InputError, match=cause):
            read(text, name)


def test_numbers_may_name_series_but_hours_do_not(read):
    text = "date,{},value\n" + "".join(f"2025-03-{1 + k // 3:02},{k % 3 + 1},{k / 2}\n" for k in range(60))
    assert (read(text.format("address")).table.series, read(text.format("hour")).table.series) == (["1", "2", "3"], [])


def test_series_without_times_are_joined_by_position(read):
    assert read("metric,value\nu,1\ny,5\nu,2\ny,6\nu,4\ny,3\n", "u", "y").values.tolist() == [[1, 5], [2, 6], [4, 3]]


def test_too_many_series_are_refused_but_can_be_chosen_from(read):
    text = long(**{f"s{k}": ([0, 60], [k, 1]) for k in range(1001)})
    with pytest.raises(InputError, match="limit of 1,000 series"):
        read(text)
    assert read(text, "s1000").values.tolist() == [[1000], [1]]


def test_a_join_keeps_the_outputs_rows_holds_a_switch_and_interpolates_the_rest(read):
    slow = np.arange(-300, 6600, 300) + 20
    text = long(
        relay=([-10, 600, 1215, 1230], ["off", "on", "off", "on"]), out=(slow, wave(slow)), temp=(MINUTES, MINUTES)
    )
    got = read(text, "relay", "out", "temp")
    inside = (got.seconds >= 0) & (got.seconds < 6000)
    relay, out, temp = got.values[inside].T
    np.testing.assert_array_equal(temp, MINUTES)
    np.testing.assert_allclose(out, np.interp(MINUTES, slow, wave(slow)))
    assert relay.tolist() == [0] * 10 + [1] * 10 + [0.75] + [1] * 79
    assert "holding 'relay' and interpolating 'out'" in got.table.notes[0]


def test_series_read_a_moment_apart_are_joined_unchanged(read, rng):
    u, y = rng.standard_normal((2, 100))
    got = read(long(u=(MINUTES + rng.uniform(-2, 2, 100), u), y=(MINUTES, y)), "u", "y")
    np.testing.assert_array_equal(got.values, np.column_stack([u, y]))


def test_without_resampling_a_join_has_a_row_for_each_time(read):
    got = read(long(a=([0, 60], [1, 2]), b=([60, 90], [3, 4])), "a", "b", resample="never")
    np.testing.assert_array_equal(got.values, [[1, np.nan], [2, 3], [np.nan, 4]])


def test_uneven_rows_go_on_a_grid_but_an_outage_stays_missing(read, rng):
    times = np.cumsum(rng.uniform(5, 75, 400)).round()
    times[200:] += 4000
    got = read(wide(times, v=wave(times)))
    assert got.table.rate == 1 / 30
    np.testing.assert_allclose(got.values.ravel(), wave(got.seconds), atol=0.05)
    assert [frame.missing_before for frame in got.frames[1:]] == (np.diff(got.seconds) / 30 - 1).tolist()
    assert not np.any((got.seconds > times[199] + 30) & (got.seconds < times[200] - 30))
    assert got.frames[5].stamp == str(at(got.seconds[5]))


def test_a_sensor_that_says_it_is_unavailable_is_not_held(read):
    got = read(long(door=([0, 600, 900, 1500], ["on", "unavailable", "off", "on"])), "door", step_s=300)
    assert [(frame.missing_before, *frame.values) for frame in got.frames] == [(0, 1), (0, 1), (1, 0), (0, 0), (0, 1)]


def test_rows_polled_evenly_but_written_on_change_are_filled_out(read):
    times = 60 * np.arange(600)
    level = np.round(wave(times / 4) * 8) / 8
    changed = np.append(True, np.diff(level) != 0)
    got = read(wide(times[changed], v=level[changed]))
    assert not any(frame.missing_before for frame in got.frames)
    np.testing.assert_allclose(got.values.ravel(), wave(got.seconds / 4), atol=0.13)


def test_the_way_between_readings_can_be_stated(read):
    text = wide([0, 100, 200], v=[0, 10, 0])
    assert read(text, step_s=50, hold=["v"]).values.ravel().tolist() == [0, 0, 10, 10, 0]
    assert read(text, step_s=50, interpolate=["v"]).values.ravel().tolist() == [0, 5, 10, 5, 0]
    with pytest.raises(InputError, match="'w' cannot be held"):
        read(text, step_s=50, hold=["w"])


def test_a_step_that_is_far_too_short_is_refused(read):
    with pytest.raises(InputError, match="far too short"):
        read(wide(MINUTES, v=wave(MINUTES)), step_s=1e-3)


def test_a_stray_time_decades_away_costs_few_frames(read, rng):
    times = [-1e9, *np.cumsum(rng.uniform(5, 75, 100))]
    assert len(read(wide(times, v=rng.integers(2, size=101))).frames) < 21_000


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 40), st.integers(-5, 5)), min_size=3, max_size=30), st.integers(1, 4))
def test_a_held_column_keeps_its_area(read, readings, ticks):
    lengths, levels = np.array(readings).T
    times = 10 * (np.cumsum(lengths) - lengths)
    got = read(long(v=(times, levels)), "v", step_s=10 * ticks, hold=["v"], resample="uniform")
    dense = np.append(np.repeat(levels[:-1], lengths[:-1]), np.full(2 * ticks, levels[-1]))
    expected = dense[: len(dense) // ticks * ticks].reshape(-1, ticks).mean(axis=1)
    np.testing.assert_allclose(got.values.ravel(), expected[(got.seconds / (10 * ticks)).astype(int)], atol=1e-12)


TWO_STEPS = np.cumsum([3600] * 40 + [20] * 60 + [300] * 30) - 3600


def test_a_step_that_changes_is_followed_from_its_first_row(read):
    got = read(wide(TWO_STEPS, v=wave(TWO_STEPS / 20)))
    assert [frame.step_s for frame in got.frames] == [3600] * 40 + [20] * 60 + [300] * 30
    assert not any(frame.missing_before for frame in got.frames)
    assert "changes from 1 h to 20 s at reading 41" in got.table.notes[0]


@pytest.mark.parametrize("surveyed", [30, 20_000])
def test_for_a_model_a_step_that_changes_is_put_on_one_grid(read, monkeypatch, surveyed):
    for module in ("survey", "streams"):
        monkeypatch.setattr(sys.modules[f"streamflow.io.tables.arranging.{module}"], "SURVEY_ROWS", surveyed)
    got = read(wide(TWO_STEPS, v=wave(TWO_STEPS / 20)), resample="uniform")
    assert len(set(np.diff(got.seconds))) == 1
    np.testing.assert_allclose(got.values.ravel(), wave(got.seconds / 20), atol=0.15)


def test_hourly_means_before_uneven_readings_keep_their_rows(rng):
    times = np.cumsum([3600] * 48 + rng.uniform(10, 200, 200).tolist())
    assert find_sections(times.tolist()) == [(0, 3600, True), (48, 60, False)]


def test_jitter_and_lost_rows_leave_a_table_even(rng):
    times = (60 * np.arange(2000) + rng.uniform(-5, 5, 2000))[rng.random(2000) > 0.25]
    ((_, step_s, even),) = find_sections(times.tolist())
    assert (step_s, even) == (pytest.approx(60, rel=0.05), True)


def test_steps_are_rounded_down_to_what_people_use():
    assert [round_step(s) for s in (0.003, 0.99, 40, 59.99, 4000, 6e5)] == [0.002, 0.5, 30, 60, 3600, 5 * 86400]
