import shutil
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamflow import RunError, StreamflowWarning
from streamflow.io.mqtt import inbox as module
from streamflow.io.mqtt.inbox import Inbox, Kind, Message

pytestmark = pytest.mark.filterwarnings("ignore::streamflow.StreamflowWarning")


def opened(folder, state=None, owner="me", max_queue=100, drop=False):
    inbox = Inbox(owner, max_queue, drop)
    if state:
        inbox.set_state(state)
    inbox.join_journal(folder / "journal" / "in", True)
    inbox.replay_ended()
    return inbox


def put(inbox, *values):
    inbox.put([Message("é/t", bytes([value])) for value in values])


def rest(inbox):
    return [message.payload[0] for message in iter(inbox.take, None)]


@settings(max_examples=40)
@given(st.lists(st.sampled_from(["put", "put", "take", "checkpoint", "unfinished checkpoint", "crash"]), max_size=20))
def test_after_any_crashes_each_message_is_taken_once(tmp_path_factory, steps):
    folder = tmp_path_factory.getbasetemp() / "inbox"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    inbox, sent, taken = opened(folder), 0, []
    stored = inbox.get_state(), []
    for step in steps:
        if step == "put":
            put(inbox, sent, sent + 1)
            sent += 2
        elif step == "take" and len(inbox):
            taken.append(inbox.take().payload[0])
        elif step == "checkpoint":
            stored = inbox.get_state(), list(taken)
            inbox.checkpointed()
        elif step == "unfinished checkpoint":
            inbox.get_state()
        elif step == "crash":
            inbox.close()
            inbox, taken = opened(folder, stored[0]), list(stored[1])
    inbox.close()
    assert taken + rest(inbox) == list(range(sent))


@pytest.mark.parametrize("damage", [lambda data: data[:-3], lambda data: data[:-3] + bytes(4096)])
def test_a_torn_journal_gives_its_whole_messages_and_goes_on(tmp_path, damage):
    inbox = opened(tmp_path)
    state = inbox.get_state()
    put(inbox, 1, 2, 3)
    inbox.close()
    (segment,) = (tmp_path / "journal").iterdir()
    segment.write_bytes(damage(segment.read_bytes()))
    with pytest.warns(StreamflowWarning, match="unreadable"):
        inbox = opened(tmp_path, state)
    put(inbox, 4)
    inbox.close()
    assert rest(opened(tmp_path, state)) == [1, 2, 4]


def test_an_older_checkpoint_is_told_what_it_lacks_and_another_stream_gets_nothing(tmp_path):
    inbox = opened(tmp_path)
    backup = inbox.get_state()
    put(inbox, 1, 2)
    inbox.get_state()
    inbox.checkpointed()
    put(inbox, 3)
    inbox.close()
    with pytest.warns(StreamflowWarning, match="lacks 2 message"):
        assert rest(opened(tmp_path, backup)) == [3]
    with warnings.catch_warnings(action="error"):
        assert rest(opened(tmp_path, backup, owner="other")) == []


def test_what_the_clock_decided_is_replayed_alike(tmp_path):
    inbox = opened(tmp_path, max_queue=2, drop=True)
    state = inbox.get_state()
    put(inbox, 1, 2, 3, 4)
    taken = list(iter(inbox.take, None))
    inbox.put_timeout()
    taken.append(inbox.take())
    inbox.close()
    assert [message.payload or message.kind for message in taken] == [b"\3", b"\4", Kind.TIMEOUT]
    assert list(iter(opened(tmp_path, state).take, None)) == taken


def test_a_long_journal_asks_for_a_checkpoint_which_empties_it(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "JOURNAL_ENTRIES", 3)
    inbox, asked = opened(tmp_path), []
    for value in range(3):
        put(inbox, value)
        asked.append(inbox.awaits_checkpoint())
    inbox.get_state()
    inbox.checkpointed()
    assert (asked, inbox.awaits_checkpoint()) == ([False, False, True], False)
    assert not list((tmp_path / "journal").iterdir())


def test_a_message_that_cannot_be_journalled_is_not_taken(tmp_path):
    (tmp_path / "journal").write_text("in the way")
    inbox = opened(tmp_path)
    with pytest.raises(RunError, match="cannot write"):
        put(inbox, 1)
    assert not len(inbox)
