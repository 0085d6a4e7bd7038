"""An environment in which neither a test nor any process that it starts can reach the machine's own sound."""

from pathlib import Path

_NOWHERE = "streamflow-test-nowhere"
_USERS_SETTINGS = ("PULSE_", "PIPEWIRE_", "JACK_", "ALSA_CONFIG_", "STREAMFLOW_MQTT_", "STREAMFLOW_MONITOR_")
_NO_SOUND = {
    "ALSA_CONFIG_PATH": str(Path(__file__).with_name("alsa.conf")),
    "JACK_DEFAULT_SERVER": _NOWHERE,
    "JACK_NO_START_SERVER": "1",
    "JACK_NO_AUDIO_RESERVATION": "1",
    "PIPEWIRE_REMOTE": _NOWHERE,
    "PULSE_SERVER": f"unix:/{_NOWHERE}",
}


def isolate(environment):
    """Point it at servers that do not exist. A fixture that starts a private server then names its own."""
    for name in [name for name in environment if name.startswith(_USERS_SETTINGS)]:
        del environment[name]
    environment.update(_NO_SOUND)
