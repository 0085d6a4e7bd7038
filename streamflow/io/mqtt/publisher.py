"""Messages out, in order, kept until the broker has confirmed them."""

import asyncio
import itertools
import time
from collections import deque

import aiomqtt

from streamflow.io.mqtt.connection import MAX_QUEUED_BYTES, Access, Connection

_IN_FLIGHT = 20  # what brokers allow by default


class Publisher(Connection):
    def __init__(self, access: Access, client_id: str, *, qos: int, retain: bool, max_queue: int, drop: bool) -> None:
        super().__init__(access, client_id, persistent=False)
        self._qos, self._retain, self._max_queue, self._drop = qos, retain, max_queue, drop
        self._queue: deque[tuple[str, bytes]] = deque()
        self._sending: list[tuple[str, bytes]] = []
        self._wake = asyncio.Event()
        self._bytes = self.confirmed = self.dropped = 0
        self._thread.start()

    def _full(self) -> bool:
        return len(self._queue) >= self._max_queue or self._bytes >= MAX_QUEUED_BYTES

    def send(self, topic: str, payload: bytes, patience_s: float) -> bool:
        """False, with nothing queued, if the queue stayed full for that long."""
        deadline = time.monotonic() + patience_s
        with self._changed:
            while self._full():
                if self._drop:
                    self._bytes -= len(self._queue.popleft()[1])
                    self.dropped += 1
                elif time.monotonic() > deadline:
                    return False
                else:
                    self._changed.wait(0.1)
                    self.check()
            self._queue.append((topic, payload))
            self._bytes += len(payload)
            if len(self._queue) == 1:
                self._call(self._wake.set)
        return True

    def unconfirmed(self) -> list[tuple[str, bytes]]:
        with self._changed:
            return [*self._sending, *self._queue]

    def restore(self, unconfirmed: list[tuple[str, bytes]]) -> None:
        with self._changed:
            self._queue.extend(unconfirmed)
            self._bytes += sum(len(payload) for _, payload in unconfirmed)
        self._call(self._wake.set)

    def drain(self, patience_s: float) -> None:
        """Wait until all is confirmed, or until nothing has been for that long."""
        with self._changed:
            while (self._queue or self._sending) and not self._failure and self._changed.wait(patience_s):
                pass

    def _attach(self, client: aiomqtt.Client) -> None:
        client.pending_calls_threshold = _IN_FLIGHT

    async def _serve(self, client: aiomqtt.Client) -> None:
        self._established()
        tasks = [asyncio.create_task(job) for job in (self._until_lost(client), self._send_for_ever(client))]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def _send_for_ever(self, client: aiomqtt.Client) -> None:
        while True:
            self._wake.clear()
            with self._changed:
                if not self._sending:
                    self._sending = list(itertools.islice(self._queue, _IN_FLIGHT))
                    for _ in self._sending:
                        self._bytes -= len(self._queue.popleft()[1])
            if not self._sending:
                await self._wake.wait()
                continue
            await asyncio.gather(*(client.publish(*message, self._qos, self._retain) for message in self._sending))
            with self._changed:
                self.confirmed, self._sending = self.confirmed + len(self._sending), []
                self._changed.notify_all()
