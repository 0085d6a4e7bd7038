"""From messages to rows: what is skipped, what is filled in, and what is said about it."""

import functools
import math
import time
from typing import TYPE_CHECKING, Any

from streamflow.io.mqtt.address import has_wildcard, matches
from streamflow.io.mqtt.connection import report
from streamflow.io.mqtt.join import Join, Row
from streamflow.io.mqtt.ledger import Ledger
from streamflow.io.mqtt.payloads import Decoder, Malformed, Reading
from streamflow.io.mqtt.subscriber import Message
from streamflow.io.tables.names import shown
from streamflow.io.tables.times import NumberClock, readings
from streamflow.io.time_grid import TimeGrid
from streamflow.storable import from_plain, to_plain

if TYPE_CHECKING:
    from streamflow.stages.mqtt_in import MqttInParams

_STATE = ("ledger", "grids", "join", "counts")
_ALWAYS_TOLD = 5


class Intake:
    """`topics` is one topic or pattern, or one topic for each column."""

    def __init__(self, params: "MqttInParams", topics: list[str]) -> None:
        self._params, self._topics, self._wild = params, topics, has_wildcard(topics[0])
        self._max_fill = params.max_fill_rows if params.gaps == "fill" else 0
        self._columns = {topic: [k for k, own in enumerate(topics) if own == topic] for topic in topics}
        self.join = Join(len(topics), params.rate, params.hold, self._max_fill) if len(self._columns) > 1 else None
        names = {t: [params.columns[k] for k in ks] if self.join else params.columns for t, ks in self._columns.items()}
        self._decoders = {topic: Decoder(names[topic], params.sequence, params.time) for topic in topics}
        self.ledger, self.grids = Ledger(), dict[str, TimeGrid]()
        self.counts = dict.fromkeys(("messages", "malformed", "oversized", "over_topic_limit", "filled"), 0)

    def rows(self, message: Message) -> list[Row]:
        topic, params = message.topic, self._params
        known = self.ledger.knows(topic)
        if not known and not any(matches(pattern, topic) for pattern in self._columns):
            return []  # an earlier subscription of the same session
        self.counts["messages"] += 1
        if message.payload is None:
            return self._skip("oversized", topic, f"the payload is over {params.max_payload_bytes} bytes")
        try:
            reading = self._decoders[self._topics[0] if self._wild else topic].decode(message.payload)
            if self.join and not params.rate and len(reading.rows) > 1:
                raise Malformed("is a block, which can be joined to other topics only with a 'rate'")
        except Malformed as error:
            return self._skip("malformed", topic, f"the payload {error}")
        if self._wild and not known and len(self.ledger.topics) >= params.max_topics:
            return self._skip("over_topic_limit", topic, f"'max_topics' allows {params.max_topics} topics")
        lost = self.ledger.admit(
            topic, message.payload, reading.sequence, message.retained, message.resent, message.packet
        )
        if lost is None:
            return []
        if lost:
            gaps = self.ledger.counts["sequence_gaps"]
            tell(gaps, f"{shown(topic)}: {lost} message(s) are missing before number {reading.sequence}")
        stamp = reading.time or _clock_text(message.arrived)
        if self.join:
            return self._joined(self.join, message, reading, stamp)
        if reading.sequence is None and reading.time:
            lost = self._absent_by_time(topic, reading)
        rows: list[Row] = [(row, stamp) for row in reading.rows]
        if not lost:
            return rows
        fill = min(lost * len(rows), self._max_fill)
        self.counts["filled"] += fill
        return [*[([math.nan] * len(params.columns), None)] * fill, *rows]

    def _skip(self, kind: str, topic: str, why: str) -> list[Row]:
        self.counts[kind] += 1
        tell(self.counts[kind], f"{shown(topic)}: skipped a message: {why}")
        return []

    def _absent_by_time(self, topic: str, reading: Reading) -> int:
        """As for the rows of a table, so that a log of the topic replays alike."""
        key, rate = "/" + topic, self._params.rate
        if key not in self.grids:
            step_s = len(reading.rows) / rate if rate else None
            self.grids[key] = TimeGrid(step_s, self._params.gaps, "keep", self._max_fill)
        return self.grids[key].place(_seconds(reading.time)) or 0

    def _joined(self, join: Join, message: Message, reading: Reading, stamp: str) -> list[Row]:
        seconds = _seconds(reading.time) if self._params.time else message.arrived
        if seconds is None:
            return self._skip("malformed", message.topic, f"the payload has no time in '{self._params.time}'")
        rows = []
        for k, row in enumerate(reading.rows):
            for column, value in zip(self._columns[message.topic], row, strict=True):
                rows += join.add(column, value, seconds + k / (join.rate or 1), stamp)
        return rows

    def summary(self) -> dict[str, Any]:
        timing = {key: sum(grid.counts[key] for grid in self.grids.values()) for key in ("gaps", "backwards")}
        figures = {
            "time_gaps": timing["gaps"],
            "backwards": timing["backwards"],
            **(self.join.counts if self.join else {}),
        }
        return {"topics": len(self.ledger.topics), **self.counts, **self.ledger.counts, **figures}

    def get_state(self) -> dict[str, Any]:
        return {name: to_plain(getattr(self, name)) for name in _STATE}

    def set_state(self, state: dict[str, Any]) -> None:
        for name in _STATE:
            setattr(self, name, from_plain(state[name]))


def tell(count: int, text: str) -> None:
    """Warn of the first few of a kind, then of the 10th, the 100th and so on."""
    if count <= _ALWAYS_TOLD:
        report(text)
    elif str(count).rstrip("0") == "1":
        report(f"{text} ({count} such so far)")


def _seconds(text: str | None) -> float | None:
    """Of a date, or of a number of seconds, milliseconds, microseconds or nanoseconds."""
    if text is None:
        return None
    try:
        float(text)
    except ValueError:
        return next((seconds for seconds in readings(text) if seconds is not None), None)
    return NumberClock("time", [text]).seconds(text)


@functools.lru_cache(1)
def _second_text(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


def _clock_text(seconds: float) -> str:
    return f"{_second_text(int(seconds))}.{int(seconds % 1 * 1000):03d}Z"
