"""From messages to rows: what is skipped, what is filled in, and what is said about it."""

import functools
import math
import time
from collections import Counter
from typing import Any, NamedTuple

from streamflow.io.mqtt.address import has_wildcard, matches
from streamflow.io.mqtt.connection import report
from streamflow.io.mqtt.inbox import Kind, Message
from streamflow.io.mqtt.join import Join, Row
from streamflow.io.mqtt.ledger import Ledger
from streamflow.io.mqtt.payloads import Decoder, Malformed, Nameless, Reading, Unrelated
from streamflow.io.tables.names import matching_columns, shown
from streamflow.io.tables.times import NumberClock, readings
from streamflow.io.timing.time_grid import TimeGrid
from streamflow.io.timing.timestamps import Stamp
from streamflow.stages.sources_and_sinks.mqtt.params import MqttInParams
from streamflow.storable import from_plain, to_plain

_STATE = ("ledger", "grids", "join")
_COUNTS = ("messages", "malformed", "oversized", "unrelated", "odd_fields", "over_topic_limit", "filled", "at_qos_0")
_ALWAYS_TOLD = 5


class Frame(NamedTuple):
    """A row, and what `Format.extras` tells of it."""

    values: list[float]
    stamp: Stamp
    topic: str = ""
    seconds: float = math.nan
    step_s: float = math.nan


class Intake:
    """`topics` is one topic or pattern, or one topic for each column."""

    def __init__(self, params: MqttInParams, topics: list[str]) -> None:
        self._params, self._topics, self._wild = params, topics, has_wildcard(topics[0])
        self._max_fill = params.max_fill_rows if params.gaps == "fill" else 0
        self._columns = {topic: [k for k, own in enumerate(topics) if own == topic] for topic in topics}
        self.join = Join(len(topics), params.rate, params.hold, self._max_fill) if len(self._columns) > 1 else None
        names = {t: [params.columns[k] for k in ks] if self.join else params.columns for t, ks in self._columns.items()}
        self._decoders = {topic: Decoder(names[topic], params.sequence, params.time) for topic in topics}
        self._names_a_field = params.columns != ["value"] and not all(map(str.isdecimal, params.columns))
        self._told = Counter[object]()
        """Of this run, by the kind of warning."""
        self.ledger, self.grids = Ledger(), dict[str, TimeGrid]()
        self.counts = dict.fromkeys(_COUNTS, 0)

    def frames(self, message: Message) -> list[Frame]:
        if message.kind == Kind.TIMEOUT:
            join = self.join
            return self._joined_frames(join.close(max(join.first + 1, *join.reached))) if join else []
        topic = message.topic
        if not self.ledger.knows(topic) and not any(matches(pattern, topic) for pattern in self._columns):
            return []  # an earlier subscription of the same session
        self.counts["messages"] += 1
        reading = self._decoded(message)
        if reading is None:
            return []
        lost_before = self.ledger.counts["lost"]
        lost = self.ledger.admit(message, reading)
        if lost is None:
            return []
        self._remark_on(message, reading, self.ledger.counts["lost"] - lost_before)
        if self.join:
            return self._joined_frames(self._joined(self.join, message, reading))
        return self._placed(message, reading, lost)

    def close(self) -> list[Frame]:
        """What a join still holds."""
        return self._joined_frames(self.join.close()) if self.join else []

    def _decoded(self, message: Message) -> Reading | None:
        topic, params = message.topic, self._params
        if message.kind == Kind.OVERSIZED:
            self._skip("oversized", topic, f"the payload is over {params.max_payload_bytes} bytes")
            return None
        decoder = self._decoders[self._topics[0] if self._wild else topic]
        named_only = self._wild and self._names_a_field and not _ends_in(topic, params.columns[0])
        try:
            reading = decoder.decode(message.payload, named_only)
            if self.join and not params.rate and len(reading.rows) > 1:
                raise Malformed("is a block, which can be joined to other topics only with a 'rate'")
        except Malformed as error:
            if self._wild and isinstance(error, Unrelated):
                self._pass_over(topic, error)
            else:
                self._skip("malformed", topic, f"the payload {error}")
            return None
        if self._wild and len(self.ledger.topics) >= params.max_topics and not self.ledger.knows(topic):
            self._skip("over_topic_limit", topic, f"'max_topics' allows {params.max_topics} topics")
            return None
        return reading

    def _skip(self, kind: str, topic: str, why: str) -> None:
        """Topics under a wildcard that have never given a reading do not use up the warnings of those that have."""
        self.counts[kind] += 1
        stranger = self._wild and not self.ledger.knows(topic)
        self._tell((kind, stranger), f"{shown(topic)}: skipped a message: {why}")

    def _pass_over(self, topic: str, error: Unrelated) -> None:
        """It is worth a word only while no topic has the field, since its name may be wrong."""
        self.counts["unrelated"] += 1
        if self.ledger.topics:
            return
        if isinstance(error, Nameless):
            self._tell_once(Nameless, f"{shown(topic)}: the payload {error}. To read bare values, name no field")
        elif error.has_other_fields:
            self._tell_once(Unrelated, f"{shown(topic)}: the payload {error}. Topics without the field are passed over")

    def _remark_on(self, message: Message, reading: Reading, lost: int) -> None:
        topic = message.topic
        if lost > 0:
            self._tell("gap", f"{shown(topic)}: {lost} message(s) are missing before number {reading.sequence}")
        if reading.odd_field:
            self.counts["odd_fields"] += 1
            self._tell("odd_field", f"{shown(topic)}: one value is missing: the payload {reading.odd_field}")
        if not message.qos and self._params.qos:
            self.counts["at_qos_0"] += 1
            if not self._told["qos"]:
                consequence = "so the broker does not keep its messages while this run is stopped or cut off"
                self._tell_once("qos", f"{shown(topic)} is published with QoS 0, {consequence}")

    def _tell(self, kind: object, text: str) -> None:
        """Warn of the first few of a kind, then of the 10th, the 100th and so on."""
        count = self._told[kind] = self._told[kind] + 1
        if count <= _ALWAYS_TOLD:
            report(text)
        elif str(count).rstrip("0") == "1":
            report(f"{text} ({count} such so far)")

    def _tell_once(self, kind: object, text: str) -> None:
        if not self._told[kind]:
            self._tell(kind, text)

    def _placed(self, message: Message, reading: Reading, lost: int) -> list[Frame]:
        """The reading's rows, after those that stand for a gap before it."""
        topic, count = message.topic, len(reading.rows)
        seconds = _seconds(reading.time)
        step_s = 1 / self._params.rate if self._params.rate else math.nan
        if reading.time:  # as for the rows of a table, so that a log of the topic replays alike
            grid = self._grid(topic, count)
            absent = grid.place(seconds) or 0
            lost = absent if reading.sequence is None else lost
            step_s = grid.steady_step_s / count if grid.steady_step_s else step_s
        fill = min(lost * count, self._max_fill)
        self.counts["filled"] += fill
        stamp, start = reading.time or _clock_text(message.arrived), message.arrived if seconds is None else seconds
        spacing = 0.0 if math.isnan(step_s) else step_s
        frames = [Frame(row, stamp, topic, start + k * spacing, step_s) for k, row in enumerate(reading.rows)]
        return [Frame([math.nan] * len(self._params.columns), None, topic, math.nan, step_s)] * fill + frames

    def _grid(self, topic: str, rows_a_message: int) -> TimeGrid:
        key, rate = "/" + topic, self._params.rate
        if key not in self.grids:
            step_s = rows_a_message / rate if rate else None
            self.grids[key] = TimeGrid(step_s, self._params.gaps, "keep", self._max_fill)
        return self.grids[key]

    def _joined(self, join: Join, message: Message, reading: Reading) -> list[Row]:
        seconds = _seconds(reading.time) if self._params.time else message.arrived
        if seconds is None:
            self._skip("malformed", message.topic, f"the payload has no time in '{self._params.time}'")
            return []
        rows, stamp = [], reading.time or _clock_text(message.arrived)
        for k, row in enumerate(reading.rows):
            for column, value in zip(self._columns[message.topic], row, strict=True):
                rows += join.add(column, value, seconds + k / (join.rate or 1), stamp)
        return rows

    def _joined_frames(self, rows: list[Row]) -> list[Frame]:
        step_s = 1 / self._params.rate if self._params.rate else math.nan
        times = [_seconds(stamp) for _, stamp in rows]
        return [Frame(*row, "", math.nan if at is None else at, step_s) for row, at in zip(rows, times, strict=True)]

    def summary(self) -> dict[str, Any]:
        timing = {key: sum(grid.counts[key] for grid in self.grids.values()) for key in ("gaps", "backwards")}
        figures = {
            "time_gaps": timing["gaps"],
            "backwards": timing["backwards"],
            **(self.join.counts if self.join else {}),
        }
        return {"topics": len(self.ledger.topics), **self.counts, **self.ledger.counts, **figures}

    def get_state(self) -> dict[str, Any]:
        return {name: to_plain(getattr(self, name)) for name in (*_STATE, "counts")}

    def set_state(self, state: dict[str, Any]) -> None:
        for name in _STATE:
            setattr(self, name, from_plain(state[name]))
        self.counts |= state["counts"]


@functools.lru_cache(1 << 12)
def _ends_in(topic: str, column: str) -> bool:
    """As home/hall/temperature does, whose bare values need no other name."""
    return bool(matching_columns(column, [topic.rpartition("/")[2]]))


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
