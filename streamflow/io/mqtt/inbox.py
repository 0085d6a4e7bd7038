"""The messages between the broker and the graph: a bounded queue, and with a checkpoint a journal of it."""

import enum
import struct
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamflow.io.mqtt.connection import MAX_QUEUED_BYTES, report
from streamflow.io.state.journal import Journal, JournalledInput, pack_records, unpack_records

# A checkpoint is due when the journal holds this much, which takes some seconds to replay.
JOURNAL_ENTRIES, JOURNAL_BYTES = 100_000, 32 << 20
_GATHER_S = 0.002
_ENTRY = struct.Struct("<BQdB??HII")  # the fields of a `Message` from `kind` on, and the length of the topic


class Kind(enum.IntEnum):
    """The last two are what the clock decided, which a replay must decide alike."""

    MESSAGE = 0
    OVERSIZED = 1
    """A message whose payload was over the limit, and has been left out."""
    TIMEOUT = 2
    """A join has waited long enough for a silent topic."""
    DROPPED = 3
    """Only in the journal: the message with this number was dropped from a full queue."""


class Message(NamedTuple):
    topic: str = ""
    payload: bytes = b""
    kind: int = Kind.MESSAGE
    number: int = 0
    """Its place in the journal."""
    arrived: float = 0.0
    qos: int = 1
    retained: bool = False
    resent: bool = False
    packet: int = 0
    subscription: int = 0
    """The identifier of the subscription that it came through, or 0."""

    def packed(self) -> bytes:
        topic = self.topic.encode()
        return _ENTRY.pack(*self[2:], len(topic)) + topic + self.payload

    @classmethod
    def unpacked(cls, body: bytes) -> "Message":
        *fields, length = _ENTRY.unpack_from(body)
        end = _ENTRY.size + length
        return cls(body[_ENTRY.size : end].decode(), body[end:], *fields)


class Inbox(JournalledInput):
    """The connection's thread calls `put` and `sync`, and the graph's thread the rest."""

    def __init__(self, owner: str, max_queue: int, drop: bool, sync: bool = True) -> None:
        self.owner = owner
        """The name under which the journal knows this stream."""
        self.dropped = self.most_queued = self.replayed = 0
        self.replaying = False
        self._max_queue, self._drop, self._sync = max_queue, drop, sync
        self._queue: deque[Message] = deque()
        self._backlog: deque[Message] = deque()
        """From the checkpoint and the journal. It goes first, and takes no room from new messages."""
        self._changed = threading.Condition()
        self._journal: Journal | None = None
        self._queued_bytes = self._journal_bytes = self._next = self._checkpoint_at = 0
        self._sealed = False

    def __len__(self) -> int:
        return len(self._backlog) + len(self._queue)

    @property
    def is_journalled(self) -> bool:
        return self._journal is not None

    def put(self, messages: Sequence[Message]) -> int:
        """Take as many as there is room for, after waiting for some. Returns how many: none once it is sealed."""
        with self._changed:
            while self._full() and not self._drop and not self._sealed:
                self._changed.wait(0.1)  # the socket is not read meanwhile, so the broker has to wait too
            if self._sealed:
                return 0
            taken = messages if self._drop else messages[: self._max_queue - len(self._queue)]
            self._enter(taken)
            while self._drop and self._overfull():
                self._record([Message(kind=Kind.DROPPED, number=self._pop().number)])
                self.dropped += 1
            self.most_queued = max(self.most_queued, len(self._queue))
            self._changed.notify_all()
        return len(taken)

    def sync(self) -> None:
        """All that was put may then be acknowledged."""
        if self._journal and self._sync:
            self._journal.sync()

    def put_timeout(self) -> None:
        """Unless a message has come meanwhile."""
        with self._changed:
            if not len(self):
                self._enter([Message(kind=Kind.TIMEOUT)])

    def _enter(self, messages: Sequence[Message]) -> None:
        numbered = [message._replace(number=k) for k, message in enumerate(messages, self._next)]
        self._record(numbered)
        self._queue.extend(numbered)
        self._queued_bytes += sum(len(message.payload) for message in numbered)

    def _record(self, entries: list[Message]) -> None:
        if self._journal:
            bodies = [entry.packed() for entry in entries]
            self._journal.append(self._next, bodies)
            self._journal_bytes += sum(map(len, bodies))
        self._next += len(entries)

    def _full(self) -> bool:
        return len(self._queue) >= self._max_queue or self._queued_bytes >= MAX_QUEUED_BYTES

    def _overfull(self) -> bool:
        return len(self._queue) > self._max_queue or self._queued_bytes > MAX_QUEUED_BYTES

    def _pop(self) -> Message:
        message = self._queue.popleft()
        self._queued_bytes -= len(message.payload)
        return message

    def wait(self, seconds: float) -> None:
        """Until there is a message, and a moment more: handling a burst one by one takes several times as long."""
        with self._changed:
            if len(self) or self.replaying or not self._changed.wait(seconds):
                return
        time.sleep(_GATHER_S)

    def take(self) -> Message | None:
        if self._backlog:
            return self._backlog.popleft()
        with self._changed:
            if self.replaying or not self._queue:
                return None
            message = self._pop()
            if len(self._queue) <= self._max_queue // 2:
                self._changed.notify()
        return message

    def seal(self) -> None:
        """Take no more. What comes from now on is not acknowledged, so the broker keeps it."""
        with self._changed:
            self._sealed = True
            self._changed.notify_all()

    def close(self) -> None:
        self.seal()
        if self._journal:
            self._journal.end_segment()

    def get_state(self) -> dict[str, Any]:
        """It holds the messages that wait, so that the journal is needed only for later ones."""
        with self._changed:
            waiting = [*self._backlog, *self._queue]
            if self._journal:
                self._journal.end_segment()
            self._checkpoint_at, self._journal_bytes = self._next, 0
        packed = pack_records(message.packed() for message in waiting)
        return {"next": self._checkpoint_at, "waiting": np.frombuffer(packed, np.uint8)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._checkpoint_at = self._next = int(state["next"])
        self._backlog = deque(map(Message.unpacked, unpack_records(state["waiting"].tobytes())[0]))

    def awaits_checkpoint(self) -> bool:
        return self._next - self._checkpoint_at >= JOURNAL_ENTRIES or self._journal_bytes >= JOURNAL_BYTES

    def join_journal(self, prefix: Path, replayable: bool) -> None:
        self._journal, self.replaying = Journal(prefix, self.owner), True
        found = self._journal.recover(self._next)
        entries = [*self._backlog, *map(Message.unpacked, found.bodies)]
        dropped = {entry.number for entry in entries if entry.kind == Kind.DROPPED}
        self._backlog = deque(entry for entry in entries if entry.number not in dropped)
        self._next, self.replayed = found.end, len(found.bodies)
        if found.missing:
            report(f"{self._journal.folder} lacks {found.missing:,} message(s) that came after the checkpoint")
        if found.damaged_bytes:
            report(f"{self._journal.folder} has {found.damaged_bytes:,} unreadable byte(s), as a power cut may leave")
        if found.bodies:
            report(f"replaying {self.replayed:,} message(s) from the journal; their warnings are printed again")

    def left_to_replay(self) -> int:
        return len(self._backlog)

    def replay_ended(self) -> None:
        self.replaying = False

    def before_last_checkpoint(self) -> None:
        self.seal()

    def checkpointed(self) -> None:
        if self._journal:
            self._journal.discard_before(self._checkpoint_at)
