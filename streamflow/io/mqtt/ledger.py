"""Tells a new message from one that has been learned already, and finds the gaps in sequence numbers."""

import zlib

import numpy as np

from streamflow.storable import storable

REMEMBERED = 1 << 14
"""How many messages back, over all topics, a repeat is recognised."""


@storable("mqtt_topic")
class TopicRecord:
    def __init__(self) -> None:
        self.sequence: int | None = None
        self.gap = (0, 0)
        """The last run of numbers that was skipped, without its end."""
        self.checksum: int | None = None
        """Of the last payload, which the broker repeats at every subscription if it is retained."""


@storable("mqtt_ledger")
class Ledger:
    """A number that is not the next may be a repeat, a gap or a sensor that has restarted: the payload decides."""

    def __init__(self) -> None:
        self.topics: dict[str, TopicRecord] = {}
        """By "/" and the topic, since a bare "$" is a key that stored state keeps for itself."""
        self.recent = np.zeros(REMEMBERED, np.uint32)
        self.admitted = 0
        self.counts = dict.fromkeys(("repeated", "late", "sequence_gaps", "lost", "sequence_restarts"), 0)

    def knows(self, topic: str) -> bool:
        return "/" + topic in self.topics

    def admit(
        self, topic: str, payload: bytes, sequence: int | None, retained: bool, resent: bool, packet: int
    ) -> int | None:
        """How many messages were lost before this one, or None if it is not to be learned."""
        record = self.topics.get("/" + topic) or self.topics.setdefault("/" + topic, TopicRecord())
        checksum = zlib.crc32(payload, zlib.crc32(topic.encode()))
        # With no sequence number, equal readings differ only in their packet number, which stays when one is resent.
        mark = checksum ^ packet if sequence is None else checksum
        if sequence is None or record.sequence is None:
            in_turn = not resent
        else:
            wrapped = not sequence and not resent and record.sequence in (0xFF, 0xFFFF, 0xFFFFFFFF)
            in_turn = wrapped or sequence == record.sequence + 1
        if (retained and checksum == record.checksum) or (not in_turn and mark in self.recent[: self.admitted]):
            self.counts["repeated"] += 1
            return None
        lost = 0 if sequence is None or in_turn else self._out_of_turn(record, sequence)
        if lost is not None:
            record.checksum, record.sequence = checksum, record.sequence if sequence is None else sequence
            self.recent[self.admitted % REMEMBERED] = mark
            self.admitted += 1
        return lost

    def _out_of_turn(self, record: TopicRecord, sequence: int) -> int | None:
        if record.sequence is None:
            return 0
        if sequence > record.sequence:
            record.gap = (record.sequence + 1, sequence)
            self.counts["sequence_gaps"] += 1
            self.counts["lost"] += sequence - record.sequence - 1
            return sequence - record.sequence - 1
        if record.gap[0] <= sequence < record.gap[1]:
            self.counts["late"] += 1
            return None
        record.gap = (0, 0)
        self.counts["sequence_restarts"] += 1
        return 0
