"""One try at connecting to a broker, in one version of the protocol."""

import asyncio
import contextlib
import logging
import os
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamflow.errors import InputError
from streamflow.io.mqtt.address import Address
from streamflow.io.mqtt.refusals import UNSUPPORTED_PROTOCOL
from streamflow.io.mqtt.wire import Delivery, Wire

KEEPALIVE_S = 30
TIMEOUT_S = 5.0
_SESSION_EXPIRY_S = 7 * 86_400
_PROMPT_ANSWER_S = 0.25
_SILENT = logging.Logger("streamflow.mqtt", logging.CRITICAL + 1)  # what matters is reported as warnings


@dataclass(frozen=True)
class Access:
    """How to reach a broker."""

    address: Address
    protocol: int | None = None
    """3 or 5, or None for 5 where the broker has it."""
    credentials: str = "STREAMFLOW_MQTT"
    """The start of the names of the environment variables that hold the user and the password."""
    tls: ssl.SSLContext | None = field(default=None, repr=False)
    websocket_path: str = "/mqtt"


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


@dataclass(frozen=True)
class Session:
    """What a client asks of the broker as it connects."""

    client_id: str
    persistent: bool = False
    """Whether the broker is to queue messages while the client is away."""
    window: int | None = None
    """Under MQTT 5, how many messages the broker may send ahead of their acknowledgement."""
    will: aiomqtt.Will | None = None


def new_client(access: Access, session: Session, protocol: int) -> aiomqtt.Client:
    options: dict[str, Any] = {"clean_session": not session.persistent}
    if protocol == 5:
        asked = Properties(PacketTypes.CONNECT)
        if session.persistent:
            asked.SessionExpiryInterval = _SESSION_EXPIRY_S
        if session.window:
            asked.ReceiveMaximum = session.window
        options = {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": not session.persistent, "properties": asked}
    return aiomqtt.Client(
        access.address.host,
        access.address.port,
        username=os.environ.get(f"{access.credentials}_USER") or None,
        password=os.environ.get(f"{access.credentials}_PASSWORD") or None,
        identifier=session.client_id,
        will=session.will,
        tls_context=access.tls,
        transport="websockets" if access.address.websockets else "tcp",
        websocket_path=access.websocket_path,
        logger=_SILENT,
        timeout=TIMEOUT_S,
        keepalive=KEEPALIVE_S,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        **options,
    )


class Attempt:
    """A client, and what the broker said to it that aiomqtt does not pass on."""

    def __init__(
        self, access: Access, session: Session, protocol: int, deliver: Callable[[list[Delivery]], None]
    ) -> None:
        self.client, self.protocol, self._access = new_client(access, session, protocol), protocol, access
        self._paho = self.client._client
        self.wire = Wire(self._paho, protocol, deliver)
        self.reached = self.accepted = False
        """Whether the socket opened, and whether the broker then let us in."""
        self.offers: Properties | None = None
        """Under MQTT 5, the broker's limits and features."""
        self.farewell: ReasonCode | None = None
        """Under MQTT 5, why the broker hung up, if it said."""
        self._paho.on_socket_open = self._opened
        self._paho.on_connect, self._paho.on_disconnect = self._answered, self._ended

    def _opened(self, paho: Any, data: Any, opened: Any) -> None:
        self.reached = True
        self.client._on_socket_open(paho, data, opened)

    def _answered(self, paho: Any, data: Any, flags: Any, reason: ReasonCode, offers: Properties | None) -> None:
        self.accepted, self.offers = not reason.is_failure, offers
        self.client._on_connect(paho, data, flags, reason, offers)

    def _ended(self, paho: Any, data: Any, flags: Any, reason: ReasonCode, properties: Properties | None) -> None:
        self.farewell = reason if flags.is_disconnect_packet_from_server else self.farewell
        self._give_up(aiomqtt.MqttError("it hung up without an answer"))
        self.client._on_disconnect(paho, data, flags, reason, properties)

    def _give_up(self, error: aiomqtt.MqttError) -> None:
        """On the broker's answer, for which aiomqtt would wait out its timeout."""
        if not self.client._connected.done():
            self.client._connected.set_exception(error)

    async def ask_version_if_unanswered(self) -> None:
        """Some older brokers misread the properties of MQTT 5, and wait for more. Without any they do answer."""
        while not self.reached:
            await asyncio.sleep(0.01)
        await asyncio.sleep(_PROMPT_ANSWER_S)
        if self.client._connected.done():
            return
        probe = Attempt(self._access, Session(""), 5, lambda _: None)
        try:
            async with probe.client:
                pass
        except aiomqtt.MqttError as error:
            if lacks_version(error):
                self._give_up(error)
        finally:
            probe.close()

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._paho._sock_close()  # aiomqtt leaves it open when the broker refuses or never answers


def lacks_version(error: aiomqtt.MqttError) -> bool:
    return isinstance(error, MqttConnectError) and error.rc == UNSUPPORTED_PROTOCOL
