"""What to install, in the words of the user's own system."""

import contextlib
import platform
import sys

_PACKAGES = {  # by the family of distributions: the installer, PortAudio, ALSA's pulse plugin, ffmpeg
    "debian": ("sudo apt-get install", "libportaudio2", "libasound2-plugins", "ffmpeg"),
    "fedora": ("sudo dnf install", "portaudio", "alsa-plugins-pulseaudio", "ffmpeg-free"),
    "arch": ("sudo pacman -S", "portaudio", "alsa-plugins libpulse", "ffmpeg"),
    "suse": ("sudo zypper install", "libportaudio2", "alsa-plugins-pulse", "ffmpeg"),
}
_SOFTWARE = ("PortAudio", "ALSA's pulse plugin", "ffmpeg")


def _families() -> list[str]:
    with contextlib.suppress(OSError):
        release = platform.freedesktop_os_release()
        return [release["ID"], *release.get("ID_LIKE", "").split()]
    return []


def how_to_install(software: str) -> str:
    """A sentence for one of "PortAudio", "ALSA's pulse plugin" and "ffmpeg"."""
    if sys.platform in ("darwin", "win32") and software == "PortAudio":
        return "It comes with sounddevice, so install that again: pip install --force-reinstall sounddevice"
    if sys.platform in ("darwin", "win32"):
        return f"Install it with: {'brew' if sys.platform == 'darwin' else 'winget'} install {software}"
    for family in _families():
        if family in _PACKAGES:
            installer, *packages = _PACKAGES[family]
            return f"Install it with: {installer} {packages[_SOFTWARE.index(software)]}"
    return f"Install {software} with your system's package manager"


def without_sound_server() -> str:
    """Why `--system` cannot work here, and what to do."""
    if sys.platform not in ("darwin", "win32"):
        return "--system needs PipeWire or PulseAudio, and neither answers. Is the sound server running?"
    system, product, output, source = ("Windows", "VB-CABLE", "CABLE Input", "CABLE Output")
    if sys.platform == "darwin":
        system, product, output, source = ("macOS", "BlackHole", "BlackHole 2ch", "BlackHole")
    return (
        f"--system cannot make a device of its own on {system}. Install the virtual device {product}, choose "
        f"'{output}' as the system's output, and run: streamflow correct --from \"{source}\" --device NAME"
    )
