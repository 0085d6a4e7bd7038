"""Node `mqtt_in`."""

import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.mqtt.address import check_topic, has_wildcard
from streamflow.io.stream_names import STREAM_NAMES
from streamflow.io.timestamps import TIMESTAMPS, Stamp, Timestamps
from streamflow.stages.contract import MAX_CHANNELS, MAX_RATE, OPERATIONAL, Context, Format, ParamError, Stage
from streamflow.stages.mqtt.params import SUBSCRIPTIONS, BrokerParams, new_client_id

if TYPE_CHECKING:
    from streamflow.io.mqtt.join import Row
    from streamflow.io.mqtt.subscriber import Subscriber

_WAIT_S = 0.1
_MESSAGES_A_READ = 4096
_VALUES_AT_THE_END = 1 << 19
_MESSAGES_A_CHECKPOINT = 8192  # at most, so that the ledger still knows them all if the broker sends them again


class MqttInParams(BrokerParams):
    columns: list[str] = Field(["value"], min_length=1, max_length=MAX_CHANNELS)
    """Fields of a JSON payload, nested ones as `a.b` or just `b`; or names for values that come without."""
    topics: list[str] = Field([], max_length=MAX_CHANNELS)
    """To join several topics: the one that carries each column, under the address's. `{column}` there does the same."""
    rate: float | None = Field(None, gt=0, le=MAX_RATE)
    """Rows a second. It sets the grid that topics are joined on; without it, a row counts as a second."""
    sequence: Literal[False] | str | None = None
    """The field that counts a topic's messages, or false for none. By default `seq` or `sequence`."""
    time: Literal[False] | str | None = None
    """The field with the time, or false for the time of arrival. By default `time`, `timestamp` or `ts`."""
    gaps: Literal["fill", "ignore"] = "fill"
    """Where messages are absent: fill in missing values, which the sinks leave out again, or carry straight on."""
    max_fill_rows: int = Field(1000, ge=0, le=1_000_000)
    """The most rows filled in for one gap."""
    hold: bool = False
    """In a join, repeat the last value of a topic that is silent, as suits a setting that is sent when it changes."""
    max_topics: Annotated[int, OPERATIONAL] = Field(1000, ge=1, le=100_000)
    """The most topics followed under a wildcard. Messages of further ones are counted and skipped."""
    max_payload_bytes: Annotated[int, OPERATIONAL] = Field(1 << 18, ge=1, le=1 << 24)
    """Larger payloads are counted and skipped."""
    client_id: Annotated[str | None, OPERATIONAL] = Field(None, pattern=r"^[!-~]{1,200}$")
    """The name of the session at the broker, which then outlasts the run. By default it is made up."""
    max_rows: Annotated[int | None, OPERATIONAL] = Field(None, ge=1)
    """End after this many rows in all."""
    idle_s: Annotated[float | None, OPERATIONAL] = Field(None, gt=0)
    """End when the broker is there but has sent nothing for this long."""


class MqttIn(Stage[MqttInParams]):
    """Reads a topic, joins several, or follows every topic under a wildcard. Each message is passed on as it comes.

    It waits for a broker that is away. With a checkpoint, a message is acknowledged once the checkpoint holds it.
    """

    Params = MqttInParams
    state_names = ("session", "held", "rows")

    def plan(self, inputs: list[Format]) -> Format:
        params, address = self.params, self.params.address()
        self._topics = self._chosen_topics(address.topic)
        self._stamps, self._names = Timestamps(params.rate, True, "time"), Timestamps(params.rate, True, "topic")
        extras = {TIMESTAMPS: self._stamps, SUBSCRIPTIONS: [replace(address, topic=topic) for topic in self._topics]}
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
        from streamflow.stages.mqtt.intake import Intake

        self._intake, self._access = Intake(self.params, self._topics), self.params.access()
        self._checkpoints = context.checkpoints
        self._subscriber: Subscriber | None = None
        self._unsafe = self._dropped = 0
        self._heard = self._row_passed = time.monotonic()
        self.session, self.rows = new_client_id(), 0
        self.held: list[tuple[list[float], Stamp, str]] = []
        """Rows that are yet to be read, with their times and topics."""

    def _subscribe(self) -> "Subscriber":
        """Not before the first read: by then the session's name is in the checkpoint."""
        from streamflow.io.mqtt.subscriber import Subscriber

        p = self.params
        return Subscriber(
            self._access,
            p.client_id or self.session,
            list(dict.fromkeys(self._topics)),
            qos=p.qos,
            max_queue=p.max_queue,
            max_payload=p.max_payload_bytes,
            drop=p.overload == "drop",
            manual_ack=self._checkpoints,
            keep_session=self._checkpoints or bool(p.client_id),
        )

    def read(self, frames: int) -> Array | None:
        frames = min(frames, self._room())
        if frames <= 0:
            return None
        subscriber = self._subscriber = self._subscriber or self._subscribe()
        subscriber.check()
        self._note_drops(subscriber.dropped)
        if not self.held:
            began = time.perf_counter()
            subscriber.wait(_WAIT_S)
            self.waited_s += time.perf_counter() - began
        taken = 0
        while len(self.held) < frames and taken < _MESSAGES_A_READ and (message := subscriber.take()):
            self._hold(self._intake.rows(message), message.topic)
            taken += 1
        now = time.monotonic()
        self._unsafe += taken if self.params.qos else 0
        if taken or self.held or not subscriber.connected:
            self._heard = now
        elif self.params.idle_s and now - self._heard > self.params.idle_s:
            return None
        self._give_up_on_silent_topics(now, subscriber)
        return self._release(frames)

    def _room(self) -> int:
        return (self.params.max_rows or sys.maxsize) - self.rows

    def _hold(self, rows: "list[Row]", topic: str = "") -> None:
        self.held += [(values, stamp, topic) for values, stamp in rows]

    def _give_up_on_silent_topics(self, now: float, subscriber: "Subscriber") -> None:
        """A joined row waits a step and a half, and at least a second, for a topic that has not reported."""
        join = self._intake.join
        if not join or not join.rate or not join.open or self.held or subscriber.queue or not subscriber.connected:
            self._row_passed = now
        elif now - self._row_passed > max(1.0, 1.5 / join.rate):
            self._hold(join.close(max(join.first + 1, max(join.reached))))

    def _note_drops(self, dropped: int) -> None:
        if dropped >= max(1, 10 * self._dropped):
            from streamflow.io.mqtt.connection import report

            report(f"{self._topics[0]}: messages come faster than they are used; {dropped} dropped so far")
            self._dropped = dropped

    def _release(self, frames: int) -> Array:
        values, stamps, topics = zip(*self.held[:frames], strict=True) if self.held and frames > 0 else ((), (), ())
        del self.held[: len(values)]
        self._stamps.add(stamps)
        self._names.add(topics)
        self.rows += len(values)
        return np.array(values, float).reshape(len(values), len(self.params.columns))

    def awaits_checkpoint(self) -> bool:
        """A broker sends only so many messages before it waits for their acknowledgement."""
        waiting = self._subscriber is not None and bool(self._subscriber.queue)
        return self._unsafe >= (_MESSAGES_A_CHECKPOINT if waiting else 1)

    def checkpointed(self) -> None:
        if self._subscriber:
            self._subscriber.acknowledge()
        self._unsafe = 0

    def flush(self) -> Array:
        """Without a checkpoint, what is in the queue has been acknowledged, so it is used, or counted if too much."""
        if subscriber := self._subscriber:
            subscriber.close()
            most = min(self._room(), _VALUES_AT_THE_END // len(self.params.columns))
            while not self._checkpoints and len(self.held) < most and (message := subscriber.take()):
                self._hold(self._intake.rows(message), message.topic)
            if not self._checkpoints and most < self._room():
                subscriber.dropped += len(subscriber.queue)
        if self._intake.join:
            self._hold(self._intake.join.close())
        return self._release(self._room())

    def summary(self) -> dict[str, Any]:
        link = self._subscriber
        return {
            "rows": self.rows,
            **self._intake.summary(),
            "dropped": link.dropped if link else 0,
            "most_queued": link.most_queued if link else 0,
            "connections": link.connections if link else 0,
        }

    def close(self, keep: bool) -> None:
        if self._subscriber:
            self._subscriber.close()

    def get_state(self) -> dict[str, Any]:
        return {**super().get_state(), **self._intake.get_state(), "topics": self._topics}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """The broker may have moved, but the topics must be the same."""
        if state["topics"] != self._topics:
            if not state["rows"]:
                return
            before, now = (", ".join(topics) for topics in (state["topics"], self._topics))
            raise InputError(f"the checkpoint is for {before}, not {now}. Delete it or name another, to start again")
        super().set_state(state)
        self._intake.set_state(dict(state))
