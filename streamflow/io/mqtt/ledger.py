"""Tells a new message from one that has been learned already, and finds the gaps in sequence numbers.

A message is left out only on evidence that it is a copy. Its sequence number alone is never such evidence, since
devices restart their counts and garble them.
"""

import zlib

import numpy as np

from streamflow.io.mqtt.inbox import Message
from streamflow.io.mqtt.payloads import Reading
from streamflow.storable import storable

REMEMBERED = 1 << 14
"""How many messages back, over all topics, a repeat is recognised."""
MAX_RESENT = 100
"""How far a device may go back to send again what the broker had not confirmed. Windows are mostly 20 or less."""
MAX_TRUSTED_JUMP = 1000
"""A number that skips more than this is believed only when the next one follows it."""
_FIRST_NUMBERS = (0, 1)
_COUNTER_ENDS = (0xFF, 0xFFFF, 0xFFFFFFFF)
_AT_ONCE_S = 2.0  # copies come back to back, and a device takes longer to restart
_COUNTS = ("repeated", "late", "sequence_gaps", "lost", "sequence_restarts", "stray_numbers")


@storable("mqtt_topic", "sequence gap checksum before_jump arrived subscriptions first_value unchanged")
class TopicRecord:
    before_jump: int | None = None
    """The number before the last one, if that was out of turn: the count may yet go on from there."""
    arrived = 0.0
    subscriptions: tuple[int, ...] = ()
    """Those that the last message has come through."""
    first_value: float | None = None
    unchanged = 0
    """For how many messages the first value has stayed as it is."""

    def __init__(self) -> None:
        self.sequence: int | None = None
        self.gap = (0, 0)
        """The last run of numbers that was skipped, without its end."""
        self.checksum: int | None = None
        """Of the last payload, which the broker repeats at every subscription if it is retained."""


@storable("mqtt_ledger", "topics recent deliveries admitted counts")
class Ledger:
    deliveries: np.ndarray | None = None
    """For each of `recent`, the payload's checksum mixed with its packet number, which a broker keeps in resending."""

    def __init__(self) -> None:
        self.topics: dict[str, TopicRecord] = {}
        """By "/" and the topic, since a bare "$" is a key that stored state keeps for itself."""
        self.recent = np.zeros(REMEMBERED, np.uint32)
        """Checksums of topic and payload."""
        self.admitted = 0
        self.counts = dict.fromkeys(_COUNTS, 0)

    def knows(self, topic: str) -> bool:
        return "/" + topic in self.topics

    def admit(self, message: Message, reading: Reading) -> int | None:
        """How many messages were lost just before this one, or None if it is a copy."""
        record = self.topics.get("/" + message.topic) or self.topics.setdefault("/" + message.topic, TopicRecord())
        checksum = zlib.crc32(message.payload, zlib.crc32(message.topic.encode()))
        if self.deliveries is None:
            self.deliveries = self.recent.copy()  # an older checkpoint kept both kinds there
        resent = message.resent and checksum ^ message.packet in self.deliveries[: self.admitted]
        is_copy = resent or self._is_copy(record, message, reading, checksum)
        if not resent:
            self.recent[self.admitted % REMEMBERED] = checksum
            self.deliveries[self.admitted % REMEMBERED] = checksum ^ message.packet
            self.admitted += 1
        if is_copy:
            self._count("repeated")
            return None
        value = reading.rows[0][0]
        record.first_value, record.unchanged = value, record.unchanged + 1 if value == record.first_value else 0
        record.checksum, record.arrived, record.subscriptions = checksum, message.arrived, (message.subscription,)
        return 0 if reading.sequence is None else self._follow(record, reading.sequence)

    def _is_copy(self, record: TopicRecord, message: Message, reading: Reading, checksum: int) -> bool:
        at_once = message.resent or abs(message.arrived - record.arrived) < _AT_ONCE_S
        if checksum == record.checksum and message.retained:
            return True
        if checksum == record.checksum and at_once and message.subscription not in record.subscriptions:
            record.subscriptions += (message.subscription,)
            return True
        if reading.time and (message.retained or _out_of_turn(record.sequence, reading.sequence)):
            return checksum in self.recent[: self.admitted]
        if reading.sequence is None or record.sequence is None:
            return False
        back = record.sequence - reading.sequence
        if not back:  # a device that sleeps between readings may count from the start each time
            return checksum == record.checksum and (at_once or reading.sequence not in _FIRST_NUMBERS)
        # A device that has restarted sends equal payloads too, as long as its readings are equal.
        may_have_restarted = reading.sequence in _FIRST_NUMBERS or back <= record.unchanged
        return 0 < back <= MAX_RESENT and not may_have_restarted and checksum in self.recent[: self.admitted]

    def _follow(self, record: TopicRecord, number: int) -> int:
        """Go on from this number, whatever it is. Returns how many it skips."""
        last, before_jump = record.sequence, record.before_jump
        record.sequence, record.before_jump = number, None
        if last is None:
            return 0
        start, end = record.gap
        if start <= number < end and number <= last + 1:
            self._count("late")
            self._count("lost", -min(1, self.counts["lost"]))
            record.gap, record.before_jump = (number + 1, end), max(last, before_jump or 0)
        elif not _out_of_turn(last, number):
            if before_jump is not None and last - before_jump - 1 > MAX_TRUSTED_JUMP:
                self._count_gap(last - before_jump - 1)
        elif before_jump is not None and 0 < number - before_jump <= 2:  # the stray may have stood in for one
            was_late = last < end
            self._count("stray_numbers", int(not was_late))
            self._count("sequence_restarts", -int(not was_late and last <= before_jump))
        elif number <= last:
            self._count("sequence_restarts")
            record.gap, record.before_jump = (0, 0), last
        elif number - last - 1 > MAX_TRUSTED_JUMP:
            record.before_jump = last
        else:
            record.gap = (last + 1, number)
            self._count_gap(number - last - 1)
            return number - last - 1
        return 0

    def _count_gap(self, missing: int) -> None:
        self._count("sequence_gaps")
        self._count("lost", missing)

    def _count(self, name: str, by: int = 1) -> None:
        self.counts[name] = self.counts.get(name, 0) + by


def _out_of_turn(last: int | None, number: int | None) -> bool:
    if last is None or number is None:
        return False
    return number != last + 1 and not (number == 0 and last in _COUNTER_ENDS)
