"""These rules are tested apart from any socket, so that nothing listens beyond loopback."""

import socket

import pytest

from streamflow import InputError
from streamflow.views.access import Access

TOKEN = "a-secret-of-some-length"


@pytest.mark.parametrize(
    ("where", "host", "port"),
    [(None, "127.0.0.1", None), ("90", "127.0.0.1", 90), ("[::1]:0", "::1", 0), ("LocalHost", "localhost", None)],
)
def test_loopback_is_the_default_and_needs_no_token(where, host, port):
    assert Access.parse(where, "") == Access(host, port, "")


@pytest.mark.parametrize("where", ["0.0.0.0:80", "[::]:80", "192.0.2.1", "0:80", "box.example", "localhost.example"])
def test_any_other_address_needs_a_good_token(where):
    with pytest.raises(InputError, match="needs a token"):
        Access.parse(where, "")
    with pytest.raises(InputError, match="at least 16"):
        Access.parse(where, "short")
    access = Access.parse(where, TOKEN)
    given = f"Bearer {TOKEN}", "", TOKEN, f"Bearer {TOKEN}x", "Bearer é"
    assert [access.accepts(header) for header in given] == [True, False, False, False, False]
    assert TOKEN not in repr(access)


@pytest.mark.parametrize("where", ["", ":80", "70000", "a:b", "http://localhost:80", "::1", "٨٠"])
def test_a_malformed_address_is_refused(where):
    with pytest.raises(InputError, match="give PORT, HOST or HOST:PORT"):
        Access.parse(where, TOKEN)


def test_hosts_are_known_only_if_they_cannot_be_someone_elses():
    hosts = ["localhost:1", "[::1]:9", "192.0.2.1:80", f"{socket.gethostname()}.local", "x.example", "127.0.0.1.x", ""]
    assert list(filter(Access.parse(None, "").knows_host, hosts)) == hosts[:2]
    assert list(filter(Access.parse("0.0.0.0", TOKEN).knows_host, hosts)) == hosts[:4]
