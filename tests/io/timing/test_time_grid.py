import numpy as np
import pytest

from streamflow.errors import InputError
from streamflow.io.timing.time_grid import TimeGrid, usual_rate, usual_step

TIMES = [0, 10, 21, 30, 60, 60, 50, 70, None, 90]


def test_every_irregularity_is_placed_and_counted():
    grid = TimeGrid(10.0)
    assert [grid.place(time) for time in TIMES] == [0, 0, 0, 0, 2, 0, 0, 1, 0, 0]
    assert grid.counts == {"jittered": 2, "gaps": 2, "filled": 3, "duplicates": 1, "backwards": 1, "dropped": 0}


def test_rows_out_of_order_can_be_dropped_and_gaps_ignored():
    grid = TimeGrid(10.0, "ignore", "drop")
    assert [grid.place(time) for time in TIMES] == [0, 0, 0, 0, 0, None, None, 0, 0, 0]
    assert (grid.counts["gaps"], grid.counts["dropped"]) == (1, 2)


@pytest.mark.parametrize(("time", "cause"), [(50, "50 s have passed"), (0, "repeats"), (-3, "back by 3 s")])
def test_irregularities_can_be_errors(time, cause):
    grid = TimeGrid(10.0, "error", "error")
    grid.place(0)
    with pytest.raises(InputError, match=cause):
        grid.place(time)


def test_the_step_is_learned_and_a_long_gap_is_cut_short():
    grid = TimeGrid(None, max_fill=7)
    assert [grid.place(time) for time in [*range(0, 50, 5), 1e9]] == [0] * 10 + [7]
    assert grid.step_s == 5


def test_jitter_does_not_move_the_step_off_a_round_number(rng):
    assert usual_step((60 + rng.uniform(-1, 1, 50)).tolist()) == 60
    assert usual_step([0.0625] * 9) == 0.0625
    assert usual_step([0, 0]) is None


def test_a_clock_coarser_than_the_rows_still_gives_the_rate():
    assert usual_rate((np.arange(3, 100) // 10).tolist()) == 10


@pytest.mark.parametrize(("before", "after"), [(10, 300), (300, 10), (10, 20)])
def test_a_step_that_changes_is_followed(before, after):
    grid = TimeGrid(None)
    missing = [grid.place(time) for time in np.cumsum([before] * 12 + [after] * 20 + [3 * after]).tolist()]
    assert (missing[19:], grid.steady_step_s, grid.step_changes) == ([0] * 13 + [2], after, 1)


def test_a_stated_step_stays():
    grid = TimeGrid(10.0)
    assert [grid.place(time) for time in range(0, 600, 30)][1:] == [2] * 19


def test_lost_readings_do_not_change_the_step(rng):
    grid = TimeGrid(10.0, follow=True)
    times = 10 * np.flatnonzero(rng.random(2000) > 0.2)
    assert sum(grid.place(time) + 1 for time in times.tolist()) == (times[-1] - times[0]) / 10 + 1


def test_uneven_rows_move_the_step_but_not_the_steady_one():
    grid = TimeGrid(10.0, follow=True)
    for time in np.cumsum([0, 40, 90, 300, 55, 120, 70, 200, 100]).tolist():
        grid.place(time)
    assert (grid.step_s, grid.steady_step_s) == (90, 10)
