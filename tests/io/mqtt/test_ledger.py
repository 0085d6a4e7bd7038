import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamflow.io.mqtt.inbox import Message
from streamflow.io.mqtt.ledger import Ledger
from streamflow.io.mqtt.payloads import Reading
from streamflow.storable import from_plain, to_plain

PACKETS = itertools.cycle(range(1, 65536))


def admit(ledger, sequence, value=0.0, time=None, **fields):
    message = Message("t", f"{sequence},{value},{time}".encode(), **{"packet": next(PACKETS), **fields})
    return ledger.admit(message, Reading([[value]], sequence, time))


def counted(ledger):
    return {name: count for name, count in ledger.counts.items() if count}


@given(st.lists(st.integers(0, 30), min_size=1, max_size=10), st.sampled_from(["broker", "device", "timed device"]))
def test_however_far_a_sender_goes_back_each_message_is_learned_once(rewinds, sender):
    def offer(k):
        if sender == "broker":
            return admit(ledger, k, packet=k + 1, resent=k < sent)
        return admit(ledger, k + 2, float(k)) if sender == "device" else admit(ledger, k, time=str(k))

    ledger, learned, sent = Ledger(), [], 0
    for back in rewinds:
        ledger = from_plain(to_plain(ledger))
        learned += [k for k in range(max(0, sent - back), sent + 7) if offer(k) is not None]
        sent += 7
    assert learned == list(range(sent))
    assert counted(ledger).keys() <= {"repeated"}


@given(st.lists(st.integers(0, 8) | st.integers(0, 2**64 - 1), max_size=40))
def test_no_run_of_numbers_costs_a_new_reading(numbers):
    ledger = Ledger()
    assert None not in [admit(ledger, number, float(k)) for k, number in enumerate(numbers)]
    assert min(ledger.counts.values()) >= 0


@pytest.mark.parametrize(
    ("numbers", "filled", "counts"),
    [
        ([7, 8, 999_999, 10, 11], 0, {"stray_numbers": 1}),
        ([7, 8, 999_999, 9, 10], 0, {"stray_numbers": 1}),
        ([7, 8, 3, 10, 11], 0, {"stray_numbers": 1}),
        ([7, 8, 5009, 5010, 5011], 0, {"sequence_gaps": 1, "lost": 5000}),
        ([7, 8, 0, 1, 2], 0, {"sequence_restarts": 1}),
        ([0, 3, 1, 4], 2, {"sequence_gaps": 1, "lost": 1, "late": 1}),
        ([0, 3, 4, 1, 2, 5], 2, {"sequence_gaps": 1, "late": 2}),
    ],
)
def test_numbers_out_of_turn_are_told_apart(numbers, filled, counts):
    ledger = Ledger()
    assert sum(admit(ledger, number, float(k)) for k, number in enumerate(numbers)) == filled
    assert counted(ledger) == counts


@pytest.mark.parametrize(("first", "values"), [(0, [1, 0, 1] * 10), (1, [1, 0, 1] * 10), (4, [1] * 30)])
def test_a_device_that_restarts_with_the_same_readings_is_not_taken_for_repeats(first, values):
    ledger = Ledger()
    assert {admit(ledger, k, values[k]) for k in [*range(30), *range(first, 30)]} == {0}


def test_a_device_that_sleeps_may_start_its_count_at_every_reading():
    ledger = Ledger()
    assert [admit(ledger, 0, arrived=seconds) for seconds in (0, 0.1, 600, 1200)] == [0, None, 0, 0]


def test_a_one_byte_counter_wraps_even_when_the_value_never_changes():
    ledger = Ledger()
    assert {admit(ledger, k % 256) for k in range(600)} == {0}
    assert not counted(ledger)


@pytest.mark.parametrize(
    ("retained", "resent", "packet", "verdict"),
    [(False, False, 2, 0), (False, False, 1, 0), (False, True, 2, 0), (False, True, 1, None), (True, False, 2, None)],
)
def test_without_numbers_an_equal_reading_is_new_unless_the_broker_marks_it(retained, resent, packet, verdict):
    ledger = Ledger()
    assert admit(ledger, None, packet=1) == 0
    assert admit(ledger, None, retained=retained, resent=resent, packet=packet) == verdict


def test_equal_readings_through_two_subscriptions_count_once_each():
    ledger = Ledger()
    assert [admit(ledger, None, subscription=one) for one in [0, 9] * 3] == [0, None] * 3
