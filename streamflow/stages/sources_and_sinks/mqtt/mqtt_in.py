"""Node `mqtt_in`."""

import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.mqtt.address import check_topic, has_wildcard
from streamflow.io.timing.stream_names import STREAM_NAMES
from streamflow.io.timing.timestamps import SECONDS, STEPS, TIMESTAMPS, Timestamps
from streamflow.stages.contract import Context, Format, ParamError, Stage
from streamflow.stages.sources_and_sinks.mqtt.params import SUBSCRIPTIONS, MqttInParams, new_client_id
from streamflow.storable import from_plain, to_plain

if TYPE_CHECKING:
    from streamflow.io.mqtt.subscriber import Subscriber
    from streamflow.stages.sources_and_sinks.mqtt.intake import Frame

_WAIT_S = 0.1
_MESSAGES_A_READ = 4096
_VALUES_AT_THE_END = 1 << 19
_QUEUE_WITH_A_JOURNAL = 100_000  # messages: they are safe here, and a broker drops what it has to hold during a stall


class MqttIn(Stage[MqttInParams]):
    """Reads a topic, joins several, or follows every topic under a wildcard. Each message is passed on as it comes.

    It waits for a broker that is away. With a checkpoint, a message is acknowledged once the journal holds it.
    """

    Params = MqttInParams
    state_names = ("session", "rows")

    def plan(self, inputs: list[Format]) -> Format:
        params, address = self.params, self.params.address()
        self._topics = self._chosen_topics(address.topic)
        self._stamps, self._names = Timestamps(params.rate, True, "time"), Timestamps(params.rate, True, "topic")
        self._seconds, self._steps = Timestamps(params.rate, True), Timestamps(params.rate, True)
        extras: dict[str, Any] = {TIMESTAMPS: self._stamps, SECONDS: self._seconds, STEPS: self._steps}
        extras[SUBSCRIPTIONS] = [replace(address, topic=topic) for topic in self._topics]
        wild = has_wildcard(self._topics[0])
        if wild:
            extras[STREAM_NAMES] = self._names
        names = tuple(params.columns)
        return Format(params.rate or 1.0, len(names), names=names, extras=extras, interleaved=wild)

    def _chosen_topics(self, topic: str) -> list[str]:
        columns, given, topics = self.params.columns, self.params.topics, [topic]
        if given and len(given) != len(columns):
            raise ParamError("topics", f"there are {len(given)} for {len(columns)} column(s)", "Give one for each.")
        if given:
            topics = [f"{topic.removesuffix('/')}/{own}" if topic else own for own in given]
        elif "{column}" in topic:
            topics = [topic.replace("{column}", column) for column in columns]
        try:
            for own in topics:
                check_topic(own, wildcards=len(set(topics)) == 1)
        except InputError as error:
            raise ParamError("topics" if given else "url", str(error)) from None
        return topics

    def prepare(self, context: Context) -> None:
        from streamflow.io.mqtt.inbox import Inbox
        from streamflow.stages.sources_and_sinks.mqtt.intake import Intake

        self._intake, self._access = Intake(self.params, self._topics), self.params.access()
        self._checkpoints = context.checkpoints
        self._subscriber: Subscriber | None = None
        self._dropped = 0
        self._heard = self._row_passed = time.monotonic()
        self.session, self.rows = new_client_id(), 0
        roomy = context.checkpoints and "max_queue" not in self.params.model_fields_set
        max_queue = _QUEUE_WITH_A_JOURNAL if roomy else self.params.max_queue
        self._inbox = Inbox(self.session, max_queue, drop=self.params.overload == "drop", sync=self.params.sync)
        self._held: list[Frame] = []
        """Rows that are yet to be read."""

    def journal_parts(self) -> list[object]:
        return [self._inbox]

    def _subscribe(self) -> "Subscriber":
        """Not before the first read: by then the session's name is in the checkpoint."""
        from streamflow.io.mqtt.ledger import REMEMBERED
        from streamflow.io.mqtt.subscriber import Subscriber

        p = self.params
        return Subscriber(
            self._access,
            p.client_id or self.session,
            list(dict.fromkeys(self._topics)),
            self._inbox,
            qos=p.qos,
            window=min(p.max_queue, REMEMBERED),  # the ledger must know them all if the broker sends them again
            max_payload=p.max_payload_bytes,
            keep_session=self._checkpoints or bool(p.client_id),
        )

    def read(self, frames: int) -> Array | None:
        frames, inbox = min(frames, self._room()), self._inbox
        if frames <= 0:
            return self._release(0) if inbox.replaying else None
        subscriber = self._subscriber = self._subscriber or self._subscribe()
        subscriber.check()
        self._note_drops(inbox.dropped)
        if not self._held:
            began = time.perf_counter()
            inbox.wait(_WAIT_S)
            self.waited_s += time.perf_counter() - began
        self._stamps.connected, self._stamps.replaying = subscriber.connected, inbox.replaying
        taken = 0
        while len(self._held) < frames and taken < _MESSAGES_A_READ and (message := inbox.take()):
            self._held += self._intake.frames(message)
            taken += 1
        now, listening = time.monotonic(), subscriber.connected and not inbox.replaying
        if taken or self._held or not listening:
            self._heard = now
        elif self.params.idle_s and now - self._heard > self.params.idle_s:
            return None
        self._give_up_on_silent_topics(now, listening)
        return self._release(frames)

    def _room(self) -> int:
        return (self.params.max_rows or sys.maxsize) - self.rows

    def _give_up_on_silent_topics(self, now: float, listening: bool) -> None:
        """A joined row waits a step and a half, and at least a second, for a topic that has not reported."""
        join = self._intake.join
        if not join or not join.rate or not join.open or self._held or len(self._inbox) or not listening:
            self._row_passed = now
        elif now - self._row_passed > max(1.0, 1.5 / join.rate):
            self._inbox.put_timeout()

    def _note_drops(self, dropped: int) -> None:
        if dropped >= max(1, 10 * self._dropped):
            from streamflow.io.mqtt.connection import report

            report(f"{self._topics[0]}: messages come faster than they are used; {dropped} dropped so far")
            self._dropped = dropped

    def _release(self, frames: int) -> Array:
        released = self._held[: max(0, frames)]
        del self._held[: len(released)]
        values, *facts = zip(*released, strict=True) if released else [()] * 5
        for channel, entries in zip((self._stamps, self._names, self._seconds, self._steps), facts, strict=True):
            channel.add(entries)
        self.rows += len(values)
        return np.array(values, float).reshape(len(values), len(self.params.columns))

    def awaits_checkpoint(self) -> bool:
        return self._inbox.awaits_checkpoint()

    def flush(self) -> Array:
        """Without a checkpoint to keep them, the messages that wait are used, or counted if they are too many."""
        if self._subscriber:
            self._subscriber.close()
        if not self._checkpoints:
            most = min(self._room(), _VALUES_AT_THE_END // len(self.params.columns))
            while len(self._held) < most and (message := self._inbox.take()):
                self._held += self._intake.frames(message)
            if most < self._room():
                self._inbox.dropped += len(self._inbox)
        self._held += self._intake.close()
        return self._release(self._room())

    def summary(self) -> dict[str, Any]:
        link, inbox = self._subscriber, self._inbox
        return {
            "rows": self.rows,
            **self._intake.summary(),
            "dropped": inbox.dropped,
            "most_queued": inbox.most_queued,
            "replayed": inbox.replayed,
            "connections": link.connections if link else 0,
            "evictions": link.evictions if link else 0,
            "protocol": link and link.protocol,
        }

    def close(self, keep: bool) -> None:
        if self._subscriber:
            self._subscriber.close()
        self._inbox.close()

    def get_state(self) -> dict[str, Any]:
        own = {"topics": self._topics, "held": to_plain(list(map(tuple, self._held))), "inbox": self._inbox.get_state()}
        return {**super().get_state(), **self._intake.get_state(), **own}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """The broker may have moved, but the topics must be the same."""
        from streamflow.stages.sources_and_sinks.mqtt.intake import Frame

        if state["topics"] != self._topics:
            if not state["rows"]:
                return
            before, now = (", ".join(topics) for topics in (state["topics"], self._topics))
            raise InputError(f"the checkpoint is for {before}, not {now}. Delete it or name another, to start again")
        super().set_state(state)
        self._intake.set_state(dict(state))
        self._held = [Frame(*fields) for fields in from_plain(state["held"])]
        self._inbox.owner = self.session
        if "inbox" in state:  # else the checkpoint is from before there were journals
            self._inbox.set_state(state["inbox"])
