"""`mqtt://host:port/topic?key=value`. It is not a web address: `#` and `+` are the topic's wildcards.

`mqtts://` is for TLS, and `ws://` and `wss://` are the same two over WebSockets.

No message here quotes the address, which may have been typed with a password in it.
"""

import re
from dataclasses import dataclass
from urllib.parse import unquote

from streamflow.errors import InputError

MAX_TOPIC_BYTES = 1024
DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
"""By scheme."""
_URL = re.compile(r"(mqtts?|wss?)://([^/]*)(?:/([^?]*))?(?:\?(.*))?", re.IGNORECASE | re.DOTALL)
_HOST = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?))(?::([0-9]{1,5}))?")
_UNFIT = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")  # brokers hang up on these


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: bool
    topic: str
    websockets: bool = False

    @property
    def broker(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def same_broker(self, other: "Address") -> bool:
        hosts = {self.host.lower(), other.host.lower()}
        return self.port == other.port and (len(hosts) == 1 or hosts <= {"localhost", "127.0.0.1", "::1"})


def parse_address(url: str) -> tuple[Address, dict[str, str]]:
    """The address, and the keys after its `?`."""
    parts = _URL.fullmatch(url)
    if not parts:
        raise InputError("write the address as mqtt://host:port/topic, or with mqtts:// for TLS, ws:// or wss://")
    if "@" in parts[2]:
        raise InputError(
            "a user and password do not belong in the address, where logs would show them. "
            "Put them in the environment, as STREAMFLOW_MQTT_USER and STREAMFLOW_MQTT_PASSWORD"
        )
    host, scheme = _HOST.fullmatch(parts[2]), parts[1].lower()
    if not host or not 0 < int(host[3] or 1) < 65536:
        raise InputError("the address has no usable host and port. Write it as mqtt://host:port/topic")
    pairs = [pair.partition("=") for pair in (parts[4] or "").split("&") if pair]
    if not all(equals for _, equals, _ in pairs):
        raise InputError("write what follows the '?' as key=value&key=value, and a '?' in a topic as %3F")
    port, topic = int(host[3] or DEFAULT_PORTS[scheme]), unquote(parts[3] or "")
    address = Address(host[1] or host[2], port, scheme in ("mqtts", "wss"), topic, scheme in ("ws", "wss"))
    return address, {key: unquote(value) for key, _, value in pairs}


def has_wildcard(topic: str) -> bool:
    return "+" in topic or "#" in topic


def check_topic(topic: str, wildcards: bool) -> None:
    if not topic:
        raise InputError("there is no topic. Write the address as mqtt://host:port/topic")
    if _UNFIT.search(topic) or len(topic.encode()) > MAX_TOPIC_BYTES:
        raise InputError(f"a topic has at most {MAX_TOPIC_BYTES} bytes, and no control characters")
    if has_wildcard(topic) and not wildcards:
        raise InputError("this must be one topic, without the wildcards + and #")
    levels = topic.split("/")
    if "#" in levels[:-1] or any(has_wildcard(level) and len(level) > 1 for level in levels):
        raise InputError("a wildcard stands for a whole level, as in plant/+/temperature, and # only for the last")
    if levels[0] == "$share":
        raise InputError("a shared subscription deals messages out in turn, which would split the stream")


def matches(pattern: str, topic: str) -> bool:
    """Whether a subscription to `pattern` receives `topic`."""
    wanted, levels = pattern.split("/"), topic.split("/")
    if topic.startswith("$") and has_wildcard(wanted[0]):
        return False
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(want in ("+", level) for want, level in zip(wanted, levels, strict=True))
