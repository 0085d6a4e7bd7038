"""The keys that say how to reach a broker."""

import secrets
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, model_validator

from streamflow.errors import InputError
from streamflow.io.mqtt.address import Address, parse_address
from streamflow.stages.contract import OPERATIONAL, ParamError, Params, ReadPath

if TYPE_CHECKING:
    from streamflow.io.mqtt.attempt import Access

SUBSCRIPTIONS = "mqtt_subscriptions"
"""In `Format.extras`: the addresses that a signal was read from."""
_LISTS = ("columns", "topics", "names")


class BrokerParams(Params):
    url: Annotated[str, OPERATIONAL] = Field(max_length=4096)
    """mqtt://host:port/topic; mqtts:// for TLS; ws:// or wss:// for WebSockets. Keys may follow, as ?key=value&...."""
    qos: Annotated[int, OPERATIONAL] = Field(1, ge=0, le=1)
    """1: every message is confirmed, and sent again if it is not. 0: messages may be lost."""
    protocol: Annotated[int | None, OPERATIONAL] = Field(None, ge=3, le=5)
    """5 for MQTT 5, or 3 for MQTT 3.1.1. By default 5 where the broker has it."""
    websocket_path: Annotated[str, OPERATIONAL] = Field("/mqtt", pattern=r"^/[!-~]{0,1000}$")
    """With ws:// or wss://, the path at which the server offers MQTT."""
    credentials: Annotated[str, OPERATIONAL] = Field("STREAMFLOW_MQTT", pattern=r"^[A-Za-z_]\w{0,99}$")
    """The user and the password are in the environment variables with this name and _USER or _PASSWORD after it."""
    ca_file: Annotated[ReadPath | None, OPERATIONAL] = None
    """The authority that signed the broker's certificate, as PEM. By default, those that the system trusts."""
    cert_file: Annotated[ReadPath | None, OPERATIONAL] = None
    """A client certificate, as PEM, for a broker that asks for one."""
    key_file: Annotated[ReadPath | None, OPERATIONAL] = None
    """Its private key, not encrypted, if that is in a file of its own."""
    max_queue: Annotated[int, OPERATIONAL] = Field(10_000, ge=1, le=1_000_000)
    """The most messages that wait in memory, within 64 MiB. For `mqtt_in` with a checkpoint the default is 100,000."""
    overload: Annotated[Literal["wait", "drop"], OPERATIONAL] = "wait"
    """When the queue is full: make the sender wait, or drop the oldest message and count it."""

    @model_validator(mode="before")
    @classmethod
    def _with_keys_from_the_url(cls, values: dict[str, Any]) -> dict[str, Any]:
        try:
            query = parse_address(values["url"])[1]
        except (InputError, KeyError, TypeError):
            return values  # `address` reports it, where the message does not quote the value
        words = {"true": True, "false": False}
        keys = {key: text.split(",") if key in _LISTS else words.get(text, text) for key, text in query.items()}
        keys.pop("in", None)  # edges are read from the graph itself
        return {**values, **keys, "url": values["url"].partition("?")[0]}

    def address(self) -> Address:
        try:
            address = parse_address(self.url)[0]
        except InputError as error:
            raise ParamError("url", str(error)) from None
        if self.protocol == 4:
            raise ParamError("protocol", "there is no MQTT 4", "Choose 3 or 5.")
        if not address.tls and (self.ca_file or self.cert_file or self.key_file):
            raise ParamError("url", "certificates are given, but the address is not for TLS", "Begin it with mqtts://.")
        if self.key_file and not self.cert_file:
            raise ParamError("key_file", "a key needs its certificate", "Give 'cert_file' too.")
        return address

    def access(self) -> "Access":
        from streamflow.io.mqtt.attempt import Access, tls_context

        address = self.address()
        tls = tls_context(self.ca_file, self.cert_file, self.key_file) if address.tls else None
        return Access(address, self.protocol, self.credentials, tls, self.websocket_path)


def new_client_id() -> str:
    """Within the 23 letters and digits that every broker must accept."""
    return f"streamflow{secrets.token_hex(6)}"
