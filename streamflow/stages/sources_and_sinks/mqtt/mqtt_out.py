"""Node `mqtt_out`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.mqtt.address import check_topic, matches
from streamflow.io.mqtt.payloads import encode_block, encode_object
from streamflow.io.timing.stream_names import STREAM_NAMES, StreamFollower
from streamflow.io.timing.timestamps import follow, timestamps_of
from streamflow.stages.contract import MAX_CHANNELS, OPERATIONAL, Context, FilterParams, Format, ParamError, Stage
from streamflow.stages.sources_and_sinks.mqtt.delivery import PATIENCE_S, Delivery
from streamflow.stages.sources_and_sinks.mqtt.params import SUBSCRIPTIONS, BrokerParams
from streamflow.storable import from_plain, to_plain


class MqttOutParams(BrokerParams, FilterParams):
    payload: Literal["json", "number", "binary"] = "json"
    """An object for each row, with `seq` and `time`; a bare number, for one channel; or blocks of 64-bit floats."""
    names: list[str] = Field([], max_length=MAX_CHANNELS)
    """The JSON fields. By default the signal's own names, or else 1, 2, ...."""
    block_frames: int = Field(256, ge=1, le=1 << 16)
    """The frames in a binary block."""
    retain: Annotated[bool, OPERATIONAL] = False
    """Have the broker keep the last message for those who subscribe later."""
    patience_s: Annotated[float, OPERATIONAL] = Field(PATIENCE_S, gt=0, le=1e9)
    """How long to wait with a full queue for a broker that is away, before the run fails. At the end, at most 10."""


class MqttOut(Stage[MqttOutParams]):
    """Publishes one message for each row that the source read.

    After a wildcard, `{topic}` in the address stands for the topic that the row came from.
    """

    Params = MqttOutParams
    state_names = ("sequences", "partial")

    def takes_interleaved(self) -> bool:
        return True

    def plan(self, inputs: list[Format]) -> None:
        (given,), params = inputs, self.params
        self._given, self._address = given, params.address()
        self._names = params.names or list(given.names) or [str(k + 1) for k in range(given.channels)]
        if len(set(self._names)) != given.channels or len(self._names) != given.channels:
            raise ParamError("names", f"the signal's {given.channels} channel(s) each need a name of their own")
        if params.payload == "number" and given.channels > 1:
            raise ParamError("payload", f"a bare number cannot carry {given.channels} channels", "Select one.")
        self._apart = "{topic}" in self._address.topic
        if self._apart and not given.interleaved:
            raise ParamError("url", "{topic} stands for a topic under a wildcard, and the source has no wildcard")
        if given.interleaved and (params.payload == "binary" or (params.payload == "number" and not self._apart)):
            raise ParamError("payload", "the rows of many topics could not be told apart", "Use json.")
        self._inputs = [a.topic for a in given.extras.get(SUBSCRIPTIONS, ()) if a.same_broker(self._address)]
        try:
            for pattern in self._inputs or ["any"]:
                self._topic_for(pattern.replace("+", "any").replace("#", "any"))
        except InputError as error:
            raise ParamError("url", str(error)) from None

    def _topic_for(self, source: str) -> str:
        topic = self._address.topic.replace("{topic}", source)
        check_topic(topic, wildcards=False)
        if any(matches(pattern, topic) for pattern in self._inputs):
            raise InputError("the graph reads this topic too, and would feed on its own results. Choose another")
        return topic

    def prepare(self, context: Context) -> None:
        p, given = self.params, self._given
        self._times = follow(timestamps_of(given.extras, given.rate), given.latency)
        self._streams = StreamFollower(given.extras, self._times) if given.interleaved else None
        self._stream_label = given.extras[STREAM_NAMES].name if given.interleaved else ""
        self._unfit = 0
        self.sequences: dict[str, int] = {}
        """Messages so far, by "/" and the topic."""
        self.partial = np.zeros((0, given.channels))
        self._delivery = Delivery(p, context, patience_s=p.patience_s, retain=p.retain)
        self._publisher = self._delivery.publisher

    def process(self, *blocks: Array) -> None:
        self._publisher.check()
        if self._streams:
            sources, stamps, values = self._streams.rows(blocks[0])
        else:
            stamps, values = self._times.rows(blocks[0])
            sources = [""] * len(stamps)
        if self.params.payload == "binary":
            self.partial = np.concatenate([self.partial, values])
            while len(self.partial) >= self.params.block_frames:
                self._send_block()
            return
        for source, stamp, row in zip(sources, stamps, values.tolist(), strict=True):
            try:
                topic = self._topic_for(source) if self._apart else self._address.topic
            except InputError:
                self._unfit += 1
                continue
            labels = {key: text for key, text in (("time", stamp), (self._stream_label, source)) if text}
            if self.params.payload == "number":
                self._delivery.send(topic, repr(row[0]).encode())
            else:
                self._delivery.send(topic, encode_object(self._names, row, self._next(topic), labels))

    def _next(self, topic: str) -> int:
        number = self.sequences.get("/" + topic, 0)
        self.sequences["/" + topic] = number + 1
        return number

    def _send_block(self) -> None:
        block, self.partial = np.split(self.partial, [self.params.block_frames])
        self._delivery.send(self._address.topic, encode_block(block, self._next(self._address.topic)))

    def flush(self) -> None:
        if len(self.partial):
            self._send_block()
        self._delivery.flush()

    def summary(self) -> dict[str, Any]:
        link = self._publisher
        counts = {"dropped": link.dropped, "unfit_topics": self._unfit, "connections": link.connections}
        return {"published": link.confirmed, **counts}

    def close(self, keep: bool) -> None:
        self._delivery.close(keep)

    def get_state(self) -> dict[str, Any]:
        unsent = self._delivery.settled_state()
        return {**super().get_state(), **unsent, "times": to_plain(self._streams or self._times)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        (self._streams or self._times).restore(from_plain(state["times"]))
        self._publisher.set_state(state)

    def journal_parts(self) -> list[object]:
        return [self._publisher]
