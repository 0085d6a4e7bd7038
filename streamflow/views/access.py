"""Where the monitor listens, and whom it answers."""

import hmac
import ipaddress
import re
import socket
from dataclasses import dataclass, field

from streamflow.errors import InputError

TOKEN_VARIABLE, SHORTEST_TOKEN = "STREAMFLOW_MONITOR_TOKEN", 16
DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8765
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::([0-9]{1,5}))?")


def _split(authority: str) -> tuple[str, int | None] | None:
    match = _AUTHORITY.fullmatch(authority.lower())
    return (match[1] or match[2], int(match[3]) if match[3] else None) if match else None


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _is_loopback(host: str) -> bool:
    """No other name counts, since what it resolves to can change."""
    address = _address(host)
    return address.is_loopback if address else host == "localhost"


@dataclass(frozen=True)
class Access:
    host: str
    port: int | None
    """None for the usual port, or any if that is taken."""
    token: str = field(repr=False)

    @classmethod
    def parse(cls, where: str | None, token: str) -> "Access":
        """From PORT, HOST or HOST:PORT."""
        where = DEFAULT_HOST if where is None else where
        parts = _split(f"{DEFAULT_HOST}:{where}" if where.isdecimal() else where)
        if parts is None or (parts[1] or 0) > 65535:
            raise InputError(f"--monitor-at {where}: give PORT, HOST or HOST:PORT, such as 9000 or [::1]:9000")
        if token and not re.fullmatch(f"[!-~]{{{SHORTEST_TOKEN},}}", token):
            raise InputError(f"{TOKEN_VARIABLE} must have at least {SHORTEST_TOKEN} ASCII characters and no space")
        if not token and not _is_loopback(parts[0]):
            advice = f"Set {TOKEN_VARIABLE} to a secret of at least {SHORTEST_TOKEN} characters"
            raise InputError(f"--monitor-at {where}: other machines could reach this, so it needs a token. {advice}")
        return cls(*parts, token)

    def knows_host(self, header: str) -> bool:
        """A foreign name that resolves to this machine would let its pages in. Any port will do, for tunnels."""
        host = (_split(header) or ("",))[0]
        if _is_loopback(host) or _is_loopback(self.host):
            return _is_loopback(host)
        machine = socket.gethostname().lower()
        return _address(host) is not None or host in (self.host, machine, f"{machine}.local")

    def accepts(self, authorization: str) -> bool:
        return not self.token or hmac.compare_digest(authorization.encode(), f"Bearer {self.token}".encode())
