"""Messages in, through a bounded queue, acknowledged when the caller says so.

aiomqtt acknowledges a message as it queues it, and hides the flag that marks a resent one, so messages are taken from
the paho client inside it.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import aiomqtt

from streamflow.errors import RunError
from streamflow.io.mqtt.connection import MAX_QUEUED_BYTES, Access, Connection

_FAREWELL_S = 1.0
_BURST = 100
_GATHER_S = 0.002


class Message(NamedTuple):
    topic: str
    payload: bytes | None
    """None if it was over the limit."""
    retained: bool
    resent: bool
    packet: int
    arrived: float
    number: int


class Subscriber(Connection):
    """`manual_ack` holds back acknowledgements until `acknowledge`. `keep_session` leaves the session at the broker."""

    def __init__(
        self,
        access: Access,
        client_id: str,
        topics: Sequence[str],
        *,
        qos: int,
        max_queue: int,
        max_payload: int,
        drop: bool,
        manual_ack: bool,
        keep_session: bool,
    ) -> None:
        super().__init__(access, client_id, persistent=True, window=min(max_queue, 65535))
        self._topics, self._qos, self._max_queue, self._max_payload = topics, qos, max_queue, max_payload
        self._drop, self._manual_ack, self._keep_session = drop, manual_ack, keep_session
        self.queue: deque[Message] = deque()
        self._unacknowledged: deque[tuple[int, int]] = deque()  # number, packet
        self._bytes = self._received = self._taken = self.dropped = self.most_queued = 0
        self._thread.start()

    def wait(self, seconds: float) -> None:
        """Until there is a message, and a moment more: handling a burst one by one takes several times as long."""
        with self._changed:
            if self.queue or not self._changed.wait(seconds):
                return
        time.sleep(_GATHER_S)

    def take(self) -> Message | None:
        with self._changed:
            if not self.queue:
                return None
            message = self._pop()
            if len(self.queue) <= self._max_queue // 2:
                self._changed.notify()
        self._taken = message.number
        return message

    def _pop(self) -> Message:
        message = self.queue.popleft()
        self._bytes -= len(message.payload or b"")
        return message

    def acknowledge(self) -> None:
        """Let the broker forget every message taken so far, and those that were dropped before them."""
        self._call(self._send_acknowledgements, self._taken)

    def _send_acknowledgements(self, until: int) -> None:
        while self._unacknowledged and self._unacknowledged[0][0] <= until:
            self._paho.ack(self._unacknowledged.popleft()[1], 1)

    def _attach(self, client: aiomqtt.Client) -> None:
        self._unacknowledged.clear()  # the broker sends those again
        self._paho = client._client
        self._paho.manual_ack_set(self._manual_ack)
        self._paho.on_message = self._receive
        self._read_packet, self._paho.loop_read = self._paho.loop_read, self._read_burst  # type: ignore[method-assign, assignment]

    def _read_burst(self) -> None:
        """aiomqtt goes round its event loop for every packet and every acknowledgement, which costs as much again."""
        for _ in range(_BURST):
            before = self._received
            if self._read_packet() or self._received == before or self._closing:
                return

    def _full(self) -> bool:
        return len(self.queue) >= self._max_queue or self._bytes >= MAX_QUEUED_BYTES

    def _receive(self, _client: Any, _data: Any, given: Any) -> None:
        self._received += 1
        if self._manual_ack and given.qos:
            self._unacknowledged.append((self._received, given.mid))
        payload = bytes(given.payload) if len(given.payload) <= self._max_payload else None
        topic = given._topic.decode(errors="replace")
        message = Message(topic, payload, given.retain, given.dup, given.mid, time.time(), self._received)
        with self._changed:
            while self._full() and not self._closing:
                if self._drop:
                    self._pop()
                    self.dropped += 1
                else:
                    self._changed.wait(0.1)  # the socket is not read meanwhile, so the broker has to wait too
            self.queue.append(message)
            self._bytes += len(payload or b"")
            self.most_queued = max(self.most_queued, len(self.queue))
            self._changed.notify()

    async def _serve(self, client: aiomqtt.Client) -> None:
        codes = await client.subscribe([(topic, self._qos) for topic in self._topics])
        for topic, code in zip(self._topics, codes, strict=False):
            if getattr(code, "is_failure", False):
                refusal = f"the broker at {self.access.address.broker} refused the subscription to {topic}"
                raise aiomqtt.MqttError(refusal) if self.connections else RunError(refusal)
        self._established()
        await self._until_lost(client)

    async def _leave(self) -> None:
        """A session that nobody will come back for would have the broker queue messages for ever."""
        if self.connections and not self._keep_session:
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(_FAREWELL_S), self._client(persistent=False):
                    pass
