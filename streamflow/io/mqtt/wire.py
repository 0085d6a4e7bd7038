"""The bytes of one connection, read in bulk.

paho makes three system calls to read a packet and one to acknowledge it, and after each this thread has to win the
interpreter back from the graph. A broker that waits for acknowledgements cannot be kept up with that way. So all that
has come is read at once, messages are taken out here, and every other packet is left to paho.
"""

import contextlib
import socket
import ssl
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

_READ_BYTES = 1 << 16
_PUBLISH, _PUBACK = 0x30, 0x40
_ACKNOWLEDGEMENT = struct.Struct(">BBH")
_SUBSCRIPTION_ID = 0x0B
# The other properties of a message (MQTT 5, section 3.3.2.3): numbers by their bytes, texts by how many there are.
_NUMBER_PROPERTIES = {0x01: 1, 0x02: 4, 0x23: 2}
_TEXT_PROPERTIES = {0x03: 1, 0x08: 1, 0x09: 1, 0x26: 2}


class Delivery(NamedTuple):
    """One PUBLISH packet."""

    topic: str
    payload: bytes
    qos: int
    retained: bool
    resent: bool
    packet: int
    subscriptions: list[int]
    """Under MQTT 5, the identifiers of those that it matched."""


class Wire:
    """Takes over the reading from a paho client that has not connected yet."""

    def __init__(self, client: Any, protocol: int, deliver: Callable[[list[Delivery]], None]) -> None:
        self._client, self._protocol, self._deliver = client, protocol, deliver
        self._buffer, self._for_paho = bytearray(), bytearray()
        self._ended = False
        self.tls_error: ssl.SSLError | None = None
        """Under TLS 1.3 a client's certificate is refused after the handshake, and paho only logs why."""
        self._receive, client._sock_recv = client._sock_recv, self._feed_paho
        self._send, client._sock_send = client._sock_send, self._send_or_learn_why_not
        self._let_paho_read, client.loop_read = client.loop_read, self._read

    def acknowledge(self, packets: Sequence[int]) -> None:
        data = b"".join([_ACKNOWLEDGEMENT.pack(_PUBACK, 2, packet) for packet in packets])
        if data and not self._client.want_write():
            with contextlib.suppress(OSError):
                data = data[self._send(data) :]
        if data:
            self._client._packet_queue(_PUBACK, data, 0, 1)

    def _read(self) -> None:
        self._fill()
        deliveries: list[Delivery] = []
        for first_byte, head, body in self._packets():
            if first_byte & 0xF0 == _PUBLISH:
                deliveries.append(parse_publish(first_byte, body, self._protocol))
            else:
                self._for_paho += head + body
                self._let_paho_read()
        if deliveries:
            self._deliver(deliveries)
        if self._ended:
            self._let_paho_read()

    def _fill(self) -> None:
        enough = len(self._buffer) + _READ_BYTES
        try:
            while not self._ended and len(self._buffer) < enough:
                chunk = self._receive(_READ_BYTES)
                self._buffer += chunk
                self._ended = not chunk
                if type(self._client._sock) is socket.socket:  # TLS and WebSockets give one record at a time
                    break
        except BlockingIOError:
            pass
        except OSError as error:
            self._ended = True
            self.tls_error = error if isinstance(error, ssl.SSLError) else self.tls_error

    def _packets(self) -> list[tuple[int, bytes, bytes]]:
        """Take the whole ones from the buffer."""
        buffer, packets, offset = self._buffer, [], 0
        with contextlib.suppress(IndexError):  # the length itself has not all come
            while offset < len(buffer):
                length, start = _variable_integer(buffer, offset + 1)
                if start + length > len(buffer):
                    break
                packets.append((buffer[offset], bytes(buffer[offset:start]), bytes(buffer[start : start + length])))
                offset = start + length
        del buffer[:offset]
        return packets

    def _feed_paho(self, size: int) -> bytes:
        if not self._for_paho and not self._ended:
            raise BlockingIOError
        chunk = bytes(self._for_paho[:size])
        del self._for_paho[:size]
        return chunk

    def _send_or_learn_why_not(self, data: bytes) -> int:
        try:
            return int(self._send(data))
        except (ConnectionError, ssl.SSLError):
            self._fill()
            raise


def parse_publish(first_byte: int, body: bytes, protocol: int) -> Delivery:
    qos, offset = first_byte >> 1 & 3, 2 + int.from_bytes(body[:2])
    topic = body[2:offset].decode(errors="replace")
    packet, subscriptions = 0, list[int]()
    if qos:
        packet = int.from_bytes(body[offset : offset + 2])
        offset += 2
    if protocol == 5:
        subscriptions, offset = _subscription_ids(body, offset)
    return Delivery(topic, body[offset:], qos, bool(first_byte & 1), bool(first_byte & 8), packet, subscriptions)


def _subscription_ids(body: bytes, offset: int) -> tuple[list[int], int]:
    """Those among the properties that begin at `offset`, and where the properties end."""
    length, offset = _variable_integer(body, offset)
    end, found = offset + length, []
    while offset < end:
        kind, offset = body[offset], offset + 1
        if kind == _SUBSCRIPTION_ID:
            identifier, offset = _variable_integer(body, offset)
            found.append(identifier)
        elif kind in _TEXT_PROPERTIES:
            for _ in range(_TEXT_PROPERTIES[kind]):
                offset += 2 + int.from_bytes(body[offset : offset + 2])
        else:
            offset += _NUMBER_PROPERTIES.get(kind, length)
    return found, end


def _variable_integer(data: bytes | bytearray, offset: int) -> tuple[int, int]:
    """The value of up to four bytes of seven bits, and the offset after them."""
    value = 0
    for k in range(4):
        value |= (data[offset + k] & 0x7F) << 7 * k
        if data[offset + k] < 0x80:
            return value, offset + k + 1
    raise ValueError("the broker sent a packet that is not MQTT")
