"""A private mosquitto, and a relay that holds it to its window of unacknowledged messages."""

import asyncio
import getpass
import shutil
import socket
import subprocess
import time
from collections import deque
from multiprocessing.connection import Connection
from pathlib import Path

from harness import require

from streamflow.io.mqtt.broker import HOST, free_port

_PUBLISH, _PUBACK = 3, 4


class Mosquitto:
    """On the loopback interface. `settings` are further lines of its configuration."""

    def __init__(self, folder: Path, *settings: str) -> None:
        self.port, self._file = free_port(), folder / "broker.conf"
        lines = [f"listener {self.port} {HOST}", "allow_anonymous true", f"user {getpass.getuser()}", "log_dest none"]
        self._file.write_text("\n".join([*lines, "set_tcp_nodelay true", *settings, ""]))

    def start(self) -> None:
        program = shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto")
        require(program, "mosquitto is not installed")
        self._process = subprocess.Popen([str(program), "-c", self._file], stderr=subprocess.DEVNULL)
        while True:
            require(self._process.poll() is None, "mosquitto did not start")
            with socket.socket() as probe:
                if probe.connect_ex((HOST, self.port)) == 0:
                    return
            time.sleep(0.05)

    def stop(self) -> None:
        self._process.terminate()
        self._process.wait()

    def __enter__(self) -> "Mosquitto":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def take_packets(buffer: bytearray) -> list[bytes]:
    """Remove the whole MQTT packets from the start of the buffer."""
    packets, start = [], 0
    while True:
        length, body = 0, start + 1
        for shift in (0, 7, 14, 21):
            byte = buffer[body] if body < len(buffer) else 0
            length, body = length | (byte & 127) << shift, body + 1
            if byte < 128:
                break
        if body + length > len(buffer):
            del buffer[:start]
            return packets
        packets.append(bytes(buffer[start : body + length]))
        start = body + length


class Window:
    """Passes on `size` unacknowledged messages, queues `max_queued` more, and drops the rest, as a broker does."""

    def __init__(self, size: int, max_queued: int) -> None:
        self.size, self.max_queued = size, max_queued
        self.queue: deque[bytes] = deque()
        self.in_flight = self.most_in_flight = self.most_queued = self.dropped = 0

    def from_broker(self, packets: list[bytes]) -> bytes:
        out = []
        for packet in packets:
            if packet[0] >> 4 != _PUBLISH:
                out.append(packet)
            elif len(self.queue) < self.max_queued:
                self.queue.append(packet)
                out.append(self.release())
            else:
                self.dropped += 1
        self.most_queued = max(self.most_queued, len(self.queue))
        return b"".join(out)

    def from_client(self, packets: list[bytes]) -> bytes:
        """What their acknowledgements release."""
        self.in_flight -= sum(packet[0] >> 4 == _PUBACK for packet in packets)
        return self.release()

    def release(self) -> bytes:
        count = min(len(self.queue), self.size - self.in_flight)
        self.in_flight += count
        self.most_in_flight = max(self.most_in_flight, self.in_flight)
        return b"".join([self.queue.popleft() for _ in range(count)])


def relay(broker_port: int, window: Window, pipe: Connection) -> None:
    """For a process of its own. Sends its port down the pipe, serves one client, then sends the window back."""

    async def serve() -> None:
        done = asyncio.Event()

        async def connected(client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
            broker, to_broker = await asyncio.open_connection(HOST, broker_port)

            async def downwards() -> None:
                buffer = bytearray()
                while data := await broker.read(1 << 16):
                    buffer += data
                    to_client.write(window.from_broker(take_packets(buffer)))

            task, buffer = asyncio.create_task(downwards()), bytearray()
            try:
                while data := await client.read(1 << 16):
                    buffer += data
                    to_client.write(window.from_client(take_packets(buffer)))
                    to_broker.write(data)
            finally:
                task.cancel()
                done.set()

        async with await asyncio.start_server(connected, HOST, 0) as server:
            pipe.send(server.sockets[0].getsockname()[1])
            await done.wait()

    asyncio.run(serve())
    window.queue.clear()
    pipe.send(window)
