import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamflow.io.mqtt.ledger import Ledger
from streamflow.storable import from_plain, to_plain


def admit(ledger, sequence, value=0, resent=False):
    return ledger.admit("t", f"{sequence},{value}".encode(), sequence, False, resent, 1)


@given(st.lists(st.integers(0, 30), min_size=1, max_size=10))
def test_however_far_the_broker_goes_back_each_message_is_learned_once(rewinds):
    ledger, learned, sent = Ledger(), [], 0
    for back in rewinds:
        ledger = from_plain(to_plain(ledger))
        learned += [k for k in range(max(0, sent - back), sent + 7) if admit(ledger, k) is not None]
        sent += 7
    assert learned == list(range(sent))
    assert ledger.counts["lost"] == ledger.counts["sequence_restarts"] == 0


def test_a_sensor_that_restarts_is_followed_and_its_old_messages_are_still_known():
    ledger = Ledger()
    assert [admit(ledger, k, "old") for k in range(5)] + [admit(ledger, k, "new") for k in range(2)] == [0] * 7
    assert admit(ledger, 4, "old") is None
    assert ledger.counts["sequence_restarts"] == 1


def test_a_message_that_comes_after_its_gap_was_filled_is_left_out():
    ledger = Ledger()
    assert [admit(ledger, k) for k in (0, 3, 1, 4)] == [0, 2, None, 0]
    assert ledger.counts["late"] == 1


def test_a_one_byte_counter_wraps_even_when_the_value_never_changes():
    ledger = Ledger()
    assert {admit(ledger, k % 256) for k in range(600)} == {0}


@pytest.mark.parametrize(
    ("retained", "resent", "packet", "verdict"),
    [(False, False, 2, 0), (False, False, 1, 0), (False, True, 2, 0), (False, True, 1, None), (True, False, 2, None)],
)
def test_without_numbers_an_equal_reading_is_new_unless_the_broker_marks_it(retained, resent, packet, verdict):
    ledger = Ledger()
    assert ledger.admit("t", b"21", None, False, False, 1) == 0
    assert ledger.admit("t", b"21", None, retained, resent, packet) == verdict
