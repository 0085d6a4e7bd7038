"""The keys that say how to reach a broker, and what to read from it."""

import secrets
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, model_validator

from streamflow.errors import InputError
from streamflow.io.mqtt.address import Address, parse_address
from streamflow.stages.contract import MAX_CHANNELS, MAX_RATE, OPERATIONAL, ParamError, Params, ReadPath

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


class MqttInParams(BrokerParams):
    columns: list[str] = Field(["value"], min_length=1, max_length=MAX_CHANNELS)
    """Fields of a JSON payload, nested ones as `a.b` or just `b`; or names for values that come without."""
    topics: list[str] = Field([], max_length=MAX_CHANNELS)
    """To join several topics: the one that carries each column, under the address's. `{column}` there does the same."""
    rate: float | None = Field(None, gt=0, le=MAX_RATE)
    """Rows a second. It sets the grid that topics are joined on; without it, a row counts as a second."""
    sequence: Literal[False] | str | None = None
    """The field that counts a topic's messages, or false for none. By default `seq` or `sequence`."""
    time: Literal[False] | str | None = None
    """The field with the time, or false for the time of arrival. By default `time`, `timestamp` or `ts`."""
    gaps: Literal["fill", "ignore"] = "fill"
    """Where messages are absent: fill in missing values, which the sinks leave out again, or carry straight on."""
    max_fill_rows: int = Field(1000, ge=0, le=1_000_000)
    """The most rows filled in for one gap."""
    hold: bool = False
    """In a join, repeat the last value of a topic that is silent, as suits a setting that is sent when it changes."""
    max_topics: Annotated[int, OPERATIONAL] = Field(1000, ge=1, le=100_000)
    """The most topics followed under a wildcard. Messages of further ones are counted and skipped."""
    max_payload_bytes: Annotated[int, OPERATIONAL] = Field(1 << 18, ge=1, le=1 << 24)
    """Larger payloads are counted and skipped."""
    client_id: Annotated[str | None, OPERATIONAL] = Field(None, pattern=r"^[!-~]{1,200}$")
    """The name of the session at the broker, which then outlasts the run. By default it is made up."""
    sync: Annotated[bool, OPERATIONAL] = True
    """Sync the journal before acknowledging. False suits a slow disk, but a power cut may then lose messages."""
    max_rows: Annotated[int | None, OPERATIONAL] = Field(None, ge=1)
    """End after this many rows in all."""
    idle_s: Annotated[float | None, OPERATIONAL] = Field(None, gt=0)
    """End when the broker is there but has sent nothing for this long."""


def new_client_id() -> str:
    """Within the 23 letters and digits that every broker must accept."""
    return f"streamflow{secrets.token_hex(6)}"
