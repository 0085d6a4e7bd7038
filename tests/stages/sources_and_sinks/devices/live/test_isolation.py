import json
import os

import desktops
from helpers import cli_process
from isolation import isolate
from system_packages import require_audio


def device_names(environment):
    done = cli_process("devices", "--json", env=environment)
    assert done.returncode == 0, done.stderr
    return {device["name"] for device in json.loads(done.stdout)["devices"]}


def test_a_test_that_starts_no_server_sees_no_device():
    require_audio()
    assert device_names(os.environ) == set()


def test_a_users_servers_and_alsa_devices_are_hidden(own_server, desktop, tmp_path):
    """Private servers stand in for the user's, and a device of ALSA's that discards its sound for a card."""
    (tmp_path / "card.conf").write_text("pcm.card { type null }")
    users = os.environ | {"JACK_DEFAULT_SERVER": own_server.name}
    users["ALSA_CONFIG_PATH"] += f":{tmp_path}/card.conf"
    assert device_names(users) >= {"system", "card", desktops.SPEAKER}
    isolate(users)
    assert device_names(users) == set()
