"""Messages in. Each is acknowledged once the inbox holds it, which with a journal means on the disk."""

import asyncio
import contextlib
import sys
import time
import zlib
from collections.abc import Sequence

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamflow.errors import RunError
from streamflow.io.mqtt.attempt import KEEPALIVE_S, Access, Attempt, Session, new_client
from streamflow.io.mqtt.connection import Connection
from streamflow.io.mqtt.inbox import Inbox, Kind, Message
from streamflow.io.mqtt.wire import Delivery

_FAREWELL_S = 1.0
_SUBSCRIPTION_IDS = 268_435_455
_TOPICS_REMEMBERED = 100_000
# Acknowledging takes five system calls, and after each this thread waits this long for a busy graph to let it run. At
# Python's 5 ms, a broker's window of 20 messages would pass 800 a second.
_SWITCH_INTERVAL_S = 0.0002


class Subscriber(Connection):
    """`window` is how many messages an MQTT 5 broker may send ahead. `keep_session` leaves the session at the end."""

    def __init__(
        self,
        access: Access,
        client_id: str,
        topics: Sequence[str],
        inbox: Inbox,
        *,
        qos: int,
        window: int,
        max_payload: int,
        keep_session: bool,
    ) -> None:
        super().__init__(access, Session(client_id, persistent=True, window=window))
        self._topics, self._inbox, self._qos = topics, inbox, qos
        self._max_payload, self._keep_session = max_payload, keep_session
        self._subscription = 1 + zlib.crc32("\0".join(topics).encode()) % _SUBSCRIPTION_IDS
        self._served: set[str] = set()
        """The topics that have come through our own subscription in this connection."""
        self._usual_switch_interval = sys.getswitchinterval()
        if inbox.is_journalled:
            sys.setswitchinterval(min(self._usual_switch_interval, _SWITCH_INTERVAL_S))
        self._thread.start()

    def close(self) -> None:
        self._inbox.seal()
        super().close()
        if self._usual_switch_interval > 2 * _SWITCH_INTERVAL_S:  # else it is another subscriber's to put back
            sys.setswitchinterval(self._usual_switch_interval)

    def _receive(self, deliveries: list[Delivery]) -> None:
        arrived = time.time()
        kept = [k for k, delivery in enumerate(deliveries) if not self._is_spare_copy(delivery)]
        messages = [self._message(deliveries[k], arrived) for k in kept]
        taken = acknowledged = 0
        try:
            while acknowledged < len(deliveries):
                if taken < len(messages):
                    count = self._inbox.put(messages[taken:])
                    if not count:
                        return
                    taken += count
                safe = kept[taken] if taken < len(kept) else len(deliveries)
                if packets := [delivery.packet for delivery in deliveries[acknowledged:safe] if delivery.qos]:
                    self._inbox.sync()
                    self._attempt.wire.acknowledge(packets)
                acknowledged = safe
        except RunError as error:  # the disk is full
            self._inbox.seal()
            self._fail(error)

    def _is_spare_copy(self, delivery: Delivery) -> bool:
        """A subscription that an earlier run left in the session brings each message once more.

        Until ours has brought the topic, such a copy may be the only one, queued before we came: the ledger decides.
        """
        if self._subscription not in delivery.subscriptions:
            return delivery.topic in self._served
        if len(self._served) < _TOPICS_REMEMBERED:
            self._served.add(delivery.topic)
        return False

    def _message(self, given: Delivery, arrived: float) -> Message:
        payload, kind = (
            (given.payload, Kind.MESSAGE) if len(given.payload) <= self._max_payload else (b"", Kind.OVERSIZED)
        )
        subscription = max(given.subscriptions, default=0)
        flags = (given.qos, given.retained, given.resent)
        return Message(given.topic, payload, kind, 0, arrived, *flags, given.packet, subscription)

    async def _serve(self, attempt: Attempt) -> None:
        properties = None
        if attempt.protocol == 5 and getattr(attempt.offers, "SubscriptionIdentifierAvailable", True):
            properties = Properties(PacketTypes.SUBSCRIBE)
            properties.SubscriptionIdentifier = self._subscription
        wanted = [(topic, self._qos) for topic in self._topics]
        try:
            # The answer comes after the messages that the broker had queued.
            codes = await attempt.client.subscribe(wanted, properties=properties, timeout=KEEPALIVE_S)
            for topic, code in zip(self._topics, codes, strict=False):
                if getattr(code, "is_failure", False):
                    refusal = f"{self._broker} refused the subscription to {topic} ({code})"
                    raise aiomqtt.MqttError(refusal) if self.connections else RunError(refusal)
            self._established()
            await asyncio.Future()
        finally:
            self._served.clear()

    async def _leave(self) -> None:
        """A session that nobody will come back for would have the broker queue messages for ever."""
        if self.protocol and not self._keep_session:
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                clean = new_client(self.access, Session(self._session.client_id), self.protocol)
                async with asyncio.timeout(_FAREWELL_S), clean:
                    pass
