"""The one way in which a test is skipped for something that pip cannot install."""

import ctypes
import os
import shutil
import sys
from pathlib import Path

import pytest

DATA = "STREAMFLOW_DATA"
REASON = "missing: "


def program(name):
    """Its path, or None. Debian puts servers in /usr/sbin, which is not on a user's PATH."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin")


def _has_programs(*names):
    return all(map(program, names))


def _loads(library):
    try:
        ctypes.CDLL(str(library))
    except OSError:
        return False
    return True


def _has_pulse_plugin():
    folders = ("lib*", "lib/*")
    return any(_loads(path) for folder in folders for path in Path("/usr").glob(f"{folder}/alsa-lib/*_pcm_pulse.so"))


_IS_PRESENT = {
    "bash": lambda: program("bash"),
    "chromium": lambda: program("chromium") or program("chromium-browser"),
    "chromium-driver": lambda: program("chromedriver"),
    "dbus": lambda: program("dbus-daemon"),
    "ffmpeg": lambda: _has_programs("ffmpeg", "ffprobe"),
    "fish": lambda: program("fish"),
    "jackd2": lambda: _has_programs("jackd", "jack_lsp"),
    "libasound2-plugins": _has_pulse_plugin,
    "libportaudio2": lambda: _loads("libportaudio.so.2"),
    "mosquitto": lambda: _has_programs("mosquitto", "mosquitto_passwd"),
    "openssl": lambda: program("openssl"),
    "pipewire": lambda: program("pipewire"),
    "pipewire-pulse": lambda: program("pipewire-pulse"),
    "pulseaudio": lambda: program("pulseaudio"),
    "pulseaudio-utils": lambda: _has_programs("pactl", "pacat"),
    "wireplumber": lambda: program("wireplumber"),
    "zsh": lambda: program("zsh"),
    DATA: lambda: os.environ.get(DATA),
}


def require(*names):
    """Skip the running test unless these are here. Each is a Debian package, or `DATA`."""
    if missing := [name for name in names if not _IS_PRESENT[name]()]:
        pytest.skip(REASON + " ".join(missing))


def require_audio(*names):
    """The same for a test that opens audio devices, which runs only where the machine's own can be hidden."""
    if sys.platform != "linux" or any(Path("/dev").glob("dsp*")):
        pytest.skip("PortAudio would list this machine's own devices: only ALSA's and the sound servers' can be hidden")
    require("libportaudio2", *names)


def closing_line(reasons):
    """What to provide so that the tests which were skipped for these reasons run, or "" if nothing."""
    wanting = [reason.partition(REASON)[2].split() for reason in reasons if REASON in reason]
    missing = set().union(*wanting)
    steps = []
    if packages := sorted(missing - {DATA}):
        steps.append(f"install (on Debian) {' '.join(packages)}")
    if DATA in missing:
        steps.append(f"set {DATA} to the folder of public recordings")
    return f"To run the {len(wanting)} skipped, {', and '.join(steps)}" if steps else ""
