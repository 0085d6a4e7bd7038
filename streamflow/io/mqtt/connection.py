"""A connection to a broker that is kept up from a thread of its own, whatever happens to the broker."""

import asyncio
import contextlib
import logging
import os
import random
import socket
import ssl
import threading
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamflow.errors import InputError, RunError, StreamflowError, StreamflowWarning
from streamflow.io.mqtt.address import Address

MAX_QUEUED_BYTES = 64 << 20
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 5.0
_TIMEOUT_S = 5.0
_KEEPALIVE_S = 30
_SESSION_EXPIRY_S = 7 * 86_400
_NOT_AUTHORISED = (134, 135)
_SILENT = logging.Logger("streamflow.mqtt", logging.CRITICAL + 1)  # what matters is reported as warnings


@dataclass(frozen=True)
class Access:
    """How to reach a broker."""

    address: Address
    protocol: int = 3
    credentials: str = "STREAMFLOW_MQTT"
    """The start of the names of the environment variables that hold the user and the password."""
    tls: ssl.SSLContext | None = field(default=None, repr=False)


def tls_context(ca_file: Path | None, cert_file: Path | None, key_file: Path | None) -> ssl.SSLContext:
    """Always checks the broker's certificate and name: against `ca_file`, or else the system's authorities."""
    blamed = ca_file
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if blamed := cert_file:
            context.load_cert_chain(cert_file, key_file, password="")  # never a prompt
    except OSError as error:
        raise InputError(f"cannot use {blamed} as a PEM certificate: {error.strerror or error}") from None
    return context


def report(message: str) -> None:
    """A warning that is shown every time, and that Python does not remember for as long as the run lasts."""
    warnings.warn_explicit(message, StreamflowWarning, __file__, 0)


class Connection:
    """Connects, runs `_serve` until the connection is lost, and connects again after a growing pause.

    A refusal (of the password, the certificate or a topic) ends the run if it comes before the first success.
    """

    def __init__(self, access: Access, client_id: str, persistent: bool, window: int = 65535) -> None:
        self.access, self._client_id, self._persistent, self._window = access, client_id, persistent, window
        self.connected, self.connections = False, 0
        self._changed = threading.Condition()
        self._closing = self._outage_reported = False
        self._notes: deque[str] = deque(maxlen=100)
        self._failure: BaseException | None = None
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._keep_connected())
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def check(self) -> None:
        """Pass on, in the caller's thread, what the connection has to say."""
        while self._notes:
            report(self._notes.popleft())
        if self._failure:
            raise self._failure

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._call(self._task.cancel)
        self._thread.join(_TIMEOUT_S)

    def _call(self, function: Callable[..., object], *arguments: object) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(function, *arguments)

    def _run(self) -> None:
        self._loop.set_exception_handler(lambda *_: None)  # aiomqtt leaves errors on futures that nothing awaits
        with asyncio.Runner(loop_factory=lambda: self._loop):
            try:
                self._loop.run_until_complete(self._task)
            except asyncio.CancelledError:
                self._loop.run_until_complete(self._leave())
            except Exception as error:
                self._failure = error

    def _client(self, persistent: bool) -> aiomqtt.Client:
        access, session = self.access, dict[str, Any](clean_session=not persistent)
        if access.protocol == 5:
            properties = Properties(PacketTypes.CONNECT)
            properties.SessionExpiryInterval = _SESSION_EXPIRY_S * persistent
            properties.ReceiveMaximum = self._window
            session = {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": not persistent, "properties": properties}
        return aiomqtt.Client(
            access.address.host,
            access.address.port,
            username=os.environ.get(f"{access.credentials}_USER") or None,
            password=os.environ.get(f"{access.credentials}_PASSWORD") or None,
            identifier=self._client_id,
            tls_context=access.tls,
            logger=_SILENT,
            timeout=_TIMEOUT_S,
            keepalive=_KEEPALIVE_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **session,
        )

    async def _keep_connected(self) -> None:
        pause = _FIRST_PAUSE_S
        while not self._closing:
            client, began = self._client(self._persistent), self._loop.time()
            self._attach(client)
            try:
                async with client:
                    await self._serve(client)
            except aiomqtt.MqttError as error:
                self._lost(error)
            finally:
                self.connected = False
                with contextlib.suppress(Exception):
                    client._client._sock_close()  # aiomqtt leaves it open when the broker refuses or never answers
            if self._loop.time() - began > _LONGEST_PAUSE_S:
                pause = _FIRST_PAUSE_S
            await asyncio.sleep(pause * random.uniform(0.5, 1))  # so that many clients do not all return at once
            pause = min(1.5 * pause, _LONGEST_PAUSE_S)
        raise asyncio.CancelledError

    def _established(self) -> None:
        if self._outage_reported:
            self._notes.append(f"connected to the broker at {self.access.address.broker}")
        self.connected, self.connections, self._outage_reported = True, self.connections + 1, False

    def _lost(self, error: aiomqtt.MqttError) -> None:
        broker = f"the broker at {self.access.address.broker}"
        if not self.connections and (refusal := self._refusal(error, broker)):
            raise refusal from None
        if not self._outage_reported and not self._closing:
            what = f"lost {broker}" if self.connected else f"cannot reach {broker} ({error})"
            self._notes.append(f"{what}; trying again until it answers")
            self._outage_reported = True

    def _refusal(self, error: aiomqtt.MqttError, broker: str) -> StreamflowError | None:
        if isinstance(error.__context__, ssl.SSLCertVerificationError):
            reason = error.__context__.verify_message
            return RunError(f"the certificate of {broker} is not trusted ({reason}). Name its authority in 'ca_file'")
        if isinstance(error, MqttConnectError) and error.rc in _NOT_AUTHORISED:
            names = f"{self.access.credentials}_USER and {self.access.credentials}_PASSWORD"
            return RunError(f"{broker} refused to let us in ({error.rc}). Set {names} in the environment")
        return None

    @staticmethod
    async def _until_lost(client: aiomqtt.Client) -> None:
        """Raises `MqttError` then. Nothing is ever put in this queue: it is aiomqtt's one way to wait for that."""
        async for _ in client.messages:
            pass

    def _attach(self, client: aiomqtt.Client) -> None:
        """Called before connecting."""

    async def _serve(self, client: aiomqtt.Client) -> None:
        raise NotImplementedError

    async def _leave(self) -> None:
        """Called after the last connection has been closed."""
