"""Messages out, in order, kept until the broker has confirmed them."""

import asyncio
import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import aiomqtt
import numpy as np
from paho.mqtt.reasoncodes import ReasonCode

from streamflow.errors import RunError, StreamflowError
from streamflow.io.mqtt.attempt import Access, Attempt, Session
from streamflow.io.mqtt.connection import MAX_QUEUED_BYTES, Connection
from streamflow.io.mqtt.refusals import QUOTA_EXCEEDED, UNFIT_MESSAGE
from streamflow.io.state.journal import JournalPart, ProgressNote

_IN_FLIGHT = 20  # what brokers allow by default
_FAREWELL_S = 2.0


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    retain: bool
    number: int
    """Counted from 1, through restarts."""


class Publisher(Connection, JournalPart):
    """`availability` is a topic that retains "online" while this is connected, and "offline" otherwise.

    `on_failure` is told at once, from another thread, of what `check` will raise.
    """

    def __init__(
        self,
        access: Access,
        client_id: str,
        *,
        qos: int,
        retain: bool,
        max_queue: int,
        drop: bool,
        availability: str | None = None,
        on_failure: Callable[[StreamflowError], None] | None = None,
    ) -> None:
        will = aiomqtt.Will(availability, b"offline", qos=1, retain=True) if availability else None
        super().__init__(access, Session(client_id, will=will))
        self._qos, self._retain, self._max_queue, self._drop = qos, retain, max_queue, drop
        self._availability, self._on_failure = availability, on_failure
        self._queue: deque[Outgoing] = deque()
        self._sending: list[Outgoing] = []
        self._changed, self._wake = threading.Condition(), asyncio.Event()
        self._idle = True
        self._bytes = self._offered = self.confirmed = self.dropped = 0
        self._note: ProgressNote | None = None
        self._delivered = self._delivered_by_checkpoint = 0
        """The number of the last message that the broker is known to have."""
        self._last_to_note: float = math.inf
        self._thread.start()

    @property
    def unconfirmed(self) -> int:
        with self._changed:
            return len(self._sending) + len(self._queue)

    def _full(self) -> bool:
        return len(self._queue) >= self._max_queue or self._bytes >= MAX_QUEUED_BYTES

    def send(self, topic: str, payload: bytes, patience_s: float, retain: bool | None = None) -> bool:
        """False, with nothing queued, if the queue stayed full for that long."""
        deadline = time.monotonic() + patience_s
        with self._changed:
            while self._full():
                if self._drop:
                    self._pop()
                    self.dropped += 1
                elif time.monotonic() > deadline:
                    return False
                else:
                    self._rouse()
                    self._changed.wait(0.1)
                    self.check()
            self._offered += 1
            self._push(Outgoing(topic, payload, self._retain if retain is None else retain, self._offered))
            self._rouse()
        return True

    def _push(self, message: Outgoing) -> None:
        if message.number > self._delivered:  # else a replay has made it again
            self._queue.append(message)
            self._bytes += len(message.payload)

    def _pop(self) -> Outgoing:
        message = self._queue.popleft()
        self._bytes -= len(message.payload)
        return message

    def _rouse(self) -> None:
        if self._idle and self._queue:
            self._idle = False
            self._call(self._wake.set)

    def drain(self, patience_s: float) -> None:
        """Wait until all is confirmed, or until nothing has been for that long."""
        with self._changed:
            self._rouse()
            while (self._queue or self._sending) and not self._failure and self._changed.wait(patience_s):
                pass

    def close(self) -> None:
        if self._availability and self.connected and not self._closing:  # a broker sends no will after a farewell
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError, RuntimeError):
                farewell = self._attempt.client.publish(self._availability, b"offline", 1, retain=True)
                asyncio.run_coroutine_threadsafe(farewell, self._loop).result(_FAREWELL_S)
        super().close()
        if self._note:
            self._note.close(keep=self._last_to_note > self._delivered_by_checkpoint)

    def get_state(self) -> dict[str, Any]:
        with self._changed:
            unsent = [*self._sending, *self._queue]
        self._delivered_by_checkpoint = unsent[0].number - 1 if unsent else self._offered
        stored = [[topic, np.frombuffer(payload, np.uint8), *rest] for topic, payload, *rest in unsent]
        return {"unsent": stored, "offered": self._offered}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """An older checkpoint has only the topics and the payloads."""
        with self._changed:
            self._offered = state.get("offered", len(state["unsent"]))
            for k, (topic, payload, *rest) in enumerate(state["unsent"], 1):
                self._push(Outgoing(topic, payload.tobytes(), *(rest or (self._retain, k))))

    def join_journal(self, prefix: Path, replayable: bool) -> None:
        with self._changed:
            self._note = ProgressNote(prefix)
            noted = self._note.read() or 0
            self._delivered = noted if replayable else min(noted, self._offered)
            while self._queue and self._queue[0].number <= self._delivered:
                self._pop()
            self._rouse()

    def replay_ended(self) -> None:
        with self._changed:
            self._note_delivered(min(self._delivered, self._offered))

    def before_last_checkpoint(self) -> None:
        self._last_to_note = self._offered

    def _note_delivered(self, number: int) -> None:
        self._delivered = number
        if self._note:
            self._note.write(min(number, self._last_to_note))

    def _fail(self, error: Exception) -> None:
        with self._changed:
            super()._fail(error)
            self._changed.notify_all()
        if self._on_failure and isinstance(error, StreamflowError):
            self._on_failure(error)

    def _lost(self, attempt: Attempt, error: aiomqtt.MqttError) -> None:
        if self._sending and attempt.farewell is not None and attempt.farewell.value in UNFIT_MESSAGE:
            raise self._refused(self._sending[0].topic, attempt.farewell)
        super()._lost(attempt, error)

    def _refused(self, topic: str, reason: ReasonCode) -> RunError:
        return RunError(f"{self._broker} refused a message for {topic} ({reason})")

    async def _serve(self, attempt: Attempt) -> None:
        client, reasons = attempt.client, list[ReasonCode]()
        window = min(_IN_FLIGHT, getattr(attempt.offers, "ReceiveMaximum", _IN_FLIGHT))

        def answered(paho: Any, data: Any, packet: int, reason: ReasonCode, properties: Any) -> None:
            reasons.append(reason)  # aiomqtt discards it
            client._on_publish(paho, data, packet, reason, properties)

        async def publish(messages: list[Outgoing], qos: int) -> None:
            reasons.clear()
            await asyncio.gather(*(client.publish(one.topic, one.payload, qos, one.retain) for one in messages))
            for message, reason in zip(messages, reasons, strict=False):  # a broker answers in order
                if reason.value == QUOTA_EXCEEDED:  # which passes
                    attempt.farewell = reason
                    raise aiomqtt.MqttError(str(reason))
                if reason.is_failure:
                    raise self._refused(message.topic, reason)

        client.pending_calls_threshold, client._client.on_publish = _IN_FLIGHT + 1, answered
        if self._availability:
            await publish([Outgoing(self._availability, b"online", True, 0)], 1)
        self._established()
        while True:
            await publish(await self._next_batch(window), self._qos)
            with self._changed:
                self._note_delivered(self._sending[-1].number)
                self.confirmed += len(self._sending)
                self._sending = []
                self._changed.notify_all()

    async def _next_batch(self, size: int) -> list[Outgoing]:
        """A batch that a lost connection has left unconfirmed goes again."""
        while True:
            self._wake.clear()
            with self._changed:
                self._sending = self._sending or [self._pop() for _ in range(min(size, len(self._queue)))]
                self._idle = not self._sending
            if self._sending:
                return self._sending
            await self._wake.wait()
