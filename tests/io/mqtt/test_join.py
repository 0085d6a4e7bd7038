import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamflow.io.mqtt.join import MAX_LAG_ROWS, Join

nan = np.nan


def joined(join, readings):
    rows = [row for topic, value, seconds in readings for row in join.add(topic, value, seconds, "t")]
    return [values for values, _ in rows + join.close()]


@given(st.permutations([0, 1, 2] * 8), st.lists(st.floats(-0.2, 0.2), min_size=24, max_size=24))
def test_jitter_and_the_order_between_topics_do_not_matter(order, jitter):
    readings = [(t, 10 * order[:k].count(t) + t, order[:k].count(t) + jitter[k]) for k, t in enumerate(order)]
    assert joined(Join(3, 1.0, False, 100), readings) == [[10 * k + t for t in range(3)] for k in range(8)]


def test_without_a_rate_a_second_report_starts_the_next_row():
    readings = [(0, 1, 0), (1, 2, 0), (0, 3, 0), (0, 4, 0), (1, 5, 0)]
    np.testing.assert_array_equal(joined(Join(2, None, False, 0), readings), [[1, 2], [3, nan], [4, 5]])


def test_a_setting_is_held_even_if_it_came_too_late_for_its_row():
    join = Join(2, 1.0, True, 10)
    assert joined(join, [(0, 50, 0), (1, 1, 0), (1, 2, 1)]) == [[50, 1], [50, 2]]
    assert joined(join, [(0, 60, 1), (1, 3, 2)]) == [[60, 3]]


def test_a_silent_topic_holds_back_only_so_many_rows():
    join = Join(2, 1.0, False, 10)
    passed = sum(len(join.add(0, 1.0, k, "t")) for k in range(3000))
    assert passed == 3000 - MAX_LAG_ROWS - 1


def test_a_clock_that_jumps_costs_a_bounded_gap_and_loses_nothing():
    join = Join(2, 1.0, False, 3)
    rows = joined(join, [(topic, k, t) for k, t in enumerate([0, 1e9, 5, 6]) for topic in (0, 1)])
    np.testing.assert_array_equal(np.array(rows).T, [[0, nan, nan, nan, 1, 2, 3]] * 2)
    assert join.counts["clock_jumps"] == 2
